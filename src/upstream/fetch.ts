// Gets one response from an upstream: through its breaker and queue, over as many attempts as the policy allows,
// and within one deadline.
import type { Duplex } from 'node:stream'
import type { RouteSettings } from '../config/schema.js'
import { type Failure, SLOW_REQUEST } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import type { ResponseHead } from '../policy/response.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Verdict } from './breaker.js'
import { QUEUE_FULL, STALLED, TIMEOUT } from './failures.js'
import type { Member } from './member.js'
import type { OnSlot } from './queue.js'
import type { Attempt, Outbound, ResponseHandler } from './transport.js'
import type { Upstream } from './upstream.js'

export interface Destination {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
}

/** Never called from inside one of the fetch's own methods, and never after an abort. */
export interface FetchHandler extends ResponseHandler {
  /** The body did not come with the head. */
  onBodyPending?(): void
  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind?(): boolean
}

interface Trying {
  name: 'trying'
  attempt: Attempt
  member: Member
  startedAt: number
  hasHead: boolean
}

type State =
  | { name: 'unsent' | 'over' }
  | { name: 'queued'; onSlot: OnSlot }
  | Trying
  | { name: 'backing-off'; timer: NodeJS.Timeout }

const UNSENT: State = { name: 'unsent' }
const OVER: State = { name: 'over' }
const BACK_OFF = 50
const MAX_BACK_OFF = 2000
const RESULTS = ['2xx', '3xx', '4xx', '5xx']

export class Fetch implements ResponseHandler {
  readonly #to: Destination
  readonly #handler: FetchHandler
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
  constructor(to: Destination, handler: FetchHandler, now: number) {
    this.#to = to
    this.#handler = handler
    this.#deadline = now + to.settings.timeout
    this.#arm(to.settings.timeout)
  }

  send(outbound: Outbound): void {
    const { queue, breaker } = this.#to.upstream
    this.#outbound = outbound
    const refusal = breaker?.refusal()
    if (refusal) return this.#failSoon(refusal)
    if (!queue) return this.#try()
    const onSlot = (): void => this.#onSlot()
    const place = queue.enter(outbound.request.head.address, onSlot)
    if (place === 'full') return this.#failSoon(QUEUE_FULL)
    if (place === 'queued') {
      this.#state = { name: 'queued', onSlot }
      this.#to.stats.queued++
    } else {
      this.#hasSlot = true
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
    if (state.name === 'trying' && !state.hasHead) this.#record(state, 'aborted', 'unknown')
    this.#finish()
  }

  #onSlot(): void {
    this.#to.stats.queued--
    this.#hasSlot = true
    this.#state = UNSENT
    this.#try()
  }

  onHead(head: ResponseHead): void {
    const trying = this.#state as Trying
    const { status } = head
    trying.hasHead = true
    trying.member.markUp()
    this.#record(
      trying,
      RESULTS[Math.floor(status / 100) - 2] ?? 'other',
      status >= 502 && status <= 504 ? 'bad' : 'good',
    )
    const delay = this.#to.settings.retryStatuses.includes(status) ? this.#retryDelay() : undefined
    if (delay !== undefined) return this.#backOff(trying, delay)
    clearTimeout(this.#timer)
    this.#timer = undefined
    // Most bodies arrive in the same read as their head, and need no timer.
    process.nextTick(this.#awaitBody.bind(this), this.#state)
    this.#handler.onHead(head)
  }

  onData(chunk: Buffer): void {
    this.#timer?.refresh()
    this.#handler.onData(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    this.#finish()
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
    if (failure.isRejection) {
      this.#record(trying, failure.error, 'unknown')
      return this.#fail(failure)
    }
    upstream.logFailure(settings.name, member, failure)
    this.#tried = [...this.#tried, member]
    // A request that never left is safe to give to another member, even if it is a write.
    const failsOver = !attempt.wasSent && this.#tried.length < upstream.members.length
    if (!hasHead) {
      if (!attempt.wasSent || !attempt.isOnReusedConnection) member.markDown(performance.now())
      this.#record(trying, failure.error, failsOver ? 'unknown' : 'bad')
    }
    if (failsOver) {
      stats.failovers++
      return this.#try()
    }
    const delay = failure.status === 504 ? undefined : this.#retryDelay()
    if (delay === undefined || (hasHead && !this.#handler.rewind?.())) return this.#fail(failure)
    this.#arm(Math.ceil(this.#deadline - performance.now()))
    this.#backOff(trying, delay)
  }

  #awaitBody(stateAtHead: State): void {
    if (this.#state !== stateAtHead) return
    this.#arm(this.#to.settings.idleTimeout)
    this.#handler.onBodyPending?.()
  }

  #try(): void {
    const { upstream, settings } = this.#to
    const refusal = upstream.breaker?.admit(this)
    if (refusal) return this.#failSoon(refusal)
    const now = performance.now()
    const member = upstream.pick(now, this.#tried)
    const attempt = member.transport.send(this.#outbound, settings, this, now)
    this.#state = { name: 'trying', attempt, member, startedAt: now, hasHead: false }
  }

  /** Undefined where there is no retry left, or no time for one. */
  #retryDelay(): number | undefined {
    const { settings, upstream } = this.#to
    if (!this.#outbound.isRepeatable || this.#retries >= settings.retries || upstream.breaker?.isOpen) return undefined
    const delay = Math.ceil(Math.min(BACK_OFF * 2 ** this.#retries, MAX_BACK_OFF) * (0.5 + Math.random() / 2))
    return performance.now() + delay < this.#deadline ? delay : undefined
  }

  #backOff(failed: Trying, delay: number): void {
    failed.attempt.abort()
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
    const trying = this.#state
    const { attempt, member, hasHead } = trying
    // While paused it is the readers who stand still, and they have timers of their own.
    if (hasHead) return this.#isPaused ? undefined : this.#fail(STALLED)
    // A client that stalls its own upload must not open the breaker for everyone.
    const { upload } = this.#outbound
    if (upload && attempt.wasSent && !upload.readableEnded && upload.readableLength === 0) {
      this.#record(trying, 'aborted', 'unknown')
      return this.#fail(SLOW_REQUEST)
    }
    member.markDown(performance.now())
    this.#to.upstream.logFailure(this.#to.settings.name, member, TIMEOUT)
    this.#record(trying, TIMEOUT.error, 'bad')
    this.#fail(TIMEOUT)
  }

  #record({ startedAt }: Trying, result: string, verdict: Verdict): void {
    const { stats, upstream } = this.#to
    stats.upstreamRequests.add(result)
    stats.upstreamSeconds.observe((performance.now() - startedAt) / 1000)
    upstream.breaker?.report(this, verdict)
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
      upstream.queue?.leave(this.#outbound.request.head.address, state.onSlot)
    }
    if (this.#hasSlot) {
      this.#hasSlot = false
      upstream.queue?.release()
    }
  }
}
