// Why a flight needs a fetch. It is settled as the flight starts, when what stood in its leader's way is still known.
import type { HeldResponses } from '../hold/held-responses.js'
import { variedBetween } from '../key/parts.js'
import { NO_NAMES } from '../key/variant.js'
import type { FetchCause } from '../telemetry/reasons.js'
import type { Flight } from './flight.js'
import type { FlightPlan } from './plan.js'
import type { Waiter } from './waiter.js'

const MISS: FetchCause = { reason: 'miss', names: NO_NAMES }
const AFTER_CLOSING = { write: 'written', admin: 'purged', age: 'age', size: 'too-large', other: undefined } as const

/** `closed` is the key's latest flight, if that goes on but takes no newcomers. */
export function causeOf(
  plan: FlightPlan,
  first: Waiter | undefined,
  closed?: Flight,
  held?: HeldResponses,
): FetchCause {
  const { kind, isSecond, read, vary } = plan
  const sentBack = first?.unshared
  if (kind === 'spare' || kind === 'refresh') return plain(isSecond ? 'witness' : kind)
  if (first?.leadsAsWitness) return plain('witness')
  if (sentBack?.reason === 'vary') {
    // Another process's leader is not known here, so only a lone name is sure to be the one.
    const known = sentBack.names.length === 1 && sentBack.names[0]?.[0] !== ':' ? sentBack.names : NO_NAMES
    const leader = first?.sentBackFrom
    return { reason: 'vary', names: leader ? variedBetween(sentBack.names, read.request, leader) : known }
  }
  if (sentBack) return sentBack
  const reason = first?.tooLateBy ?? AFTER_CLOSING[closed?.closedFor ?? 'other'] ?? held?.takeFate(read)
  if (reason) return plain(reason)
  return closed?.response?.decision.unshared ?? (vary.length > 0 ? { reason: 'miss', names: vary } : MISS)
}

function plain(reason: FetchCause['reason']): FetchCause {
  return { reason, names: NO_NAMES }
}
