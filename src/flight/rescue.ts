// `forgetAfter`: a flight that has replaced older ones answers their waiters too, if its response comes first.

import { isOutage } from '../http/response.js'
import { isOfferedToAll } from '../sharing/decision.js'
import { givesResponse, verdictFor } from '../sharing/verdict.js'
import { type Ending, type Flight, type FlightObserver, UNNEEDED } from './flight.js'
import { endsHeld } from './held-responses.js'
import type { SharedResponse } from './shared-response.js'
import type { Waiter } from './waiter.js'

export class Rescue implements FlightObserver {
  #older: readonly Flight[]

  constructor(replaced: Flight) {
    const earlier = replaced.observerOf(Rescue)
    this.#older = [replaced, ...(earlier ? earlier.#older : [])].filter(({ phase }) => phase === 'waiting')
  }

  afterHead(flight: Flight, response: SharedResponse): void {
    const { head, decision } = response
    if (endsHeld(head.status, decision.unshared)) for (const older of this.#older) older.outdate()
    // A quick error says nothing of how the older fetches will end.
    if (!isOfferedToAll(decision) || isOutage(head.status)) return
    const mayMove = (waiter: Waiter): boolean =>
      !waiter.isTooLateFor(flight.beganAfter) && givesResponse(verdictFor(waiter, response))
    for (const older of this.#older.filter(({ phase }) => phase === 'waiting')) {
      for (const waiter of older.waiting.take(mayMove)) waiter.moveTo(flight.waiting)
      // Other processes that wait there will ask again, and find a newer flight.
      if (older.waiting.size === 0) older.end(UNNEEDED)
    }
  }

  afterEnd(_flight: Flight, ending: Ending): void {
    if (ending.name === 'unshared' && endsHeld(ending.status ?? 0, ending.unshared))
      for (const older of this.#older) older.outdate()
    this.#older = []
  }
}
