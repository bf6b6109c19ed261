import { showPath } from '../policy/path.js'
import { type Request, type Trace, traceOf } from '../policy/request.js'
import type { Log } from './log.js'
import type { Outcome } from './stats.js'

/** The fetch that served a request. */
export interface Provenance {
  readonly flightId: string
  /** The ids with which the origin saw the request. */
  readonly leaderTrace: Trace
}

export interface Visit {
  outcome: Outcome
  /** Absent where the client left first. */
  status: number | undefined
  reason: string | undefined
  waitMs: number
  provenance?: Provenance | undefined
}

/** Written when the answer begins. It shows the path and ids, but never the query or another header. */
export function logAccess(log: Log, route: string | undefined, request: Request | undefined, visit: Visit): void {
  const { outcome, status, reason, waitMs, provenance } = visit
  const leader = outcome === 'duplicate' || outcome === 'held' ? provenance?.leaderTrace : undefined
  log.info(
    {
      route,
      method: request?.method,
      path: request && showPath(request.path),
      status,
      outcome,
      reason,
      waitMs: Math.round(waitMs * 10) / 10,
      flight: provenance?.flightId,
      ...(request && traceOf(request.head)),
      leaderRequestId: leader?.requestId,
      leaderTraceId: leader?.traceId,
    },
    'request',
  )
}
