// Gets one response from an upstream: through its breaker and queue, over as many attempts as the policy allows,
// and within one deadline.

import type { Duplex } from 'node:stream'
import { type Failure, LARGE_BODY, SLOW_REQUEST } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import { type ResponseHead, retryAfterOf } from '../http/response.js'
import type { Request } from '../key/request.js'
import { RETRY } from '../telemetry/reasons.js'
import { startFetchSpan } from '../telemetry/tracing.js'
import { AttemptReport, ENOUGH_TIME, type ReportTarget } from './attempt-report.js'
import { QUEUE_TIMEOUT, STALLED, TIMEOUT } from './failures.js'
import type { Member } from './member.js'
import type { FairQueue, QueueEntry } from './queue.js'
import { type Attempt, MAX_WHOLE_BODY, type Outbound, type ResponseHandler, type Upload } from './transport.js'

export interface Destination extends ReportTarget {
  readonly retriesLoneRequests: boolean
  inClientTerms(head: ResponseHead, request: Request): ResponseHead
  noteCookies(head: ResponseHead): void
  watch(outbound: Outbound): FetchWatcher | undefined
}

/** Sees one attempt's response, and can change nothing. */
export interface FetchWatcher {
  onHead(head: ResponseHead): void
  onData(chunk: Buffer): void
  /** `unsent` says that the origin has seen nothing of it. */
  onOver(how: 'complete' | 'cut' | 'unsent'): void
}

/**
 * Apart from `onSentOrBackingOff`, it is never called from inside one of the fetch's own methods. After an abort it hears at
 * most the rest of a whole response.
 */
export interface FetchHandler extends ResponseHandler {
  readonly waiters?: number
  /** After this nobody will be left to take a response. */
  readonly wantedUntil?: number
  /** Whether the proxy makes it for its own reasons, and no client depends on it. */
  readonly isOptional?: boolean
  /** Hears of every response that sets cookies, also of one that is retried. */
  onCookies(cookies: string[]): void
  /** `sentAt` has changed. */
  onSentOrBackingOff?(): void
  /** A response has no body, or is small and came in one read. True takes it as it is; otherwise it comes as head, data and end. */
  onWhole?(head: ResponseHead, body: Buffer): boolean
  /** The body did not come with the head. */
  onBodyPending?(): void
  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind?(): boolean
  outboundForRetry?(): Outbound
  /** Another request, if the one that was queued has nobody to answer any more. */
  outboundAfterQueue?(): Outbound | undefined
}

/** A small response that is kept back, so that it can go to `onWhole` if its end is in the same read. */
interface Buffered {
  head: ResponseHead
  body: Buffer
}

interface Trying {
  name: 'trying'
  attempt: Attempt
  report: AttemptReport
  hasHead: boolean
  /** What its head asked for, if that has a status in `retryStatuses`. It also holds if the body then breaks off. */
  retryAfter: number
  watcher: FetchWatcher | undefined
  buffered: Buffered | undefined
}

type State =
  | { name: 'unsent' | 'over' }
  | { name: 'queued'; entry: QueueEntry }
  | Trying
  | { name: 'backing-off'; timer: NodeJS.Timeout }

const UNSENT: State = { name: 'unsent' }
const OVER: State = { name: 'over' }
const NO_MEMBERS: readonly Member[] = []
const EMPTY = Buffer.alloc(0)
const BACK_OFF = 50
const MAX_BACK_OFF = 2000

export class Fetch implements ResponseHandler {
  /** When its latest attempt was sent. It is infinite while the fetch is queued or backs off, since the next will be later. */
  sentAt = Number.POSITIVE_INFINITY
  readonly #to: Destination
  readonly #handler: FetchHandler
  #outbound!: Outbound
  #state = UNSENT
  /** `timeout` runs from here. An upload's progress moves it on. */
  #since: number
  #firstTriedAt: number | undefined
  /** Until the head arrives it guards the deadline, and from then on the pauses between chunks. */
  #timer: NodeJS.Timeout | undefined
  #wasSent = false
  #hasSlot = false
  #isPaused = false
  #retries = 0
  #tried = NO_MEMBERS

  /** The deadline runs from now, whenever `send` follows. */
  constructor(to: Destination, handler: FetchHandler, now: number) {
    this.#to = to
    this.#handler = handler
    this.#since = now
    this.#arm(to.settings.timeout)
  }

  /** Whether any of the request may have reached the origin. */
  get wasSent(): boolean {
    return this.#wasSent || (this.#state.name === 'trying' && this.#state.attempt.wasSent)
  }

  get isBackingOff(): boolean {
    return this.#state.name === 'backing-off'
  }

  get isStalled(): boolean {
    return this.#state.name === 'trying' && this.#state.report.isStalled
  }

  send(outbound: Outbound): void {
    this.#outbound = outbound
    if (outbound.upload) this.#limit(outbound.upload)
    this.#askForSlot()
  }

  /** An upload that makes progress is not late. */
  extendDeadline(): void {
    this.#since = performance.now()
    this.#timer?.refresh()
  }

  pause(): void {
    this.#isPaused = true
    if (this.#state.name !== 'trying') return
    this.#state.report.awaitBody(false)
    this.#state.attempt.pause()
  }

  resume(): void {
    if (!this.#isPaused) return
    this.#isPaused = false
    if (this.#state.name !== 'trying') return
    this.#timer?.refresh()
    this.#state.report.awaitBody(this.#state.hasHead)
    this.#state.attempt.resume()
  }

  abort(): void {
    const state = this.#state
    if (state.name === 'trying' && !state.hasHead) state.report.abandoned(this.#since)
    this.#finish()
  }

  onHead(received: ResponseHead): void {
    const trying = this.#state as Trying
    const head = this.#to.inClientTerms(received, this.#outbound.request)
    const { status, meaning } = head
    trying.hasHead = true
    if (head.fields.has('set-cookie')) {
      this.#to.noteCookies(head)
      this.#handler.onCookies(head.fields.all('set-cookie'))
    }
    trying.report.answered(head, this.#since, this.#isUploading)
    const isRetried = this.#to.settings.retryStatuses.some((each) => each === status || each === meaning)
    if (isRetried) trying.retryAfter = retryAfterOf(head)
    const delay = isRetried ? this.#retryDelay(trying) : undefined
    if (delay !== undefined) return this.#backOff(trying, delay)
    clearTimeout(this.#timer)
    this.#timer = undefined
    // Most bodies arrive in the same read as their head, and need no timer.
    process.nextTick(this.#awaitBody.bind(this), trying, head)
    trying.watcher?.onHead(head)
    const isSmall = !head.hasBody || (head.length !== undefined && head.length <= MAX_WHOLE_BODY)
    if (isSmall && this.#handler.onWhole) trying.buffered = { head, body: EMPTY }
    else this.#handler.onHead(head)
  }

  onData(chunk: Buffer): void {
    const { report, watcher, buffered } = this.#state as Trying
    this.#timer?.refresh()
    report.bodyProgressed()
    watcher?.onData(chunk)
    if (buffered) buffered.body = buffered.body === EMPTY ? chunk : Buffer.concat([buffered.body, chunk])
    else this.#handler.onData(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    const { buffered } = this.#state as Trying
    this.#to.stats.completions++
    this.#finish('complete')
    if (buffered && this.#handler.onWhole?.(buffered.head, buffered.body)) return
    if (buffered) this.#passOn(buffered)
    this.#handler.onEnd(trailers)
  }

  onUpgrade(fields: Fields, socket: Duplex): void {
    ;(this.#state as Trying).report.upgraded()
    this.#finish()
    this.#handler.onUpgrade?.(fields, socket)
  }

  onFailure(failure: Failure): void {
    const trying = this.#state as Trying
    const { attempt, report, hasHead } = trying
    const { upstream, settings, stats } = this.#to
    upstream.logFailure(settings.name, report.member, failure)
    if (failure.isRejection) {
      report.record(failure.error)
      return this.#fail(failure)
    }
    this.#tried = [...this.#tried, report.member]
    // A request that never left is safe to give to another member, even if it is a write.
    const failsOver = !attempt.wasSent && this.#tried.length < upstream.members.length
    if (!hasHead) report.failed(failure, attempt, this.#isUploading, failsOver)
    if (failsOver) {
      stats.failovers++
      trying.watcher?.onOver('unsent')
      return upstream.queue?.hasRate ? this.#queueAgain() : this.#try()
    }
    const delay = failure.status === 504 ? undefined : this.#retryDelay(trying)
    if (delay === undefined || (hasHead && !trying.buffered && !this.#handler.rewind?.())) return this.#fail(failure)
    // The head has ended the deadline's timer.
    if (hasHead) this.#arm(Math.ceil(this.#deadline - performance.now()))
    this.#backOff(trying, delay)
  }

  get #deadline(): number {
    return this.#since + this.#to.settings.timeout
  }

  get #isUploading(): boolean {
    return this.#outbound.upload?.readableEnded === false
  }

  /** The connection is broken off, so the origin cannot take the start of a body for all of it. */
  #limit(upload: Upload): void {
    const { maxRequestBody } = this.#to.settings
    if (maxRequestBody === undefined) return
    let room = maxRequestBody
    upload.watch(({ length }) => {
      room -= length
      if (room >= 0) return
      if (this.#state.name === 'trying' && !this.#state.hasHead) this.#state.report.record('aborted')
      this.#fail(LARGE_BODY)
      upload.destroy()
    })
  }

  #askForSlot(): void {
    const { queue, breaker } = this.#to.upstream
    const refusal = breaker?.refusal()
    if (refusal) this.#failSoon(refusal)
    else if (queue) this.#enter(queue)
    else this.#try()
  }

  /** Each attempt needs a permit of its own, since the last one may be long out of date. */
  #queueAgain(): void {
    this.#state = UNSENT
    this.sentAt = Number.POSITIVE_INFINITY
    this.#releaseSlot()
    this.#askForSlot()
  }

  #releaseSlot(isAnswered = false): void {
    if (!this.#hasSlot) return
    this.#hasSlot = false
    if (isAnswered) this.#to.upstream.queue?.releaseSoon()
    else this.#to.upstream.queue?.release()
  }

  #enter(queue: FairQueue): void {
    const { upstream, stats } = this.#to
    const entry: QueueEntry = {
      client: this.#outbound.request.head.clientAddress,
      isOptional: () => this.#handler.isOptional === true,
      refusal: () => (this.#to.isForLookups ? undefined : upstream.breaker?.refusal()),
      latestStart: (patience) => {
        const end = Math.min(this.#deadline, this.#since + patience, this.#handler.wantedUntil ?? this.#deadline)
        return end - upstream.latency.neededWithin(end - this.#since)
      },
      onSlot: () => {
        stats.queued--
        this.#hasSlot = true
        this.#outbound = this.#handler.outboundAfterQueue?.() ?? this.#outbound
        this.#try()
      },
      onRefused: (failure) => {
        stats.queued--
        this.#failSoon(failure)
      },
    }
    const place = queue.enter(entry)
    if (typeof place !== 'string') return this.#failSoon(place)
    stats.queued++
    this.#state = { name: 'queued', entry }
    if (place === 'admitted') entry.onSlot()
  }

  #passOn({ head, body }: Buffered): void {
    this.#handler.onHead(head)
    if (body.length > 0) this.#handler.onData(body)
  }

  #awaitBody(trying: Trying, head: ResponseHead): void {
    const { buffered } = trying
    // A response without a body always goes to `onWhole`, however late its end is reported.
    if (head.hasBody) trying.buffered = undefined
    if (buffered && head.hasBody && this.#state === trying) this.#passOn(buffered)
    if (this.#state !== trying) return
    this.#arm(this.#to.settings.idleTimeout)
    trying.report.bodyPending(head, this.#outbound, this.#isUploading)
    trying.report.awaitBody(!this.#isPaused)
    this.#handler.onBodyPending?.()
  }

  #try(): void {
    const { upstream, settings } = this.#to
    const breaker = this.#to.isForLookups ? undefined : upstream.breaker
    const refusal = breaker?.refusal()
    if (refusal) return this.#failSoon(refusal)
    const now = performance.now()
    const [outbound, member] = [this.#outbound, upstream.pick(now, this.#tried)]
    const span = startFetchSpan(outbound.request, settings.name, member.url)
    const report = new AttemptReport(this.#to, member, outbound, span, now)
    breaker?.admit(report)
    outbound.request.head.sentTo = member.url
    const watcher = this.#to.watch(this.#wasSent ? { ...outbound, cause: RETRY } : outbound)
    const attempt = span
      ? span.send(outbound.request, outbound.fields, (fields) =>
          member.transport.send({ ...outbound, fields }, settings, this, now),
        )
      : member.transport.send(outbound, settings, this, now)
    this.#firstTriedAt ??= now
    this.#state = { name: 'trying', attempt, report, hasHead: false, retryAfter: 0, watcher, buffered: undefined }
    this.sentAt = now
    this.#handler.onSentOrBackingOff?.()
  }

  /** Undefined where there is no retry left, or no time for one. */
  #retryDelay({ attempt, report, retryAfter: least }: Trying): number | undefined {
    const { settings, upstream, retriesLoneRequests } = this.#to
    // A request that never left cannot be applied twice, whatever its method (RFC 9110 section 9.2.2).
    const isHarmless = this.#outbound.isRepeatable || (!attempt.wasSent && !report.member.transport.maySendTwice)
    if (!isHarmless || this.#retries >= settings.retries || !upstream.allows('retry')) return undefined
    if (!retriesLoneRequests && (this.#handler.waiters ?? 1) < 2) return undefined
    const now = performance.now()
    const delay = least + Math.ceil(Math.min(BACK_OFF * 2 ** this.#retries, MAX_BACK_OFF) * (0.5 + Math.random() / 2))
    const end = least > 0 ? Math.min(this.#deadline, this.#handler.wantedUntil ?? this.#deadline) : this.#deadline
    return now + delay < end ? delay : undefined
  }

  #backOff({ attempt, report, watcher }: Trying, delay: number): void {
    watcher?.onOver(attempt.wasSent ? 'cut' : 'unsent')
    report.awaitBody(false)
    this.#wasSent ||= attempt.wasSent
    attempt.abort()
    this.#retries++
    this.#to.stats.retries++
    this.#tried = [report.member]
    const retry = (): void => {
      this.#outbound = this.#handler.outboundForRetry?.() ?? this.#outbound
      this.#askForSlot()
    }
    this.#state = { name: 'backing-off', timer: setTimeout(retry, delay) }
    this.sentAt = Number.POSITIVE_INFINITY
    // It has nothing open at the origin now, and may wait for long. Others must not queue behind it.
    this.#releaseSlot()
    this.#handler.onSentOrBackingOff?.()
  }

  #arm(delay: number): void {
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#onTimer(), delay)
  }

  #onTimer(): void {
    const trying = this.#state
    const { upstream, settings } = this.#to
    if (trying.name !== 'trying')
      return this.#fail((trying.name === 'queued' && upstream.queue?.failureAtDeadline) || TIMEOUT)
    // A pause is caused by slow clients and not by the origin. Each client has an idle timer of its own.
    if (trying.hasHead) return this.#isPaused ? undefined : this.#fail(STALLED)
    if (this.#isUploading && trying.attempt.wasSent && this.#outbound.upload?.readableLength === 0) {
      trying.report.record('aborted')
      return this.#fail(SLOW_REQUEST)
    }
    const hadEnoughTime = this.#deadline - (this.#firstTriedAt as number) >= ENOUGH_TIME * settings.timeout
    trying.report.timedOut(this.#since, hadEnoughTime)
    this.#fail(upstream.queue && !hadEnoughTime ? QUEUE_TIMEOUT : TIMEOUT)
  }

  #failSoon(failure: Failure): void {
    this.#state = UNSENT
    queueMicrotask(() => this.#fail(failure))
  }

  #fail(failure: Failure): void {
    if (this.#state === OVER) return
    this.#finish()
    this.#handler.onFailure(failure)
  }

  #finish(how: 'complete' | 'cut' = 'cut'): void {
    const state = this.#state
    const { upstream, stats } = this.#to
    this.#wasSent = this.wasSent
    this.#state = OVER
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (state.name === 'trying') {
      state.report.awaitBody(false)
      const { wasSent } = state.attempt
      state.attempt.abort()
      state.watcher?.onOver(wasSent || state.hasHead ? how : 'unsent')
    }
    if (state.name === 'backing-off') clearTimeout(state.timer)
    if (state.name === 'queued') {
      stats.queued--
      upstream.queue?.leave(state.entry)
    }
    this.#releaseSlot(how === 'complete')
  }
}
