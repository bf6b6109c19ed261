// Why a request bypassed, as far as a setting could change that.
import type { RouteSettings } from '../config/schema.js'
import type { Request } from '../key/request.js'
import { judgeGraphql } from '../reads/graphql.js'
import type { PersistedQueries } from '../reads/persisted-queries.js'
import { isStateful } from '../reads/stateful.js'
import { type Obstacle, obstacle } from './obstacles.js'

const MAY_BE_READS = new Set(['GET', 'HEAD', 'OPTIONS', 'QUERY', 'POST', 'PROPFIND', 'REPORT', 'SEARCH'])
const RPC_PATH = /graphi?ql|(^|\/)gql\b|rpc/i
const JSON_RPC = /"jsonrpc"\s*:|^(?=[\s\S]*"method"\s*:)[\s\S]*"params"\s*:/
/** GraphQL that the parser was not given: in a form, too long, or with members that it does not know. */
const GRAPHQL =
  /"persistedQuery"|"(documentId|doc_id|queryId|operationName)"\s*:|\bquery("\s*:\s*"|=)(\s|\\n)*(mutation|query)\b/

/** Whether any setting could ever let this request share a fetch. */
export function couldShare(request: Request, { maxKeyedBody }: RouteSettings): boolean {
  const { method, head } = request
  if (!MAY_BE_READS.has(method) || head.overridesMethod || isStateful(request)) return false
  return method === 'GET' || method === 'HEAD' ? head.length === 0 : (head.length ?? 0) <= maxKeyedBody
}

/** `body` may be its start alone. There are no obstacles for a request that is known to be a write. */
export function bypassObstacles(
  request: Request,
  body: Buffer,
  settings: RouteSettings,
  persisted: PersistedQueries,
): { obstacles: Obstacle[] | undefined; isRpc: boolean } {
  const { method, path } = request
  const obstacles = settings.coalesce ? [] : [obstacle('route')]
  const isListed = (settings.methods as string[]).includes(method)
  const verdict = method === 'POST' ? judgeGraphql(request, body, persisted, settings.persistedQueries) : 'none'
  if (verdict === 'query')
    return { obstacles: settings.graphql ? obstacles : [...obstacles, obstacle('graphql')], isRpc: true }
  if (verdict === 'unknown-hash') return { obstacles: [obstacle('persisted')], isRpc: true }
  const text = method === 'POST' ? body.toString('latin1') : ''
  if (JSON_RPC.test(text)) return { obstacles: [obstacle('json-rpc')], isRpc: true }
  if (verdict === 'write' || GRAPHQL.test(text) || (method === 'POST' && (settings.graphql || RPC_PATH.test(path))))
    return { obstacles: undefined, isRpc: true }
  return { obstacles: isListed ? obstacles : [...obstacles, obstacle('method', method)], isRpc: false }
}
