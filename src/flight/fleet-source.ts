// A flight's source where there are other processes: whichever holds the key's lock fetches for them all.

import type { SharedResponse } from '../body/shared-response.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Copy, FlightLock, LockEvent } from '../fleet/flight-lock.js'
import { holderOf } from '../fleet/messages.js'
import type { Ending, FlightView } from '../route/observer.js'
import { refused } from '../sharing/decision.js'
import { isTooLate } from '../sharing/placement.js'
import { ABANDONED, type Flight, type Source } from './flight.js'
import type { KeyFlights } from './key-flights.js'
import { endingOf, resultOf, unsharedResult } from './remote-result.js'

/** For a flight that could do with another process's held response. */
export interface CopyTaker {
  /** The flight whose response this process has already. */
  readonly known: string | undefined
  /** Absent where the flight must fetch all the same. It tells whether the copy is now held, and the flight ended. */
  readonly take: ((copy: Copy) => boolean) | undefined
}

export class FleetSource implements Source {
  remote: { flightId: string; beganAfter: number; sentAt: number } | undefined
  readonly #flight: Flight
  readonly #own: Source
  readonly #coordinator: Coordinator
  readonly #key: KeyFlights
  readonly #taker: CopyTaker | undefined
  #lock!: FlightLock
  /** Whether its waiters have been checked against every write that had finished when they came. */
  #isChecked = false

  constructor(flight: Flight, own: Source, coordinator: Coordinator, key: KeyFlights, taker?: CopyTaker) {
    this.#taker = taker
    this.#flight = flight
    this.#own = own
    this.#coordinator = coordinator
    this.#key = key
  }

  get hasBegun(): boolean {
    return this.remote !== undefined || this.#own.hasBegun
  }

  get isBackingOff(): boolean {
    return this.#own.isBackingOff
  }

  get beganAfter(): number {
    return (this.remote ?? this.#own).beganAfter
  }

  start(): void {
    const { flightId, key, plan, read } = this.#flight
    const { forgetAfter } = read.route.settings
    const maxAge = plan.kind === 'spare' ? plan.hangsAfter : forgetAfter
    this.#lock = this.#coordinator.lock({
      flight: flightId,
      key,
      tag: plan.validators,
      maxAge: typeof maxAge === 'number' ? maxAge : Number.POSITIVE_INFINITY,
      age: () => this.#flight.age,
      takesCopy: this.#taker?.take !== undefined,
      emit: (event) => this.#onLock(event),
    })
    this.#lock.claim(this.#taker?.known && holderOf(this.#taker.known, true))
  }

  /** A flight that follows another process tells the next flight when to start, even with no waiter of its own. */
  get isWanted(): boolean {
    const isAwaited = this.remote !== undefined && this.#flight.isOpen && this.#key.hasNext
    return this.#lock.followers > 0 || this.#own.isWanted === true || isAwaited
  }

  /** The others need not wait for a body that they cannot have. */
  afterHead(_: FlightView, { head, decision }: SharedResponse): void {
    const unshared = decision.unshared ?? (decision.refusal && !decision.refusal.ruledOut && refused(decision.refusal))
    if (unshared) this.#lock.finish(unsharedResult(unshared, head.meaning, decision.isTentative))
  }

  afterStreamBegins(): void {
    this.#lock.finish({ kind: 'alone' })
  }

  dismissFollowers(): void {
    if (!this.remote) this.#lock.finish({ kind: 'gone' })
  }

  afterClose(): void {
    this.#lock.close()
  }

  afterEnd(_: FlightView, ending: Ending): void {
    const flight = this.#flight
    const { followers } = this.#lock
    const { result, body } = resultOf(followers > 0 ? ending : ABANDONED, flight)
    this.#own.afterEnd?.(flight, ending)
    this.#lock.finish(result, body)
    if (result.kind === 'answer' || result.kind === 'failure') flight.count(followers)
  }

  /**
   * Waiters for whom the other process's fetch began too early take the next flight. This process may have yet to hear of a
   * write that they must see, and then they are checked again. Gives a promise for as long as that takes.
   */
  #sendLateOnes(): Promise<void> | undefined {
    const [flight, remote] = [this.#flight, this.remote]
    const behind = this.#coordinator.catchUp(flight.waiting.lastArrival)
    // A check that comes later than it must would also count writes that began after the waiters came.
    if (!remote || (this.#isChecked && !behind)) return undefined
    this.#isChecked = !behind
    for (const waiter of flight.waiting.all()) if (isTooLate(waiter, remote)) this.#key.waitForNext(waiter)
    if (!flight.isOpen) this.#key.releaseNext()
    return flight.endIfUnwanted() ? undefined : behind?.then(() => this.#sendLateOnes())
  }

  #onLock(event: LockEvent): void {
    const flight = this.#flight
    switch (event.type) {
      case 'asking':
      case 'lead':
        this.remote = undefined
        if (event.type === 'lead') this.#own.start()
        return this.#key.releaseNext()
      case 'follow':
        this.remote = { flightId: event.owner, beganAfter: event.beganAfter, sentAt: event.beganAfter }
        this.#isChecked = false
        void this.#sendLateOnes()
        return flight.phase === 'ended' ? undefined : flight.onFetchChanged()
      case 'beat':
        if (this.remote) this.remote.sentAt = performance.now() - event.age
        return
      case 'result': {
        const behind = this.#sendLateOnes()
        if (behind) return void behind.then(() => this.#onLock(event))
        if (flight.phase === 'ended') return
        const took = event.result.kind === 'answer' ? event.result.took : undefined
        if (this.remote && took !== undefined) this.remote.sentAt = performance.now() - took
        const ending = endingOf(event.result, event.body, flight)
        if (!ending) return this.#onLock({ type: 'lead' })
        if (ending.name === 'complete') flight.receive(ending.response)
        return flight.end(ending)
      }
      case 'copy': {
        const behind = this.#coordinator.catchUp(event.copy.askedAt)
        if (behind) return void behind.then(() => this.#onLock(event))
        return flight.phase === 'ended' || this.#taker?.take?.(event.copy) ? undefined : this.#lock.decline(event.copy)
      }
      case 'unwanted':
        return void flight.endIfUnwanted()
    }
  }
}
