// `staleWhileRevalidate`: a flight that runs with no waiter, to renew a held response.
//
// No client's patience limits it, so one that hangs would catch every request that comes after the stale time.
import type { Flight, FlightObserver } from './flight.js'

export class Refresh implements FlightObserver {
  readonly #timer: NodeJS.Timeout
  #isOverdue = false

  /** With no head after `patience`, it makes way for another flight, and goes on only in case the origin is just slow. */
  constructor(flight: Flight, patience: number) {
    this.#timer = setTimeout(() => {
      this.#isOverdue = flight.phase === 'waiting'
      flight.dismissFollowers()
    }, patience)
  }

  wants({ isOpen, isCurrent, response }: Flight): boolean {
    return isOpen || (this.#isOverdue && isCurrent && !response?.decision.unshared)
  }

  afterEnd(): void {
    clearTimeout(this.#timer)
  }
}
