// A body with gaps, which each reader gets with bytes of its own in them. The body itself is never copied for that.

export interface Slot {
  /** In the body as it is without any of them. */
  readonly at: number
  /** Which of the reader's own values goes there. */
  readonly call: number
}

export class Splice {
  readonly #slots: readonly Slot[]
  readonly #values: readonly Buffer[]
  #next = 0
  #offset = 0

  constructor(slots: readonly Slot[], values: readonly Buffer[]) {
    this.#slots = slots
    this.#values = values
  }

  get addedLength(): number {
    return this.#slots.reduce((sum, { call }) => sum + (this.#values[call] as Buffer).length, 0)
  }

  /** Takes the body's chunks in order. */
  piecesOf(chunk: Buffer): Buffer[] {
    const pieces: Buffer[] = []
    let from = 0
    for (
      let slot = this.#slots[this.#next];
      slot && slot.at <= this.#offset + chunk.length;
      slot = this.#slots[++this.#next]
    ) {
      pieces.push(chunk.subarray(from, slot.at - this.#offset), this.#values[slot.call] as Buffer)
      from = slot.at - this.#offset
    }
    this.#offset += chunk.length
    return [...pieces, chunk.subarray(from)].filter(({ length }) => length > 0)
  }
}
