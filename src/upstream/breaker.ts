import type { Failure } from '../http/failure.js'
import { breakerOpen } from './failures.js'

type State =
  | { name: 'closed'; failures: number }
  /** Only the probes' results count: requests from before the breaker opened may still be ending. */
  | { name: 'open'; until: number; probes: WeakSet<object>; latestProbe: object | undefined }

/** `unknown`: the request ended without saying anything of the origin's health. */
export type HealthSignal = 'good' | 'bad' | 'unknown'

/** A probe may be an upload that takes hours. The next one waits for the cooldown, but at least this long. */
const MIN_PROBE_TIME = 1000

/** Spares an upstream that keeps failing. */
export class Breaker {
  readonly #threshold: number
  readonly #cooldown: number
  readonly #onChange: (isOpen: boolean) => void
  #state: State = { name: 'closed', failures: 0 }

  constructor(threshold: number, cooldown: number, onChange: (isOpen: boolean) => void) {
    this.#threshold = threshold
    this.#cooldown = cooldown
    this.#onChange = onChange
  }

  get isOpen(): boolean {
    return this.#state.name === 'open'
  }

  /** What a request would be told now, if it would be turned away. */
  refusal(): Failure | undefined {
    const state = this.#state
    if (state.name === 'closed') return undefined
    const remaining = state.until - performance.now()
    return remaining > 0 ? breakerOpen(state.latestProbe ? 0 : remaining) : undefined
  }

  /** For a request that met no refusal. It must `report` once. */
  admit(request: object): void {
    const state = this.#state
    if (state.name === 'closed') return
    state.probes.add(request)
    state.latestProbe = request
    state.until = performance.now() + Math.max(this.#cooldown, MIN_PROBE_TIME)
  }

  report(request: object, signal: HealthSignal): void {
    const state = this.#state
    if (state.name === 'closed') {
      if (signal === 'good') state.failures = 0
      if (signal !== 'bad' || ++state.failures < this.#threshold) return
      const until = performance.now() + this.#cooldown
      this.#state = { name: 'open', until, probes: new WeakSet(), latestProbe: undefined }
      this.#onChange(true)
    } else if (signal === 'good' && state.probes.has(request)) {
      this.#state = { name: 'closed', failures: 0 }
      this.#onChange(false)
    } else if (state.latestProbe === request) {
      state.latestProbe = undefined
      state.until = performance.now() + (signal === 'bad' ? this.#cooldown : 0)
    }
  }
}
