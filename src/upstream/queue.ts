// Limits the requests that are open at an upstream. Clients take turns, and each client's requests keep their order.
//
// Under overload every fetch waits nearly as long as it may. If one were then started with too little time left, the
// origin would work for nothing, and so on for all of them. So a fetch that cannot finish is refused instead.

export interface QueueEntry {
  readonly client: string
  /** The last moment at which it is worth starting, if its clients wait for `patience` at most. */
  latestStart(patience: number): number
  /** A slot is now this entry's, until it calls `release`. */
  onSlot(): void
  onTooLate(): void
}

/** So many fetches in a row must be given up soon after their turn, before that is taken for the clients' limit. */
const ABANDONED_IN_A_ROW = 4
const PATIENCE_LIFETIME = 30_000

export class FairQueue {
  /** Of all the routes that share this queue. */
  readonly latency = new Latency()
  readonly #slots: number
  readonly #maxQueued: number
  /** In the order of their turns. */
  readonly #lines = new Map<string, Set<QueueEntry>>()
  /** Each makes a fetch that nobody waits for give up its slot, if that is still so. */
  readonly #offers = new Set<() => void>()
  #freeSlots: number
  #queued = 0
  #abandonedAfter: number[] = []
  #patience = { milliseconds: 0, until: 0 }

  constructor(slots: number, maxQueued: number) {
    this.#slots = slots
    this.#freeSlots = slots
    this.#maxQueued = maxQueued
  }

  get hasQueued(): boolean {
    return this.#queued > 0
  }

  get hasFreeSlot(): boolean {
    return this.#freeSlots > 0
  }

  /** Gives the function that takes the offer back. */
  offerSlot(giveUp: () => void): () => void {
    this.#offers.add(giveUp)
    return () => this.#offers.delete(giveUp)
  }

  enter(entry: QueueEntry): 'admitted' | 'queued' | 'full' | 'too-late' {
    for (const giveUp of this.#offers) {
      if (this.#freeSlots > 0) break
      giveUp()
    }
    if (this.#freeSlots > 0) {
      this.#freeSlots--
      return 'admitted'
    }
    if (this.#queued >= this.#maxQueued) return 'full'
    const line = this.#lines.get(entry.client) ?? new Set<QueueEntry>()
    // Each other line gets a turn for each of this line's.
    const ahead = Math.min(this.#queued, (line.size + 1) * this.#lines.size)
    if (this.#isTooLate(entry, (ahead * this.latency.mean) / this.#slots)) return 'too-late'
    this.#lines.set(entry.client, line.add(entry))
    this.#queued++
    return 'queued'
  }

  leave(entry: QueueEntry): void {
    const line = this.#lines.get(entry.client)
    if (!line?.delete(entry)) return
    this.#queued--
    if (line.size === 0) this.#lines.delete(entry.client)
  }

  release(): void {
    for (let [line] = this.#lines.values(); line; [line] = this.#lines.values()) {
      const entry = line.values().next().value as QueueEntry
      this.leave(entry)
      if (this.#isTooLate(entry, 0)) {
        entry.onTooLate()
        continue
      }
      if (this.#lines.delete(entry.client)) this.#lines.set(entry.client, line)
      return entry.onSlot()
    }
    this.#freeSlots++
  }

  noteAnswered(milliseconds: number): void {
    this.latency.observe(milliseconds)
    this.#abandonedAfter.length = 0
  }

  /** Clients have timeouts of their own, which only their leaving shows. `queued` is the part of `age` spent here. */
  noteAbandoned(age: number, queued: number): void {
    if (queued < age / 2 || age < 2 * this.latency.mean || this.#abandonedAfter.push(age) < ABANDONED_IN_A_ROW) return
    this.#patience = { milliseconds: Math.min(...this.#abandonedAfter), until: performance.now() + PATIENCE_LIFETIME }
    this.#abandonedAfter = []
  }

  #isTooLate(entry: QueueEntry, wait: number): boolean {
    const now = performance.now()
    const { milliseconds, until } = this.#patience
    return now + wait > entry.latestStart(now < until ? milliseconds : Number.POSITIVE_INFINITY)
  }
}

/** How long an origin has lately taken to answer, smoothed as TCP smooths its round trips (RFC 6298 section 2). */
export class Latency {
  /** Zero until there is a sample. */
  mean = 0
  #deviation = 0

  observe(milliseconds: number): void {
    if (this.mean === 0) this.mean = milliseconds
    this.#deviation += (Math.abs(milliseconds - this.mean) - this.#deviation) / 4
    this.mean += (milliseconds - this.mean) / 8
  }

  /**
   * The least time with which a fetch is worth starting. The margin for a slow answer takes at most half of `limit`,
   * or an origin with a long tail could have no queue at all.
   */
  neededWithin(limit: number): number {
    return Math.max(1.1 * this.mean, Math.min(2 * this.mean + 4 * this.#deviation, limit / 2))
  }
}
