// Whether a POST is a GraphQL query and nothing else. In any doubt it is not.
import { createHash } from 'node:crypto'
import { createRequire } from 'node:module'
import type { OperationDefinitionNode } from 'graphql'
import { LRUCache } from 'lru-cache'
import { detach, digest } from '../http/digest.js'
import { digestInSteps } from '../http/steps.js'
import type { Request } from '../key/request.js'
import type { Steps } from '../singleflight/steps.js'
import { END, findWords, scalarOf, valuesIn, wordsOf } from './json.js'
import { meaningOf } from './meaning.js'
import { hashIn, type PersistedQueries, persistedId } from './persisted-queries.js'
import { ANSWER, ERROR, mediaTypeOf, OTHER, type Protocol } from './protocol.js'

/** `unknown-hash` is a persisted operation whose document has not passed. `none` is not GraphQL as far as one can tell. */
export type GraphqlVerdict = 'query' | 'write' | 'unknown-hash' | 'none'

/** One member of a batch. */
interface Operation {
  /** The name of the operation that it selects. */
  name: string | undefined
  /** True or false where it has a document, and otherwise the id to look up. */
  isQuery: boolean | string
  /** The ids under which its document's queries may be asked for later. */
  ids: string[]
  isPersisted: boolean
}

const SIGNS = ['"query"', '"persistedQuery"', '"documentId"'].map((sign) => Buffer.from(sign))
const MAX_TOKENS = 10_000
const MAX_DOCUMENT = 2 ** 20
const MAX_MEMBERS = 64
const MAX_BATCH = 50
const MAX_NAME = 128
const MAX_IDS = 16
const KNOWN_MEMBERS = new Set(['query', 'operationName', 'variables', 'extensions'])
const WRITE: Operation = { name: undefined, isQuery: false, ids: [], isPersisted: false }

// A burst repeats one body, so it is parsed once.
const parsed = new LRUCache<string, Operation[]>({
  maxSize: 10_000,
  sizeCalculation: (calls) => calls.reduce((sum, { ids }) => sum + 1 + ids.length, 1),
})
let parser: typeof import('graphql') | undefined

/** graphql.github.io/graphql-over-http */
export const graphql: Protocol = {
  name: 'graphql',
  hasErrorsIn200: true,

  isCandidate: (request) => /^application\/(json|graphql)$/.test(mediaTypeOf(request)),

  hasSigns: (request, body) =>
    mediaTypeOf(request) !== 'application/json' ||
    SIGNS.some((sign) => body.includes(sign)) ||
    request.target.includes('documentId='),

  *read(request, body, { policy, persisted }) {
    const isJson = mediaTypeOf(request) === 'application/json'
    const isListed = policy.protocols.includes('graphql')
    const verdict = yield* judgeGraphql(request, body, persisted, policy.persistedQueries, isListed)
    if (verdict !== 'query') return verdict === 'none' ? 'other' : 'write'
    const meaning = isJson ? yield* meaningOf(body) : undefined
    return isJson && !meaning && body.length > 0
      ? 'write'
      : { key: (isListed && meaning?.key) || (yield* digestInSteps(body)) }
  },

  *judge(body, request) {
    const selected = new Set<string>()
    let [results, isResult, hasErrors] = [0, false, false]
    for (const { path, kind, name, parent } of valuesIn(body, 2, true)) {
      yield
      if (path === END && results > 0 && (yield* hasSelected(request, selected))) return hasErrors ? ERROR : ANSWER
      if (parent?.path === '' && !['data', 'errors', 'extensions'].includes(name)) break
      if (parent?.path === '.data' && !name.startsWith('__') && selected.size < MAX_MEMBERS)
        for (const word of wordsOf(name)) selected.add(word)
      isResult ||= path === '.data' || (path === '.errors' && kind === 'array')
      hasErrors ||= path === '.errors' && kind !== 'null'
      if (path !== '') continue
      if (!isResult) break
      isResult = false
      results++
    }
    return OTHER
  },
}

/** Plain text in braces parses as a query, such as Lucene's `{a TO b}`. Then the answer must have what was selected. */
function* hasSelected({ body = Buffer.alloc(0) }: Request, words: ReadonlySet<string>): Steps<boolean> {
  for (const { path, start } of valuesIn(body, 1)) {
    yield
    if (path === '.query' && /^"(\s|\\[nrt])*\{/.test(body.toString('latin1', start, start + 1024)))
      return (yield* findWords(body, words)).size === words.size
  }
  return true
}

/** It is a read like any other GET. Only its errors set it apart. */
export function isGraphqlByGet({ method, target }: Request): boolean {
  return method === 'GET' && /[?&](query|extensions|documentId)=/.test(target)
}

/** Each document that passes teaches `persisted` its hash. `listed` are the ids that the operator vouches for. */
export function* judgeGraphql(
  request: Request,
  body: Buffer,
  persisted: PersistedQueries,
  listed: readonly string[],
  knowsDocumentIds = false,
): Steps<GraphqlVerdict> {
  const type = /^application\/(json|graphql)$/.exec(mediaTypeOf(request))?.[1]
  if (!type) return 'none'
  const url = new URLSearchParams(request.target.slice(request.path.length))
  const [idInUrl, repeated] = knowsDocumentIds ? url.getAll('documentId') : []
  if (repeated !== undefined) return 'write'
  if (idInUrl !== undefined) url.delete('documentId')
  const key = `${type} ${knowsDocumentIds} ${idInUrl === undefined ? '' : digest(idInUrl)} ${yield* digestInSteps(body)}`
  const calls = parsed.get(key) ?? (yield* callsIn(body, type === 'json', knowsDocumentIds, idInUrl))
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
function mayUrlSelectAnother(url: URLSearchParams, calls: readonly Operation[]): boolean {
  return [...url].some(([parameter, value]) => {
    if (/^(query|extensions)\b|id$/i.test(parameter) && !calls.every(({ name }) => name === parameter && value === ''))
      return true
    if (!/query|operation|extensions/i.test(parameter)) return false
    if (value === '') return /^operation[-_]?(name)?$/i.test(parameter)
    if (/type$/i.test(parameter)) return value !== 'query'
    return !calls.every(({ name }) => name === value)
  })
}

function* callsIn(
  body: Buffer,
  isJson: boolean,
  knowsDocumentIds: boolean,
  idInUrl: string | undefined,
): Steps<Operation[]> {
  const query = isJson || body.length > MAX_DOCUMENT ? undefined : body.toString()
  const batch = isJson && body.length > 0 ? yield* membersIn(body) : [isJson ? {} : { query }]
  if (batch.length > MAX_BATCH) return [WRITE]
  const calls: Operation[] = []
  for (const call of batch) {
    const isById = knowsDocumentIds && (idInUrl !== undefined || 'documentId' in call)
    try {
      calls.push(
        isById ? documentCallOf({ documentId: idInUrl, ...call }, idInUrl) : callOf(call, MAX_TOKENS / batch.length),
      )
    } catch {
      return []
    }
    yield
  }
  return calls
}

/** For each call, the members that decide what it is. Any value that is not needed, or is too large, stands as `{}`. */
function* membersIn(body: Buffer): Steps<Array<Record<string, unknown>>> {
  const batch: Array<Record<string, unknown>> = []
  let call: Record<string, unknown> = {}
  let [sha256Hash, persistedQuery]: unknown[] = []
  for (const value of valuesIn(body, 3, true)) {
    yield
    const { path, name, parent } = value
    if (path === END || batch.length > MAX_BATCH) return batch
    if (path === '.extensions.persistedQuery.sha256Hash') sha256Hash = scalarOf(body, value)
    else if (path === '.extensions.persistedQuery') persistedQuery = value.kind === 'null' ? null : { sha256Hash }
    else if (path === '.extensions') call.extensions = { persistedQuery }
    else if (parent?.path === '') {
      const scalar = scalarOf(body, value, name === 'query' ? MAX_DOCUMENT : undefined)
      call[KNOWN_MEMBERS.has(name) || name === 'documentId' ? name : 'other'] = scalar === undefined ? {} : scalar
    } else if (path === '') {
      if (value.kind !== 'object') break
      batch.push(call)
      call = {}
      sha256Hash = persistedQuery = undefined
    }
  }
  return []
}

/** A persisted document of GraphQL over HTTP, appendix A. Nothing else in the request may name another. */
function documentCallOf(call: Record<string, unknown>, idInUrl: string | undefined): Operation {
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
function callOf(call: unknown, maxTokens: number): Operation {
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
