// With `forgetAfter`, a newer flight that answers first also answers the waiters of the older ones.
import { objectionFor, type Terms } from '../policy/sharing.js'
import type { Flight } from './flight.js'

/** The flights that a successor of `forgotten` may still rescue. */
export function eldersAfter(forgotten: Flight): Flight[] {
  return [forgotten, ...(forgotten.elders ?? [])].filter(isRescuable)
}

/** Waiters that may not have the newer response stay where they are. */
export function rescue(newer: Flight, elders: readonly Flight[], terms: Terms): void {
  for (const elder of elders.filter(isRescuable)) {
    for (const waiter of [...elder.call.callers]) {
      if (!waiter.isTooLateFor(newer.beganAfter) && !objectionFor(waiter.read.request.head, terms, false))
        waiter.moveTo(newer.call)
    }
    // Other processes that wait for it will ask again, and find a newer flight.
    if (elder.waiters === 0) elder.abort()
  }
}

function isRescuable({ phase }: Flight): boolean {
  return phase === 'waiting'
}
