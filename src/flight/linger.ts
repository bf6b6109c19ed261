// `linger`: a fetch goes on for a while after its last waiter has left, so that the client's next try can join it.

import { asksToWait } from '../reads/long-poll.js'
import type { FlightView } from '../route/observer.js'

const MAX_LINGERING = 1000

export class Linger {
  readonly #flight: FlightView
  readonly #all: Set<Linger>
  readonly #onTimeUp: () => void
  #timer: NodeJS.Timeout | undefined
  #stopOffering: (() => void) | undefined

  /** `all` has those of the process that linger now. */
  constructor(flight: FlightView, all: Set<Linger>, onTimeUp: () => void) {
    this.#flight = flight
    this.#all = all
    this.#onTimeUp = onTimeUp
  }

  get isRunning(): boolean {
    return this.#timer !== undefined
  }

  /** For when nobody wants the fetch. Starts its time, unless that runs already, and tells whether it goes on. */
  extend(): boolean {
    const { settings, upstream, buffers } = this.#flight.read.route
    if (!isWorthKeeping(this.#flight) || !upstream.allows('linger')) return false
    if (this.#timer) return true
    // Clients that have left must not take the memory of those who are here.
    if (this.#all.size >= MAX_LINGERING || buffers.memory.free < buffers.memory.limit / 4) return false
    const giveUp = (): void => {
      this.stop()
      this.#onTimeUp()
    }
    this.#all.add(this)
    this.#timer = setTimeout(giveUp, settings.linger)
    this.#stopOffering = upstream.queue?.offerSlot(giveUp)
    return true
  }

  stop(): void {
    this.#all.delete(this)
    clearTimeout(this.#timer)
    this.#stopOffering?.()
    this.#timer = this.#stopOffering = undefined
  }
}

/**
 * A flight that follows another process need not linger, since that one does. An origin may hand a message to a long
 * poll that nobody reads. A stream of no stated length may be a feed, whose reader expects to begin at the present. And
 * under `strict` no later request could join.
 */
function isWorthKeeping({ read, phase, response, isOpen, hasBegun, isRemote }: FlightView): boolean {
  const { route, request } = read
  const mayBeFeed = phase === 'streaming' && response?.head.length === undefined
  return isOpen && hasBegun && !isRemote && !mayBeFeed && route.settings.freshness !== 'strict' && !asksToWait(request)
}
