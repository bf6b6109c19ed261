// The flights of a process, as requests, writes and operators look them up.

import type { FlightObserver } from '../route/observer.js'
import { ResourceIndex } from '../routing/resource-index.js'
import { needsCompaction } from '../singleflight/compaction.js'
import type { Flight } from './flight.js'

export class FlightIndex implements FlightObserver {
  /** The flights that a write must forget: those that can be joined, and those whose answer could yet be held. */
  readonly byResource = new ResourceIndex<Flight>()
  #open = new Map<string, Flight>()
  #all = new Set<Flight>()
  /** By key, a flight that a write has closed and whose response has yet to come. */
  readonly #setAside = new Map<string, Flight>()

  /** Open or not. */
  get all(): ReadonlySet<Flight> {
    return this.#all
  }

  get hasOpen(): boolean {
    return this.#open.size > 0
  }

  /** The flight that a request with this key can join. */
  open(key: string): Flight | undefined {
    return this.#open.get(key)
  }

  add(flight: Flight): void {
    this.#all.add(flight)
    if (!flight.isOpen) return
    this.#open.set(flight.key, flight)
    this.byResource.add(flight)
  }

  hasSetAside(key: string): boolean {
    return this.#setAside.size > 0 && this.#setAside.has(key)
  }

  /** Tells whether a write may close this flight. A key has one such place, and a stream needs none. */
  setAside(flight: Flight): boolean {
    if (!flight.isOpen || flight.phase === 'streaming' || flight.waiters === 0) return true
    if (this.#setAside.has(flight.key)) return false
    this.#setAside.set(flight.key, flight)
    return true
  }

  afterStreamBegins(flight: Flight): void {
    if (this.#setAside.size > 0 && this.#setAside.get(flight.key) === flight) this.#setAside.delete(flight.key)
  }

  afterOutdating(flight: Flight): void {
    this.byResource.delete(flight)
  }

  afterClose(flight: Flight): void {
    if (this.#open.get(flight.key) === flight) this.#open.delete(flight.key)
    if (needsCompaction(this.#open)) this.#open = new Map(this.#open)
  }

  afterEnd(flight: Flight): void {
    this.afterStreamBegins(flight)
    this.byResource.delete(flight)
    this.#all.delete(flight)
    if (needsCompaction(this.#all)) this.#all = new Set(this.#all)
  }
}
