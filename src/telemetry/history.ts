// A ring of what was counted in the last minutes, in slots of about a second.
import { type Counts, isFailing, NO_COUNTS, sumOfCounts } from './counts.js'

export interface Slot {
  since: number
  until: number
  all: Counts
  /** Only the routes that counted something, and only for a minute. */
  byRoute: Map<string, Counts>
}

export const MINUTE = 60_000
const LENGTH = 5 * MINUTE
/** A little under the interval of the timer that fills the ring, so that each of its ticks can begin a slot. */
const LEAST_SLOT = 900
/** Health goes by so long, so that it turns soon after the origin does. */
const RECENT = 10_000

export class History {
  #slots: Slot[] = []
  #lastMinute: Slot[] = []
  #until = performance.now()
  /** By route, its last seconds that had anything in them. They stay past the minute, for a route that was failing. */
  readonly #recent = new Map<string, Array<{ until: number; counts: Counts }>>()

  /** Takes what has been counted since the last call. */
  add(byRoute: ReadonlyMap<string, Counts>, now: number): void {
    let slot = this.#slots.at(-1)
    if (!slot || isFull(slot) || now - slot.until > RECENT) {
      slot = { since: this.#until, until: now, all: sumOfCounts([]), byRoute: new Map() }
      this.#slots = [...this.#slots.filter(({ until }) => until > now - LENGTH), slot]
      for (const old of this.#slots) if (old.until <= now - MINUTE) old.byRoute.clear()
    }
    slot.until = this.#until = now
    this.#lastMinute = this.#slots.filter(({ until }) => until > now - MINUTE)
    slot.all = sumOfCounts([slot.all, ...byRoute.values()])
    for (const [route, added] of byRoute) {
      const isInSlot = slot.byRoute.has(route)
      const counts = sumOfCounts([slot.byRoute.get(route), added])
      slot.byRoute.set(route, counts)
      const earlier = (this.#recent.get(route) ?? []).slice(0, isInSlot ? -1 : undefined)
      this.#recent.set(route, [...earlier.filter(({ until }) => until > now - RECENT), { until: now, counts }])
    }
  }

  /** Those that are long enough to give a rate, oldest first. */
  get slots(): Slot[] {
    return this.#slots.filter(isFull)
  }

  /** Of one route, or of all. */
  lastMinute(route?: string): Counts {
    return sumOfCounts(this.#lastMinute.map(({ all, byRoute }) => (route === undefined ? all : byRoute.get(route))))
  }

  /** The last seconds in which anything happened on the route. A lull is no sign of recovery, however long it lasts. */
  recent(route: string): Counts {
    const seconds = this.#recent.get(route) ?? []
    const sum = sumOfCounts(seconds.map(({ counts }) => counts))
    return isFailing(sum) || (seconds.at(-1)?.until ?? 0) > this.#until - MINUTE ? sum : NO_COUNTS
  }
}

function isFull({ since, until }: Slot): boolean {
  return until - since >= LEAST_SLOT
}
