// What the samples and counts of all workers show, for each endpoint.
//
// Invariant: that two values got different answers is never forgotten. When there is no room for it, nothing is offered.

import { LRUCache } from 'lru-cache'
import { PathPatterns, patternOf } from '../http/path-pattern.js'
import { differencesBetween } from '../key/traits.js'
import { compare } from '../sharing/comparison.js'
import { type Cause, cause, effortFor, kindOf, nameOf } from './causes.js'
import type { Loss } from './endpoints.js'
import type { Answer, SampledFetch } from './sampled-fetch.js'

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
  /** By their causes, joined. */
  costs: Map<string, Cost>
  /** Overlapping pairs of equal requests that got different answers. */
  differing: number
  /** Whether there has been such a pair under the present settings. */
  differsNow: boolean
  /** Something sent to it with this method was a write. */
  takesWrites: boolean
}

const MAX_ENDPOINTS = 500
const MAX_COSTS = 32
const MAX_PARTS = 1000
/** Samples to compare the next with. */
const [MAX_QUESTIONS, MAX_EARLIER] = [250, 32]
const EARLIER_TIME = 60_000

export class Evidence {
  readonly patterns = new PathPatterns()
  readonly #endpoints = new LRUCache<string, Endpoint>({ max: MAX_ENDPOINTS })
  readonly #earlier = new LRUCache<string, SampledFetch[]>({ max: MAX_QUESTIONS, ttl: EARLIER_TIME })
  /** The endpoints at which two values of a part got different answers. */
  readonly #matteredAt = new Map<Cause, Set<Endpoint>>()

  /** Endpoints that have turned out to be one are merged. */
  get endpoints(): Endpoint[] {
    const merged = new Map<string, Endpoint>()
    for (const each of this.#endpoints.values()) {
      const pattern = this.patterns.widen(each.pattern)
      const id = `${each.route} ${each.method} ${pattern}`
      const all = merged.get(id) ?? { ...each, pattern, costs: new Map(), differing: 0 }
      merged.set(id, {
        ...all,
        differing: all.differing + each.differing,
        differsNow: all.differsNow || each.differsNow,
        takesWrites: all.takesWrites || each.takesWrites,
      })
      for (const cost of each.costs.values()) addCost(all, cost)
    }
    return [...merged.values()]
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

  /** Gives what each of them has cost. */
  add(samples: readonly SampledFetch[]): Loss[] {
    return samples
      .toSorted((a, b) => a.startedAt - b.startedAt)
      .flatMap((sample) => {
        const at = this.#endpointOf(sample)
        at.takesWrites ||= sample.question === ''
        const cost = sample.question === '' ? undefined : this.#compareWithEarlier(sample, at)
        return cost ? { route: at.route, method: at.method, pattern: at.pattern, ...cost } : []
      })
  }

  /** Under new settings old costs mean nothing, but that responses differed stays true. */
  resetCosts(): void {
    this.#earlier.clear()
    for (const at of this.#endpoints.values()) {
      at.costs.clear()
      at.differsNow = false
    }
  }

  #endpointOf({ route, method, path }: SampledFetch): Endpoint {
    const pattern = this.patterns.widen(patternOf(path))
    const id = `${route} ${method} ${pattern}`
    const at = this.#endpoints.get(id) ?? {
      route,
      method,
      pattern,
      example: path,
      costs: new Map(),
      differing: 0,
      differsNow: false,
      takesWrites: false,
    }
    this.#endpoints.set(id, at)
    return at
  }

  /** The fetch is put down to the causes that set it apart from the earlier one with which it could most easily have shared. */
  #compareWithEarlier(sample: SampledFetch, at: Endpoint): Cost | undefined {
    const earlier = this.#earlier.get(sample.question) ?? []
    let nearest: (Cost & { rank: number }) | undefined
    for (const other of earlier) {
      const parts = differencesBetween(new Map(sample.parts), new Map(other.parts)) as Cause[]
      const overlaps = sample.startedAt < other.endedAt && other.startedAt < sample.endedAt
      const verdict = compareAnswers(sample.answer, other.answer)
      const differs = verdict === 'different' || (verdict === 'unlike' && effortFor(parts) > 0)
      if (differs) this.#noteDifference(parts, overlaps, sample, at)
      const isRepeat = !overlaps && parts.length === 0 && sample.startedAt < other.endedAt + other.lifetime
      if (differs || !(overlaps || isRepeat)) continue
      const causes = [...new Set([...(isRepeat ? [cause('lifetime')] : parts), ...sample.causes, ...other.causes])]
        .map((each) =>
          kindOf(each) === 'marks' && sample.network === other.network ? cause('inside', nameOf(each)) : each,
        )
        .sort()
      const rank = 1000 * effortFor(causes) + causes.length
      const size = Math.max(sample.size, other.size)
      if (!nearest || rank < nearest.rank)
        nearest = {
          causes,
          rank,
          size,
          fetches: sample.weight * (isRepeat ? sample.stride : 1),
          identical: Number(verdict === 'identical'),
        }
    }
    if (nearest) addCost(at, nearest)
    // A fetch that live lines would have saved could not have been joined. Where few are sampled, each must stand in for its leader.
    if (nearest && effortFor(nearest.causes) === 0 && sample.weight === 1) return nearest
    this.#earlier.set(sample.question, [...earlier.slice(1 - MAX_EARLIER), sample])
    return nearest
  }

  #noteDifference(parts: readonly Cause[], overlaps: boolean, { causes }: SampledFetch, at: Endpoint): void {
    // Different users may well get different answers.
    if (effortFor(parts) === 2) return
    if (overlaps && effortFor(parts) === 0) {
      if (causes.some((each) => kindOf(each) === 'method')) at.takesWrites = true
      else Object.assign(at, { differing: at.differing + 1, differsNow: true })
    }
    // Each counts even where the data could have changed in between, except a cache buster. A parameter is the likelier.
    const parameters = parts.filter((each) => kindOf(each) === 'query')
    for (const part of parameters.length > 0 ? parameters : parts) {
      if (!overlaps && part === cause('query', '_')) continue
      const where = this.#matteredAt.get(part) ?? new Set<Endpoint>()
      if (where.size < 8 && this.#matteredAt.size < MAX_PARTS) this.#matteredAt.set(part, where.add(at))
    }
  }
}

function addCost({ costs }: Endpoint, { causes, fetches, identical, size }: Cost): void {
  const known = costs.get(causes.join('\n')) ?? { causes, fetches: 0, identical: 0, size: 0 }
  const sum = {
    causes,
    fetches: known.fetches + fetches,
    identical: known.identical + identical,
    size: Math.max(known.size, size),
  }
  if (known.fetches > 0 || costs.size < MAX_COSTS) costs.set(causes.join('\n'), sum)
}

/** Bodies that differ as sent, and were too dear to look into, are `unlike`: no proof of anything, but reason for caution. */
function compareAnswers(
  a: Answer | undefined,
  b: Answer | undefined,
): 'identical' | 'different' | 'unlike' | undefined {
  if (!a || !b) return undefined
  const byTag = a.tag && b.tag ? (a.tag === b.tag ? 'agreed' : 'body') : undefined
  const result = a.fingerprint && b.fingerprint ? compare(a.fingerprint, b.fingerprint) : byTag
  if (result !== 'agreed') return result && (result === 'unknown' ? 'unlike' : 'different')
  return a.isTelling && b.isTelling ? 'identical' : undefined
}
