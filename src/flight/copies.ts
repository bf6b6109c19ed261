// One kept answer for all processes. A process that holds a response keeps its key's lease, and gives a copy to any other
// that is about to fetch it. The taker stores the copy as if it had fetched it at the same time as the holder. So its reads
// meet the very rules that any held response has: variants, proofs, lifetimes and their senders' writes.

import type { Coordinator, Giver } from '../fleet/coordinator.js'
import type { Copy } from '../fleet/flight-lock.js'
import type { Entry } from '../hold/entry.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { detach } from '../http/digest.js'
import { isTransient } from '../http/status.js'
import { variantKey } from '../key/variant.js'
import type { FlightView } from '../route/observer.js'
import { conditionalKey } from '../route/route.js'
import type { KeyMemory } from '../sharing/key-memory.js'
import { olderBy } from '../sharing/lifetime.js'
import type { Flight } from './flight.js'
import type { Freshness } from './freshness.js'
import { answerOf, canTravel, responseOf } from './remote-result.js'

export class Copies {
  readonly #coordinator: Coordinator
  readonly #held: HeldResponses
  readonly #memory: KeyMemory
  readonly #freshness: Freshness

  constructor(coordinator: Coordinator, held: HeldResponses, memory: KeyMemory, freshness: Freshness) {
    this.#coordinator = coordinator
    this.#held = held
    this.#memory = memory
    this.#freshness = freshness
  }

  /** For a response that this process has fetched, and now holds for so many milliseconds. */
  offer({ read: { key, route, request } }: FlightView, entry: Entry, ttl: number): void {
    const { response } = entry.parts
    if (!canTravel(response)) return
    // Another process asks under the key that its flight has: with the variant if it knows of that, and with a validator or not.
    const plain = [...new Set([key, variantKey(key, response.decision.variant)])]
    const keys = response.head.fields.has('etag') ? [...plain, ...plain.map(conditionalKey)] : plain
    const isTraced = route.recorder.parts.accessLog || request.tracing !== undefined
    entry.onGone = this.#coordinator.keep(
      response.fetchIds.flightId,
      keys,
      ttl,
      this.#giverOf(entry, detach(key), isTraced),
    )
  }

  /** For a flight that has ended. Other processes may still hold what its answer has replaced here. */
  noteEnd({ read, beganAfter, response }: FlightView): void {
    const status = response?.head.meaning
    if (status && status !== 304 && !isTransient(status) && !this.#held.latest(read))
      this.#memory.set(read.key, 'unheld', { beganAfter })
  }

  /** The fetch of the response that this flight's read has here already, and so need not ask for. */
  knownTo({ read }: FlightView): string | undefined {
    return this.#held.latest(read)?.fetchIds.flightId
  }

  /** Tells whether the copy is now held here. This process must have heard of all writes that its waiters must see. */
  take(flight: Flight, { result, body, askedAt, flightId }: Copy): boolean {
    const { read, resource, outdatedBy } = flight
    const { lifetime, age, took } = result.held
    // The holder gave these times at some moment since it was asked. The earliest is the safe one for each.
    const beganAfter = askedAt - age
    // This also holds if the fetch began before this process was there to hear of writes.
    if (outdatedBy || this.#freshness.wasWrittenSince(resource.id, beganAfter)) return false
    if (beganAfter < (this.#memory.get(read.key, 'unheld')?.beganAfter ?? Number.NEGATIVE_INFINITY)) return false
    // Two flights of a key, one with a validator, may each have asked for it.
    if (this.knownTo(flight) === flightId) return true
    const response = responseOf(result, body, flight, { flightId, validators: undefined })
    if (!response) return false
    const isHeld = this.#held.adopt(
      { read, resource, beganAfter, took },
      response,
      olderBy(lifetime, performance.now() - askedAt),
    )
    response.body.dropReplay()
    if (isHeld && !response.decision.isTentative) this.#memory.noteSharing(read.key, response.decision)
    return isHeld
  }

  /** It stands apart, so that its closure does not keep the request alive. */
  #giverOf(entry: Entry, key: string, isTraced: boolean): Giver {
    return () => {
      const { response, beganAfter, took } = entry.parts
      if (!this.#held.has(entry) || this.#memory.of(key).splitBy) return undefined
      const now = performance.now()
      const held = { lifetime: entry.lifetimeFrom(now), age: now - beganAfter, took }
      return { result: { ...answerOf(response, isTraced), held }, body: response.body.chunks() }
    }
  }
}
