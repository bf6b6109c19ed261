// Where the fetches of the last ten minutes went, and what most kept each endpoint's requests apart.
import type { PathPatterns } from '../http/path-pattern.js'
import { REASONS, type Reason } from '../sharing/decision.js'
import { isFromAnother, type Outcome } from '../telemetry/stats.js'
import { type Cause, descriptionOf, kindOf, nameOf, sentenceFor } from './causes.js'
import { summaryOf } from './reasons.js'
import type { Count } from './traffic.js'

export interface EndpointRow {
  route: string
  method: string
  path: string
  requests: number
  fetches: number
  saved: number
  /** Requests that got a 5xx, or gave up before their answer began. */
  errors: number
  isEstimate: boolean
  /** Null where nothing kept many of its requests apart. */
  reason: string | null
  names: string[]
  summary: string
}

/** Fetches that samples show to have been made for these causes alone. */
export interface Loss {
  route: string
  method: string
  pattern: string
  causes: readonly Cause[]
  fetches: number
}

type Place = Pick<Loss, 'route' | 'method' | 'pattern'>

const SUMS = ['requests', 'fetches', 'saved', 'errors'] as const
type Sums = Record<(typeof SUMS)[number], number>

interface Totals extends Place {
  all: Sums
  /** The part of it since the last reload. The reasons are of that time too. */
  current: Sums
  isEstimate: boolean
  /** Requests, by the reason for which they bypassed, were sent back or got no answer. */
  counted: Map<string, number>
  /** Fetches, by their causes, joined. */
  sampled: Map<string, number>
}

const [MINUTE, MINUTES] = [60_000, 10]
/** For each minute. Further endpoints are counted together. */
const [MAX_ENDPOINTS, MAX_REASONS] = [500, 16]
/** A reason is given only if it stands for this share of the requests that were not saved. */
const LEAST_SHARE = 0.1
const FETCHING: ReadonlySet<Outcome> = new Set(['leader', 'refetch', 'witness', 'bypass'])

export class Endpoints {
  readonly #patterns: PathPatterns
  readonly #byMinute = new Map<number, Map<string, Totals>>()

  constructor(patterns: PathPatterns) {
    this.#patterns = patterns
  }

  add(counts: readonly Count[], losses: readonly Loss[]): void {
    const minute = Math.floor(performance.now() / MINUTE)
    const table = this.#byMinute.get(minute) ?? new Map<string, Totals>()
    this.#byMinute.set(minute, table)
    for (const old of this.#byMinute.keys()) if (old <= minute - MINUTES) this.#byMinute.delete(old)
    for (const { pattern, requests } of counts) this.#patterns.widen(pattern, requests)
    for (const count of counts) {
      const { outcome, reason, result, requests } = count
      const totals = this.#totalsIn(table, count, MAX_ENDPOINTS)
      totals.isEstimate ||= count.isEstimate
      for (const sums of [totals.all, totals.current]) {
        sums.requests += requests
        if (FETCHING.has(outcome)) sums.fetches += requests
        if (result !== 'other') sums[result === 'saved' ? 'saved' : 'errors'] += requests
      }
      if (isFromAnother(outcome)) continue
      // A refetch that failed is recorded with its error, which is no reason for having been sent back.
      if (outcome === 'bypass' || reason === 'written' || (outcome === 'refetch' && REASONS.includes(reason as Reason)))
        addTo(totals.counted, reason as string, requests)
      else if (outcome !== 'leader' && outcome !== 'refetch') addTo(totals.counted, outcome, requests)
    }
    for (const loss of losses)
      if (loss.causes.length > 0)
        addTo(this.#totalsIn(table, loss, MAX_ENDPOINTS).sampled, loss.causes.join('\n'), loss.fetches)
  }

  /** Under new settings the old reasons may no longer hold. */
  forgetReasons(): void {
    for (const table of this.#byMinute.values())
      for (const totals of table.values())
        Object.assign(totals, { current: noSums(), counted: new Map(), sampled: new Map() })
  }

  /** As of the last `add`, with the most fetches first. */
  rows(): EndpointRow[] {
    const merged = new Map<string, Totals>()
    for (const each of [...this.#byMinute.values()].flatMap((table) => [...table.values()])) {
      const all = this.#totalsIn(merged, each, Number.POSITIVE_INFINITY)
      all.isEstimate ||= each.isEstimate
      for (const part of ['all', 'current'] as const) for (const key of SUMS) all[part][key] += each[part][key]
      for (const key of ['counted', 'sampled'] as const) for (const [id, count] of each[key]) addTo(all[key], id, count)
    }
    return [...merged.values()]
      .filter(({ all }) => all.requests > 0)
      .sort(({ all: a }, { all: b }) => b.fetches - a.fetches || b.requests - a.requests)
      .map((totals) => {
        const { route, method, pattern: path, all, isEstimate } = totals
        return { route, method, path, ...all, isEstimate, ...mainReasonOf(totals) }
      })
  }

  #totalsIn(table: Map<string, Totals>, { route, method, pattern: given }: Place, limit: number): Totals {
    const wide = this.#patterns.widen(given)
    const pattern = table.size < limit || table.has(`${route} ${method} ${wide}`) ? wide : '/…'
    const id = `${route} ${method} ${pattern}`
    const totals = table.get(id) ?? {
      route,
      method,
      pattern,
      all: noSums(),
      current: noSums(),
      isEstimate: false,
      counted: new Map(),
      sampled: new Map(),
    }
    table.set(id, totals)
    return totals
  }
}

function noSums(): Sums {
  return { requests: 0, fetches: 0, saved: 0, errors: 0 }
}

function addTo(counts: Map<string, number>, id: string, count: number): void {
  if (counts.has(id) || counts.size < MAX_REASONS) counts.set(id, (counts.get(id) ?? 0) + count)
}

function largestIn(counts: Map<string, number>): [id: string, count: number] {
  return [...counts].sort((a, b) => b[1] - a[1])[0] ?? ['', 0]
}

function withoutReason({ requests, saved, errors }: Sums): string {
  if (requests === 0) return 'No requests since the reload.'
  if (errors > requests / 2) return 'Most requests failed.'
  return saved > 0 ? 'Equal requests that overlapped were shared.' : 'No equal requests overlapped.'
}

/** Counts know of every reason but the key, and only samples know the names behind one. */
function mainReasonOf({ current, counted, sampled }: Totals): Pick<EndpointRow, 'reason' | 'names' | 'summary'> {
  const { requests, saved } = current
  // Where answers differ, that is why there were witnesses.
  if (counted.has('differs')) addTo(counted, 'differs', counted.get('witness') ?? 0)
  if (counted.has('differs')) counted.delete('witness')
  // Where nearly all are saved, a witness or a leader after a write would be a large share of the few fetches.
  for (const id of ['witness', 'written']) if ((counted.get(id) ?? 0) <= LEAST_SHARE * requests) counted.delete(id)
  const [[reason, count], [joined, lost]] = [largestIn(counted), largestIn(sampled)]
  if (Math.max(count, lost) <= LEAST_SHARE * (requests - saved))
    return { reason: null, names: [], summary: withoutReason(current) }
  const causes = joined ? (joined.split('\n') as Cause[]) : []
  const main = lost > count ? descriptionOf(causes[0] as Cause).reason : reason
  const named = causes.filter((each) => descriptionOf(each).reason === main)
  const namesOf = (group: readonly Cause[]): string[] =>
    group.flatMap((each) => nameOf(each).split(', ')).filter(Boolean)
  const sentences = named.map((each) =>
    sentenceFor(each, namesOf(named.filter((other) => kindOf(other) === kindOf(each))).join(', ')),
  )
  const summary = [...new Set(sentences)].join(' ') || summaryOf(main)
  return { reason: main, names: namesOf(named), summary }
}
