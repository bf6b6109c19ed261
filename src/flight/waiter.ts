// One request from its arrival until its answer begins. It waits in at most one call at a time, and is recorded once.
import { type Failure, INTERNAL_ERROR } from '../policy/failure.js'
import { cacheStatus } from '../policy/response.js'
import type { Objection } from '../policy/sharing.js'
import type { Caller } from '../singleflight/call.js'
import type { Provenance } from '../telemetry/access-log.js'
import type { Outcome } from '../telemetry/stats.js'
import type { Answer } from './answer.js'
import type { Client, ClientWatcher, OutgoingHead } from './client.js'
import type { Read } from './route.js'

/** What a call gives its waiters: the thing to do with each. */
export type Delivery = (waiter: Waiter) => void

export type HeldState = 'fresh' | 'stale-while-revalidate' | 'stale-if-error'

interface Seat {
  join(waiter: Waiter): void
  leave(waiter: Waiter): void
}

const LEADER = cacheStatus('fwd=miss')
const DUPLICATE = cacheStatus('fwd=miss; collapsed')
const HELD: Record<HeldState, string> = {
  fresh: cacheStatus('hit'),
  'stale-while-revalidate': cacheStatus('hit; detail=stale-while-revalidate'),
  'stale-if-error': cacheStatus('hit; detail=stale-if-error'),
}
export const NO_NAMES: readonly string[] = []

export class Waiter implements Caller<Delivery>, ClientWatcher {
  readonly read: Read
  readonly arrivedAt = performance.now()
  /** It may only have a response whose fetch began after it arrived. */
  readonly needsFresh: boolean
  /** Why it was last sent back. */
  objection: Objection | undefined
  timesSentBack = 0
  /** The headers that responses it could not have varied on. */
  vary = NO_NAMES
  timer: NodeJS.Timeout | undefined
  isSettled = false
  readonly #client: Client
  #seat: Seat | undefined

  constructor(read: Read, client: Client) {
    this.read = read
    this.needsFresh = read.request.head.asksFresh || read.route.settings.freshness === 'strict'
    this.#client = client
    client.watcher = this
    read.route.stats.waiters++
  }

  isTooLateFor(fetchBeganAfter: number): boolean {
    return this.needsFresh && this.arrivedAt >= fetchBeganAfter
  }

  /** Joins before it leaves, so that a flight that goes on only for this waiter's sake is not aborted in between. */
  moveTo(seat: Seat): void {
    const previous = this.#seat
    if (seat === previous) return
    seat.join(this)
    this.#seat = seat
    previous?.leave(this)
  }

  resolve(delivery: Delivery): void {
    this.#seat = undefined
    delivery(this)
  }

  /** A bug, which must end this waiter alone. */
  reject(error: unknown): void {
    this.read.route.log.error({ err: error }, 'could not answer a waiter')
    if (this.isSettled) this.#client.cut()
    else this.turnAway('rejected', INTERNAL_ERROR)
  }

  onGone(): void {
    this.#settle('abandoned', undefined, undefined, undefined)
  }

  answer(answer: Answer, isLeader: boolean): void {
    const status = this.#cacheStatus(isLeader)
    const head = isLeader ? answer.headForLeader(status) : answer.headForFollower(this.read.request.head, status)
    this.#send(head, answer, this.#outcome(isLeader), this.objection?.reason)
  }

  answerFromHold(answer: Answer, state: HeldState, age: number): void {
    this.#send(answer.headForFollower(this.read.request.head, HELD[state], age), answer, 'held', state)
  }

  /** The flight failed, for all its waiters alike. */
  fail(failure: Failure, isLeader: boolean, provenance: Provenance): void {
    if (failure.isRejection) return this.turnAway('rejected', failure)
    this.#client.fail(failure, this.#cacheStatus(isLeader))
    this.#settle(this.#outcome(isLeader), failure.status, failure.error, provenance)
  }

  turnAway(outcome: 'rejected' | 'abandoned', failure: Failure): void {
    this.#client.fail(failure)
    this.#settle(outcome, failure.status, failure.error, undefined)
  }

  #send(head: OutgoingHead, { body, provenance }: Answer, outcome: Outcome, reason: string | undefined): void {
    if (body.whole) this.#client.send(head, body.whole)
    else {
      this.#client.open(head)
      body.addReader(this.#client)
    }
    this.#settle(outcome, head.status, reason, provenance)
  }

  #outcome(isLeader: boolean): Outcome {
    if (!isLeader) return 'duplicate'
    return this.objection ? 'refetch' : 'leader'
  }

  #cacheStatus(isLeader: boolean): string {
    if (!isLeader) return DUPLICATE
    return this.objection ? `${LEADER}; collapsed=?0; detail=${this.objection.reason}` : LEADER
  }

  #settle(
    outcome: Outcome,
    status: number | undefined,
    reason: string | undefined,
    provenance: Provenance | undefined,
  ): void {
    if (this.isSettled) return
    this.isSettled = true
    if (this.timer) clearTimeout(this.timer)
    const { route, request } = this.read
    const waitMs = performance.now() - this.arrivedAt
    route.stats.waiters--
    route.stats.waitSeconds.observe(waitMs / 1000)
    route.record(request, { outcome, status, reason, waitMs, provenance })
    this.#seat?.leave(this)
    this.#seat = undefined
  }
}
