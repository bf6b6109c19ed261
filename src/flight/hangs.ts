// `forgetAfter: auto`: watches flights that have followers, and asks for one spare fetch when one hangs.
import type { Route } from '../route/route.js'
import type { Flight } from './flight.js'
import type { NextFlights } from './next-flights.js'
import { LEAST_HANG, Spares } from './spares.js'
import type { Waiter } from './waiter.js'

type SendSpare = (hung: Flight, follower: Waiter, hangsAfter: number) => void

export class Hangs {
  readonly #byRoute = new WeakMap<Route, Spares>()
  readonly #sendSpare: SendSpare
  readonly #next: NextFlights

  constructor(sendSpare: SendSpare, next: NextFlights) {
    this.#sendSpare = sendSpare
    this.#next = next
  }

  sparesOf(route: Route): Spares {
    const spares = this.#byRoute.get(route) ?? new Spares()
    this.#byRoute.set(route, spares)
    return spares
  }

  /** For each follower. Most flights end within the least time, and cost only a timer. */
  watch(flight: Flight, hangsAfter = LEAST_HANG): void {
    if (flight.read.route.settings.forgetAfter !== 'auto' || flight.hangTimer || flight.phase !== 'waiting') return
    flight.hangTimer = setTimeout(() => this.#check(flight), Math.max(0, hangsAfter - flight.age) + 1)
  }

  #check(flight: Flight): void {
    flight.hangTimer = undefined
    const spares = this.sparesOf(flight.read.route)
    const hangsAfter = flight.phase === 'waiting' && flight.hasBegun ? spares.hangsAfter(flight.read) : undefined
    if (hangsAfter === undefined || !flight.isOpen) return
    if (flight.age < hangsAfter) return this.watch(flight, hangsAfter)
    const follower = flight.waiting.all().find((waiter) => waiter !== flight.leader) ?? this.#next.first(flight.key)
    if (follower && spares.take(flight.read)) this.#sendSpare(flight, follower, hangsAfter)
  }
}
