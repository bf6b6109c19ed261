// Tells the metrics, advice, the trace and the access log what became of each request.

import type { Failure } from '../http/failure.js'
import { showPath } from '../http/path.js'
import { type Request, traceOf } from '../key/request.js'
import type { Log } from './log.js'
import type { NotKept } from './reasons.js'
import type { Outcome, RequestRecord } from './stats.js'
import { hasGivenUp, isFromAnother, type RouteStats } from './stats.js'
import { traceWait } from './tracing.js'
import type { Traffic } from './traffic.js'

export interface RecorderParts {
  stats: RouteStats
  log: Log
  accessLog: boolean
  /** Set for the route on which another's scopes are looked up. */
  isForLookups?: boolean
  /** Absent while nobody could read the table of endpoints. */
  traffic?: (() => Traffic | undefined) | undefined
}

/** What the access log says of a client and its answer. */
export interface Caller {
  client: string | undefined
  host?: string | undefined
  bytes?: number | undefined
}

/** The longest name that DNS allows, and a port. */
const MAX_HOST = 261

export class Recorder {
  readonly #route: string
  readonly parts: RecorderParts

  constructor(route: string, parts: RecorderParts) {
    this.#route = route
    this.parts = parts
  }

  /** Called once for each request, when its answer begins. */
  record(request: Request, record: RequestRecord): void {
    const { stats, accessLog, isForLookups, traffic } = this.parts
    if (isForLookups) return
    stats.countRequest(record.outcome, record.status, record.reason)
    if (hasGivenUp(request, record)) stats.gaveUp++
    traffic?.()?.addRequest(this.#route, request, record)
    if (request.tracing) traceWait(request.tracing, this.#route, record)
    if (accessLog) this.#logWhenOver(request, record)
  }

  /** Gives what is to run if the body of this answer is cut off. One that has failed by its status is not counted twice. */
  onCut(request: Request, outcome: Outcome, status: number): (() => void) | undefined {
    const { isForLookups, traffic } = this.parts
    if (isForLookups || status >= 500) return undefined
    return () => traffic?.()?.addCut(this.#route, request, isFromAnother(outcome))
  }

  recordNotKept(request: Request, why: NotKept): void {
    if (!this.parts.isForLookups) this.parts.traffic?.()?.addNotKept(this.#route, request, why)
  }

  /** For a request whose head was refused. */
  recordRefusal(status: number, reason: string, caller: Caller): void {
    this.parts.stats.countRequest('rejected', status, reason)
    if (this.parts.accessLog)
      this.#log(this.#lineOf(undefined, { outcome: 'rejected', status, reason, waitMs: 0 }), caller)
  }

  /** For a client that left before its request could be sent or joined to a flight. */
  recordLeft(request: Request, waitMs: number): void {
    this.record(request, { outcome: 'abandoned', status: undefined, reason: undefined, waitMs })
  }

  /** For a request that is declined as soon as it has a route. */
  recordRejected(request: Request, { status, error }: Failure): void {
    this.record(request, { outcome: 'rejected', status, reason: error, waitMs: 0 })
  }

  /** The line is made now, so that a long download does not keep its flight alive. A WebSocket is logged as it opens. */
  #logWhenOver(request: Request, record: RequestRecord): void {
    const { delivery, head } = request
    const line = this.#lineOf(request, record)
    const log = (): void => this.#log(line, { client: head.clientAddress, host: head.host, bytes: delivery?.bytes })
    if (delivery && record.status !== 101) delivery.whenClosed(log)
    else log()
  }

  #log(line: object, { client, host, bytes }: Caller): void {
    this.parts.log.info(
      { client: client?.slice(0, MAX_HOST), host: host?.slice(0, MAX_HOST), ...line, bytes },
      'request',
    )
  }

  /** It shows the path and ids, but never the query or another header. */
  #lineOf(request: Request | undefined, { outcome, status, reason, waitMs, fetchIds }: RequestRecord): object {
    const own = request && traceOf(request.head)
    const fetched = fetchIds?.leaderTrace
    const leader = isFromAnother(outcome) ? fetched : undefined
    return {
      route: this.#route,
      method: request?.method,
      path: request && showPath(request.path),
      status,
      outcome,
      reason,
      waitMs: Math.round(waitMs * 10) / 10,
      flight: fetchIds?.flightId,
      ...own,
      upstream: fetched?.upstream ?? own?.upstream,
      leaderRequestId: leader?.requestId,
      leaderTraceId: leader?.traceId,
    }
  }
}
