// The flights of a process, as requests, writes and operators look them up.

import { tagIdsOf } from '../hold/tag-ids.js'
import type { Fields } from '../http/fields.js'
import { isWithin } from '../http/path.js'
import { Index } from '../routing/resource-index.js'
import { needsCompaction } from '../singleflight/compaction.js'
import type { Flight } from './flight.js'
import { type KeyContext, KeyFlights } from './key-flights.js'

/** Each refresh takes a file descriptor that no client's connection accounts for. The usual limit on those is 1,024. */
const MAX_REFRESHES = 256

export class LiveFlights {
  readonly #byResource = new Index<Flight>()
  /** A flight's tags are known from its head on. */
  readonly #byTag = new Index<Flight>()
  readonly #tagsOf = new Map<Flight, readonly string[]>()
  readonly #context: KeyContext
  #byKey = new Map<string, KeyFlights>()
  #all = new Set<Flight>()
  #refreshes = 0

  constructor(context: KeyContext) {
    this.#context = context
  }

  /** Also those that are one waiter's own, and belong to no key. */
  get all(): ReadonlySet<Flight> {
    return this.#all
  }

  get hasKeys(): boolean {
    return this.#byKey.size > 0
  }

  get hasRoomForRefresh(): boolean {
    return this.#refreshes < MAX_REFRESHES
  }

  of(key: string): KeyFlights | undefined {
    return this.#byKey.get(key)
  }

  /** The flight that a request with this key can join. */
  open(key: string): Flight | undefined {
    return this.#byKey.get(key)?.open
  }

  /** The owner for a flight that is about to start. */
  ownerFor(key: string): KeyFlights {
    const known = this.#byKey.get(key)
    if (known) return known
    const owner: KeyFlights = new KeyFlights(this.#context, () => {
      if (this.#byKey.get(key) === owner) this.#byKey.delete(key)
      if (needsCompaction(this.#byKey)) this.#byKey = new Map(this.#byKey)
    })
    this.#byKey.set(key, owner)
    return owner
  }

  add(flight: Flight): void {
    this.#all.add(flight)
    if (flight.isOpen) this.#byResource.add(flight.resource.id, flight)
    if (flight.plan.kind === 'refresh') this.#refreshes++
  }

  /** Those that a write to these resources, or a purge of this prefix, must forget. */
  named(by: { resources: readonly string[] } | { prefix: string }): Flight[] {
    if ('prefix' in by)
      return [...this.#all].filter((each) => isAtStake(each) && isWithin(each.resource.path, by.prefix))
    const found = by.resources.flatMap((id) => [...this.#byResource.of(id)])
    // A long download must not cost every later write a look.
    for (const flight of found) if (!isAtStake(flight)) this.#byResource.delete(flight.resource.id, flight)
    return found.filter(isAtStake)
  }

  tagged(ids: readonly string[]): Set<Flight> {
    return new Set(ids.flatMap((id) => [...this.#byTag.of(id)]))
  }

  /** A retry may bring another head. Without `response` no purge need find the flight any more. */
  noteTags(flight: Flight, response?: Fields): void {
    const ids = response && tagIdsOf(flight.read.request, response)
    for (const id of this.#tagsOf.get(flight) ?? []) this.#byTag.delete(id, flight)
    for (const id of ids ?? []) this.#byTag.add(id, flight)
    if (ids?.length) this.#tagsOf.set(flight, ids)
    else this.#tagsOf.delete(flight)
  }

  delete(flight: Flight): void {
    this.#byResource.delete(flight.resource.id, flight)
    if (this.#tagsOf.size > 0) this.noteTags(flight)
    this.#all.delete(flight)
    if (flight.plan.kind === 'refresh') this.#refreshes--
    if (needsCompaction(this.#all)) this.#all = new Set(this.#all)
  }
}

/** Whether it can be joined, or its answer could yet be held. An outdated flight may still be open. */
function isAtStake({ isOpen, outdatedBy }: Flight): boolean {
  return isOpen || !outdatedBy
}
