// Bounds the CPU time that advice spends on bodies. The unit is a byte that is digested.

const [BURST, A_MILLISECOND] = [48 * 2 ** 20, 8 * 1024]
/** Parsing a body costs about as much as digesting so many times its size. */
export const PARSING = 32

export class Budget {
  #left = BURST
  #filledAt = 0

  /** A body that has begun may run the budget into debt, but only so far. What is optional needs all of it in hand. */
  take(bytes: number, isOptional = false): boolean {
    const now = performance.now()
    this.#left = Math.min(BURST, this.#left + (now - this.#filledAt) * A_MILLISECOND)
    this.#filledAt = now
    if (this.#left < (isOptional ? bytes : -BURST)) return false
    this.#left -= bytes
    return true
  }
}
