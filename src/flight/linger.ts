// `linger`: a fetch goes on for a while after its last waiter has left, so that the client's next try can join it.
//
// It must be a flight's last observer, so that it is asked only when nobody else wants the fetch.
import { asksToWait } from '../upstream/silence.js'
import type { Flight, FlightObserver } from './flight.js'

const MAX_LINGERING = 1000

export class Linger implements FlightObserver {
  readonly #all: Set<Linger>
  #timer: NodeJS.Timeout | undefined
  #stopOffering: (() => void) | undefined
  /** The flight's count of joins when its time began. */
  #joins = 0
  #isUp = false

  /** `all` has those of the process that linger now. */
  constructor(all: Set<Linger>) {
    this.#all = all
  }

  /** A flight that follows another process need not linger, since that one does. */
  wants(flight: Flight): boolean {
    const { settings, upstream } = flight.read.route
    const hasBegun = flight.beganAfter < Number.POSITIVE_INFINITY
    if (this.#isUp || flight.waiters > 0 || !flight.isOpen || !hasBegun || flight.isRemote || upstream.queue?.hasQueued)
      return false
    if (!isWorthKeeping(flight)) return false
    if (this.#timer && this.#joins === flight.joins) return true
    // Clients that have left must not take the memory of those who are here.
    const { memory } = flight.read.route.buffers
    if (!this.#timer && (this.#all.size >= MAX_LINGERING || memory.free < memory.limit / 4)) return false
    const giveUp = (): void => {
      this.afterEnd()
      this.#isUp = true
      flight.endIfUnwanted()
      // If it is still wanted, its time begins again when it is not.
      this.#isUp = false
    }
    this.afterEnd()
    this.#all.add(this)
    this.#joins = flight.joins
    this.#timer = setTimeout(giveUp, settings.linger)
    this.#stopOffering = upstream.queue?.offerSlot(giveUp)
    return true
  }

  /** A key whose response cannot be shared must be known for it, so that its next fetch does not linger. */
  canMiss(): boolean {
    return false
  }

  afterStreamBegins(flight: Flight): void {
    if (this.#timer) queueMicrotask(() => flight.endIfUnwanted())
  }

  afterEnd(): void {
    this.#all.delete(this)
    clearTimeout(this.#timer)
    this.#stopOffering?.()
    this.#timer = this.#stopOffering = undefined
  }
}

/**
 * An origin may hand a message to a long poll that nobody reads. A stream of no stated length may be a feed, whose
 * reader expects to begin at the present. And under `strict` no later request could join.
 */
function isWorthKeeping({ read: { route, request }, phase, response }: Flight): boolean {
  const mayBeFeed = phase === 'streaming' && response?.head.length === undefined
  return !mayBeFeed && route.settings.freshness !== 'strict' && !asksToWait(request)
}
