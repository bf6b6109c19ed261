// Where held responses are kept, and how they leave: for want of room, with time, or by a write or a purge.
//
// Invariants:
// - The work of a purge follows what it names, and not what else is held.
// - A long purge or expiry runs in slices. It takes effect at once all the same, since `get` applies it to what it finds.

import { LRUCache } from 'lru-cache'
import { detach } from '../http/digest.js'
import { isWithin } from '../http/path.js'
import { Index, type Resource } from '../routing/resource-index.js'
import type { Steps } from '../singleflight/steps.js'
import { Entry, type Staleness } from './entry.js'

/** Stands under a key whose responses are held by variant. */
export interface VaryMarker {
  readonly vary: readonly string[]
}

/** What to purge. The lists have the ids of resources and tags, and `parents` leaves out routes whose freshness is loose. */
export interface Purge {
  /** Absent where a reload or a shutdown asks for it. */
  reason?: string
  resources?: readonly string[] | undefined
  parents?: readonly string[] | undefined
  tags?: readonly string[] | undefined
  prefix?: string
  /** With this the responses stay for that use. */
  stale?: Staleness | undefined
  except?: (entry: Entry) => boolean
  /** Gets the number of responses that were named. */
  onDone?: (count: number) => void
}

export type Fate = 'written' | 'purged'

interface Item {
  readonly key: string
  readonly value: Entry | VaryMarker
  /** What it can be purged by. */
  readonly ids: readonly string[]
  /** Counts items and purges together, so that a purge leaves alone what was stored after it. */
  readonly serial: number
  /** Undefined once it has left. */
  index: Index<Item> | undefined
  until: number
  /** When it is next looked at for its age. */
  slot: number
  purgedBy: number
}

interface RunningPurge extends Purge {
  readonly ids: ReadonlySet<string>
  readonly serial: number
  readonly at: number
  count: number
}

/** A purge of a longer prefix goes through all that is held below its first so many segments. */
const PREFIX_DEPTH = 6
/** In milliseconds. Items that expire within one slot share a timer. */
const SLOT = 250
const LONGEST_TIMER = 2 ** 31 - 1
/** How many ids a slice may take out of the index, which takes a few milliseconds. */
const SLICE = 2000
/** Every lookup asks each running purge. Past this number a new one runs to its end at once. */
const MAX_RUNNING = 256
const MAX_FATES = 2000
/** What an id takes in the index, beyond its text. */
const ID_OVERHEAD = 128

export class Store {
  readonly #items: LRUCache<string, Item>
  readonly #usable = new Index<Item>()
  /** Those that a failed write has left for outages alone. In an outage writes fail again and again, and can skip these. */
  readonly #forOutages = new Index<Item>()
  readonly #slots = new Map<number, { items: Set<Item>; timer: NodeJS.Timeout }>()
  readonly #running = new Set<RunningPurge>()
  /** The rest of each long job. One of them gets a slice in each turn of the event loop. */
  readonly #jobs: Steps<void>[] = []
  /** By key, what ended a response before its time, so that the next fetch can be put down to that. */
  readonly #fates = new LRUCache<string, { fate: Fate; until: number }>({
    maxSize: MAX_FATES,
    sizeCalculation: () => 1,
  })
  #serial = 0

  constructor(maxSize: number) {
    this.#items = new LRUCache({ maxSize, dispose: (item) => this.#onGone(item) })
  }

  get isEmpty(): boolean {
    return this.#items.size === 0
  }

  get maxSize(): number {
    return this.#items.maxSize
  }

  get hasFates(): boolean {
    return this.#fates.size > 0
  }

  takeFate(key: string): Fate | undefined {
    const { fate, until = 0 } = this.#fates.peek(key) ?? {}
    this.#fates.delete(key)
    return performance.now() < until ? fate : undefined
  }

  get(key: string): Entry | VaryMarker | undefined {
    const item = this.#items.get(key)
    if (!item) return undefined
    for (const purge of this.#running) if (item.ids.some((id) => purge.ids.has(id))) this.#apply(purge, item)
    if (item.index && item.until < performance.now()) this.#items.delete(key)
    return item.index && item.value
  }

  /** `ids` are from `idsOf`. A marker that takes the place of another lasts at least as long, for the variants that are held. */
  set(key: string, value: Entry | VaryMarker, { ids, size, ttl }: { ids: string[]; size: number; ttl: number }): void {
    const old = value instanceof Entry ? undefined : this.#items.peek(key)
    const until = Math.max(performance.now() + ttl, old && !(old.value instanceof Entry) ? old.until : 0)
    const item = { key, value, ids, serial: ++this.#serial, index: this.#usable, until, slot: 0, purgedBy: 0 }
    for (const id of ids) this.#usable.add(id, item)
    this.#schedule(item)
    this.#items.set(key, item, { size })
  }

  keepAtLeast(key: string, ttl: number): void {
    const item = this.#items.peek(key)
    if (item) item.until = Math.max(item.until, performance.now() + ttl)
  }

  delete(key: string): void {
    this.#items.delete(key)
  }

  purge(named: Purge): void {
    const { resources = [], parents = [], tags = [], prefix } = named
    const ids = new Set([...resources.flatMap((id) => [`=${id}`, `~${id}`]), ...parents.map((id) => `=${id}`), ...tags])
    if (prefix) ids.add(prefixesOf(prefix).at(-1) as string)
    const purge = { ...named, ids, serial: ++this.#serial, at: performance.now(), count: 0 }
    this.#start(this.#sweep(purge))
  }

  *#sweep(purge: RunningPurge): Steps<void> {
    let work = 0
    // Items only ever move from the first index to the second, so none is missed.
    for (const index of purge.stale === 'if-error' ? [this.#usable] : [this.#usable, this.#forOutages])
      for (const id of purge.ids)
        for (const item of index.of(id)) {
          this.#apply(purge, item)
          work += item.ids.length
          if (work < SLICE || (this.#running.size >= MAX_RUNNING && !this.#running.has(purge))) continue
          work = 0
          this.#running.add(purge)
          yield
        }
    this.#running.delete(purge)
    purge.onDone?.(purge.count)
  }

  #apply(purge: RunningPurge, item: Item): void {
    const { value: entry, index, serial, purgedBy } = item
    if (!index || !(entry instanceof Entry) || serial > purge.serial || purgedBy === purge.serial) return
    if ((purge.prefix && !isWithin(entry.parts.path, purge.prefix)) || purge.except?.(entry)) return
    item.purgedBy = purge.serial
    purge.count++
    // A prefix stands for writes that may have gone unheard, and none is known to have happened.
    const fate = purge.reason === 'write' && !purge.prefix ? 'written' : 'purged'
    if (purge.reason && entry.freshUntil > purge.at) this.#fates.set(item.key, { fate, until: entry.freshUntil })
    if (!purge.stale) return void this.#items.delete(item.key)
    entry.expire(purge.stale, purge.at)
    if (purge.stale !== 'if-error' || index === this.#forOutages) return
    item.index = this.#forOutages
    for (const id of item.ids) {
      index.delete(id, item)
      this.#forOutages.add(id, item)
    }
  }

  #schedule(item: Item): void {
    const now = performance.now()
    const at = SLOT * Math.ceil(Math.min(item.until, now + LONGEST_TIMER - SLOT) / SLOT)
    item.slot = at
    const slot = this.#slots.get(at)
    if (slot) return void slot.items.add(item)
    const items = new Set([item])
    const timer = setTimeout(() => this.#start(this.#expire(at, items)), Math.ceil(at - now)).unref()
    this.#slots.set(at, { items, timer })
  }

  *#expire(at: number, items: ReadonlySet<Item>): Steps<void> {
    let work = 0
    this.#slots.delete(at)
    for (const item of items) {
      if (item.index && item.until > performance.now()) this.#schedule(item)
      else if (item.index) this.#items.delete(item.key)
      work += item.ids.length + 1
      if (work < SLICE) continue
      work = 0
      yield
    }
  }

  /** Nearly every job ends in its first slice, which runs at once. */
  #start(job: Steps<void>): void {
    if (!job.next().done && this.#jobs.push(job) === 1) setImmediate(this.#goOn)
  }

  readonly #goOn = (): void => {
    const job = this.#jobs[0] as Steps<void>
    const { done } = job.next()
    this.#jobs.shift()
    if (!done) this.#jobs.push(job)
    if (this.#jobs.length > 0) setImmediate(this.#goOn)
  }

  #onGone(item: Item): void {
    const { value, ids, index } = item
    const slot = this.#slots.get(item.slot)
    item.index = undefined
    for (const id of ids) index?.delete(id, item)
    if (slot?.items.delete(item) && slot.items.size === 0 && this.#slots.delete(item.slot)) clearTimeout(slot.timer)
    if (!(value instanceof Entry)) return
    value.parts.response.body.dropReplay()
    value.onGone?.()
  }
}

/** What a response can be purged by, and how much memory that takes. */
export function idsOf(
  { id, path }: Resource,
  isLoose: boolean,
  tags: readonly string[],
): { ids: string[]; size: number } {
  const ids = [`${isLoose ? '~' : '='}${id}`, ...prefixesOf(path)].map(detach).concat(tags)
  return { ids, size: ids.reduce((sum, { length }) => sum + length + ID_OVERHEAD, 0) }
}

/** `/a/b` has `/`, `/a` and `/a/b`. */
function prefixesOf(path: string): string[] {
  const segments = path === '/' ? [] : path.split('/', PREFIX_DEPTH + 1).slice(1)
  return ['/', ...segments.map((_, i) => `/${segments.slice(0, i + 1).join('/')}`)]
}
