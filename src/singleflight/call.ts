// Invariants:
// - A caller that joined is settled exactly once, unless it left first.
// - The key is free before any caller hears the result, so a caller that asks again starts new work.

/** Someone who waits for a call, with no promise or signal in between. */
export interface Caller<Value> {
  /** `duplicates` counts the other callers that get the same value. If this throws, `reject` gets the error. */
  resolve(value: Value, duplicates: number): void
  reject(error: unknown): void
}

/** What a call needs to know of the work behind it. */
export interface Work {
  /** The last caller left. */
  abort(): void
  /** Return true to go on although the last caller left. */
  isWanted?(): boolean
}

/** One run of some work, and the callers that wait for it. */
export class Call<Value, W extends Work = Work, C extends Caller<Value> = Caller<Value>> {
  readonly work: W
  readonly #callers = new Set<C>()
  #freeKey: (() => void) | undefined
  #ended = false

  constructor(work: W, freeKey?: () => void) {
    this.work = work
    this.#freeKey = freeKey
  }

  /** Those who still wait, in order of arrival. */
  get callers(): ReadonlySet<C> {
    return this.#callers
  }

  join(caller: C): void {
    if (this.#ended) throw new Error('cannot join a call that has ended')
    this.#callers.add(caller)
  }

  /** Takes a caller out unsettled. The last one to leave ends the call and aborts its work. */
  leave(caller: C): void {
    if (!this.#callers.delete(caller) || this.#callers.size > 0 || this.work.isWanted?.()) return
    this.#end()
    this.work.abort()
  }

  /** Frees the key for a new call. Those who wait still get this one's result. */
  forget(): void {
    this.#freeKey?.()
    this.#freeKey = undefined
  }

  resolve(value: Value): void {
    const callers = this.#end()
    for (const caller of callers) {
      try {
        caller.resolve(value, callers.length - 1)
      } catch (error) {
        rejectAlone(caller, error)
      }
    }
  }

  reject(error: unknown): void {
    for (const caller of this.#end()) rejectAlone(caller, error)
  }

  #end(): C[] {
    this.#ended = true
    this.forget()
    const callers = [...this.#callers]
    this.#callers.clear()
    return callers
  }
}

function rejectAlone(caller: Caller<never>, error: unknown): void {
  try {
    caller.reject(error)
  } catch (thrown) {
    // The remaining callers must still be settled.
    process.emitWarning(thrown instanceof Error ? thrown : String(thrown))
  }
}
