// A flight's source where there are other processes: whichever holds the key's lock fetches for them all.

import type { SharedResponse } from '../body/shared-response.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { FlightLock, LockEvent } from '../fleet/flight-lock.js'
import type { Ending, FlightView } from '../route/observer.js'
import { refused } from '../sharing/decision.js'
import { isTooLate } from '../sharing/placement.js'
import { ABANDONED, type Flight, type Source } from './flight.js'
import type { NextFlights } from './next-flights.js'
import { endingOf, resultOf, unsharedResult } from './remote-result.js'

export class FleetSource implements Source {
  owner: string | undefined
  readonly #flight: Flight
  readonly #own: Source
  readonly #coordinator: Coordinator
  readonly #next: NextFlights
  #lock!: FlightLock
  #ownerBeganAfter = 0

  constructor(flight: Flight, own: Source, coordinator: Coordinator, next: NextFlights) {
    this.#flight = flight
    this.#own = own
    this.#coordinator = coordinator
    this.#next = next
  }

  get beganAfter(): number {
    return this.owner === undefined ? this.#own.beganAfter : this.#ownerBeganAfter
  }

  start(): void {
    const {
      flightId: flight,
      key,
      plan: { validators: tag, hangsAfter },
      read,
    } = this.#flight
    const { forgetAfter } = read.route.settings
    const maxAge = hangsAfter ?? (typeof forgetAfter === 'number' ? forgetAfter : Number.POSITIVE_INFINITY)
    this.#lock = this.#coordinator.lock({ flight, key, tag, maxAge, emit: (event) => this.#onLock(event) })
    this.#lock.claim()
  }

  /** A flight that follows another process tells the next flight when to start, even with no waiter of its own. */
  get isWanted(): boolean {
    const { isOpen, key } = this.#flight
    return (
      this.#lock.followers > 0 ||
      this.#own.isWanted === true ||
      (isOpen && this.owner !== undefined && this.#next.has(key))
    )
  }

  /** The others need not wait for a body that they cannot have. */
  afterHead(_: FlightView, { head, decision }: SharedResponse): void {
    const unshared = decision.unshared ?? (decision.refusal && !decision.refusal.ruledOut && refused(decision.refusal))
    if (unshared) this.#lock.finish(unsharedResult(unshared, head.status, decision.isTentative))
  }

  afterStreamBegins(): void {
    this.#lock.finish({ kind: 'alone' })
  }

  dismissFollowers(): void {
    if (this.owner === undefined) this.#lock.finish({ kind: 'gone' })
  }

  afterClose(): void {
    this.#lock.close()
  }

  afterEnd(_: FlightView, ending: Ending): void {
    const flight = this.#flight
    const { followers } = this.#lock
    const { result, body } = resultOf(followers > 0 ? ending : ABANDONED, flight.read)
    this.#own.afterEnd?.(flight, ending)
    this.#lock.finish(result, body)
    if (result.kind === 'answer' || result.kind === 'failure') flight.count(followers)
  }

  /** Those for whom the other process's fetch began too early take the next flight. Tells whether this one is over. */
  #sendLateOnes(): boolean {
    const flight = this.#flight
    for (const waiter of flight.waiting.all()) if (isTooLate(waiter, this)) this.#next.add(waiter, flight.key)
    if (!flight.isOpen) this.#next.release(flight.key)
    return flight.endIfUnwanted()
  }

  #onLock(event: LockEvent): void {
    const flight = this.#flight
    const { key } = flight
    switch (event.type) {
      case 'asking':
      case 'lead':
        this.owner = undefined
        if (event.type === 'lead') this.#own.start()
        return this.#next.release(key)
      case 'follow':
        this.owner = event.owner
        this.#ownerBeganAfter = event.beganAfter
        // It has all the time of the fetch to come back.
        void this.#coordinator.catchUp(flight.waiting.lastArrival)
        return this.#sendLateOnes() ? undefined : flight.onBegun()
      case 'result': {
        // This process may only now hear of a write that its waiters must see.
        const behind = this.#coordinator.catchUp(flight.waiting.lastArrival)
        if (behind) return void behind.then(() => this.#onLock(event))
        if (this.#sendLateOnes()) return
        const ending = endingOf(event.result, event.body, flight)
        if (!ending) return this.#onLock({ type: 'lead' })
        if (ending.name === 'complete') flight.receive(ending.response)
        return flight.end(ending)
      }
      case 'unwanted':
        return void flight.endIfUnwanted()
    }
  }
}
