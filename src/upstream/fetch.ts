// Gets one response from an upstream: through its breaker and queue, over as many attempts as the policy allows,
// and within one deadline.
import type { Duplex } from 'node:stream'
import type { RouteSettings } from '../config/schema.js'
import { type Failure, SLOW_REQUEST } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import { addressOf } from '../policy/request.js'
import type { ResponseHead } from '../policy/response.js'
import type { RouteStats } from '../telemetry/stats.js'
import { Attempt, type AttemptSink, type Outbound } from './attempt.js'
import type { Verdict } from './breaker.js'
import { QUEUE_FULL, STALLED, TIMEOUT } from './failures.js'
import type { Member } from './member.js'
import type { Queued } from './queue.js'
import type { Upstream } from './upstream.js'

export interface Destination {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
}

/** Never called from inside one of the fetch's own methods, and never after an abort. */
export interface FetchSink {
  onHead(head: ResponseHead): void
  onData(chunk: Buffer): void
  onEnd(trailers: Fields | undefined): void
  onFailure(failure: Failure): void
  /** The body did not come with the head. */
  onBodyPending?(): void
  onUpgrade?(fields: Fields, socket: Duplex): void
  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind?(): boolean
}

type State =
  | { name: 'unsent' | 'queued' | 'over' }
  | { name: 'trying'; attempt: Attempt }
  | { name: 'backing-off'; timer: NodeJS.Timeout }

const UNSENT: State = { name: 'unsent' }
const OVER: State = { name: 'over' }
const BACK_OFF = 50
const MAX_BACK_OFF = 2000
const RESULTS = ['2xx', '3xx', '4xx', '5xx']

export class Fetch implements AttemptSink, Queued {
  readonly #to: Destination
  readonly #sink: FetchSink
  #outbound!: Outbound
  #state = UNSENT
  #deadline: number
  /** Until the head arrives it guards the deadline, and from then on the pauses between chunks. */
  #timer: NodeJS.Timeout | undefined
  #hasSlot = false
  #isPaused = false
  #retries = 0
  #tried: readonly Member[] = []

  /** The deadline runs from now, whenever `send` follows. */
  constructor(to: Destination, sink: FetchSink, now: number) {
    this.#to = to
    this.#sink = sink
    this.#deadline = now + to.settings.timeout
    this.#arm(to.settings.timeout)
  }

  send(outbound: Outbound): void {
    const { queue, breaker } = this.#to.upstream
    this.#outbound = outbound
    const refusal = breaker?.refusal()
    if (refusal) return this.#failSoon(refusal)
    const place = queue?.enter(addressOf(outbound.request.head), this)
    if (place === 'full') return this.#failSoon(QUEUE_FULL)
    if (place === 'queued') {
      this.#state = { name: 'queued' }
      this.#to.stats.queued++
    } else {
      this.#hasSlot = place === 'admitted'
      this.#try()
    }
  }

  /** An upload that makes progress is not late. */
  extendDeadline(): void {
    this.#deadline = performance.now() + this.#to.settings.timeout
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
    if (state.name === 'trying' && !state.attempt.hasHead) this.#record(state.attempt, 'aborted', 'unknown')
    this.#finish()
  }

  onSlot(): void {
    this.#to.stats.queued--
    this.#hasSlot = true
    this.#state = UNSENT
    this.#try()
  }

  onHead(head: ResponseHead): void {
    const { attempt } = this.#state as { attempt: Attempt }
    const { status } = head
    attempt.member.markUp()
    this.#record(
      attempt,
      RESULTS[Math.floor(status / 100) - 2] ?? 'other',
      status >= 502 && status <= 504 ? 'bad' : 'good',
    )
    const delay = this.#to.settings.retryStatuses.includes(status) ? this.#retryDelay() : undefined
    if (delay !== undefined) return this.#backOff(attempt, delay)
    clearTimeout(this.#timer)
    this.#timer = undefined
    // Most bodies arrive in the same read as their head, and need no timer.
    process.nextTick(this.#awaitBody.bind(this), this.#state)
    this.#sink.onHead(head)
  }

  onData(chunk: Buffer): void {
    this.#timer?.refresh()
    this.#sink.onData(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    this.#finish()
    this.#sink.onEnd(trailers)
  }

  onUpgrade(fields: Fields, socket: Duplex): void {
    this.#record((this.#state as { attempt: Attempt }).attempt, 'upgrade', 'good')
    this.#finish()
    this.#sink.onUpgrade?.(fields, socket)
  }

  onFailure(failure: Failure, code: string | undefined): void {
    const { attempt } = this.#state as { attempt: Attempt }
    const { upstream, settings, stats } = this.#to
    if (failure.isRejection) {
      this.#record(attempt, failure.error, 'unknown')
      return this.#fail(failure)
    }
    upstream.logFailure(settings.name, attempt.member, failure, code)
    this.#tried = [...this.#tried, attempt.member]
    // A request that never left is safe to give to another member, even if it is a write.
    const failsOver = !attempt.wasSent && this.#tried.length < upstream.members.length
    if (!attempt.hasHead) {
      if (!attempt.wasSent || !attempt.isOnReusedConnection) attempt.member.markDown(performance.now())
      this.#record(attempt, failure.error, failsOver ? 'unknown' : 'bad')
    }
    if (failsOver) {
      stats.failovers++
      return this.#try()
    }
    const delay = failure.status === 504 ? undefined : this.#retryDelay()
    if (delay === undefined || (attempt.hasHead && !this.#sink.rewind?.())) return this.#fail(failure)
    this.#arm(Math.ceil(this.#deadline - performance.now()))
    this.#backOff(attempt, delay)
  }

  #awaitBody(stateAtHead: State): void {
    if (this.#state !== stateAtHead) return
    this.#arm(this.#to.settings.idleTimeout)
    this.#sink.onBodyPending?.()
  }

  #try(): void {
    const { upstream, settings } = this.#to
    const refusal = upstream.breaker?.admit(this)
    if (refusal) return this.#failSoon(refusal)
    const now = performance.now()
    const attempt = new Attempt(upstream.pick(now, this.#tried), this.#outbound, this, now)
    this.#state = { name: 'trying', attempt }
    attempt.send(settings)
  }

  /** Undefined where there is no retry left, or no time for one. */
  #retryDelay(): number | undefined {
    const { settings, upstream } = this.#to
    if (!this.#outbound.isRepeatable || this.#retries >= settings.retries || upstream.breaker?.isOpen) return undefined
    const delay = Math.ceil(Math.min(BACK_OFF * 2 ** this.#retries, MAX_BACK_OFF) * (0.5 + Math.random() / 2))
    return performance.now() + delay < this.#deadline ? delay : undefined
  }

  #backOff(failed: Attempt, delay: number): void {
    failed.abort()
    this.#retries++
    this.#to.stats.retries++
    this.#tried = [failed.member]
    this.#state = { name: 'backing-off', timer: setTimeout(() => this.#try(), delay) }
  }

  #arm(delay: number): void {
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#onTimer(), delay)
  }

  #onTimer(): void {
    if (this.#state.name !== 'trying') return this.#fail(TIMEOUT)
    const { attempt } = this.#state
    // While paused it is the readers who stand still, and they have timers of their own.
    if (attempt.hasHead) return this.#isPaused ? undefined : this.#fail(STALLED)
    // A client that stalls its own upload must not open the breaker for everyone.
    const { upload } = this.#outbound
    if (upload && attempt.wasSent && !upload.readableEnded && upload.readableLength === 0) {
      this.#record(attempt, 'aborted', 'unknown')
      return this.#fail(SLOW_REQUEST)
    }
    attempt.member.markDown(performance.now())
    this.#to.upstream.logFailure(this.#to.settings.name, attempt.member, TIMEOUT, undefined)
    this.#record(attempt, TIMEOUT.error, 'bad')
    this.#fail(TIMEOUT)
  }

  #record(attempt: Attempt, result: string, verdict: Verdict): void {
    const { stats, upstream } = this.#to
    stats.upstreamRequests.add(result)
    stats.upstreamSeconds.observe((performance.now() - attempt.startedAt) / 1000)
    upstream.breaker?.report(this, verdict)
  }

  #failSoon(failure: Failure): void {
    this.#state = UNSENT
    queueMicrotask(() => this.#fail(failure))
  }

  #fail(failure: Failure): void {
    if (this.#state === OVER) return
    this.#finish()
    this.#sink.onFailure(failure)
  }

  #finish(): void {
    const state = this.#state
    const { upstream, stats } = this.#to
    this.#state = OVER
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (state.name === 'trying') state.attempt.abort()
    if (state.name === 'backing-off') clearTimeout(state.timer)
    if (state.name === 'queued') {
      stats.queued--
      upstream.queue?.leave(addressOf(this.#outbound.request.head), this)
    }
    if (this.#hasSlot) {
      this.#hasSlot = false
      upstream.queue?.release()
    }
  }
}
