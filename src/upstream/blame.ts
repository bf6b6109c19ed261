// What one attempt says of the origin's health: for the metrics, the trace, the breaker, the member and the queue.
//
// Invariant: the origin is blamed only for what the origin did.

import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { FetchSpan } from '../telemetry/tracing.js'
import type { Sign } from './breaker.js'
import { TIMEOUT } from './failures.js'
import { asksToWait } from './silence.js'
import type { Attempt, Outbound } from './transport.js'
import type { Member, Upstream } from './upstream.js'

export interface Blamed {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  /** A scope endpoint's health and speed say nothing of the origin's, and must never cost an answer. */
  readonly isForLookups: boolean
}

const RESULTS = ['2xx', '3xx', '4xx', '5xx']

/** `since` is when the fetch's `timeout` began to run. */
export class Blame {
  readonly member: Member
  readonly #to: Blamed
  readonly #startedAt: number
  readonly #span: FetchSpan | undefined
  #turn: 'ours' | 'theirs' | 'over' = 'ours'

  constructor(to: Blamed, member: Member, outbound: Outbound, span: FetchSpan | undefined, now: number) {
    this.member = member
    this.#to = to
    this.#startedAt = now
    this.#span = span
    if (to.isForLookups || asksToWait(outbound.request)) return
    // The time that an upload takes is the client's.
    if (outbound.upload?.readableEnded === false) outbound.upload.on('end', () => this.#awaitAnswer(performance.now()))
    else this.#awaitAnswer(now)
  }

  answered(status: number, since: number, isUploading: boolean): void {
    const now = performance.now()
    this.member.markUp()
    const taken = this.#turn === 'theirs' ? now - Math.max(this.#startedAt, since) : 0
    this.#stopAwaiting(now)
    this.member.silence.noteAnswer(now, taken)
    if (status < 500) this.#noteLatency(since, true)
    const sign = status < 502 || status > 504 ? 'good' : isUploading ? 'unknown' : 'bad'
    this.record(RESULTS[Math.floor(status / 100) - 2] ?? 'other', sign, status)
  }

  upgraded(): void {
    const now = performance.now()
    this.#stopAwaiting(now)
    this.member.silence.noteAnswer(now, 0)
    this.record('upgrade', 'good', 101)
  }

  /** Before any answer. */
  failed({ error }: Failure, attempt: Attempt, isUploading: boolean, failsOver: boolean): void {
    // A healthy origin closes idle connections, and hangs up on an upload that is too slow or too large.
    const isExcused = attempt.wasSent && (attempt.mayHaveBeenStale || isUploading)
    if (!isExcused && !(attempt.wasSent && attempt.isOnReusedConnection)) this.#markDown()
    this.record(error, failsOver || isExcused ? 'unknown' : 'bad')
  }

  timedOut(since: number, hadFairShare: boolean): void {
    this.#noteLatency(since, false)
    if (!hadFairShare) return this.record('aborted')
    this.#markDown()
    this.#to.upstream.logFailure(this.#to.settings.name, this.member, TIMEOUT)
    this.record(TIMEOUT.error, 'bad')
  }

  abandoned(since: number): void {
    this.record('aborted')
    if (!this.#to.isForLookups)
      this.#to.upstream.queue?.noteAbandoned(performance.now() - since, this.#startedAt - since)
  }

  record(result: string, sign: Sign = 'unknown', status?: number): void {
    const { stats, upstream, isForLookups } = this.#to
    const now = performance.now()
    this.#stopAwaiting(now)
    upstream.logSilence(this.member, now)
    this.#span?.end(result, status)
    stats.attempts.add(result)
    if (sign === 'bad' || result === '5xx') stats.failures++
    else if (sign === 'good') stats.failures = 0
    stats.upstreamSeconds.observe((now - this.#startedAt) / 1000)
    if (!isForLookups) upstream.breaker?.report(this, sign)
  }

  #awaitAnswer(now: number): void {
    if (this.#turn !== 'ours') return
    this.#turn = 'theirs'
    this.member.silence.open(now)
  }

  #stopAwaiting(now: number): void {
    if (this.#turn === 'theirs') this.member.silence.close(now)
    this.#turn = 'over'
  }

  /** The time that an upload took is the client's. A timeout counts as an answer that took at least so long. */
  #noteLatency(since: number, hasAnswer: boolean): void {
    const { queue, latency } = this.#to.upstream
    if (!queue || this.#to.isForLookups) return
    const taken = performance.now() - Math.max(this.#startedAt, since)
    if (!hasAnswer && taken < latency.mean) return
    latency.observe(taken)
    queue.noteAnswered(taken)
  }

  #markDown(): void {
    if (!this.#to.isForLookups) this.member.markDown(performance.now())
  }
}
