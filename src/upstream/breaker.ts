import type { Failure } from '../policy/failure.js'
import { breakerOpen } from './failures.js'

type State =
  | { name: 'closed'; failures: number }
  | { name: 'open'; until: number }
  /** Only the probe's verdict counts: requests from before the breaker opened may still be ending. */
  | { name: 'probing'; probe: object }

/** `unknown`: the request ended without saying anything of the origin's health. */
export type Verdict = 'good' | 'bad' | 'unknown'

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
    return this.#state.name !== 'closed'
  }

  /** What a request would be told now, if it would be turned away. */
  refusal(): Failure | undefined {
    const state = this.#state
    if (state.name === 'closed') return undefined
    if (state.name === 'probing') return breakerOpen(0)
    const remaining = state.until - performance.now()
    return remaining > 0 ? breakerOpen(remaining) : undefined
  }

  /** A request that is let through must `report` once. */
  admit(request: object): Failure | undefined {
    const refusal = this.refusal()
    if (!refusal && this.#state.name === 'open') this.#state = { name: 'probing', probe: request }
    return refusal
  }

  report(request: object, verdict: Verdict): void {
    const state = this.#state
    if (state.name === 'closed') {
      if (verdict === 'good') state.failures = 0
      if (verdict !== 'bad' || ++state.failures < this.#threshold) return
      this.#open(this.#cooldown)
      this.#onChange(true)
    } else if (state.name === 'probing' && state.probe === request) {
      if (verdict !== 'good') return this.#open(verdict === 'bad' ? this.#cooldown : 0)
      this.#state = { name: 'closed', failures: 0 }
      this.#onChange(false)
    }
  }

  #open(duration: number): void {
    this.#state = { name: 'open', until: performance.now() + duration }
  }
}
