import { showPath } from '../http/path.js'
import { type Request, type Trace, traceOf } from '../key/request.js'
import type { Log } from './log.js'
import { isSaved, type Outcome } from './stats.js'

/** The fetch that served a request. */
export interface FetchIds {
  readonly flightId: string
  /** The ids with which the origin saw the request. */
  readonly leaderTrace: Trace
}

export interface RequestRecord {
  outcome: Outcome
  /** Absent where the client left first. */
  status: number | undefined
  reason: string | undefined
  waitMs: number
  fetchIds?: FetchIds | undefined
}

/** Written when the answer begins. It shows the path and ids, but never the query or another header. */
export function logAccess(
  log: Log,
  route: string | undefined,
  request: Request | undefined,
  record: RequestRecord,
): void {
  const { outcome, status, reason, waitMs, fetchIds } = record
  const leader = isSaved(outcome) ? fetchIds?.leaderTrace : undefined
  log.info(
    {
      route,
      method: request?.method,
      path: request && showPath(request.path),
      status,
      outcome,
      reason,
      waitMs: Math.round(waitMs * 10) / 10,
      flight: fetchIds?.flightId,
      ...(request && traceOf(request.head)),
      leaderRequestId: leader?.requestId,
      leaderTraceId: leader?.traceId,
    },
    'request',
  )
}
