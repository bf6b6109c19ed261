// One request from its arrival until its answer begins. It waits in at most one list at a time, and is recorded once.

import type { Body } from '../body/body.js'
import {
  type Client,
  type ClientWatcher,
  MAX_COPIED_BODY,
  type OutgoingHead,
  oweCookies,
  sendOwn,
} from '../body/client.js'
import { type SharedResponse, unsharedHead } from '../body/shared-response.js'
import { Splice } from '../body/splice.js'
import type { HeldAnswer } from '../hold/held-responses.js'
import { cut } from '../hold/parts.js'
import { Failure, INTERNAL_ERROR } from '../http/failure.js'
import { cacheStatus, type ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { NO_NAMES, union } from '../key/variant.js'
import { asksToWait } from '../reads/long-poll.js'
import type { Read } from '../route/route.js'
import type { Unshared } from '../sharing/decision.js'
import type { Use } from '../sharing/placement.js'
import type { Verdict } from '../sharing/verdict.js'
import type { FetchIds, Outcome } from '../telemetry/stats.js'
import type { Recipient } from './fan-out.js'
import { type Freshness, type ReadIds, wantsNewest } from './freshness.js'

export const TOO_MANY_WAITERS = new Failure(503, 'http_request_denied', 'Too many requests wait for this response.', 1)
const NOT_READING = new Failure(503, 'http_request_denied', 'Too many responses on this connection are unread.', 1)
const EMPTY = Buffer.alloc(0)
const LEADER = cacheStatus('fwd=miss')
const DUPLICATE = cacheStatus('fwd=miss; collapsed')
const HIT = cacheStatus('hit')

/** Waiters in order of arrival. */
export class WaitList {
  /** When the newest of them arrived, even if that one has left since. */
  lastArrival = 0
  readonly #waiters = new Set<Waiter>()
  readonly #onLeft: (waiter: Waiter) => void

  /** `onLeft` runs when a waiter has left or moved, and not for those that are dropped. */
  constructor(onLeft: (waiter: Waiter) => void) {
    this.#onLeft = onLeft
  }

  get size(): number {
    return this.#waiters.size
  }

  get first(): Waiter | undefined {
    return this.#waiters.values().next().value
  }

  has(waiter: Waiter): boolean {
    return this.#waiters.has(waiter)
  }

  all(): Waiter[] {
    return [...this.#waiters]
  }

  /** Takes out waiters that are about to be answered. */
  drop(waiters: readonly Waiter[]): void {
    if (waiters.length === this.#waiters.size) this.#waiters.clear()
    else for (const waiter of waiters) this.#waiters.delete(waiter)
  }

  add(waiter: Waiter): void {
    this.#waiters.add(waiter)
    if (waiter.arrivedAt > this.lastArrival) this.lastArrival = waiter.arrivedAt
  }

  remove(waiter: Waiter): void {
    if (this.#waiters.size > 0 && this.#waiters.delete(waiter)) this.#onLeft(waiter)
  }
}

export class Waiter implements ClientWatcher, Recipient {
  readonly read: Read
  readonly arrivedAt: number
  /** Why it was last sent back. */
  unshared: Unshared | undefined
  /** The headers that responses it could not have varied on. */
  vary = NO_NAMES
  timesSentBack = 0
  /** On the outcome that it was last screened for. */
  verdict: Verdict | undefined
  isWitness = false
  /** How many of other processes' held responses have been taken while it waited. */
  copiesTaken = 0
  /** What has kept it from a response that it could otherwise have had: a write, or its own wish for a fresh one. */
  tooLateBy: 'written' | 'fresh' | undefined
  /** The request whose response it was last sent back from, unless that was made in another process. */
  sentBackFrom: Request | undefined
  /** When it was first sent back because two responses disagreed. */
  disagreedAt = Number.POSITIVE_INFINITY
  isSettled = false
  readonly #client: Client
  readonly #freshness: Freshness
  #ids: ReadIds | undefined
  /** Any fetch that began after this is new enough for it, whatever is written later. */
  #inTimeFrom: number
  #list: WaitList | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(read: Read, client: Client, freshness: Freshness, arrivedAt: number) {
    this.read = read
    this.arrivedAt = this.#inTimeFrom = arrivedAt
    this.#freshness = freshness
    this.#client = client
    client.watcher = this
    read.route.stats.waiters++
  }

  get isLongPoll(): boolean {
    return asksToWait(this.read.request)
  }

  get leadsAsWitness(): boolean {
    return this.isWitness || this.unshared?.takesNext === true
  }

  /** It is asked anew each time, since another process's word of a write may come after the read. */
  notBefore(horizon: number, use: Use): number {
    const { read, arrivedAt } = this
    if (wantsNewest(read)) {
      if (arrivedAt >= horizon) this.tooLateBy = 'fresh'
      return arrivedAt
    }
    if (use === 'flight' ? horizon >= this.#inTimeFrom : horizon > arrivedAt) return Number.NEGATIVE_INFINITY
    this.#ids ??= {}
    const time = Math.min(arrivedAt, this.#freshness.lastWrite(read, this.#ids, horizon, use))
    if (time >= horizon) this.tooLateBy = 'written'
    return time
  }

  noteInTimeFor(beganAfter: number): void {
    if (beganAfter < this.#inTimeFrom) this.#inTimeFrom = beganAfter
  }

  /** Joins before it leaves, so that a flight that goes on only for this waiter's sake is not aborted in between. */
  moveTo(list: WaitList): void {
    const previous = this.#list
    list.add(this)
    this.#list = list
    if (previous !== list) previous?.remove(this)
  }

  limitWait(milliseconds: number, onTimeout: () => void): void {
    this.#timer = setTimeout(onTimeout, Math.ceil(this.arrivedAt + milliseconds - performance.now()))
  }

  noteSentBack(unshared: Unshared, leader?: Request): void {
    this.sentBackFrom = leader
    // Waiting for a witness is the usual course of `verify`, also where that is the next flight.
    if (!unshared.takesNext) this.read.route.stats.unshared.add(unshared.reason)
    this.unshared = unshared
    if (unshared.reason === 'vary' && !(unshared.isTentative && this.timesSentBack === 0))
      this.vary = union(this.vary, unshared.names)
    this.isWitness = false
    if (!unshared.isByChance) this.timesSentBack++
  }

  /** The origin has set these in answer to its own request. */
  owe(cookies: readonly string[]): void {
    oweCookies(this.#client, cookies)
  }

  /** A bug, which must end this waiter alone. */
  reject(error: unknown): void {
    this.read.route.log.error({ err: error }, 'could not answer a waiter')
    if (this.isSettled) this.#client.cut()
    else this.turnAway('rejected', INTERNAL_ERROR)
  }

  /** Gives up its client, which is then served and recorded as a bypass. */
  handOver(): Client {
    this.#leave()
    return this.#client
  }

  onGone(): void {
    this.#settle('abandoned')
  }

  answer(response: SharedResponse, isLeader: boolean): void {
    const status = this.#cacheStatus(isLeader, response.head.renewedBy)
    const isKnown = this.verdict?.name === 'not-modified'
    const head = isLeader
      ? response.headForLeader(this.read.request.head, status, isKnown)
      : response.headForFollower(this.read.request.head, status, isKnown)
    this.#send(head, response, this.#outcome(isLeader), this.#reason(isLeader))
  }

  answerAlone(head: ResponseHead, body: Buffer, fetchIds: FetchIds): void {
    const { route, request } = this.read
    if (this.#isRefused()) return
    sendOwn(this.#client, unsharedHead(head, request.head, this.#cacheStatus(true)), body, route.buffers)
    this.#settle(this.#outcome(true), head.status, this.#reason(true), fetchIds)
  }

  answerFromHold({ entry, part, verdict, state, now }: HeldAnswer): void {
    const { route, request } = this.read
    const response = part === 'whole' ? entry.parts.response : cut(entry.parts, part, route)
    const ttl = route.settings.cache === undefined ? '' : `; ttl=${entry.ttlAt(now)}`
    const status = state === 'fresh' ? HIT + ttl : `${HIT}${ttl}; detail=${state}`
    const head = response.headForFollower(request.head, status, verdict.name === 'not-modified', entry.ageAt(now))
    this.#send(head, response, 'held', state)
    if (part !== 'whole') response.body.dropReplay()
  }

  /** The flight failed, for all its waiters alike. */
  fail(failure: Failure, isLeader: boolean, fetchIds: FetchIds): void {
    if (failure.isRejection) return this.turnAway('rejected', failure)
    this.#client.fail(failure, this.#cacheStatus(isLeader))
    this.#settle(this.#outcome(isLeader), failure.status, failure.error, fetchIds)
  }

  turnAway(outcome: 'rejected' | 'abandoned', failure: Failure): void {
    this.#client.fail(failure)
    this.#settle(outcome, failure.status, failure.error)
  }

  #send(head: OutgoingHead, response: SharedResponse, outcome: Outcome, reason: string | undefined): void {
    const { body, decision, fetchIds } = response
    const client = this.#client
    if (this.#isRefused()) return
    if (head.status === 304) client.send(head, EMPTY)
    else if (decision.slots)
      this.#sendWithOwnIds(head, body, outcome, new Splice(decision.slots, this.read.request.reading?.ids ?? []))
    else if (!body.whole) this.#stream(head, body, outcome)
    else if (!client.send(head, body.whole)) client.whenClosed(body.retain())
    this.#settle(outcome, head.status, reason, fetchIds)
  }

  #isRefused(): boolean {
    if (!this.#client.isBacklogged || !this.read.route.buffers.memory.isFull) return false
    this.turnAway('rejected', NOT_READING)
    return true
  }

  #sendWithOwnIds(shared: OutgoingHead, body: Body, outcome: Outcome, splice: Splice): void {
    // The length is the last header.
    const length = Number(shared.headers.at(-1)) + splice.addedLength
    const head = { ...shared, headers: shared.headers.with(-1, String(length)), wire: undefined }
    if (body.whole && body.size <= MAX_COPIED_BODY)
      return void this.#client.send(head, Buffer.concat(splice.piecesOf(body.whole)))
    this.#stream(head, body, outcome, splice)
  }

  #stream(head: OutgoingHead, body: Body, outcome: Outcome, splice?: Splice): void {
    const { route, request } = this.read
    this.#client.open(head)
    body.addReader(this.#client, route.recorder.onCut(request, outcome, head.status), splice)
  }

  #outcome(isLeader: boolean): Outcome {
    if (!isLeader) return 'duplicate'
    if (this.leadsAsWitness) return 'witness'
    return this.unshared ? 'refetch' : 'leader'
  }

  #reason(isLeader: boolean): string | undefined {
    if (this.unshared?.takesNext) return undefined
    return (
      this.unshared?.reason ?? (isLeader && this.tooLateBy === 'written' && !this.isWitness ? 'written' : undefined)
    )
  }

  #cacheStatus(isLeader: boolean, renewedBy?: number): string {
    const sent = renewedBy ? cacheStatus(`fwd=stale; fwd-status=${renewedBy}`) : LEADER
    if (!isLeader) return renewedBy ? `${sent}; collapsed` : DUPLICATE
    const detail = this.leadsAsWitness ? 'witness' : this.unshared?.reason
    return detail ? `${sent}; collapsed=?0; detail=${detail}` : sent
  }

  #settle(outcome: Outcome, status?: number, reason?: string, fetchIds?: FetchIds): void {
    if (this.isSettled) return
    const { route, request } = this.read
    const waitMs = performance.now() - this.arrivedAt
    route.stats.waitSeconds.observe(waitMs / 1000)
    route.recorder.record(request, { outcome, status, reason, waitMs, fetchIds })
    this.#leave()
  }

  #leave(): void {
    this.isSettled = true
    if (this.#timer) clearTimeout(this.#timer)
    this.read.route.stats.waiters--
    this.#list?.remove(this)
    this.#list = undefined
  }
}
