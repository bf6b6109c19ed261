// Counts requests and fetches by endpoint. Under load it counts a few for many, so that it costs next to nothing.
//
// Invariant: the sum of each kind is exact. Only its split among endpoints and reasons is estimated.

import { detach } from '../http/digest.js'
import { patternOf } from '../http/path-pattern.js'
import { partsBetween, type Rules, shown, variedBetween } from '../key/parts.js'
import type { Request } from '../key/request.js'
import { NO_NAMES } from '../key/variant.js'
import type { FetchCause, NotKept } from './reasons.js'
import { hasFailed, hasGivenUp, isSaved, type RequestRecord } from './stats.js'

/** Each request is of one of the first four kinds. It is `cut` besides if its body then breaks off, or `cut-saved` if it was saved. */
const KINDS = ['shared', 'hit', 'failed', 'other', 'cut', 'cut-saved', 'fetch', 'not-kept'] as const

export interface Count {
  route: string
  method: string
  pattern: string
  kind: (typeof KINDS)[number]
  /** Of a fetch, of a response that was not kept, or of a request that got no answer. */
  reason: string
  names: readonly string[]
  count: number
  /** Whether others went uncounted around it, so that it may stand for them, or they for it. */
  isEstimate: boolean
}

type Paces = Record<Count['kind'], Pace>
type Why = Pick<Count, 'reason' | 'names'>

/** Each kind has one of its own, so that a flood of good answers cannot hide a few failures. */
class Pace {
  counted = 0
  passed = 0
  due = 1
  latest: Count | undefined
  /** Of the request that `latest` counted last. A crowd has one path, whose pattern need not be found again. */
  path = ''
  total = 0
  readonly leastGap: number

  /** After a busy second it counts few from the start. */
  constructor(last?: Pace) {
    this.leastGap = last && last.total > BUSY ? last.total / STEP : 1
  }
}

/** After each so many that it has counted, it counts only half as often, until it is next collected. */
const STEP = 50
const BUSY = 1000
const MAX_COUNTS = 1000
const NO_REASON: Why = { reason: '', names: NO_NAMES }

export class Traffic {
  #counts = new Map<string, Count>()
  #paces = newPaces()

  /** The requests since the last `collect` that needed no fetch. */
  get saved(): number {
    return this.#paces.shared.total + this.#paces.hit.total
  }

  addRequest(route: string, request: Request, record: RequestRecord): void {
    const { outcome } = record
    const saved = outcome === 'held' ? 'hit' : 'shared'
    const kind = hasFailed(record) || hasGivenUp(request, record) ? 'failed' : isSaved(record) ? saved : 'other'
    if (!this.#isDue(kind)) return
    const isUnanswered = outcome === 'abandoned' || outcome === 'rejected'
    this.#count(kind, route, request, isUnanswered ? { reason: outcome, names: NO_NAMES } : NO_REASON)
  }

  addCut(route: string, request: Request, wasSaved: boolean): void {
    const kind = wasSaved ? 'cut-saved' : 'cut'
    if (this.#isDue(kind)) this.#count(kind, route, request, NO_REASON)
  }

  /** `other` is a request to the same path whose fetch is under way. A miss is put down to what set the two apart. */
  addFetch(route: string, rules: Rules, request: Request, cause: FetchCause, other?: Request): void {
    if (this.#isDue('fetch'))
      this.#count('fetch', route, request, cause.reason === 'miss' ? missOf(rules, request, cause, other) : safe(cause))
  }

  addNotKept(route: string, request: Request, why: NotKept): void {
    if (this.#isDue('not-kept')) this.#count('not-kept', route, request, safe(why))
  }

  collect(): Count[] {
    const [counts, paces] = [[...this.#counts.values()], Object.values(this.#paces)]
    for (const { latest, passed } of paces) if (latest) latest.count += passed
    const isEstimate = paces.some(({ total, leastGap }) => total > (leastGap > 1 ? 1 : STEP))
    for (const count of counts) count.isEstimate = isEstimate
    this.#counts = new Map()
    this.#paces = newPaces(this.#paces)
    return counts
  }

  #isDue(kind: Count['kind']): boolean {
    const pace = this.#paces[kind]
    pace.total++
    return ++pace.passed >= pace.due
  }

  #count(kind: Count['kind'], route: string, request: Request, why: Why): void {
    const pace = this.#paces[kind]
    const { latest } = pace
    const isAlike =
      latest?.route === route &&
      pace.path === request.path &&
      latest.method === request.method &&
      latest.reason === why.reason &&
      latest.names === why.names
    pace.path = request.path
    pace.latest = isAlike ? latest : this.#countFor(kind, route, request, why)
    pace.latest.count += pace.passed
    pace.passed = 0
    // The gaps vary, or a client that asks in a fixed order could always be missed.
    const gap = pace.leastGap * 2 ** Math.floor(++pace.counted / STEP)
    pace.due = gap === 1 ? 1 : 1 + 2 * (gap - 1) * Math.random()
  }

  #countFor(kind: Count['kind'], route: string, { method, path }: Request, { reason, names: all }: Why): Count {
    const [pattern, names] = this.#counts.size < MAX_COUNTS ? [patternOf(path), all] : ['/…', NO_NAMES]
    const id = `${route} ${method} ${pattern} ${kind} ${reason} ${names}`
    const count = this.#counts.get(id) ?? {
      route,
      method,
      pattern: detach(pattern),
      kind,
      reason,
      names: names.length > 0 ? names.map(detach) : NO_NAMES,
      count: 0,
      isEstimate: false,
    }
    this.#counts.set(id, count)
    return count
  }
}

function missOf(rules: Rules, request: Request, { names: vary }: FetchCause, other: Request | undefined): FetchCause {
  const parts = other ? partsBetween(rules, request, other) : NO_NAMES
  if (parts.length > 0) return { reason: 'key', names: parts }
  const varied = other ? variedBetween(vary, request, other) : NO_NAMES
  return varied.length > 0 ? { reason: 'vary', names: varied } : { reason: 'miss', names: NO_NAMES }
}

/** The origin chooses the names of cookies, and one may be a value. */
function safe(why: Why): Why {
  return why.names.length > 0 ? { reason: why.reason, names: why.names.map(shown) } : why
}

function newPaces(last?: Paces): Paces {
  return Object.fromEntries(KINDS.map((kind) => [kind, new Pace(last?.[kind])])) as Paces
}
