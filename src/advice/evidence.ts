// What the samples and counts of all workers show, for each endpoint.
//
// Invariant: that two values got different answers is never forgotten. When there is no room for it, nothing is offered.

import { LRUCache } from 'lru-cache'
import { PathPatterns, patternOf } from '../http/path-pattern.js'
import { type Cause, cause, effortFor, kindOf, nameOf } from './causes.js'
import type { Loss } from './endpoints.js'
import type { Answer, Sample } from './sample.js'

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
  /** Something sent to it with this method was a write. */
  takesWrites: boolean
}

const MAX_ENDPOINTS = 500
const MAX_COSTS = 32
const MAX_BLAMED = 1000
/** Samples to compare the next with. */
const [MAX_QUESTIONS, MAX_RIVALS] = [250, 32]
const RIVAL_TIME = 60_000

export class Evidence {
  readonly patterns = new PathPatterns()
  readonly #endpoints = new LRUCache<string, Endpoint>({ max: MAX_ENDPOINTS })
  readonly #rivals = new LRUCache<string, Sample[]>({ max: MAX_QUESTIONS, ttl: RIVAL_TIME })
  /** The endpoints at which two values of a part got different answers. */
  readonly #blamed = new Map<Cause, Set<Endpoint>>()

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
        takesWrites: all.takesWrites || each.takesWrites,
      })
      for (const cost of each.costs.values()) addCost(all, cost)
    }
    return [...merged.values()]
  }

  /** An endpoint that never answers twice alike says nothing against a part. */
  isBlamed(part: Cause): boolean {
    return (
      this.#blamed.size >= MAX_BLAMED ||
      [...(this.#blamed.get(part) ?? [])].some(({ differing }, i) => differing === 0 || i >= 7)
    )
  }

  /** Gives what each of them has cost. */
  add(samples: readonly Sample[]): Loss[] {
    return samples
      .toSorted((a, b) => a.startedAt - b.startedAt)
      .flatMap((sample) => {
        const at = this.#endpointOf(sample)
        at.takesWrites ||= sample.question === ''
        const cost = sample.question === '' ? undefined : this.#compareWithRivals(sample, at)
        return cost ? { route: at.route, method: at.method, pattern: at.pattern, ...cost } : []
      })
  }

  /** Under new settings old costs mean nothing, but that responses differed stays true. */
  resetCosts(): void {
    this.#rivals.clear()
    for (const { costs } of this.#endpoints.values()) costs.clear()
  }

  #endpointOf({ route, method, path }: Sample): Endpoint {
    const pattern = this.patterns.widen(patternOf(path))
    const id = `${route} ${method} ${pattern}`
    const at = this.#endpoints.get(id) ?? {
      route,
      method,
      pattern,
      example: path,
      costs: new Map(),
      differing: 0,
      takesWrites: false,
    }
    this.#endpoints.set(id, at)
    return at
  }

  /** The fetch is put down to the causes that set it apart from the rival with which it could most easily have shared. */
  #compareWithRivals(sample: Sample, at: Endpoint): Cost | undefined {
    const rivals = this.#rivals.get(sample.question) ?? []
    let nearest: (Cost & { rank: number }) | undefined
    for (const rival of rivals) {
      const parts = partsThatDiffer(sample, rival)
      const overlaps = sample.startedAt < rival.endedAt && rival.startedAt < sample.endedAt
      const verdict = compare(sample.answer, rival.answer)
      if (verdict === 'different') this.#blame(parts, overlaps, sample, at)
      if (verdict === 'different' || !overlaps) continue
      const causes = [...new Set([...parts, ...sample.causes, ...rival.causes])]
        .map((each) =>
          kindOf(each) === 'marks' && sample.network === rival.network ? cause('inside', nameOf(each)) : each,
        )
        .sort()
      const rank = 1000 * effortFor(causes) + causes.length
      const size = Math.max(sample.size, rival.size)
      if (!nearest || rank < nearest.rank)
        nearest = { causes, rank, size, fetches: sample.weight, identical: Number(verdict === 'identical') }
    }
    if (nearest) addCost(at, nearest)
    // A fetch that live lines would have saved could not have been joined. Where few are sampled, each must stand in for its leader.
    if (nearest && effortFor(nearest.causes) === 0 && sample.weight === 1) return nearest
    this.#rivals.set(sample.question, [...rivals.slice(1 - MAX_RIVALS), sample])
    return nearest
  }

  #blame(parts: readonly Cause[], overlaps: boolean, { causes }: Sample, at: Endpoint): void {
    // Different users may well get different answers.
    if (effortFor(parts) === 2) return
    if (overlaps && effortFor(parts) === 0) {
      if (causes.some((each) => kindOf(each) === 'method')) at.takesWrites = true
      else at.differing++
    }
    // A parameter is the likelier cause, and is blamed even where the data could have changed in between.
    const parameters = parts.filter((each) => kindOf(each) === 'query' && (overlaps || nameOf(each) !== '_'))
    for (const part of parameters.length > 0 || !overlaps ? parameters : parts) {
      const where = this.#blamed.get(part) ?? new Set<Endpoint>()
      if (where.size < 8 && this.#blamed.size < MAX_BLAMED) this.#blamed.set(part, where.add(at))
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

function partsThatDiffer(a: Sample, b: Sample): Cause[] {
  const differing = (Object.keys(a.parts) as Cause[]).filter((part) => a.parts[part] !== b.parts[part])
  for (const part of Object.keys(b.parts) as Cause[]) if (a.parts[part] === undefined) differing.push(part)
  const common = ({ order }: Sample): string => order.filter((part) => !differing.includes(part)).join()
  return a.order.length > 1 && common(a) !== common(b) ? [...differing, cause('order')] : differing
}

function compare(a: Answer | undefined, b: Answer | undefined): 'identical' | 'different' | undefined {
  if (!a || !b) return undefined
  const [first, second] = a.fingerprint && b.fingerprint ? [a.fingerprint, b.fingerprint] : [a.tag, b.tag]
  if (!first || !second) return undefined
  if (first !== second) return 'different'
  return a.isTelling && b.isTelling ? 'identical' : undefined
}
