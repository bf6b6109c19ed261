// Tells the metrics, advice, the trace and the access log what became of each request.

import { showPath } from '../http/path.js'
import { type Request, traceOf } from '../key/request.js'
import type { Log } from './log.js'
import type { RequestRecord } from './stats.js'
import { hasGivenUp, isFromAnother, type RouteStats } from './stats.js'
import { traceWait } from './tracing.js'

export interface RecorderParts {
  stats: RouteStats
  log: Log
  accessLog: boolean
  /** Set for the route on which another's scopes are looked up. */
  isForLookups?: boolean
  counter?: ((route: string, request: Request, record: RequestRecord) => void) | undefined
}

export class Recorder {
  readonly #route: string
  readonly parts: RecorderParts

  constructor(route: string, parts: RecorderParts) {
    this.#route = route
    this.parts = parts
  }

  /** Called once for each request, when its answer begins. There is no `request` where its head was refused. */
  record(request: Request | undefined, record: RequestRecord): void {
    const { stats, accessLog, isForLookups, counter } = this.parts
    if (isForLookups) return
    stats.countRequest(record.outcome, record.status, record.reason)
    if (request && hasGivenUp(request, record)) stats.gaveUp++
    if (request) counter?.(this.#route, request, record)
    if (request?.tracing) traceWait(request.tracing, this.#route, record)
    if (accessLog) this.#log(request, record)
  }

  /** For a client that left before its request could be sent or joined to a flight. */
  recordLeft(request: Request, waitMs: number): void {
    this.record(request, { outcome: 'abandoned', status: undefined, reason: undefined, waitMs })
  }

  /** It shows the path and ids, but never the query or another header. */
  #log(request: Request | undefined, record: RequestRecord): void {
    const { outcome, status, reason, waitMs, fetchIds } = record
    const leader = isFromAnother(outcome) ? fetchIds?.leaderTrace : undefined
    this.parts.log.info(
      {
        route: this.#route,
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
}
