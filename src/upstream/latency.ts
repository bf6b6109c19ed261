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
