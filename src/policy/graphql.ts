// Whether a POST is a GraphQL query and nothing else. In any doubt it is not.
import { createRequire } from 'node:module'
import type { OperationDefinitionNode } from 'graphql'
import { LRUCache } from 'lru-cache'
import { digest } from './digest.js'
import type { Request } from './request.js'

const MAX_TOKENS = 10_000
const MAX_BATCH = 50
const KNOWN_MEMBERS = new Set(['query', 'operationName', 'variables', 'extensions'])

// A burst repeats one body, so it is parsed once.
const verdicts = new LRUCache<string, boolean>({ max: 1000 })
let parser: typeof import('graphql') | undefined

export function isGraphqlQuery({ head, target, path }: Request, body: Buffer): boolean {
  // Some servers let the URL choose the document or the operation.
  const parameters = [...new URLSearchParams(target.slice(path.length)).keys()]
  if (parameters.some((name) => /query|operation|extensions|id$/i.test(name))) return false
  if (head.fields.has('content-encoding')) return false
  const type = /^application\/(json|graphql)\s*(;\s*charset="?utf-?8"?)?$/i.exec(
    head.fields.get('content-type') ?? '',
  )?.[1]
  if (!type) return false

  const key = type + digest(body)
  const verdict = verdicts.get(key) ?? holdsOnlyQueries(body.toString(), type.toLowerCase() === 'json')
  verdicts.set(key, verdict)
  return verdict
}

function holdsOnlyQueries(text: string, isJson: boolean): boolean {
  try {
    const batch: unknown[] = [isJson ? JSON.parse(text) : { query: text }].flat()
    return (
      batch.length > 0 &&
      batch.length <= MAX_BATCH &&
      batch.every((call) => selectsQuery(call, MAX_TOKENS / batch.length))
    )
  } catch {
    return false
  }
}

function selectsQuery(call: unknown, maxTokens: number): boolean {
  // Any other member may name a persisted document, which the server would run instead.
  if (typeof call !== 'object' || call === null || !Object.keys(call).every((name) => KNOWN_MEMBERS.has(name)))
    return false
  const { query, operationName } = call as Record<string, unknown>
  if (typeof query !== 'string') return false

  // Loaded on first use, so that it costs nothing where no route asks for it.
  parser ??= createRequire(import.meta.url)('graphql') as typeof import('graphql')
  const selected = parser
    .parse(query, { maxTokens, noLocation: true })
    .definitions.filter((node): node is OperationDefinitionNode => node.kind === 'OperationDefinition')
    .filter(
      (operation) => operationName === undefined || operationName === null || operation.name?.value === operationName,
    )
  return selected.length === 1 && selected[0]?.operation === 'query'
}
