// `forgetAfter`: a flight that has replaced older ones answers their waiters too, if its response comes first.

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
  const outdateOlder = (status = 0, unshared?: Unshared): void => {
    if (endsHeld(status, unshared)) for (const each of older) each.outdate()
  }
  return {
    afterHead(_, response): void {
      const { head, decision, proof } = response
      outdateOlder(head.status, decision.unshared)
      // A quick error says nothing of how the older fetches will end.
      if (!isOfferedToAll(decision) || isOutage(head.status)) return
      const mayMove = (waiter: Waiter): boolean =>
        !isTooLate(waiter, flight) &&
        givesResponse(verdictFor(waiter, response)) &&
        proof?.covers(waiter.read.request) !== false
      for (const { waiting } of older.filter(({ phase }) => phase === 'waiting'))
        for (const waiter of waiting.all().filter(mayMove)) waiter.moveTo(flight.waiting)
      // Other processes that wait there will ask again, and find a newer flight.
      for (const each of older) if (each.phase === 'waiting' && each.waiting.size === 0) each.end(ABANDONED)
    },
    afterEnd(_, ending): void {
      if (ending.name === 'unshared') outdateOlder(ending.status, ending.unshared)
      older.length = 0
    },
  }
}
