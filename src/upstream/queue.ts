// Limits the requests that are open at an upstream, and the rate at which they begin. Clients take turns, and each client's requests keep their order.
//
// Under overload every fetch waits nearly as long as it may. If one were then started with too little time left, the
// origin would work for nothing, and so on for all of them. So a fetch that cannot finish is refused instead.
import type { Failure } from '../http/failure.js'
import { atEndOfTurn } from '../singleflight/turn.js'
import { overRate, QUEUE_FULL, QUEUE_TIMEOUT, QUEUE_TOO_LONG } from './failures.js'
import type { Permits } from './permits.js'

export interface QueueEntry {
  readonly client: string
  /** Whether no client needs it. It then gets only a permit for which nobody has to wait. */
  isOptional(): boolean
  /** Why it would not be sent even with a slot, as while the breaker is open. */
  refusal(): Failure | undefined
  /** The last moment at which it is worth starting, if its clients wait for `patience` at most. */
  latestStart(patience: number): number
  /** A slot is now this entry's, until it calls `release`. */
  onSlot(): void
  onRefused(failure: Failure): void
}

/** So many fetches in a row must be given up soon after their turn, before that is taken for the clients' limit. */
const ABANDONED_IN_A_ROW = 4
const PATIENCE_LIFETIME = 30_000
/** Under a rate, the whole queue is gone through at most this often for those who can no longer be sent in time. */
const SWEEP_INTERVAL = 250

export class FairQueue {
  /** Of all the routes that share this queue. */
  readonly latency = new Latency()
  readonly #slots: number
  readonly #maxQueued: number
  readonly #permits: Permits | undefined
  /** In the order of their turns. */
  readonly #lines = new Map<string, Set<QueueEntry>>()
  /** Each makes a fetch that nobody waits for give up its slot, if that is still so. */
  readonly #offers = new Set<() => void>()
  #freeSlots: number
  /** Slots that are about to be free. */
  #returning = 0
  #queued = 0
  #sweptAt = Number.NEGATIVE_INFINITY
  #abandonedAfter: number[] = []
  #patience = { milliseconds: 0, until: 0 }

  constructor(slots: number, maxQueued: number, permits?: Permits) {
    this.#permits = permits
    if (permits) permits.onChange = () => this.#onPermits()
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

  get hasRate(): boolean {
    return this.#permits !== undefined
  }

  /** Whether the rate leaves room for one more attempt than those that wait. */
  get hasSpareRate(): boolean {
    return !this.#permits?.waitFor(this.#queued)
  }

  /** Gives the function that takes the offer back. */
  offerSlot(giveUp: () => void): () => void {
    this.#offers.add(giveUp)
    return () => this.#offers.delete(giveUp)
  }

  enter(entry: QueueEntry): 'admitted' | 'queued' | Failure {
    this.#takeBack()
    for (const giveUp of this.#offers) {
      if (this.#freeSlots > 0) break
      giveUp()
    }
    if (this.#queued === 0 && this.#takeSlot()) return 'admitted'
    // One that waits only for the coordinator's answer is not held back by either limit.
    if (this.#queued >= this.#maxQueued && !(this.#permits && this.#queued < this.#freeSlots && this.hasSpareRate))
      return this.#permits ? overRate(this.#permits.waitFor(this.#queued)) : QUEUE_FULL
    const line = this.#lines.get(entry.client) ?? new Set<QueueEntry>()
    // Each other line gets a turn for each of this line's.
    const ahead = Math.min(this.#queued, (line.size + 1) * this.#lines.size)
    const refusal = this.#refusalOf(entry, ahead, (ahead * this.latency.mean) / this.#slots)
    if (refusal) return refusal
    this.#lines.set(entry.client, line.add(entry))
    // Those of one turn of the event loop ask together.
    if (this.#queued++ === 0 && this.#permits) atEndOfTurn(() => this.#dispatch())
    return 'queued'
  }

  leave(entry: QueueEntry): void {
    const line = this.#lines.get(entry.client)
    if (!line?.delete(entry)) return
    this.#queued--
    if (line.size === 0) this.#lines.delete(entry.client)
  }

  release(): void {
    this.#freeSlots++
    this.#dispatch()
  }

  /** For a fetch whose response is about to be passed on. That may answer the waiters of one in the queue, which then leaves. */
  releaseSoon(): void {
    if (this.#queued === 0) this.release()
    else if (this.#returning++ === 0) queueMicrotask(this.#takeBack)
  }

  /** For a fetch whose time has run out while it waited here. */
  get failureAtDeadline(): Failure {
    return this.hasSpareRate ? QUEUE_TIMEOUT : overRate(this.#permits?.waitFor(this.#queued) ?? 0)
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

  readonly #takeBack = (): void => {
    while (this.#returning > 0) {
      this.#returning--
      this.release()
    }
  }

  #takeSlot(): boolean {
    if (this.#freeSlots === 0 || this.#permits?.take() === false) return false
    this.#freeSlots--
    return true
  }

  #dispatch(): void {
    for (let [line] = this.#lines.values(); line && this.#freeSlots > 0; [line] = this.#lines.values()) {
      const entry = line.values().next().value as QueueEntry
      if (this.#refuses(entry, 0)) continue
      if (!this.#takeSlot())
        return this.#permits?.ask(
          Math.min(this.#queued, this.#freeSlots),
          entry.isOptional() ? 0 : Math.max(0, this.#timeLeftFor(entry)),
        )
      this.leave(entry)
      if (this.#lines.delete(entry.client)) this.#lines.set(entry.client, line)
      entry.onSlot()
    }
  }

  /** Other clients' turns, and other processes, may have pushed some back since they entered. */
  #onPermits(): void {
    this.#dispatch()
    if (this.hasSpareRate || performance.now() < this.#sweptAt + SWEEP_INTERVAL) return
    this.#sweptAt = performance.now()
    const rounds = [...this.#lines.values()].flatMap((line) => [...line].map((entry, round) => ({ entry, round })))
    let ahead = 0
    for (const { entry } of rounds.sort((a, b) => a.round - b.round)) if (!this.#refuses(entry, ahead)) ahead++
  }

  #refuses(entry: QueueEntry, ahead: number): boolean {
    const refusal = entry.refusal() ?? this.#refusalOf(entry, ahead, 0)
    if (!refusal) return false
    this.leave(entry)
    entry.onRefused(refusal)
    return true
  }

  #refusalOf(entry: QueueEntry, ahead: number, forSlot: number): Failure | undefined {
    const [left, forPermit] = [this.#timeLeftFor(entry), this.#permits?.waitFor(ahead) ?? 0]
    if (forPermit > 0 && (forPermit > left || entry.isOptional())) return overRate(forPermit)
    // An origin that is slower than its clients' patience is still tried, where nothing holds the request back.
    const isHeldBack = !this.#permits || this.#freeSlots === 0 || this.#queued > this.#freeSlots
    return isHeldBack && forSlot > left ? QUEUE_TOO_LONG : undefined
  }

  #timeLeftFor(entry: QueueEntry): number {
    const now = performance.now()
    const { milliseconds, until } = this.#patience
    return entry.latestStart(now < until ? milliseconds : Number.POSITIVE_INFINITY) - now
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
