// `forgetAfter`: where a flight has replaced older ones, whichever is answered first serves the waiters that it may.

import { endsHeld } from '../hold/held-responses.js'
import { isOutage } from '../http/status.js'
import type { FlightObserver } from '../route/observer.js'
import { isOfferedToAll, type Unshared } from '../sharing/decision.js'
import { isTooLate } from '../sharing/placement.js'
import { givesResponse, verdictFor } from '../sharing/verdict.js'
import { ABANDONED, type Flight } from './flight.js'
import type { Waiter } from './waiter.js'

/** `older` are the flights of its key that it has replaced. */
export function rescueBy(flight: Flight, older: Flight[]): FlightObserver {
  const [hung] = flight.plan.hangsAfter === undefined ? [] : older
  let hasWon = false
  const onAnswer = (status: number, unshared: Unshared | undefined): void => {
    if (endsHeld(status, unshared)) for (const each of older) each.outdate()
    // A quick error says nothing of how the older fetches will end.
    if (isOutage(status)) return
    for (const each of older) each.wasOutrun = each.phase === 'waiting'
    hasWon = hung?.wasOutrun === true
    serveFrom(flight, older)
    // Those who may not have this response have now seen that a fetch need not hang.
    hung?.dismissFollowers()
  }
  // After a write or an operator's word, the older response is not for those who came since.
  const serveSpare = (): void => void (hung && !hung.outdatedBy && serveFrom(hung, [flight]))
  hung?.parts.observers.push({ afterHead: serveSpare, afterEnd: serveSpare })
  if (hung) hung.parts.mayRelay = false
  return {
    afterHead: (_, { head, decision }) => onAnswer(head.status, decision.unshared),
    afterEnd(_, ending): void {
      if (ending.name === 'unshared') onAnswer(ending.status ?? 0, ending.unshared)
      else serveFrom(flight, older)
      if (hung) flight.read.route.stats.spareFetches.add(hasWon ? 'won' : 'lost')
      older.length = 0
    },
  }
}

/**
 * It runs at the head and again at the end. Followers can pass the gate where they land. A leader has a fetch of its own
 * to lose, so it moves only once it is sure of the response.
 */
function serveFrom(answered: Flight, others: readonly Flight[]): void {
  const { response } = answered
  if (!response || !answered.hasWholeBody || !isOfferedToAll(response.decision) || isOutage(response.head.status))
    return
  for (const other of others.filter(({ phase }) => phase === 'waiting')) {
    const mayMove = (waiter: Waiter): boolean =>
      !isTooLate(waiter, answered) &&
      givesResponse(verdictFor(waiter, response)) &&
      (waiter !== other.leader || answered.parts.gate?.wouldPass(waiter) !== false)
    for (const waiter of other.waiting.all().filter(mayMove)) answered.join(waiter)
    // Other processes that wait there will ask again, and find a newer flight.
    if (other.waiting.size === 0) other.end(ABANDONED)
  }
}
