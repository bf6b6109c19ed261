// The life of one fetch and its waiters.
//
//   locking ──▶ following ──another process's result───────────────────────▶ ended
//      │            │
//      └──▶ fetching ◀┘ ──head──▶ buffering ──complete─────────────────────▶ ended
//              ▲                     │  └──slow, large or live──▶ streaming ──▶ ended
//              └───────retry─────────┘
//
// Invariants:
// - Only a flight changes its state, and `#end` is the only way out.
// - Every waiter but the leader passes `#screen` before it gets a byte.
// - Only an open flight can be joined. Only one that no write or newer answer has outdated can be held. Both are final.
// - The flight owns the fetch: it goes on while anyone wants it, whoever led it.

import type { BodySource } from '../body/body.js'
import { Body } from '../body/body.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { FlightLock, LockEvent } from '../fleet/flight-lock.js'
import type { Failure } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { endToEnd, isLiveFeed, isOutage } from '../http/response.js'
import { mayCrossCredentials } from '../key/header-rules.js'
import type { Request, Trace } from '../key/request.js'
import { traceOf } from '../key/request.js'
import { NO_NAMES } from '../key/variant.js'
import type { Unshared } from '../sharing/decision.js'
import { refused, sharedTrailers } from '../sharing/decision.js'
import { clientOf, unlikeFirst } from '../sharing/refusal.js'
import { withoutValidators } from '../sharing/revalidation.js'
import type { FetchIds } from '../telemetry/access-log.js'
import type { ForgetReason } from '../telemetry/stats.js'
import { Fetch, type FetchHandler } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import { ABANDONED, type Ending } from './ending.js'
import type { FanOut } from './fan-out.js'
import type { FlightIndex } from './flight-index.js'
import { FlightMetrics } from './flight-metrics.js'
import { type HeldResponses, isHoldable } from './held-responses.js'
import type { NextFlights } from './next-flights.js'
import { endingOf, resultOf, unsharedResult } from './remote-result.js'
import type { Resource } from './resource-index.js'
import type { Read } from './route.js'
import { SharedResponse } from './shared-response.js'
import type { SharingHints } from './sharing-hints.js'
import { type Waiter, WaitList } from './waiter.js'

type State =
  /** It asks the coordinator which process is to fetch. */
  | { name: 'locking' }
  | { name: 'following'; owner: string }
  | { name: 'fetching' }
  | { name: 'buffering'; response: SharedResponse; timer: NodeJS.Timeout | undefined }
  | { name: 'streaming'; response: SharedResponse; since: number; lastDataAt: number }
  | { name: 'ended'; ending: Ending }

/** What all the flights of a process have in common. */
export interface FlightContext {
  readonly index: FlightIndex<Flight>
  readonly next: NextFlights
  readonly held: HeldResponses
  readonly hints: SharingHints
  readonly fanOut: FanOut
  readonly coordinator: Coordinator | undefined
  /** Finds another flight for a waiter that may not have this one's response. */
  readonly sendBack: (waiter: Waiter, unshared: Unshared) => void
  readonly findPlainFlight: (waiter: Waiter) => void
}

export interface FlightPlan {
  read: Read
  key: string
  resource: Resource
  /** `shared` flights can be joined. A `refresh` is one of those that needs no waiter; a `refetch` is one waiter's own. */
  kind: 'shared' | 'refresh' | 'refetch'
  /** Whether the leader's validators go upstream. All its waiters then have the same ones. */
  isConditional: boolean
  /** The flight of this key that `forgetAfter` has just closed. */
  replaces: Flight | undefined
}

const LOCKING: State = { name: 'locking' }
const FETCHING: State = { name: 'fetching' }
const NONE: readonly Flight[] = []
/** How long after its head a response may take to complete before it streams. */
const BUFFERING_TIME = 100
/** A body that has been silent for this long takes no more newcomers, since it may never go on. */
const MAX_SILENCE = 5000

export class Flight implements FetchHandler, BodySource {
  readonly key: string
  readonly resource: Resource
  readonly startedAt = performance.now()
  readonly #isConditional: boolean
  readonly #context: FlightContext
  readonly #kind: FlightPlan['kind']
  readonly #fetch: Fetch
  readonly #waiting = new WaitList(() => this.#endIfUnwanted())
  #state = LOCKING
  #isOpen: boolean
  #mayBeHeld: boolean
  #read: Read
  #leader: Waiter | undefined
  #beganAfter = Number.POSITIVE_INFINITY
  /** Older flights of the key, whose waiters this one answers if it is first. */
  #replaced: readonly Flight[]
  /** The one client whose request has failed in every try so far, or null once a second has been tried. */
  #onlyClient: string | null | undefined
  #id: string | undefined
  /** Present where other processes take part. */
  #lock: FlightLock | undefined
  /** Present once the fetch is made here. */
  #metrics: FlightMetrics | undefined

  constructor(context: FlightContext, { read, key, resource, kind, isConditional, replaces }: FlightPlan) {
    this.#isConditional = isConditional
    this.key = key
    this.resource = resource
    this.#context = context
    this.#kind = kind
    this.#read = read
    this.#isOpen = kind !== 'refetch'
    this.#mayBeHeld = this.#isOpen
    this.#replaced = replaces ? [replaces, ...replaces.#replaced].filter((older) => older.#awaitsHead) : NONE
    this.#fetch = new Fetch(read.route, this, this.startedAt)
  }

  /** The leader's request. */
  get read(): Read {
    return this.#read
  }

  /** The fetch began after this. It is infinite while no fetch is chosen, since any will then begin later. */
  get beganAfter(): number {
    return this.#beganAfter
  }

  get phase(): State['name'] {
    return this.#state.name
  }

  get response(): SharedResponse | undefined {
    return 'response' in this.#state ? this.#state.response : undefined
  }

  get waiters(): number {
    return this.#state.name === 'streaming' ? this.#state.response.body.readerCount : this.#waiting.size
  }

  /** The id of the fetch, in logs and between processes. */
  get flightId(): string {
    if (this.#state.name === 'following') return this.#state.owner
    this.#id ??= this.#context.index.newId()
    return this.#id
  }

  get leaderTrace(): Trace {
    return traceOf(this.#read.request.head)
  }

  /** After this nobody will be left to take a response. */
  get wantedUntil(): number {
    const { waitTimeout } = this.#read.route.settings
    if (!waitTimeout || this.#kind === 'refresh' || this.#lock?.followers) return Number.POSITIVE_INFINITY
    return this.#waiting.lastArrival + waitTimeout
  }

  /** Whether newcomers had better start a fetch of their own. */
  get isTooOld(): boolean {
    const state = this.#state
    const { forgetAfter, timeout } = this.#read.route.settings
    if (forgetAfter && performance.now() - Math.min(this.startedAt, this.#beganAfter) > forgetAfter) return true
    if (state.name !== 'streaming') return false
    const now = performance.now()
    return (
      now - state.lastDataAt > MAX_SILENCE || (state.response.head.length === undefined && now - state.since > timeout)
    )
  }

  start(leader: Waiter | undefined): void {
    const { index, coordinator, hints } = this.#context
    const { route, key } = this.#read
    index.add(this, this.#isOpen)
    leader?.moveTo(this.#waiting)
    // No other process could have a response that is known to be unshareable.
    if (!coordinator?.isUp || !this.#isOpen || hints.about(key)?.unshared) return this.#startFetch()
    const tag = this.#isConditional ? this.#read.validators : undefined
    this.#lock = coordinator.lock(this.flightId, this.key, tag, route.settings.forgetAfter, (event) =>
      this.#onLock(event),
    )
    void this.#lock.claim()
  }

  join(waiter: Waiter): void {
    const state = this.#state
    if ('response' in state && !this.#screen(waiter, state.response)) return
    if (state.name !== 'streaming') return waiter.moveTo(this.#waiting)
    this.#metrics?.add(1, false)
    waiter.answer(state.response, false)
  }

  /** Closes it to newcomers. Without a reason that is not counted: a streaming flight merely makes way for the next. */
  forget(reason?: ForgetReason): void {
    if (reason && this.#isOpen) this.#read.route.stats.forgets.add(reason)
    // Age alone does not make its answer wrong. Otherwise a key whose fetches all take that long would never be held.
    if (reason !== 'age') this.#outdate()
    this.#close()
    this.#endIfUnwanted()
  }

  shutDown(): void {
    this.#end({ name: 'shutdown' })
  }

  onHead(head: ResponseHead): void {
    const { route, request } = this.#read
    const body = new Body(route, route.buffers, this)
    this.#receive(
      new SharedResponse(
        head,
        route.sharing.decide(head, request, this.#leader?.unshared?.suspects),
        body,
        this,
        this.#isConditional,
      ),
    )
  }

  onBodyPending(): void {
    const state = this.#state
    if (state.name !== 'buffering') return
    if (state.response.decision.unshared?.reason === 'event-stream') this.#stream(state.response)
    else state.timer = setTimeout(() => this.#stream(state.response), BUFFERING_TIME)
  }

  onData(chunk: Buffer): void {
    const { response } = this
    if (!response) return
    const { settings, buffers } = this.#read.route
    if (this.#state.name === 'streaming') this.#state.lastDataAt = performance.now()
    response.body.push(chunk)
    if (response.body.size <= settings.bufferLimit && !buffers.memory.isFull) return
    this.#context.held.supersede(this.#read, response.head.status, this.#beganAfter)
    this.forget('size')
    if (this.#state.name === 'buffering') this.#stream(response)
    response.body.dropReplay()
  }

  onEnd(trailers: Fields | undefined): void {
    const { response } = this
    if (!response) return
    response.body.end(trailers && sharedTrailers(endToEnd(trailers), response.decision))
    this.#end({ name: 'complete', response })
  }

  onFailure(failure: Failure): void {
    const mayBeCausedByRequest = !failure.isRejection && failure.status === 502 && this.#fetch.wasSent
    const isOnlyClient = mayBeCausedByRequest && this.#onlyClient === clientOf(this.#read.request)
    this.#end({ name: 'failed', failure, onlyClient: (isOnlyClient && this.#onlyClient) || undefined })
  }

  /** It may have been this very request that broke the origin, so the least similar one is tried next. */
  outboundForRetry(): Outbound {
    const failed = this.#read.request
    const client = clientOf(failed)
    this.#onlyClient = this.#onlyClient === undefined || this.#onlyClient === client ? client : null
    return this.#lead(unlikeFirst(this.#waiting.all(), failed, requestOf)[0])
  }

  rewind(): boolean {
    const state = this.#state
    if (state.name !== 'buffering') return false
    clearTimeout(state.timer)
    this.#state = FETCHING
    state.response.body.cut()
    return true
  }

  pause(): void {
    this.#fetch.pause()
  }

  resume(): void {
    this.#fetch.resume()
  }

  onNoReaders(): void {
    this.#endIfUnwanted()
  }

  get #awaitsHead(): boolean {
    return this.#state.name !== 'ended' && !this.response
  }

  /** Sends the request of whoever has waited longest. */
  #startFetch(): void {
    this.#state = FETCHING
    if (this.#endIfUnwanted()) return
    this.#beganAfter = performance.now()
    this.#metrics = new FlightMetrics(this.#read.route.stats)
    this.#fetch.send(this.#lead(this.#waiting.first))
  }

  #lead(leader: Waiter | undefined): Outbound {
    this.#leader = leader
    const read = leader?.read ?? this.#read
    const isAsSent = read.validators === undefined || this.#isConditional
    this.#read = isAsSent ? read : { ...read, request: withoutValidators(read.request), validators: undefined }
    const { request } = this.#read
    const since = leader?.arrivedAt ?? this.startedAt
    return { request, fields: request.head.fields, isRepeatable: true, since, isCoalesced: true }
  }

  #onLock(event: LockEvent): void {
    const { next } = this.#context
    switch (event.type) {
      case 'asking':
        this.#state = LOCKING
        this.#beganAfter = Number.POSITIVE_INFINITY
        return next.release(this.key)
      case 'lead':
        this.#startFetch()
        return next.release(this.key)
      case 'follow':
        this.#state = { name: 'following', owner: event.owner }
        this.#beganAfter = event.beganAfter
        for (const waiter of this.#waiting.all()) if (waiter.isTooLateFor(event.beganAfter)) next.add(waiter, this.key)
        if (!this.#isOpen) next.release(this.key)
        return void this.#endIfUnwanted()
      case 'result': {
        const ending = endingOf(event.result, event.body, this.#read, this.flightId, this.#isConditional)
        if (!ending) return this.#onLock({ type: 'lead' })
        if (ending.name === 'complete') this.#receive(ending.response)
        return this.#end(ending)
      }
      case 'unwanted':
        return void this.#endIfUnwanted()
    }
  }

  /** Sends back the waiters who may not have this response, which is this flight's own or another process's. */
  #receive(response: SharedResponse): void {
    const { decision, head } = response
    const { unshared, refusal, vary } = decision
    const read = this.#read
    this.#state = { name: 'buffering', response, timer: undefined }
    this.#noteResponse(head.status, unshared, vary, decision.isTentative)
    if (unshared) this.#lock?.finish(unsharedResult(unshared, head.status))
    else if (refusal?.isFirst) this.#lock?.finish(unsharedResult(refused(refusal.suspects), head.status))
    if (unshared || refusal || decision.isTentative) this.#close()
    // A quick error says nothing of how the older fetches will end.
    else if (!isOutage(head.status)) for (const older of this.#replaced) older.#handOverTo(this, response)
    // The first to be sent back leads the next flight.
    const waiters = refusal ? unlikeFirst(this.#waiting.all(), read.request, requestOf) : this.#waiting.all()
    for (const waiter of waiters) this.#screen(waiter, response)
    this.#endIfUnwanted()
  }

  /** Updates what is remembered of the key. */
  #noteResponse(status: number, unshared: Unshared | undefined, vary: readonly string[], isTentative = false): void {
    const { hints, held } = this.#context
    if (unshared?.reason !== 'refused' && !isTentative) hints.learn(this.#read.key, { unshared, vary })
    if (!unshared && isHoldable(status)) return
    if (held.supersede(this.#read, status, this.#beganAfter)) for (const older of this.#replaced) older.#outdate()
  }

  /** Tells whether the waiter may have the response. If not, it has been seen to. */
  #screen(waiter: Waiter, response: SharedResponse): boolean {
    if (isOutage(response.head.status) && this.#context.held.serve(waiter, 'stale-if-error')) return false
    const unshared = response.unsharedFor(waiter.read, waiter === this.#leader)
    if (unshared) this.#context.sendBack(waiter, unshared)
    return !unshared
  }

  /** Under `forgetAfter` a newer flight has answered first. Waiters that may not have its response stay here. */
  #handOverTo(newer: Flight, response: SharedResponse): void {
    // A 304 answers only the validators that were sent for it.
    if (!this.#awaitsHead || (this.#isConditional && this.#read.validators !== newer.#read.validators)) return
    const mayMove = (waiter: Waiter): boolean =>
      !waiter.isTooLateFor(newer.#beganAfter) && !response.unsharedFor(waiter.read)
    for (const waiter of this.#waiting.take(mayMove)) waiter.moveTo(newer.#waiting)
    // Other processes that wait here will ask again, and find a newer flight.
    if (this.#waiting.size === 0) this.#end({ name: 'replaced' })
  }

  #stream(response: SharedResponse): void {
    if (this.#state.name === 'buffering') clearTimeout(this.#state.timer)
    const now = performance.now()
    this.#state = { name: 'streaming', response, since: now, lastDataAt: now }
    this.#lock?.finish({ kind: 'alone' })
    this.#deliver(response)
    if (isLiveFeed(response.head)) {
      this.#context.held.supersede(this.#read, response.head.status, this.#beganAfter)
      this.forget()
    }
    if (this.#isOpen) this.#context.next.release(this.key)
    else if (!this.#mayBeHeld || !this.#read.route.holds) response.body.dropReplay()
  }

  /** Its answer may be older than what the origin would say now. */
  #outdate(): void {
    this.#mayBeHeld = false
    this.#context.index.byResource.delete(this)
  }

  #close(): void {
    if (!this.#isOpen) return
    this.#isOpen = false
    this.#context.index.close(this)
    this.#lock?.close()
    this.#context.next.release(this.key)
  }

  /** Tells whether it is over. */
  #endIfUnwanted(): boolean {
    // A flight that follows another process tells the next flight when to start, even with no waiter of its own.
    const isAwaited = this.#kind === 'refresh' || (this.phase === 'following' && this.#context.next.has(this.key))
    if (this.waiters === 0 && !this.#lock?.followers && !(this.#isOpen && isAwaited)) this.#end(ABANDONED)
    return this.#state.name === 'ended'
  }

  #end(ending: Ending): void {
    const state = this.#state
    if (state.name === 'ended') return
    const { held, index } = this.#context
    const read = this.#read
    if (state.name === 'buffering') clearTimeout(state.timer)
    this.#state = { name: 'ended', ending }
    this.#fetch.abort()
    if (ending.name === 'complete') held.update(read, this.resource, ending.response, this.#beganAfter, this.#mayBeHeld)
    else if (ending.name === 'unshared') this.#noteResponse(ending.status, ending.unshared, NO_NAMES)
    if (this.#lock) this.#sendToOtherProcesses(this.#lock, ending)
    this.#replaced = NONE
    this.#close()
    index.delete(this)

    if (ending.name === 'complete') {
      this.#deliver(ending.response)
      ending.response.body.dropReplay()
    } else if ('response' in state) state.response.body.cut()
    if (ending.name === 'failed') {
      const ids = state.name === 'following' ? { flightId: state.owner, leaderTrace: {} } : this
      this.#fail(ending, ids, state.name === 'following')
    } else if (ending.name === 'unshared') {
      for (const waiter of this.#waiting.all()) {
        const isCovered = isOutage(ending.status) && held.serve(waiter, 'stale-if-error')
        if (!isCovered) this.#context.sendBack(waiter, ending.unshared)
      }
    } else if (ending.name === 'other-validators') {
      for (const waiter of this.#waiting.take()) this.#context.findPlainFlight(waiter)
    }
    this.#metrics?.end()
  }

  #sendToOtherProcesses(lock: FlightLock, ending: Ending): void {
    const { followers } = lock
    const { result, body } = resultOf(followers > 0 ? ending : ABANDONED, this.#read)
    lock.finish(result, body)
    if (result.kind === 'answer' || result.kind === 'failure') this.#metrics?.add(followers, false)
  }

  #deliver(response: SharedResponse): void {
    response.body.expectReaders()
    this.#countWaiters()
    this.#answerAll(
      (waiter, isLeader) => waiter.answer(response, isLeader),
      () => response.body.stopExpecting(),
    )
  }

  #fail({ failure, onlyClient }: Extract<Ending, { name: 'failed' }>, ids: FetchIds, isRemote: boolean): void {
    const { route, request } = this.#read
    // Other clients that came too late for the retry get one more flight, and so do other users, since it may have been
    // the leader's own data that was slow. Of a leader in another process only the client is known.
    const isOtherUser = ({ head }: Request): boolean => isRemote || head.credentials !== request.head.credentials
    const mayBeOthers = !failure.isRejection && mayCrossCredentials(route.settings)
    const isUntried = ({ unshared, read }: Waiter): boolean =>
      !unshared &&
      ((onlyClient !== undefined && clientOf(read.request) !== onlyClient) ||
        (mayBeOthers && isOtherUser(read.request)))
    for (const waiter of onlyClient || mayBeOthers ? this.#waiting.take(isUntried) : [])
      if (onlyClient || !this.#context.held.serve(waiter, 'stale-if-error')) this.#context.sendBack(waiter, refused())
    if (!failure.isRejection) this.#countWaiters()
    this.#answerAll((waiter, isLeader) => {
      if (!this.#context.held.serve(waiter, 'stale-if-error')) waiter.fail(failure, isLeader, ids)
    })
  }

  #countWaiters(): void {
    this.#metrics?.add(this.#waiting.size, this.#leader !== undefined && this.#waiting.has(this.#leader))
  }

  #answerAll(answer: (waiter: Waiter, isLeader: boolean) => void, onDone?: () => void): void {
    // A flight can outlive its leader by far, and must not keep that client's objects alive.
    const leader = this.#leader
    this.#leader = undefined
    this.#context.fanOut.run(this.#waiting.take(), (waiter) => answer(waiter, waiter === leader), onDone)
  }
}

function requestOf({ read }: Waiter): Request {
  return read.request
}
