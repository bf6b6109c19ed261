// Where the fetches of the last ten minutes went, and why. It adds up what was recorded, and infers nothing.
import type { PathPatterns } from '../http/path-pattern.js'
import { MINUTE } from './history.js'
import { summaryOf, whyNotKeptIn } from './reasons.js'
import type { Count } from './traffic.js'

/** `names` are those that most often stood behind the reason. */
export interface ReasonRow {
  reason: string
  names: string[]
  count: number
}

export interface EndpointRow {
  route: string
  method: string
  path: string
  requests: number
  fetches: number
  saved: number
  /** Those among the saved that a kept response answered. */
  hits: number
  /** Requests that got a 5xx, gave up before their answer began, or had its body cut off. */
  errors: number
  isEstimate: boolean
  /** Their counts add up to `fetches`. */
  causes: ReasonRow[]
  notKept: ReasonRow[]
  /** The main cause since the last reload, or null where that is only that no equal request was there. */
  reason: string | null
  names: string[]
  summary: string
}

/** An endpoint most of whose responses since the last reload were not kept, for a reason that a setting would lift. */
export interface Unkept extends Pick<EndpointRow, 'route' | 'method' | 'path'>, ReasonRow {}

type Place = Pick<Count, 'route' | 'method' | 'pattern'>

/** `current` is the part of `all` since the last reload. Under new settings the old reasons may no longer hold. */
interface Cell extends Pick<Count, 'kind' | 'reason' | 'names'> {
  all: number
  current: number
}

interface Totals extends Place {
  isEstimate: boolean
  cells: Map<string, Cell>
}

const MINUTES = 10
const MAX_UNKEPT = 5
/** For each minute. Further endpoints are counted together, and further reasons without their names. */
const [MAX_ENDPOINTS, MAX_CELLS] = [500, 24]
/** Where nearly all are saved, a witness or a leader after a write is a large share of few fetches, and no news. */
const LEAST_SHARE = 0.1
const KIND_NAMES: Record<string, string> = { query: 'query parameter' }

export class Endpoints {
  /** Of all endpoints, however long ago the reload or the start was. */
  sinceReload = { requests: 0, saved: 0, fetches: 0 }
  readonly #patterns: PathPatterns
  readonly #byMinute = new Map<number, Map<string, Totals>>()

  constructor(patterns: PathPatterns) {
    this.#patterns = patterns
  }

  add(counts: readonly Count[]): void {
    const minute = Math.floor(performance.now() / MINUTE)
    const table = this.#byMinute.get(minute) ?? new Map<string, Totals>()
    this.#byMinute.set(minute, table)
    for (const old of this.#byMinute.keys()) if (old <= minute - MINUTES) this.#byMinute.delete(old)
    for (const { pattern, kind, count } of counts) {
      if (kind === 'shared' || kind === 'hit' || kind === 'cut-saved')
        this.sinceReload.saved += kind === 'cut-saved' ? -count : count
      if (kind === 'fetch') this.sinceReload.fetches += count
      if (!isRequest(kind)) continue
      this.sinceReload.requests += count
      this.#patterns.widen(pattern, count)
    }
    for (const each of counts) {
      const totals = this.#totalsIn(table, each, MAX_ENDPOINTS)
      totals.isEstimate ||= each.isEstimate
      addTo(totals, { ...each, all: each.count, current: each.count })
    }
  }

  noteReload(): void {
    this.sinceReload = { requests: 0, saved: 0, fetches: 0 }
    for (const table of this.#byMinute.values())
      for (const { cells } of table.values()) for (const cell of cells.values()) cell.current = 0
  }

  /** As of the last `add`, with the most fetches first. */
  rows(): EndpointRow[] {
    return this.#merged()
      .map(({ route, method, pattern: path, isEstimate, cells: byId }) => {
        const cells = [...byId.values()]
        const reasons = (kind: Cell['kind']): ReasonRow[] => reasonsIn(cells, 'all', kind).map(withBareNames)
        const [causes, notKept] = [reasons('fetch'), reasons('not-kept')]
        return { route, method, path, ...sumsOf(cells, 'all'), isEstimate, causes, notKept, ...mainReasonOf(cells) }
      })
      .sort((a, b) => b.fetches - a.fetches || b.requests - a.requests)
  }

  /** The few with the most such responses. */
  unkept(): Unkept[] {
    const all = this.#merged().flatMap(({ route, method, pattern: path, cells }) => {
      const main = mainNotKeptOf([...cells.values()])
      return main && whyNotKeptIn(main.reason, main.names).remedy ? { route, method, path, ...main } : []
    })
    return all.sort((a, b) => b.count - a.count).slice(0, MAX_UNKEPT)
  }

  #merged(): Totals[] {
    const merged = new Map<string, Totals>()
    for (const table of this.#byMinute.values())
      for (const each of table.values()) {
        const all = this.#totalsIn(merged, each, Number.POSITIVE_INFINITY)
        all.isEstimate ||= each.isEstimate
        for (const cell of each.cells.values()) addTo(all, cell)
      }
    return [...merged.values()]
  }

  #totalsIn(table: Map<string, Totals>, { route, method, pattern: given }: Place, limit: number): Totals {
    const wide = this.#patterns.widen(given)
    const pattern = table.size < limit || table.has(`${route} ${method} ${wide}`) ? wide : '/…'
    const id = `${route} ${method} ${pattern}`
    const totals = table.get(id) ?? { route, method, pattern, isEstimate: false, cells: new Map() }
    table.set(id, totals)
    return totals
  }
}

function isRequest(kind: Count['kind']): boolean {
  return kind === 'shared' || kind === 'hit' || kind === 'failed' || kind === 'other'
}

function addTo({ cells }: Totals, { kind, reason, names: given, all, current }: Cell): void {
  const names = cells.size < MAX_CELLS || cells.has(`${kind} ${reason} ${given}`) ? given : []
  const id = `${kind} ${reason} ${names}`
  const cell = cells.get(id) ?? { kind, reason, names, all: 0, current: 0 }
  cell.all += all
  cell.current += current
  cells.set(id, cell)
}

function sumsOf(
  cells: readonly Cell[],
  part: 'all' | 'current',
): Pick<EndpointRow, 'requests' | 'fetches' | 'saved' | 'hits' | 'errors'> {
  const of = (...kinds: Array<Cell['kind']>): number =>
    cells.reduce((sum, cell) => sum + (kinds.includes(cell.kind) ? cell[part] : 0), 0)
  return {
    requests: of('shared', 'hit', 'failed', 'other'),
    fetches: of('fetch'),
    // A body may break off in a later period than the one in which it began.
    saved: Math.max(0, of('shared', 'hit') - of('cut-saved')),
    hits: of('hit'),
    errors: of('failed', 'cut', 'cut-saved'),
  }
}

/** The most frequent first. */
function reasonsIn(cells: readonly Cell[], part: 'all' | 'current', ...kinds: Array<Cell['kind']>): ReasonRow[] {
  const rows = new Map<string, ReasonRow>()
  const counted = cells.filter((cell) => kinds.includes(cell.kind) && cell.reason && cell[part] > 0)
  for (const { reason, names, [part]: count } of counted.sort((a, b) => b[part] - a[part])) {
    const row = rows.get(reason) ?? { reason, names: [...names], count: 0 }
    rows.set(reason, { ...row, count: row.count + count })
  }
  return [...rows.values()].sort(
    (a, b) => b.count - a.count || Number(a.reason === 'miss') - Number(b.reason === 'miss'),
  )
}

function withBareNames(row: ReasonRow): ReasonRow {
  return row.reason === 'key' ? { ...row, names: row.names.flatMap((part) => part.split(' ')[1] || []) } : row
}

function mainNotKeptOf(cells: readonly Cell[]): ReasonRow | undefined {
  const [main] = reasonsIn(cells, 'current', 'not-kept')
  return main && main.count >= sumsOf(cells, 'current').fetches / 2 ? main : undefined
}

function mainReasonOf(cells: readonly Cell[]): Pick<EndpointRow, 'reason' | 'names' | 'summary'> {
  const sums = sumsOf(cells, 'current')
  const main = reasonsIn(cells, 'current', 'fetch', 'failed', 'other').find(
    ({ reason, count }) => (reason !== 'witness' && reason !== 'written') || count > LEAST_SHARE * sums.requests,
  )
  const notKept = mainNotKeptOf(cells)
  const { summary = '', remedy = '' } = notKept ? whyNotKeptIn(notKept.reason, notKept.names) : {}
  const withRest = (first: string): string =>
    [summary.startsWith(first) ? '' : first, summary, remedy].filter(Boolean).join(' ')
  if (!main || main.reason === 'miss') return { reason: null, names: [], summary: withRest(withoutReason(sums)) }
  const withKind = (part: string): string => `the ${part.replace(/^\w+/, (kind) => KIND_NAMES[kind] ?? kind)}`.trim()
  const names = main.reason === 'key' ? main.names.map(withKind) : main.names
  return {
    reason: main.reason,
    names: withBareNames(main).names,
    summary: withRest(summaryOf(main.reason, names.join(', '))),
  }
}

function withoutReason({ requests, saved, hits, errors }: ReturnType<typeof sumsOf>): string {
  if (requests === 0) return 'No requests since the reload.'
  if (errors > requests / 2) return 'Most requests failed.'
  if (hits > 0 && hits >= saved / 2) return 'Kept responses answered the requests that repeated.'
  return saved > 0 ? 'Equal requests that overlapped were shared.' : summaryOf('miss')
}
