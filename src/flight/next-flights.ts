// Reads whose not-before time is later than the start of their key's flight. They take the next one together.
import type { FlightObserver, FlightView } from '../route/observer.js'
import { TOO_MANY_WAITERS, type Waiter, WaitList } from './waiter.js'

export class NextFlights implements FlightObserver {
  readonly #byKey = new Map<string, WaitList>()
  readonly #retry: (waiter: Waiter) => void

  constructor(retry: (waiter: Waiter) => void) {
    this.#retry = retry
  }

  has(key: string): boolean {
    return this.#byKey.size > 0 && this.#byKey.has(key)
  }

  first(key: string): Waiter | undefined {
    return this.#byKey.get(key)?.first
  }

  add(waiter: Waiter, key: string): void {
    const list: WaitList = this.#byKey.get(key) ?? new WaitList(() => list.size === 0 && this.#byKey.delete(key))
    this.#byKey.set(key, list)
    if (list.size >= waiter.read.route.settings.maxWaiters) waiter.turnAway('rejected', TOO_MANY_WAITERS)
    else waiter.moveTo(list)
  }

  afterStreamBegins({ key, isOpen }: FlightView): void {
    if (isOpen) this.release(key)
  }

  afterClose({ key }: FlightView): void {
    this.release(key)
  }

  /** Lets them look for a flight again. Not at once: the flight that calls this is in the middle of a step. */
  release(key: string): void {
    if (!this.has(key)) return
    queueMicrotask(() => {
      const waiters = this.#byKey.get(key)?.all() ?? []
      this.#byKey.get(key)?.drop(waiters)
      this.#byKey.delete(key)
      for (const waiter of waiters) this.#retry(waiter)
    })
  }
}
