/** Called when a slot is the caller's, which it stays until `release`. */
export type OnSlot = () => void

/** Limits the requests open at an upstream. Clients take turns, and each client's requests keep their order. */
export class FairQueue {
  readonly #maxQueued: number
  /** In the order of their turns. */
  readonly #lines = new Map<string, Set<OnSlot>>()
  #freeSlots: number
  #queued = 0

  constructor(slots: number, maxQueued: number) {
    this.#freeSlots = slots
    this.#maxQueued = maxQueued
  }

  enter(client: string, entry: OnSlot): 'admitted' | 'queued' | 'full' {
    if (this.#freeSlots > 0) {
      this.#freeSlots--
      return 'admitted'
    }
    if (this.#queued >= this.#maxQueued) return 'full'
    this.#lines.set(client, (this.#lines.get(client) ?? new Set<OnSlot>()).add(entry))
    this.#queued++
    return 'queued'
  }

  leave(client: string, entry: OnSlot): void {
    const line = this.#lines.get(client)
    if (!line?.delete(entry)) return
    this.#queued--
    if (line.size === 0) this.#lines.delete(client)
  }

  release(): void {
    const [turn] = this.#lines
    if (!turn) {
      this.#freeSlots++
      return
    }
    const [client, line] = turn
    const [entry] = line
    this.leave(client, entry as OnSlot)
    if (this.#lines.delete(client)) this.#lines.set(client, line)
    entry?.()
  }
}
