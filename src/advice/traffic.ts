// Counts requests by endpoint. Under load it counts a few for many, so that it costs next to nothing.

import { detach } from '../http/digest.js'
import { patternOf } from '../http/path-pattern.js'
import type { Request } from '../key/request.js'
import { hasGivenUp, isSaved, type Outcome, type RequestRecord } from '../telemetry/stats.js'

export interface Count {
  route: string
  method: string
  pattern: string
  outcome: Outcome
  /** Why it bypassed or was sent back. */
  reason: string | undefined
  result: 'saved' | 'failed' | 'other'
  requests: number
  /** Whether requests went uncounted around it, so that it may stand for others, or others for it. */
  isEstimate: boolean
}

/** After each so many that it has counted, it counts only half as often, until it is next collected. */
const STEP = 50
const MAX_COUNTS = 1000

export class Traffic {
  #counts = new Map<string, Count>()
  #counted = 0
  #passed = 0
  #due = 1
  #latest: Count | undefined

  readonly add = (route: string, request: Request, record: RequestRecord): void => {
    if (++this.#passed < this.#due) return
    this.#latest = this.#countFor(route, request, record)
    this.#latest.requests += this.#passed
    this.#passed = 0
    // The gaps vary, or a client that asks in a fixed order could always be missed.
    const gap = 2 ** Math.floor(++this.#counted / STEP)
    this.#due = gap === 1 ? 1 : 1 + 2 * (gap - 1) * Math.random()
  }

  collect(): Count[] {
    // So that the sum is exact, and the end of a burst is not put down to whatever comes next.
    if (this.#latest) this.#latest.requests += this.#passed
    const counts = [...this.#counts.values()]
    const isEstimate = counts.reduce((sum, { requests }) => sum + requests, 0) > this.#counted
    for (const count of counts) count.isEstimate = isEstimate
    this.#latest = undefined
    this.#passed = 0
    this.#counts = new Map()
    this.#counted = 0
    this.#due = 1
    return counts
  }

  #countFor(route: string, request: Request, record: RequestRecord): Count {
    const [{ method, path }, { outcome, reason, status = 0 }] = [request, record]
    const result = isSaved(record) ? 'saved' : status >= 500 || hasGivenUp(request, record) ? 'failed' : 'other'
    const pattern = this.#counts.size < MAX_COUNTS ? patternOf(path) : '/…'
    const id = `${route} ${method} ${pattern} ${outcome} ${reason} ${result}`
    const count = this.#counts.get(id) ?? {
      route,
      method,
      pattern: detach(pattern),
      outcome,
      reason,
      result,
      requests: 0,
      isEstimate: false,
    }
    this.#counts.set(id, count)
    return count
  }
}
