import type { RouteStats } from '../telemetry/stats.js'

/** About what a waiting client takes anyway, so the number of clients bounds such bodies. */
const SMALL_BODY = 8 * 1024

/** The body bytes that this process keeps, over all flights, keyed requests and held responses. */
export class MemoryBudget {
  readonly limit: number
  readonly #waiting = new Set<() => void>()
  #used = 0

  constructor(limit: number) {
    this.limit = limit
  }

  get isFull(): boolean {
    return this.#used >= this.limit
  }

  /** Whether a body of this size may stay. A small one always may, so that others' large ones cannot end its sharing. */
  allows(size: number): boolean {
    return size <= SMALL_BODY || !this.isFull
  }

  get free(): number {
    return this.limit - this.#used
  }

  /** A negative count gives bytes back. */
  charge(bytes: number): void {
    this.#used += bytes
    if (this.#waiting.size === 0 || this.isFull) return
    const waiting = [...this.#waiting]
    this.#waiting.clear()
    for (const wake of waiting) wake()
  }

  onceRoom(wake: () => void): void {
    this.#waiting.add(wake)
  }

  stopWaiting(wake: () => void): void {
    this.#waiting.delete(wake)
  }
}

export type Account = Pick<MemoryAccount, 'memory' | 'charge'>

/** Charges the process's memory and one of a route's gauges together. */
export class MemoryAccount {
  readonly memory: MemoryBudget
  readonly #stats: RouteStats
  readonly #gauge: 'bufferedBytes' | 'heldBytes'

  constructor(memory: MemoryBudget, stats: RouteStats, gauge: 'bufferedBytes' | 'heldBytes') {
    this.memory = memory
    this.#stats = stats
    this.#gauge = gauge
  }

  charge(bytes: number): void {
    this.#stats[this.#gauge] += bytes
    this.memory.charge(bytes)
  }

  /** For bytes that several may keep. Each calls this function, and later the one that it gives. They are charged once. */
  shared(bytes: number): () => () => void {
    let users = 0
    return () => {
      if (users++ === 0) this.charge(bytes)
      return () => {
        if (--users === 0) this.charge(-bytes)
      }
    }
  }
}

/** A chunk costs more than its bytes, which matters when a peer sends them one at a time. */
export function costOf(chunk: Buffer): number {
  return chunk.length + 128
}
