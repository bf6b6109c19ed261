// Where the fetches of the last ten minutes went, and what most kept each endpoint's requests apart.
import type { PathPatterns } from '../http/path-pattern.js'
import { REASONS, type Reason } from '../sharing/decision.js'
import { isSaved, type Outcome } from '../telemetry/stats.js'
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

interface Totals extends Place {
  requests: number
  fetches: number
  saved: number
  /** Requests, by the reason for which they bypassed, were sent back or got no answer. */
  counted: Map<string, number>
  /** Fetches, by their causes, joined. */
  sampled: Map<string, number>
}

const [MINUTE, MINUTES] = [60_000, 10]
/** For each minute. Further endpoints are counted together. */
const [MAX_ENDPOINTS, MAX_REASONS] = [500, 16]
const MAX_ROWS = 100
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
      const { outcome, reason, requests } = count
      const totals = this.#totalsIn(table, count, MAX_ENDPOINTS)
      totals.requests += requests
      if (FETCHING.has(outcome)) totals.fetches += requests
      if (isSaved(outcome)) totals.saved += requests
      // A refetch that failed is recorded with its error, which is no reason for having been sent back.
      else if (
        outcome === 'bypass' ||
        reason === 'written' ||
        (outcome === 'refetch' && REASONS.includes(reason as Reason))
      )
        addTo(totals.counted, reason as string, requests)
      else if (outcome !== 'leader' && outcome !== 'refetch') addTo(totals.counted, outcome, requests)
    }
    for (const loss of losses)
      if (loss.causes.length > 0)
        addTo(this.#totalsIn(table, loss, MAX_ENDPOINTS).sampled, loss.causes.join('\n'), loss.fetches)
  }

  /** As of the last `add`. */
  rows(): EndpointRow[] {
    const merged = new Map<string, Totals>()
    for (const each of [...this.#byMinute.values()].flatMap((table) => [...table.values()])) {
      const all = this.#totalsIn(merged, each, Number.POSITIVE_INFINITY)
      for (const key of ['requests', 'fetches', 'saved'] as const) all[key] += each[key]
      for (const key of ['counted', 'sampled'] as const) for (const [id, count] of each[key]) addTo(all[key], id, count)
    }
    return [...merged.values()]
      .filter(({ requests }) => requests > 0)
      .sort((a, b) => b.fetches - a.fetches || b.requests - a.requests)
      .slice(0, MAX_ROWS)
      .map((totals) => {
        const { route, method, pattern: path, requests, fetches, saved } = totals
        return { route, method, path, requests, fetches, saved, ...mainReasonOf(totals) }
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
      requests: 0,
      fetches: 0,
      saved: 0,
      counted: new Map(),
      sampled: new Map(),
    }
    table.set(id, totals)
    return totals
  }
}

function addTo(counts: Map<string, number>, id: string, count: number): void {
  if (counts.has(id) || counts.size < MAX_REASONS) counts.set(id, (counts.get(id) ?? 0) + count)
}

function largestIn(counts: Map<string, number>): [id: string, count: number] {
  return [...counts].sort((a, b) => b[1] - a[1])[0] ?? ['', 0]
}

/** Counts know of every reason but the key, and only samples know the names behind one. */
function mainReasonOf({
  requests,
  saved,
  counted,
  sampled,
}: Totals): Pick<EndpointRow, 'reason' | 'names' | 'summary'> {
  const [[reason, count], [joined, lost]] = [largestIn(counted), largestIn(sampled)]
  if (Math.max(count, lost) <= LEAST_SHARE * (requests - saved))
    return {
      reason: null,
      names: [],
      summary: saved > 0 ? 'Equal requests that overlapped were shared.' : 'No equal requests overlapped.',
    }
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
