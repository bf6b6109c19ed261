// When the last write ended that each id names, and which ids a write is under way for.
//
// Invariant: no time is ever lost. When ids are dropped, the floor for all rises to the latest of them, so a full table
// costs fetches and never freshness.
import { needsCompaction } from '../singleflight/compaction.js'

/** The table has two generations of this size, and drops the older one whole. */
const GENERATION = 25_000

export class WriteTimes {
  #recent = new Map<string, number>()
  #older = new Map<string, number>()
  #olderUntil = Number.NEGATIVE_INFINITY
  #floor = Number.NEGATIVE_INFINITY
  #latest = Number.NEGATIVE_INFINITY
  /** It has as many ids as the open writes have. */
  #underWay = new Map<string, number>()

  /** Lets a read do without working its ids out. */
  isQuietSince(time: number): boolean {
    return this.#latest < time && this.#underWay.size === 0
  }

  isUnderWay(id: string): boolean {
    return this.#underWay.has(id)
  }

  /** Infinite while a write is under way. */
  endOf(id: string): number {
    if (this.#underWay.has(id)) return Number.POSITIVE_INFINITY
    return Math.max(this.#recent.get(id) ?? this.#older.get(id) ?? this.#floor, this.#floor)
  }

  /** `step` is 1 as a write begins, and -1 once it is over. */
  countUnderWay(ids: readonly string[], step: 1 | -1): void {
    for (const id of ids) {
      const count = (this.#underWay.get(id) ?? 0) + step
      if (count > 0) this.#underWay.set(id, count)
      else if (this.#underWay.delete(id) && needsCompaction(this.#underWay)) this.#underWay = new Map(this.#underWay)
    }
  }

  note(ids: readonly string[] | undefined, now: number): void {
    for (const id of ids ?? []) {
      this.#latest = now
      if (this.#recent.set(id, now).size < GENERATION) continue
      this.#floor = Math.max(this.#floor, this.#olderUntil)
      this.#older = this.#recent
      this.#olderUntil = now
      this.#recent = new Map()
    }
  }

  /** For when writes may have gone unheard. */
  noteAll(now: number): void {
    this.#floor = this.#latest = now
  }
}
