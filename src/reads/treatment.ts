// Is this request a read? The command, the plugin, `explain` and advice all ask here.
import type { Policy } from '../config/schema.js'
import { isSafe, type Request } from '../key/request.js'
import { isListedAsRead, type ProtocolName } from './protocol.js'
import type { BodyFinding, Protocols } from './protocols.js'
import { asksForStream, isStateful, isWriteByGet } from './stateful.js'

/** These words appear in metrics and logs. */
export type BypassReason = 'upgrade' | 'method' | 'route' | 'body' | 'stateful' | 'stream' | ProtocolName

/** It has a fetch to itself. After a `write`, reads must not get what was fetched before it. */
export type Bypassing = { name: 'pass' | 'write'; reason: BypassReason }

export type Treatment =
  | Bypassing
  | { name: 'coalesce' }
  /** Only its body can tell: ask again with what that holds. A `candidate` is a POST that nobody has called a read. */
  | { name: 'read-body'; isCandidate: boolean }

export const UPGRADE: Bypassing = { name: 'pass', reason: 'upgrade' }
const COALESCE: Treatment = { name: 'coalesce' }

export function treatmentOf(request: Request, protocols: Protocols, body?: BodyFinding): Treatment {
  const { method, head } = request
  const { policy } = protocols
  if (head.overridesMethod) return bypassing(policy, 'method', true)
  if (isWriteByGet(request)) return bypassing(policy, 'stateful', true)
  if (isStateful(request)) return bypassing(policy, 'stateful', !isSafe(method))
  if (asksForStream(request, policy.verify)) return bypassing(policy, 'stream', false)

  const isListed = isListedAsRead(method, policy)
  const isGraphql = method === 'POST' && policy.graphql
  if (isListed && head.length !== 0) {
    if (method === 'GET' || method === 'HEAD') return bypassing(policy, 'body', false)
  } else if (!(method === 'POST' && policy.coalesce && (isGraphql || protocols.hasCandidate(request))))
    return isListed ? COALESCE : bypassing(policy, 'method', !isSafe(method))
  const found = body ?? ((head.length ?? 0) > policy.maxKeyedBody ? 'unread' : undefined)
  if (!found) return { name: 'read-body', isCandidate: !isListed && !isGraphql }
  if (typeof found === 'object' || (isListed && found !== 'unread')) return COALESCE
  const protocol = found === 'unread' ? protocols.byPath(request) : found
  const otherwise = isGraphql ? 'graphql' : isListed ? 'body' : 'method'
  return bypassing(policy, protocol === 'other' ? otherwise : protocol, !isListed)
}

function bypassing({ coalesce }: Policy, reason: BypassReason, isWrite: boolean): Bypassing {
  return { name: isWrite ? 'write' : 'pass', reason: coalesce ? reason : 'route' }
}
