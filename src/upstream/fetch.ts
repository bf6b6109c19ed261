// Gets one response from an upstream: through its breaker and queue, over as many attempts as the policy allows,
// and within one deadline.
//
// Invariant: the breaker, a member's health and an error's name blame the origin only for what the origin did.
import type { Duplex } from 'node:stream'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import { SLOW_REQUEST } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Verdict } from './breaker.js'
import { QUEUE_FULL, QUEUE_TIMEOUT, QUEUE_TOO_LONG, STALLED, TIMEOUT } from './failures.js'
import type { Member } from './member.js'
import type { FairQueue, QueueEntry } from './queue.js'
import type { Attempt, Outbound, ResponseHandler } from './transport.js'
import type { Upstream } from './upstream.js'

export interface Destination {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  readonly retriesLoneRequests: boolean
  /** A scope endpoint's health and speed say nothing of the origin's, and must never cost an answer. */
  readonly isForLookups: boolean
  inClientTerms(head: ResponseHead, request: Request): ResponseHead
  watch(outbound: Outbound): FetchWatcher | undefined
}

/** Sees one attempt's response, and can change nothing. */
export interface FetchWatcher {
  onHead(head: ResponseHead): void
  onData(chunk: Buffer): void
  onOver(isComplete: boolean): void
}

/** Never called from inside one of the fetch's own methods, and never after an abort. */
export interface FetchHandler extends ResponseHandler {
  readonly waiters?: number
  /** After this nobody will be left to take a response. */
  readonly wantedUntil?: number
  /** The body did not come with the head. */
  onBodyPending?(): void
  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind?(): boolean
  outboundForRetry?(): Outbound
}

interface Trying {
  name: 'trying'
  attempt: Attempt
  member: Member
  startedAt: number
  hasHead: boolean
  watcher: FetchWatcher | undefined
}

type State =
  | { name: 'unsent' | 'over' }
  | { name: 'queued'; entry: QueueEntry }
  | Trying
  | { name: 'backing-off'; timer: NodeJS.Timeout }

const UNSENT: State = { name: 'unsent' }
const OVER: State = { name: 'over' }
const NO_MEMBERS: readonly Member[] = []
const BACK_OFF = 50
const MAX_BACK_OFF = 2000
const RESULTS = ['2xx', '3xx', '4xx', '5xx']
/** The origin answers for a timeout only if it had at least this much of the time. */
const FAIR_SHARE = 0.9

export class Fetch implements ResponseHandler {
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

  send(outbound: Outbound): void {
    const { queue, breaker } = this.#to.upstream
    this.#outbound = outbound
    const refusal = breaker?.refusal()
    if (refusal) this.#failSoon(refusal)
    else if (queue) this.#enter(queue)
    else this.#try()
  }

  /** An upload that makes progress is not late. */
  extendDeadline(): void {
    this.#since = performance.now()
    this.#timer?.refresh()
  }

  pause(): void {
    this.#isPaused = true
    if (this.#state.name === 'trying') this.#state.attempt.pause()
  }

  resume(): void {
    if (!this.#isPaused) return
    this.#isPaused = false
    if (this.#state.name !== 'trying') return
    this.#timer?.refresh()
    this.#state.attempt.resume()
  }

  abort(): void {
    const state = this.#state
    if (state.name === 'trying' && !state.hasHead) {
      this.#record(state, 'aborted', 'unknown')
      if (!this.#to.isForLookups)
        this.#to.upstream.queue?.noteAbandoned(performance.now() - this.#since, state.startedAt - this.#since)
    }
    this.#finish()
  }

  onHead(received: ResponseHead): void {
    const trying = this.#state as Trying
    const head = this.#to.inClientTerms(received, this.#outbound.request)
    const { status } = head
    trying.hasHead = true
    trying.member.markUp()
    if (status < 500) this.#noteLatency(trying)
    const verdict = status < 502 || status > 504 ? 'good' : this.#isUploading ? 'unknown' : 'bad'
    this.#record(trying, RESULTS[Math.floor(status / 100) - 2] ?? 'other', verdict)
    const delay = this.#to.settings.retryStatuses.includes(status) ? this.#retryDelay() : undefined
    if (delay !== undefined) return this.#backOff(trying, delay)
    clearTimeout(this.#timer)
    this.#timer = undefined
    // Most bodies arrive in the same read as their head, and need no timer.
    process.nextTick(this.#awaitBody.bind(this), trying)
    trying.watcher?.onHead(head)
    this.#handler.onHead(head)
  }

  onData(chunk: Buffer): void {
    this.#timer?.refresh()
    ;(this.#state as Trying).watcher?.onData(chunk)
    this.#handler.onData(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    this.#finish(true)
    this.#handler.onEnd(trailers)
  }

  onUpgrade(fields: Fields, socket: Duplex): void {
    this.#record(this.#state as Trying, 'upgrade', 'good')
    this.#finish()
    this.#handler.onUpgrade?.(fields, socket)
  }

  onFailure(failure: Failure): void {
    const trying = this.#state as Trying
    const { attempt, member, hasHead } = trying
    const { upstream, settings, stats } = this.#to
    upstream.logFailure(settings.name, member, failure)
    if (failure.isRejection) {
      this.#record(trying, failure.error, 'unknown')
      return this.#fail(failure)
    }
    this.#tried = [...this.#tried, member]
    // A request that never left is safe to give to another member, even if it is a write.
    const failsOver = !attempt.wasSent && this.#tried.length < upstream.members.length
    if (!hasHead) {
      // A healthy origin closes idle connections, and hangs up on an upload that is too slow or too large.
      const isExcused = attempt.wasSent && (attempt.mayHaveBeenStale || this.#isUploading)
      if (!isExcused && !(attempt.wasSent && attempt.isOnReusedConnection)) this.#markDown(member)
      this.#record(trying, failure.error, failsOver || isExcused ? 'unknown' : 'bad')
    }
    if (failsOver) {
      stats.failovers++
      trying.watcher?.onOver(false)
      return this.#try()
    }
    const delay = failure.status === 504 ? undefined : this.#retryDelay()
    if (delay === undefined || (hasHead && !this.#handler.rewind?.())) return this.#fail(failure)
    this.#arm(Math.ceil(this.#deadline - performance.now()))
    this.#backOff(trying, delay)
  }

  get #deadline(): number {
    return this.#since + this.#to.settings.timeout
  }

  get #isUploading(): boolean {
    return this.#outbound.upload?.readableEnded === false
  }

  #enter(queue: FairQueue): void {
    const { upstream, stats } = this.#to
    const entry: QueueEntry = {
      client: this.#outbound.request.head.clientAddress,
      latestStart: (patience) => {
        const end = Math.min(this.#deadline, this.#since + patience, this.#handler.wantedUntil ?? this.#deadline)
        return end - upstream.latency.neededWithin(end - this.#since)
      },
      onSlot: () => {
        stats.queued--
        this.#hasSlot = true
        this.#try()
      },
      onTooLate: () => {
        stats.queued--
        this.#failSoon(QUEUE_TOO_LONG)
      },
    }
    const place = queue.enter(entry)
    if (place === 'full' || place === 'too-late') return this.#failSoon(place === 'full' ? QUEUE_FULL : QUEUE_TOO_LONG)
    stats.queued++
    this.#state = { name: 'queued', entry }
    if (place === 'admitted') entry.onSlot()
  }

  #awaitBody(stateAtHead: State): void {
    if (this.#state !== stateAtHead) return
    this.#arm(this.#to.settings.idleTimeout)
    this.#handler.onBodyPending?.()
  }

  #try(): void {
    const { upstream, settings } = this.#to
    const refusal = this.#to.isForLookups ? undefined : upstream.breaker?.admit(this)
    if (refusal) return this.#failSoon(refusal)
    const now = performance.now()
    const member = upstream.pick(now, this.#tried)
    const watcher = this.#to.watch(this.#outbound)
    const attempt = member.transport.send(this.#outbound, settings, this, now)
    this.#firstTriedAt ??= now
    this.#state = { name: 'trying', attempt, member, startedAt: now, hasHead: false, watcher }
  }

  /** Undefined where there is no retry left, or no time for one. */
  #retryDelay(): number | undefined {
    const { settings, upstream, retriesLoneRequests } = this.#to
    if (!this.#outbound.isRepeatable || this.#retries >= settings.retries || upstream.breaker?.isOpen) return undefined
    if (!retriesLoneRequests && (this.#handler.waiters ?? 1) < 2) return undefined
    const delay = Math.ceil(Math.min(BACK_OFF * 2 ** this.#retries, MAX_BACK_OFF) * (0.5 + Math.random() / 2))
    return performance.now() + delay < this.#deadline ? delay : undefined
  }

  #backOff({ attempt, member, watcher }: Trying, delay: number): void {
    watcher?.onOver(false)
    this.#wasSent ||= attempt.wasSent
    attempt.abort()
    this.#retries++
    this.#to.stats.retries++
    this.#tried = [member]
    const retry = (): void => {
      this.#outbound = this.#handler.outboundForRetry?.() ?? this.#outbound
      this.#try()
    }
    this.#state = { name: 'backing-off', timer: setTimeout(retry, delay) }
  }

  #arm(delay: number): void {
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#onTimer(), delay)
  }

  #onTimer(): void {
    const trying = this.#state
    const { upstream, settings } = this.#to
    if (trying.name !== 'trying') return this.#fail(trying.name === 'queued' ? QUEUE_TIMEOUT : TIMEOUT)
    // While paused it is the readers who stand still, and they have timers of their own.
    if (trying.hasHead) return this.#isPaused ? undefined : this.#fail(STALLED)
    if (this.#isUploading && trying.attempt.wasSent && this.#outbound.upload?.readableLength === 0) {
      this.#record(trying, 'aborted', 'unknown')
      return this.#fail(SLOW_REQUEST)
    }
    this.#noteLatency(trying)
    if (this.#deadline - (this.#firstTriedAt as number) < FAIR_SHARE * settings.timeout) {
      this.#record(trying, 'aborted', 'unknown')
      return this.#fail(upstream.queue ? QUEUE_TIMEOUT : TIMEOUT)
    }
    this.#markDown(trying.member)
    upstream.logFailure(settings.name, trying.member, TIMEOUT)
    this.#record(trying, TIMEOUT.error, 'bad')
    this.#fail(TIMEOUT)
  }

  /** The time that an upload took is the client's. A timeout counts as an answer that took at least so long. */
  #noteLatency({ startedAt, hasHead }: Trying): void {
    const { queue, latency } = this.#to.upstream
    if (!queue || this.#to.isForLookups) return
    const taken = performance.now() - Math.max(startedAt, this.#since)
    if (!hasHead && taken < latency.mean) return
    latency.observe(taken)
    queue.noteAnswered(taken)
  }

  #record({ startedAt }: Trying, result: string, verdict: Verdict): void {
    const { stats, upstream } = this.#to
    stats.upstreamRequests.add(result)
    if (verdict === 'bad' || result === '5xx') stats.failuresInARow++
    else if (verdict === 'good') stats.failuresInARow = 0
    stats.upstreamSeconds.observe((performance.now() - startedAt) / 1000)
    if (!this.#to.isForLookups) upstream.breaker?.report(this, verdict)
  }

  #markDown(member: Member): void {
    if (!this.#to.isForLookups) member.markDown(performance.now())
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

  #finish(isComplete = false): void {
    const state = this.#state
    const { upstream, stats } = this.#to
    this.#wasSent = this.wasSent
    this.#state = OVER
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (state.name === 'trying') {
      state.attempt.abort()
      state.watcher?.onOver(isComplete)
    }
    if (state.name === 'backing-off') clearTimeout(state.timer)
    if (state.name === 'queued') {
      stats.queued--
      upstream.queue?.leave(state.entry)
    }
    if (this.#hasSlot) {
      this.#hasSlot = false
      upstream.queue?.release()
    }
  }
}
