// Counts requests by endpoint. Under load it counts a few for many, so that it costs next to nothing.

import { detach } from '../http/digest.js'
import { patternOf } from '../http/path-pattern.js'
import type { Request } from '../key/request.js'
import type { Outcome, RequestRecord } from '../telemetry/stats.js'

export interface Count {
  route: string
  method: string
  pattern: string
  outcome: Outcome
  /** Why it bypassed or was sent back. */
  reason: string | undefined
  requests: number
}

/** After each so many that it has counted, it counts only half as often, until it is next collected. */
const STEP = 50
const MAX_COUNTS = 1000

export class Traffic {
  #counts = new Map<string, Count>()
  #counted = 0
  #passed = 0
  #due = 1

  readonly add = (route: string, { method, path }: Request, { outcome, reason }: RequestRecord): void => {
    if (++this.#passed < this.#due) return
    this.#countFor(route, method, path, outcome, reason).requests += this.#passed
    this.#passed = 0
    // The gaps vary, or a client that asks in a fixed order could always be missed.
    const gap = 2 ** Math.floor(++this.#counted / STEP)
    this.#due = gap === 1 ? 1 : 1 + 2 * (gap - 1) * Math.random()
  }

  collect(): Count[] {
    const counts = [...this.#counts.values()]
    this.#counts = new Map()
    this.#counted = 0
    this.#due = 1
    return counts
  }

  #countFor(route: string, method: string, path: string, outcome: Outcome, reason: string | undefined): Count {
    const pattern = this.#counts.size < MAX_COUNTS ? patternOf(path) : '/…'
    const id = `${route} ${method} ${pattern} ${outcome} ${reason}`
    const count = this.#counts.get(id) ?? { route, method, pattern: detach(pattern), outcome, reason, requests: 0 }
    this.#counts.set(id, count)
    return count
  }
}
