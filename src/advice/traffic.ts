// Counts requests by endpoint. Under load it counts a few for many, so that it costs next to nothing.
//
// Invariant: the sums of all requests, of those saved and of those that failed are exact. Only their split is estimated.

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

/** Each result has one of its own, so that a flood of good answers cannot hide a few failures. */
class Pace {
  counted = 0
  passed = 0
  due = 1
  latest: Count | undefined
  /** Of the request that `latest` counted last. A crowd has one path, whose pattern need not be found again. */
  path = ''
}

/** After each so many that it has counted, it counts only half as often, until it is next collected. */
const STEP = 50
const MAX_COUNTS = 1000

export class Traffic {
  #counts = new Map<string, Count>()
  #paces = newPaces()

  readonly add = (route: string, request: Request, record: RequestRecord): void => {
    const hasFailed = (record.status ?? 0) >= 500 || hasGivenUp(request, record)
    const pace = hasFailed ? this.#paces.failed : isSaved(record) ? this.#paces.saved : this.#paces.other
    if (++pace.passed < pace.due) return
    const { latest } = pace
    const isAlike =
      latest?.route === route &&
      pace.path === request.path &&
      latest.method === request.method &&
      latest.outcome === record.outcome &&
      latest.reason === record.reason
    pace.path = request.path
    pace.latest = isAlike
      ? latest
      : this.#countFor(route, request, record, hasFailed ? 'failed' : isSaved(record) ? 'saved' : 'other')
    pace.latest.requests += pace.passed
    pace.passed = 0
    // The gaps vary, or a client that asks in a fixed order could always be missed.
    const gap = 2 ** Math.floor(++pace.counted / STEP)
    pace.due = gap === 1 ? 1 : 1 + 2 * (gap - 1) * Math.random()
  }

  collect(): Count[] {
    const [counts, paces] = [[...this.#counts.values()], Object.values(this.#paces)]
    for (const { latest, passed } of paces) if (latest) latest.requests += passed
    const isEstimate = paces.some(({ counted, passed }) => counted + passed > STEP)
    for (const count of counts) count.isEstimate = isEstimate
    this.#counts = new Map()
    this.#paces = newPaces()
    return counts
  }

  #countFor(route: string, request: Request, { outcome, reason }: RequestRecord, result: Count['result']): Count {
    const { method, path } = request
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

function newPaces(): Record<Count['result'], Pace> {
  return { saved: new Pace(), failed: new Pace(), other: new Pace() }
}
