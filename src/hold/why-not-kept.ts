// Why a response is not there to answer the next equal request, on a route that has `hold` or `cache`.
import type { SharedResponse } from '../body/shared-response.js'
import { cacheDirectivesOf, directivesIn } from '../http/cache-control.js'
import { isHoldable, isOutage } from '../http/status.js'
import { isPersonal, NO_NAMES } from '../key/variant.js'
import { asksToWait } from '../reads/long-poll.js'
import type { FlightView } from '../route/observer.js'
import { lifetimeOf } from '../sharing/lifetime.js'
import type { NotKept } from '../telemetry/reasons.js'

/** `isOwn`: it was fetched for one waiter alone. `isReplaced`: a later response is held, or a reload has changed its route. */
type Context = { isOwn: boolean; isReplaced: boolean }

/** For a complete response that was not kept, or only so that the origin can be asked about it. */
export function whyNotKept(flight: FlightView, response: SharedResponse, context: Context): NotKept {
  const { unshared, vary } = response.decision
  const marks = cacheDirectivesOf(response.head.fields).filter((word) => word === 'private' || word === 'no-store')
  if (unshared && unshared.reason !== 'private' && unshared.reason !== 'no-store') return unshared
  // `cache` obeys the marks even where `shareDespite` has lifted them.
  if (unshared || isPersonal(vary) || (marks.length > 0 && flight.read.route.settings.cache !== undefined))
    return { reason: 'marked', names: [...new Set(marks)] }
  return { reason: otherReasonFor(flight, response, context), names: NO_NAMES }
}

function otherReasonFor(
  flight: FlightView,
  response: SharedResponse,
  { isOwn, isReplaced }: Context,
): NotKept['reason'] {
  const { head, decision, body, validators } = response
  const { route, request } = flight.read
  const { toUpstream: sent } = request.head
  if (decision.refusal || decision.carriesError) return 'status'
  // A body that is outdated is let go of as it is read, whatever its size.
  if (flight.outdatedBy ? flight.outdatedBy === 'size' : !body.isInMemory) return 'too-large'
  if (!head.isFramed || body.trailers) return 'framing'
  if (head.status === 304) return 'conditional'
  const delay = performance.now() - flight.beganAfter
  const lifetime = lifetimeOf({ request, response: head, now: Date.now(), delay }, route.settings)
  if (!lifetime && directivesIn(sent).has('no-store')) return 'request'
  if (!lifetime) return isHoldable(head.status) && head.status < 300 ? 'authorization' : 'status'
  if (lifetime.fresh <= 0) return lifetime.isStated ? 'expired' : 'lifetime'
  if (isOwn || asksToWait(request)) return 'request'
  if (validators !== undefined) return 'conditional'
  if (flight.outdatedBy || flight.overlapsWrite || isReplaced) return 'outdated'
  // An outage does not take the place of an answer.
  return isOutage(head.status) ? 'status' : 'too-large'
}
