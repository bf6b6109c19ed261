// Whether a POST is a GraphQL query and nothing else. In any doubt it is not.
import { createHash } from 'node:crypto'
import { createRequire } from 'node:module'
import type { OperationDefinitionNode } from 'graphql'
import { LRUCache } from 'lru-cache'
import { detach, digest } from '../http/digest.js'
import type { Request } from '../key/request.js'
import { type Json, meaningOf, member } from './json.js'
import { hashIn, type PersistedQueries, persistedId } from './persisted-queries.js'
import { ANSWER, ERROR, mediaTypeOf, OTHER, type Protocol } from './protocol.js'

/** `unknown-hash` is a persisted operation whose document has not passed. `none` is not GraphQL as far as one can tell. */
export type GraphqlVerdict = 'query' | 'write' | 'unknown-hash' | 'none'

/** One member of a batch. */
interface Call {
  /** The name of the operation that it selects. */
  name: string | undefined
  /** True or false where it has a document, and otherwise the id to look up. */
  isQuery: boolean | string
  /** The ids under which its document's queries may be asked for later. */
  ids: string[]
  isPersisted: boolean
}

const MAX_TOKENS = 10_000
const MAX_BATCH = 50
const MAX_NAME = 128
const MAX_IDS = 16
const KNOWN_MEMBERS = new Set(['query', 'operationName', 'variables', 'extensions'])
const WRITE: Call = { name: undefined, isQuery: false, ids: [], isPersisted: false }

// A burst repeats one body, so it is parsed once.
const parsed = new LRUCache<string, Call[]>({
  maxSize: 10_000,
  sizeCalculation: (calls) => calls.reduce((sum, { ids }) => sum + 1 + ids.length, 1),
})
let parser: typeof import('graphql') | undefined

/** graphql.github.io/graphql-over-http */
export const graphql: Protocol = {
  name: 'graphql',
  depth: 2,
  hasErrorsIn200: true,

  isCandidate: (request) => /^application\/(json|graphql)$/.test(mediaTypeOf(request)),

  read(request, body, { policy, persisted }) {
    const isJson = mediaTypeOf(request) === 'application/json'
    const isListed = policy.protocols.includes('graphql')
    // Most JSON is not GraphQL, and is spared the parser.
    const signs = ['"query"', '"persistedQuery"', '"documentId"']
    if (isJson && !signs.some((sign) => body.includes(sign)) && !request.target.includes('documentId=')) return 'other'
    const verdict = judgeGraphql(request, body, persisted, policy.persistedQueries, isListed)
    if (verdict !== 'query') return verdict === 'none' ? 'other' : 'write'
    const meaning = isJson ? meaningOf(body) : undefined
    return isJson && !meaning && body.length > 0 ? 'write' : { key: (isListed && meaning?.key) || digest(body) }
  },

  judge(body, _head, request) {
    const results = body?.items ?? (body ? [body] : [])
    const isResult = (each: Json): boolean =>
      Boolean(member(each, 'data') ?? member(each, 'errors')?.items) &&
      [...(each.members?.keys() ?? [])].every((name) => ['data', 'errors', 'extensions'].includes(name))
    if (results.length === 0 || !results.every(isResult)) return OTHER
    // Plain text in braces parses as a query, such as Lucene's `{a TO b}`. Then the answer must have what was selected.
    const sent = request.body?.toString('latin1') ?? ''
    const words = /"query"\s*:\s*"(\s|\\[nrt])*\{/.test(sent)
      ? new Set(sent.replace(/\\./g, ' ').split(/\W+/))
      : undefined
    if (
      words &&
      ![...(member(body, 'data')?.members?.keys() ?? [])].every((name) => words.has(name) || name.startsWith('__'))
    )
      return OTHER
    return results.some((each) => (member(each, 'errors') ?? { value: null }).value !== null) ? ERROR : ANSWER
  },
}

/** It is a read like any other GET. Only its errors set it apart. */
export function isGraphqlByGet({ method, target }: Request): boolean {
  return method === 'GET' && /[?&](query|extensions|documentId)=/.test(target)
}

/** Each document that passes teaches `persisted` its hash. `listed` are the ids that the operator vouches for. */
export function judgeGraphql(
  request: Request,
  body: Buffer,
  persisted: PersistedQueries,
  listed: readonly string[],
  knowsDocumentIds = false,
): GraphqlVerdict {
  const type = /^application\/(json|graphql)$/.exec(mediaTypeOf(request))?.[1]
  if (!type) return 'none'
  const url = new URLSearchParams(request.target.slice(request.path.length))
  const [idInUrl, repeated] = knowsDocumentIds ? url.getAll('documentId') : []
  if (repeated !== undefined) return 'write'
  if (idInUrl !== undefined) url.delete('documentId')
  const key = `${type} ${knowsDocumentIds} ${idInUrl === undefined ? '' : digest(idInUrl)} ${digest(body)}`
  const calls = parsed.get(key) ?? callsIn(body.toString(), type === 'json', knowsDocumentIds, idInUrl)
  parsed.set(key, calls)
  if (calls.length === 0) return 'none'

  for (const { ids, isPersisted } of calls) persisted.learn(ids, isPersisted)
  if (calls.some(({ isQuery }) => isQuery === false) || mayUrlSelectAnother(url, calls)) return 'write'
  const isKnown = (id: string): boolean =>
    persisted.isQuery(id) ||
    [hashIn(id).replace(/^=/, ''), `sha256:${hashIn(id)}`].some((form) => listed.includes(form))
  return calls.every(({ isQuery }) => isQuery === true || isKnown(isQuery as string)) ? 'query' : 'unknown-hash'
}

/** Some servers let the URL choose the document or the operation. Many clients only repeat its name there, for logs. */
function mayUrlSelectAnother(url: URLSearchParams, calls: readonly Call[]): boolean {
  return [...url].some(([parameter, value]) => {
    if (/^(query|extensions)\b|id$/i.test(parameter) && !calls.every(({ name }) => name === parameter && value === ''))
      return true
    if (!/query|operation|extensions/i.test(parameter)) return false
    if (value === '') return /^operation[-_]?(name)?$/i.test(parameter)
    if (/type$/i.test(parameter)) return value !== 'query'
    return !calls.every(({ name }) => name === value)
  })
}

function callsIn(text: string, isJson: boolean, knowsDocumentIds: boolean, idInUrl: string | undefined): Call[] {
  try {
    const batch: unknown[] = [isJson ? JSON.parse(text || '{}') : { query: text }].flat()
    const readOne = (call: unknown): Call =>
      knowsDocumentIds && (idInUrl !== undefined || 'documentId' in (call as object))
        ? documentCallOf({ documentId: idInUrl, ...(call as object) }, idInUrl)
        : callOf(call, MAX_TOKENS / batch.length)
    return batch.length > MAX_BATCH ? [WRITE] : batch.map(readOne)
  } catch {
    return []
  }
}

/** A persisted document of GraphQL over HTTP, appendix A. Nothing else in the request may name another. */
function documentCallOf(call: Record<string, unknown>, idInUrl: string | undefined): Call {
  const { documentId, operationName = null, variables: _, ...others } = call
  const isPlain = (text: unknown, pattern: RegExp): text is string => typeof text === 'string' && pattern.test(text)
  if (
    Object.keys(others).length > 0 ||
    !isPlain(documentId, /^[\w:.-]{1,128}$/) ||
    (idInUrl ?? documentId) !== documentId
  )
    return WRITE
  if (operationName !== null && !isPlain(operationName, /^\w{1,128}$/)) return WRITE
  // Only the prefix says that an id is a document's hash, and so may be one that has been learned.
  const id = /^sha256:([\da-f]{64})$/.exec(documentId)?.[1] ?? `=${documentId}`
  const name = operationName === null ? undefined : detach(operationName)
  return { name, isQuery: detach(persistedId(id, operationName)), ids: [], isPersisted: true }
}

/** Throws where it is not GraphQL. */
function callOf(call: unknown, maxTokens: number): Call {
  const { query, operationName = null, extensions } = call as Record<string, unknown>
  const claim = (extensions as { persistedQuery?: { sha256Hash?: unknown } } | null | undefined)?.persistedQuery
  const hasDocument = query !== undefined && query !== null
  const operations = hasDocument || !claim ? operationsIn(query as string, maxTokens) : []
  // Any other member may name a persisted document, which the server would run instead.
  if (!Object.keys(call as object).every((name) => KNOWN_MEMBERS.has(name))) return WRITE
  if (operationName !== null && (typeof operationName !== 'string' || !/^\w+$/.test(operationName))) return WRITE
  const nameOf = (text: string | null | undefined): string | undefined =>
    text && text.length <= MAX_NAME ? detach(text) : undefined

  if (!hasDocument) {
    const hash = claim?.sha256Hash
    if (typeof hash !== 'string' || !/^[\da-f]{64}$/.test(hash) || (operationName?.length ?? 0) > MAX_NAME) return WRITE
    return {
      name: nameOf(operationName),
      isQuery: detach(persistedId(hash, operationName)),
      ids: [],
      isPersisted: true,
    }
  }
  const hash = createHash('sha256')
    .update(query as string)
    .digest('hex')
  // A server could run the document that it has under the hash, and not the one that came with it.
  if (claim && claim.sha256Hash !== hash) return WRITE
  const select = (name: string | null): OperationDefinitionNode | undefined => {
    const matches = operations.filter((operation) => name === null || operation.name?.value === name)
    return matches.length === 1 && matches[0]?.operation === 'query' ? matches[0] : undefined
  }
  const names = [null, ...operations.slice(0, MAX_IDS).flatMap(({ name }) => nameOf(name?.value) ?? [])]
  const ids = names.filter(select).map((name) => persistedId(hash, name))
  const selected = select(operationName)
  return { name: nameOf(selected?.name?.value), isQuery: selected !== undefined, ids, isPersisted: Boolean(claim) }
}

function operationsIn(document: string, maxTokens: number): OperationDefinitionNode[] {
  if (typeof document !== 'string') throw new TypeError('not a document')
  // Loaded on first use, so that it costs nothing where no route asks for it.
  parser ??= createRequire(import.meta.url)('graphql') as typeof import('graphql')
  return parser
    .parse(document, { maxTokens, noLocation: true })
    .definitions.filter((node): node is OperationDefinitionNode => node.kind === 'OperationDefinition')
}
