// Bounds the CPU time that advice takes. The unit is one sample, or 64 KiB of a body.

const BURST = 400
const A_SECOND = 30
const BYTES_A_UNIT = 64 * 1024
/** What must be left for each kind of fetch to be sampled. A pair that has begun is worth finishing. */
const RESERVE = { 'second-of-pair': 1, 'first-of-pair': 8, spare: BURST * 0.75 }

export class Budget {
  #units = BURST
  #filledAt = 0

  take(priority: keyof typeof RESERVE, now: number): boolean {
    if (now > this.#filledAt) {
      this.#units = Math.min(BURST, this.#units + ((now - this.#filledAt) * A_SECOND) / 1000)
      this.#filledAt = now
    }
    if (this.#units < RESERVE[priority]) return false
    this.#units -= priority === 'first-of-pair' ? 2 : 1
    return true
  }

  /** A body that has begun may run the budget into debt, but only so far. */
  takeBytes(bytes: number): boolean {
    if (this.#units < -BURST) return false
    this.#units -= bytes / BYTES_A_UNIT
    return true
  }
}
