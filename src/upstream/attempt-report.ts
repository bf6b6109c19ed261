// Reports how one attempt went to the metrics, the trace, the breaker, the member and the queue.
//
// Invariant: a failure counts against the origin only if the origin caused it.

import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import { isLiveFeed, type ResponseHead } from '../http/response.js'
import { asksToWait } from '../reads/long-poll.js'
import { asksForStream } from '../reads/stateful.js'
import { type AwaitedBody, LEAST_PATIENCE, type RouteStats } from '../telemetry/stats.js'
import type { FetchSpan } from '../telemetry/tracing.js'
import type { HealthSignal } from './breaker.js'
import { TIMEOUT } from './failures.js'
import type { Member } from './member.js'
import type { Silence } from './silence.js'
import type { Attempt, Outbound } from './transport.js'
import type { Upstream } from './upstream.js'

export interface ReportTarget {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  /** Set for the fetches of `scopePath`. Their failures and latency must not open the breaker or shed other requests. */
  readonly isForLookups: boolean
}

const RESULTS = ['2xx', '3xx', '4xx', '5xx']
/** After a failure, a member gets no more than its turn until it has given so many good answers. */
const PROBATION = 10
/** A limit that runs out counts against the origin only if the origin had this share of it. The queue may have used the rest. */
export const ENOUGH_TIME = 0.9

/** In each method, `since` is when the fetch's `timeout` began to run. */
export class AttemptReport {
  readonly member: Member
  readonly #to: ReportTarget
  readonly #silence: Silence
  readonly #startedAt: number
  readonly #span: FetchSpan | undefined
  #phase: 'sending' | 'awaiting-answer' | 'over' = 'sending'
  /** False where the origin may take its time. */
  #mustAnswer: boolean
  /** Set while more of the body is wanted. */
  #awaitedBody: AwaitedBody | undefined
  /** An upload outlives each attempt that could not connect. */
  #stopListening: (() => void) | undefined

  constructor(to: ReportTarget, member: Member, outbound: Outbound, span: FetchSpan | undefined, now: number) {
    this.member = member
    this.#to = to
    this.#silence = member.state.silence
    this.#startedAt = now
    this.#span = span
    this.#mustAnswer = !to.isForLookups && !asksToWait(outbound.request)
    member.state.triedAt = now
    if (!this.#mustAnswer) return
    // The origin is not silent while the client is still uploading.
    const { upload } = outbound
    if (upload?.readableEnded === false) {
      const onUploaded = (): void => this.#awaitAnswer(performance.now())
      upload.on('end', onUploaded)
      this.#stopListening = () => upload.off('end', onUploaded)
    } else this.#awaitAnswer(now)
  }

  /** Whether the origin has been keeping back the rest of a body. */
  get isStalled(): boolean {
    return this.#awaitedBody !== undefined && performance.now() - this.#awaitedBody.since >= LEAST_PATIENCE
  }

  answered({ status: sent, meaning: status }: ResponseHead, since: number, isUploading: boolean): void {
    const now = performance.now()
    const taken = this.#phase === 'awaiting-answer' ? now - Math.max(this.#startedAt, since) : 0
    this.#stopAwaiting(now)
    this.#silence.noteAnswer(now, taken)
    if (status < 500) this.#noteLatency(since, true)
    const signal = status < 502 || status > 504 ? 'good' : isUploading ? 'unknown' : 'bad'
    // A lookup's 503 says as little of a member as that of an unfinished upload.
    if (signal === 'good' || (signal === 'bad' && !this.#to.isForLookups))
      this.#to.upstream.noteOutcome(this.member, status, signal === 'bad', now)
    this.record(RESULTS[Math.floor(status / 100) - 2] ?? 'other', signal, sent, status === 429)
  }

  /** The body did not come with this head. A feed may pause, and so may the answer to an unfinished upload. */
  bodyPending(head: ResponseHead, { request }: Outbound, isUploading: boolean): void {
    const isFeed = isLiveFeed(head) || /event-stream/i.test(head.fields.get('content-type') ?? '')
    if (!isFeed && !asksForStream(request, true) && !isUploading) return
    this.awaitBody(false)
    this.#mustAnswer = false
  }

  /** A body that stops is a silence too, unless the proxy has paused it. */
  awaitBody(isWanted: boolean): void {
    if (!this.#mustAnswer || isWanted === (this.#awaitedBody !== undefined)) return
    const [now, { awaitedBodies, completions }] = [performance.now(), this.#to.stats]
    if (this.#awaitedBody) {
      awaitedBodies.delete(this.#awaitedBody)
      this.#awaitedBody = undefined
      return this.#silence.close(now)
    }
    this.#awaitedBody = { since: now, completions }
    awaitedBodies.add(this.#awaitedBody)
    this.#silence.open(now)
  }

  bodyProgressed(): void {
    const awaited = this.#awaitedBody
    if (!awaited) return
    const now = performance.now()
    this.#silence.noteAnswer(now, now - awaited.since)
    awaited.since = now
    awaited.completions = this.#to.stats.completions
  }

  upgraded(): void {
    const now = performance.now()
    this.#stopAwaiting(now)
    this.#silence.noteAnswer(now, 0)
    this.#to.upstream.noteOutcome(this.member, 101, false, now)
    this.record('upgrade', 'good', 101)
  }

  /** The attempt failed before a response head came. */
  failed({ error, detail }: Failure, attempt: Attempt, isUploading: boolean, failsOver: boolean): void {
    // A healthy origin closes idle connections, and hangs up on an upload that is too slow or too large.
    const mayBeHealthy = attempt.wasSent && (attempt.mayHaveBeenStale || isUploading)
    if (!mayBeHealthy && !(attempt.wasSent && attempt.isOnReusedConnection)) this.#markDown(detail)
    this.record(error, failsOver || mayBeHealthy ? 'unknown' : 'bad')
  }

  timedOut(since: number, hadEnoughTime: boolean): void {
    this.#noteLatency(since, false)
    if (!hadEnoughTime) return this.record('aborted')
    this.#markDown(TIMEOUT.detail)
    this.#to.upstream.logFailure(this.#to.settings.name, this.member, TIMEOUT)
    this.record(TIMEOUT.error, 'bad')
  }

  /** Nobody waits for the head any longer: the clients have left, met `waitTimeout`, or been answered by another fetch. */
  abandoned(since: number): void {
    const { upstream, isForLookups } = this.#to
    const [now, from] = [performance.now(), Math.max(this.#startedAt, since)]
    const isUnanswered = this.#phase === 'awaiting-answer' && this.#silence.answeredAt <= from
    // Short waits add up here, since a member is skipped only in favour of one that answers.
    if (isUnanswered && this.#silence.length(now) >= LEAST_PATIENCE)
      upstream.noteOutcome(this.member, undefined, true, now)
    this.record('aborted', isUnanswered && this.#wasLong(now - from, now) ? 'bad' : 'unknown')
    if (!isForLookups) upstream.queue?.noteAbandoned(now - since, this.#startedAt - since)
  }

  record(result: string, signal: HealthSignal = 'unknown', status?: number, isThrottled = false): void {
    const { stats, upstream, isForLookups } = this.#to
    const now = performance.now()
    this.#stopAwaiting(now)
    upstream.logSilence(this.member, now)
    this.#span?.end(result, status)
    stats.attempts.add(result)
    if (isThrottled) stats.throttled++
    if (signal === 'bad' || result === '5xx') stats.failures++
    else if (signal === 'good') stats.failures = 0
    stats.upstreamSeconds.observe((now - this.#startedAt) / 1000)
    if (isForLookups) return
    upstream.breaker?.report(this, signal)
    const { state } = this.member
    if (signal === 'bad' || result === '5xx' || isThrottled) state.probation = PROBATION
    else if (signal === 'good' && state.probation > 0) state.probation--
  }

  /** The breaker turns everybody away, so a client that leaves sooner than the origin is known to answer must not open it. */
  #wasLong(waited: number, now: number): boolean {
    const { waitTimeout } = this.#to.settings
    if (waitTimeout && waited >= ENOUGH_TIME * waitTimeout) return true
    return waited >= LEAST_PATIENCE && (waited > this.#silence.slowestAnswer(now) || this.#silence.isHang(now))
  }

  #awaitAnswer(now: number): void {
    this.#phase = 'awaiting-answer'
    this.#silence.open(now)
  }

  #stopAwaiting(now: number): void {
    if (this.#phase === 'awaiting-answer') this.#silence.close(now)
    this.#phase = 'over'
    this.#stopListening?.()
  }

  /** Leaves out the time of an upload. A timeout is a lower bound, so it counts only where it raises the mean. */
  #noteLatency(since: number, hasAnswer: boolean): void {
    const { queue, latency } = this.#to.upstream
    if (!queue || this.#to.isForLookups) return
    const taken = performance.now() - Math.max(this.#startedAt, since)
    if (!hasAnswer && taken < latency.mean) return
    latency.observe(taken)
    queue.noteAnswered(taken)
  }

  #markDown(fault: string): void {
    if (!this.#to.isForLookups) this.member.state.markDown(performance.now(), fault)
  }
}
