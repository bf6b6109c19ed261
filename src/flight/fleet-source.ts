// A flight's source where there are other processes: whichever holds the key's lock fetches for them all.

import type { Coordinator } from '../fleet/coordinator.js'
import type { FlightLock, LockEvent } from '../fleet/flight-lock.js'
import { refused } from '../sharing/decision.js'
import { type Ending, type Flight, type Source, UNNEEDED } from './flight.js'
import type { NextFlights } from './next-flights.js'
import type { OwnFetch } from './own-fetch.js'
import { endingOf, resultOf, unsharedResult } from './remote-result.js'
import type { SharedResponse } from './shared-response.js'

export class FleetSource implements Source {
  owner: string | undefined
  readonly #flight: Flight
  readonly #own: OwnFetch
  readonly #coordinator: Coordinator
  readonly #next: NextFlights
  #lock!: FlightLock
  #ownerBeganAfter = 0

  constructor(flight: Flight, own: OwnFetch, coordinator: Coordinator, next: NextFlights) {
    this.#flight = flight
    this.#own = own
    this.#coordinator = coordinator
    this.#next = next
  }

  get beganAfter(): number {
    return this.owner === undefined ? this.#own.beganAfter : this.#ownerBeganAfter
  }

  start(): void {
    const { flightId: flight, key, validators: tag, read } = this.#flight
    const maxAge = read.route.settings.forgetAfter ?? Number.POSITIVE_INFINITY
    this.#lock = this.#coordinator.lock({ flight, key, tag, maxAge, emit: (event) => this.#onLock(event) })
    this.#lock.claim()
  }

  pause(): void {
    this.#own.pause()
  }

  resume(): void {
    this.#own.resume()
  }

  /** A flight that follows another process tells the next flight when to start, even with no waiter of its own. */
  wants({ isOpen, key }: Flight): boolean {
    return this.#lock.followers > 0 || (isOpen && this.owner !== undefined && this.#next.has(key))
  }

  canMiss(): boolean {
    return this.#lock.followers === 0
  }

  /** The others need not wait for a body that they cannot have. */
  afterHead(_flight: Flight, { head, decision }: SharedResponse): void {
    const unshared = decision.unshared ?? (decision.refusal && !decision.refusal.ruledOut && refused(decision.refusal))
    if (unshared) this.#lock.finish(unsharedResult(unshared, head.status, decision.isTentative))
  }

  afterStreamBegins(): void {
    this.#lock.finish({ kind: 'alone' })
  }

  afterDismissal(): void {
    if (this.owner === undefined) this.#lock.finish({ kind: 'gone' })
  }

  afterClose(): void {
    this.#lock.close()
  }

  afterEnd(flight: Flight, ending: Ending): void {
    const { followers } = this.#lock
    const { result, body } = resultOf(followers > 0 ? ending : UNNEEDED, flight.read)
    this.#own.afterEnd()
    this.#lock.finish(result, body)
    if (result.kind === 'answer' || result.kind === 'failure') flight.count(followers)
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
        for (const waiter of flight.waiting.all())
          if (waiter.isTooLateFor(event.beganAfter)) this.#next.add(waiter, key)
        if (!flight.isOpen) this.#next.release(key)
        return flight.endIfUnwanted() ? undefined : flight.announceChoice()
      case 'result': {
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
