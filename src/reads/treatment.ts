// Whether a request is coalesced, as far as its head can tell.
import type { Policy } from '../config/schema.js'
import { isSafe, type Request } from '../key/request.js'
import { isCoalesced } from './protocol.js'
import type { Protocols } from './protocols.js'
import { asksForStream, isStateful, isWriteByGet } from './stateful.js'

export type Treatment =
  /** Joins a flight as it is. */
  | 'coalesce'
  /** Joins a flight once its body has been read and keyed. A POST may then turn out to be a write. */
  | 'key-body'
  /** Bypasses, and changes nothing. */
  | 'pass'
  /** Bypasses, and forgets the flights on its path. */
  | 'write'

export function treatmentOf(
  request: Request,
  { settings: policy, protocols }: { settings: Policy; protocols: Protocols },
): Treatment {
  const { method, head } = request
  if (head.overridesMethod || isWriteByGet(request)) return 'write'
  if (isStateful(request)) return isSafe(method) ? 'pass' : 'write'
  if (asksForStream(request, policy.verify)) return 'pass'
  if (method === 'POST' && policy.coalesce && (policy.graphql || protocols.hasCandidate(request))) return 'key-body'
  if (!isCoalesced(method, policy)) return isSafe(method) ? 'pass' : 'write'
  if (head.length === 0) return 'coalesce'
  return method === 'GET' || method === 'HEAD' ? 'pass' : 'key-body'
}
