// What the samples of all workers show, for each endpoint.
//
// Invariant: that two values got different answers is never forgotten. When there is no room for it, nothing is offered.

import { LRUCache } from 'lru-cache'
import { PathPatterns, patternOf } from '../http/path-pattern.js'
import { differencesBetween } from '../key/traits.js'
import { groupBy } from '../telemetry/metrics.js'
import { type Cause, cause, effortFor, kindOf, nameOf } from './causes.js'
import { addSaving, Forecast, noSavings, PLANS, type Savings } from './forecast.js'
import { compareAnswers, type SampledFetch } from './sampled-fetch.js'

/** The fetches that one set of causes has cost together. */
export interface Cost {
  causes: Cause[]
  fetches: number
  /** Pairs of them whose responses were compared, and were identical. */
  identical: number
  /** The largest of their responses. */
  size: number
}

export interface Endpoint {
  route: string
  method: string
  pattern: string
  example: string
  /** The fetches that its samples stand for, and how many of those each plan would have saved. */
  fetches: number
  savings: Savings
  /** By their causes, joined. */
  costs: Map<string, Cost>
  /** Overlapping pairs of equal requests that got different answers. */
  differing: number
  /** Under the present settings, how many more such pairs there have been than pairs that agreed. */
  excessDiffering: number
  /** Something sent to it with this method was a write. */
  takesWrites: boolean
  /** Requests that differed only in their cookies have got different answers. */
  followsSession?: boolean | undefined
}

const MAX_ENDPOINTS = 500
const MAX_COSTS = 32
const MAX_PARTS = 1000
/** Samples to compare the next with. */
const [MAX_QUESTIONS, MAX_EARLIER] = [250, 32]
const EARLIER_TIME = 60_000

export class Evidence {
  readonly patterns = new PathPatterns()
  /** The fetches that the samples stand for, and whether any stands for keys that were left out. */
  sampled = { fetches: 0, isPartial: false }
  readonly #endpoints = new LRUCache<string, Endpoint>({ max: MAX_ENDPOINTS })
  readonly #earlier = new LRUCache<string, SampledFetch[]>({ max: MAX_QUESTIONS, ttl: EARLIER_TIME })
  #forecast = new Forecast()
  /** The endpoints at which two values of a part got different answers. */
  readonly #matteredAt = new Map<Cause, Set<Endpoint>>()

  /** Endpoints that have turned out to be one are merged. */
  get endpoints(): Endpoint[] {
    const widened = [...this.#endpoints.values()].map((at) => ({ ...at, pattern: this.patterns.widen(at.pattern) }))
    return groupBy(widened, ({ route, method, pattern }) => `${route} ${method} ${pattern}`).map(([, group]) => {
      if (group.length === 1) return group[0] as Endpoint
      const all = { ...(group[0] as Endpoint), ...noCosts(), differing: 0 }
      for (const each of group) addEndpoint(all, each)
      return all
    })
  }

  get paths(): string[] {
    return [...new Set([...this.#endpoints.values()].map(({ pattern }) => pattern))]
  }

  /** An endpoint that never answers twice alike says nothing against a part. */
  hasMattered(part: Cause): boolean {
    return (
      this.#matteredAt.size >= MAX_PARTS ||
      [...(this.#matteredAt.get(part) ?? [])].some(({ differing }, i) => differing === 0 || i >= 7)
    )
  }

  add(samples: readonly SampledFetch[]): void {
    for (const sample of samples.toSorted((a, b) => a.startedAt - b.startedAt)) {
      const at = this.#endpointOf(sample)
      const fetches = sample.share.weight * (1 + sample.share.more)
      this.sampled.fetches += fetches
      this.sampled.isPartial ||= sample.share.weight > 1
      at.takesWrites ||= sample.question === ''
      if (sample.question === '') continue
      at.fetches += fetches
      this.#compareWithEarlier(sample, at)
      this.#forecast.add(sample, at.savings, (part) => kindOf(part) === 'campaign' && this.#matteredAt.has(part))
    }
  }

  /** Under new settings old costs mean nothing, but that responses differed stays true. */
  resetCosts(): void {
    this.#earlier.clear()
    this.sampled = { fetches: 0, isPartial: false }
    this.#forecast = new Forecast()
    for (const at of this.#endpoints.values()) Object.assign(at, noCosts())
  }

  #endpointOf({ route, method, path }: SampledFetch): Endpoint {
    const pattern = this.patterns.widen(patternOf(path))
    const id = `${route} ${method} ${pattern}`
    const known = this.#endpoints.get(id)
    const at = known ?? { route, method, pattern, example: path, differing: 0, takesWrites: false, ...noCosts() }
    this.#endpoints.set(id, at)
    return at
  }

  /** The fetch is put down to the causes that set it apart from the earlier one with which it could most easily have shared. */
  #compareWithEarlier(sample: SampledFetch, at: Endpoint): void {
    const earlier = this.#earlier.get(sample.question) ?? []
    const { weight, more } = sample.share
    const own = new Map(sample.parts)
    let nearest: (Cost & { rank: number }) | undefined
    for (const other of earlier) {
      const others = new Map(other.parts)
      // These two kinds come from the response. That only one of two responses has such a part says nothing of the requests.
      const isKnown = (part: Cause): boolean => !/^(vary|member) /.test(part) || (own.has(part) && others.has(part))
      const parts = (differencesBetween(own, others) as Cause[]).filter(isKnown)
      const overlaps = sample.startedAt < other.endedAt && other.startedAt < sample.endedAt
      const verdict = compareAnswers(sample.answer, other.answer)
      const differs = verdict === 'different' || (verdict === 'unlike' && effortFor(parts) > 0)
      if (differs) this.#noteDifference(parts, overlaps, sample, at)
      if (differs || !overlaps) continue
      if (verdict === 'identical' && effortFor(parts) === 0) at.excessDiffering--
      const isInside = (each: Cause): boolean => kindOf(each) === 'marks' && sample.network === other.network
      const all = [...new Set([...parts, ...sample.causes, ...other.causes])]
      const causes = all.map((each) => (isInside(each) ? cause('inside', nameOf(each)) : each)).sort()
      const [rank, size] = [1000 * effortFor(causes) + causes.length, Math.max(sample.size, other.size)]
      if (!nearest || rank < nearest.rank)
        nearest = { causes, rank, size, fetches: weight * (1 + more), identical: Number(verdict === 'identical') }
    }
    if (nearest) addCost(at, nearest)
    // A fetch that live lines would have saved could not have been joined. Where few are sampled, each must stand in for its leader.
    if (!nearest || effortFor(nearest.causes) > 0 || weight > 1)
      this.#earlier.set(sample.question, [...earlier.slice(1 - MAX_EARLIER), sample])
  }

  #noteDifference(parts: readonly Cause[], overlaps: boolean, { causes }: SampledFetch, at: Endpoint): void {
    // Different users may well get different answers.
    const personal = parts.filter((each) => effortFor([each]) === 2)
    at.followsSession ||= personal.length > 0 && personal.every((each) => kindOf(each) === 'personal-cookie')
    if (personal.length > 0) return
    if (overlaps && parts.every((each) => kindOf(each) === 'analytics')) {
      if (causes.some((each) => kindOf(each) === 'method')) at.takesWrites = true
      else for (const name of ['differing', 'excessDiffering'] as const) at[name]++
    }
    // Each counts even where the data could have changed in between, except a cache buster or an id. A parameter is the likelier.
    const parameters = parts.filter((each) => kindOf(each) === 'query')
    for (const part of parameters.length > 0 ? parameters : parts) {
      if (!overlaps && (part === cause('query', '_') || kindOf(part) === 'member')) continue
      const where = this.#matteredAt.get(part) ?? new Set<Endpoint>()
      if (where.size < 8 && this.#matteredAt.size < MAX_PARTS) this.#matteredAt.set(part, where.add(at))
    }
  }
}

function addEndpoint(all: Endpoint, each: Endpoint): void {
  for (const name of ['fetches', 'differing', 'excessDiffering'] as const) all[name] += each[name]
  for (const name of ['takesWrites', 'followsSession'] as const) all[name] ||= each[name] === true
  for (const i of [0, 1] as const) for (const plan of PLANS) addSaving(all.savings[i][plan], each.savings[i][plan])
  for (const cost of each.costs.values()) addCost(all, cost)
}

function addCost({ costs }: Endpoint, { causes, fetches, identical, size }: Cost): void {
  const known = costs.get(causes.join('\n')) ?? { causes, fetches: 0, identical: 0, size: 0 }
  if (known.fetches > 0 || costs.size < MAX_COSTS) costs.set(causes.join('\n'), known)
  known.fetches += fetches
  known.identical += identical
  known.size = Math.max(known.size, size)
}

function noCosts(): Pick<Endpoint, 'fetches' | 'savings' | 'costs' | 'excessDiffering'> {
  return { fetches: 0, savings: noSavings(), costs: new Map(), excessDiffering: 0 }
}
