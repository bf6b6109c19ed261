// What one attempt says of the origin's health: for the metrics, the breaker, the member and the queue.
//
// Invariant: the origin is blamed only for what the origin did.

import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Sign } from './breaker.js'
import { TIMEOUT } from './failures.js'
import type { Attempt } from './transport.js'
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

  constructor(to: Blamed, member: Member, now: number) {
    this.member = member
    this.#to = to
    this.#startedAt = now
  }

  answered(status: number, since: number, isUploading: boolean): void {
    this.member.markUp()
    if (status < 500) this.#noteLatency(since, true)
    const sign = status < 502 || status > 504 ? 'good' : isUploading ? 'unknown' : 'bad'
    this.record(RESULTS[Math.floor(status / 100) - 2] ?? 'other', sign)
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

  record(result: string, sign: Sign = 'unknown'): void {
    const { stats, upstream, isForLookups } = this.#to
    stats.attempts.add(result)
    if (sign === 'bad' || result === '5xx') stats.failures++
    else if (sign === 'good') stats.failures = 0
    stats.upstreamSeconds.observe((performance.now() - this.#startedAt) / 1000)
    if (!isForLookups) upstream.breaker?.report(this, sign)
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
