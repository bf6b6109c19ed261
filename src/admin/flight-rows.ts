import type { Flight } from '../flight/flight.js'
import { showPath } from '../http/path.js'

export interface FlightRow {
  route: string
  method: string
  path: string
  waiters: number
  ageMs: number
}

/** Flights of several workers that wait for one fetch have one id. */
export type IdentifiedRow = FlightRow & { id: string }

export const MAX_ROWS = 1000

function largest<Row extends { waiters: number }>(rows: Iterable<Row>): Row[] {
  return [...rows].sort((a, b) => b.waiters - a.waiters).slice(0, MAX_ROWS)
}

export function rowsOf(flights: Iterable<Flight>): IdentifiedRow[] {
  const now = performance.now()
  return largest(flights).map(({ read, flightId, waiters, startedAt }) => ({
    id: flightId,
    route: read.route.settings.name,
    method: read.request.method,
    path: showPath(read.request.path),
    waiters,
    ageMs: Math.round(now - startedAt),
  }))
}

export function mergeRows(rows: readonly IdentifiedRow[]): FlightRow[] {
  const merged = new Map<string, FlightRow>()
  for (const { id, ...row } of rows) {
    const { waiters = 0, ageMs = 0 } = merged.get(id) ?? {}
    merged.set(id, { ...row, waiters: row.waiters + waiters, ageMs: Math.max(row.ageMs, ageMs) })
  }
  return largest(merged.values())
}
