// The flights of a process, as requests, writes and operators look them up.
import { needsCompaction } from '../singleflight/compaction.js'
import { type Resource, ResourceIndex } from './resource-index.js'

export class FlightIndex<Flight extends { readonly key: string; readonly resource: Resource }> {
  /** The flights that a write must forget: those that can be joined, and those whose answer could yet be held. */
  readonly byResource = new ResourceIndex<Flight>()
  readonly #processId: string
  #open = new Map<string, Flight>()
  #all = new Set<Flight>()
  #serial = 0

  constructor(processId: string) {
    this.#processId = processId
  }

  /** Open or not. */
  get all(): ReadonlySet<Flight> {
    return this.#all
  }

  get hasOpen(): boolean {
    return this.#open.size > 0
  }

  newId(): string {
    return `${this.#processId}-${(++this.#serial).toString(36)}`
  }

  /** The flight that a request with this key can join. */
  open(key: string): Flight | undefined {
    return this.#open.get(key)
  }

  add(flight: Flight, isOpen: boolean): void {
    this.#all.add(flight)
    if (!isOpen) return
    this.#open.set(flight.key, flight)
    this.byResource.add(flight)
  }

  close(flight: Flight): void {
    if (this.#open.get(flight.key) === flight) this.#open.delete(flight.key)
    if (needsCompaction(this.#open)) this.#open = new Map(this.#open)
  }

  delete(flight: Flight): void {
    this.byResource.delete(flight)
    this.#all.delete(flight)
    if (needsCompaction(this.#all)) this.#all = new Set(this.#all)
  }
}
