import { Call, type Caller, type Work } from './call.js'
import { needsCompaction } from './compaction.js'

export interface Result<Value> {
  value: Value
  /** Whether another caller got this value too. */
  shared: boolean
  /** How many other callers got it. */
  duplicates: number
}

/**
 * Runs one call a key at a time, and gives its result or error to everyone who asked meanwhile.
 *
 * `do` is the whole API for most uses. `get` and `start` are the layer below it, for callers who cannot
 * afford a promise and a signal each. Use one layer or the other on a group.
 */
export class Group<Value = unknown, W extends Work = Work, C extends Caller<Value> = Caller<Value>> {
  #calls = new Map<string, Call<Value, W, C>>()

  /** The number of keys with a call that can be joined. */
  get size(): number {
    return this.#calls.size
  }

  /**
   * Runs `work`, or waits for the run that `key` already has. `options.signal` lets this caller leave.
   * The signal that `work` receives fires when the last caller has left.
   */
  do(
    this: Group<Value>,
    key: string,
    work: (signal: AbortSignal) => Value | PromiseLike<Value>,
    options: { signal?: AbortSignal | undefined } = {},
  ): Promise<Result<Value>> {
    if (options.signal?.aborted) return Promise.reject(options.signal.reason)
    const running = this.get(key)
    if (running) return waitFor(running, options.signal)

    const controller = new AbortController()
    const call = this.start(key, controller)
    const result = waitFor(call, options.signal)
    new Promise<Value>((resolve) => resolve(work(controller.signal))).then(
      (value) => call.resolve(value),
      (error: unknown) => call.reject(error),
    )
    return result
  }

  /** Makes the next caller of `key` start new work. Those who wait still get their result. */
  forget(key: string): void {
    this.#calls.get(key)?.forget()
  }

  get(key: string): Call<Value, W, C> | undefined {
    return this.#calls.get(key)
  }

  /** Opens a call that the owner of `work` must resolve or reject. An earlier call of `key` is forgotten. */
  start(key: string, work: W): Call<Value, W, C> {
    // A call frees its key at most once, so a call that finishes late cannot remove its successor.
    this.forget(key)
    const call = new Call<Value, W, C>(work, () => this.#free(key))
    this.#calls.set(key, call)
    return call
  }

  #free(key: string): void {
    this.#calls.delete(key)
    if (needsCompaction(this.#calls)) this.#calls = new Map(this.#calls)
  }
}

function waitFor<Value>(call: Call<Value>, signal: AbortSignal | undefined): Promise<Result<Value>> {
  return new Promise((resolve, reject) => {
    const leave = (): void => {
      call.leave(caller)
      reject(signal?.reason)
    }
    const caller: Caller<Value> = {
      resolve(value: Value, duplicates: number): void {
        signal?.removeEventListener('abort', leave)
        resolve({ value, shared: duplicates > 0, duplicates })
      },
      reject(error: unknown): void {
        signal?.removeEventListener('abort', leave)
        reject(error)
      },
    }
    call.join(caller)
    signal?.addEventListener('abort', leave, { once: true })
  })
}
