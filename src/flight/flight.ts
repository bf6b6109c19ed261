// Who waits for one response, and how far that has come.
//
//      ┌──────────────a whole response that nobody else wants─────────┐
//      │                                                              ▼
//   waiting ──head──▶ buffering ──complete───────────────────────────▶ ended
//      ▲                 │  └──slow, large or live──▶ streaming ─────▶ ended
//      └──────retry──────┘
//
// Invariants:
// - Only a flight changes its state, and `end` is the only way out.
// - Every waiter is screened before it gets a byte, unless the response is to its very own request and nobody else's.
// - Only an open flight can be joined, and only a current one can be held. Neither comes back once it is lost.
// - The fetch goes on while anyone wants it, whoever led it.

import type { BodySource } from '../body/body.js'
import type { Failure } from '../http/failure.js'
import { isLiveFeed, type ResponseHead } from '../http/response.js'
import { type Trace, traceOf } from '../key/request.js'
import { isOfferedToAll } from '../sharing/decision.js'
import { unlikeFirst } from '../sharing/refusal.js'
import { withoutValidators } from '../sharing/revalidation.js'
import type { FetchOutcome, Offer } from '../sharing/verdict.js'
import type { ForgetReason } from '../telemetry/stats.js'
import type { FanOut } from './fan-out.js'
import type { Resource } from './resource-index.js'
import type { Read } from './route.js'
import type { SharedResponse } from './shared-response.js'
import { type Waiter, WaitList } from './waiter.js'

export type Ending =
  | { name: 'complete'; response: SharedResponse }
  | Exclude<FetchOutcome, Offer | { name: 'unverified' }>
  /** Nobody is left to tell: its waiters have left, had their answer or moved to a newer flight, or the process stops. */
  | { name: 'unneeded' }

/** Reacts to a flight from outside. It hears of each event before the waiters do. */
export interface FlightObserver {
  /** It is now known whose request is sent, or which other process fetches. */
  afterChoice?(flight: Flight): void
  afterHead?(flight: Flight, response: SharedResponse): void
  afterData?(flight: Flight, chunk: Buffer): void
  afterStreamBegins?(flight: Flight): void
  /** Its body is too large or too live to be kept. */
  afterOutgrowing?(flight: Flight): void
  afterOutdating?(flight: Flight): void
  /** Nobody but its leader is to wait for it any longer. */
  afterDismissal?(flight: Flight): void
  afterClose?(flight: Flight): void
  afterEnd?(flight: Flight, ending: Ending): void
  /** Whether it can do without a response that only the leader waits for. One that has `afterHead` must say so. */
  canMiss?(flight: Flight): boolean
  /** Whether the fetch must go on although nobody waits here. */
  wants?(flight: Flight): boolean
  /** Whether the body must be kept from its start although nobody can join. */
  wantsBody?(flight: Flight): boolean
}

/** Where the response comes from. It drives the flight through `receive`, `push` and `end`. */
export interface Source extends FlightObserver {
  /** The fetch began after this. It is infinite while no fetch is chosen, since any will then begin later. */
  readonly beganAfter: number
  /** The id of the other process's flight that fetches. */
  readonly owner?: string | undefined
  start(): void
  pause(): void
  resume(): void
}

/** What all the flights of a process have in common. */
export interface FlightContext {
  readonly fanOut: FanOut
  newId(): string
  /** Tells whether the waiter is to have this outcome. If not, it has been seen to. */
  screen(waiter: Waiter, outcome: FetchOutcome, flight: Flight): boolean
}

export interface FlightPlan {
  read: Read
  key: string
  /** `shared` flights can be joined, and a `refetch` is one waiter's own. */
  kind: 'shared' | 'refetch'
  /** The validators that go upstream. All its waiters then have the same ones. */
  validators: string | undefined
  /** The names by whose values `key` is narrower than the read's own. */
  vary: readonly string[]
}

type State =
  | { name: 'waiting' | 'ended' }
  | { name: 'buffering'; response: SharedResponse; timer: NodeJS.Timeout | undefined }
  | { name: 'streaming'; response: SharedResponse; since: number; lastDataAt: number }

export const UNNEEDED: Ending = { name: 'unneeded' }
const NO_ANSWER: FetchOutcome = { name: 'unshared', unshared: { reason: 'no-answer', names: [] } }
const WAITING: State = { name: 'waiting' }
const ENDED: State = { name: 'ended' }
/** How long after its head a response may take to complete before it streams. */
export const BUFFERING_TIME = 100
/** A body that has been silent for this long takes no more newcomers, since it may never go on. */
const MAX_SILENCE = 5000

export class Flight implements BodySource {
  readonly key: string
  readonly validators: string | undefined
  readonly resource: Resource
  readonly startedAt = performance.now()
  readonly waiting = new WaitList(() => this.endIfUnwanted())
  /** How many it has answered, and how many of those did not lead it. */
  readonly served = { all: 0, duplicates: 0 }
  /** How many have joined it since it began. */
  joins = 0
  readonly #context: FlightContext
  #source!: Source
  #observers: FlightObserver[] = []
  #state = WAITING
  #isOpen: boolean
  #isCurrent: boolean
  #read: Read
  #leader: Waiter | undefined
  #id: string | undefined
  #keepers = 0
  #releaseBody: (() => void) | undefined

  constructor(context: FlightContext, { read, key, kind, validators }: FlightPlan, resource: Resource) {
    this.key = key
    this.validators = validators
    this.resource = resource
    this.#context = context
    this.#read = read
    this.#releaseBody = read.request.retainBody?.()
    this.#isOpen = this.#isCurrent = kind !== 'refetch'
  }

  /** The request that goes upstream. */
  get read(): Read {
    return this.#read
  }

  get leader(): Waiter | undefined {
    return this.#leader
  }

  get beganAfter(): number {
    return this.#source.beganAfter
  }

  /** Whether another process fetches for it. */
  get isRemote(): boolean {
    return this.#source.owner !== undefined
  }

  get phase(): State['name'] {
    return this.#state.name
  }

  get isOpen(): boolean {
    return this.#isOpen
  }

  /** Whether no write and no newer answer has outdated it. */
  get isCurrent(): boolean {
    return this.#isCurrent
  }

  get response(): SharedResponse | undefined {
    return 'response' in this.#state ? this.#state.response : undefined
  }

  get waiters(): number {
    return this.#state.name === 'streaming' ? this.#state.response.body.readerCount : this.waiting.size
  }

  get isWantedByOthers(): boolean {
    return this.#observers.some((observer) => observer.wants?.(this))
  }

  /** The id of the fetch, in logs and between processes. */
  get flightId(): string {
    this.#id ??= this.#context.newId()
    return this.#source.owner ?? this.#id
  }

  get leaderTrace(): Trace {
    const { head, tracing } = this.#read.request
    return this.#source.owner ? {} : { ...traceOf(head), span: tracing?.fetchSpan }
  }

  /** Whether newcomers had better start a fetch of their own. */
  get isTooOld(): boolean {
    const state = this.#state
    const { forgetAfter, timeout } = this.#read.route.settings
    if (forgetAfter && performance.now() - Math.min(this.startedAt, this.beganAfter) > forgetAfter) return true
    if (state.name !== 'streaming') return false
    const now = performance.now()
    return (
      now - state.lastDataAt > MAX_SILENCE || (state.response.head.length === undefined && now - state.since > timeout)
    )
  }

  start(source: Source, observers: readonly FlightObserver[], first: Waiter | undefined): void {
    this.#source = source
    this.#observers = [source, ...observers]
    first?.moveTo(this.waiting)
    source.start()
  }

  observerOf<Kind>(kind: abstract new (...args: never[]) => Kind): Kind | undefined {
    return this.#observers.find((observer) => observer instanceof kind) as Kind | undefined
  }

  join(waiter: Waiter): void {
    const state = this.#state
    if ('response' in state && !this.#context.screen(waiter, state.response, this)) return
    this.joins++
    if (state.name !== 'streaming') return waiter.moveTo(this.waiting)
    this.count(1)
    waiter.answer(state.response, false)
  }

  /** For waiters that wait elsewhere: keeps the body's start for `readmit`, until the function that this gives is called. */
  keep({ body }: SharedResponse): () => void {
    const release = body.retain()
    this.#keepers++
    return () => {
      if (--this.#keepers === 0 && this.#state === ENDED) this.#tally()
      release()
    }
  }

  readmit(waiters: readonly Waiter[], response: SharedResponse): void {
    for (const waiter of waiters) waiter.moveTo(this.waiting)
    // After a rewind they wait for the next head, with the rest.
    if (this.#state !== WAITING) this.#screen(waiters, response)
    if (this.#state.name === 'streaming' || this.#state === ENDED) this.#deliver(response)
  }

  announceChoice(): void {
    for (const observer of this.#observers) observer.afterChoice?.(this)
  }

  /** Makes this waiter's request the one that goes upstream. */
  lead(leader: Waiter | undefined): void {
    const read = leader?.read ?? this.#read
    const release = this.#releaseBody
    this.#releaseBody = read.request.retainBody?.()
    release?.()
    this.#leader = leader
    this.#read =
      read.validators === this.validators
        ? read
        : { ...read, request: withoutValidators(read.request), validators: undefined }
  }

  /** Closes it to newcomers. Without a reason that is not counted: a streaming flight merely makes way for the next. */
  forget(reason?: ForgetReason): void {
    if (reason && this.#isOpen) this.#read.route.stats.forgets.add(reason)
    // Age alone does not make its answer wrong. Otherwise a key whose fetches all take that long would never be held.
    if (reason !== 'age') this.outdate()
    this.#close()
    this.endIfUnwanted()
  }

  /** For a fetch that may never answer. It goes on for its leader, and the others take another flight. */
  dismissFollowers(): void {
    if (this.#state !== WAITING || this.beganAfter === Number.POSITIVE_INFINITY) return
    this.#close()
    for (const observer of this.#observers) observer.afterDismissal?.(this)
    this.#screen(
      this.waiting.all().filter((waiter) => waiter !== this.#leader),
      NO_ANSWER,
    )
  }

  /** Its answer may be older than what the origin would say now. */
  outdate(): void {
    this.#isCurrent = false
    for (const observer of this.#observers) observer.afterOutdating?.(this)
  }

  /** Gives the leader a whole response with no thought of sharing, if nobody else has a use for it. Tells whether it did. */
  endAlone(head: ResponseHead, body: Buffer): boolean {
    const leader = this.#leader
    if (!leader || this.waiting.size !== 1 || !this.waiting.has(leader) || leader.read !== this.#read) return false
    for (const observer of this.#observers) if (!(observer.canMiss?.(this) ?? !observer.afterHead)) return false
    this.#answerAll(true, (waiter) => waiter.answerAlone(head, body, this))
    this.end(UNNEEDED)
    return true
  }

  /** Gives the leader the origin's own bytes, while the others wait to hear whether they may have them. */
  answerLeader(response: SharedResponse): void {
    const leader = this.#leader
    if (!leader || !this.waiting.has(leader) || !this.#context.screen(leader, response, this)) return
    this.#leader = undefined
    this.count(1, true)
    leader.answer(response, true)
  }

  receive(response: SharedResponse): void {
    const { decision } = response
    this.#state = { name: 'buffering', response, timer: undefined }
    for (const observer of this.#observers) observer.afterHead?.(this, response)
    if (!isOfferedToAll(decision)) this.#close()
    // The first to be sent back leads the next flight.
    const all = this.waiting.all()
    this.#screen(decision.refusal ? unlikeFirst(all, this.#read.request) : all, response)
    this.endIfUnwanted()
  }

  /** The body did not come with the head. */
  awaitBody(): void {
    const state = this.#state
    if (state.name !== 'buffering' || state.timer) return
    if (state.response.decision.unshared?.reason === 'event-stream') this.#stream(state.response)
    else state.timer = setTimeout(() => this.#stream(state.response), BUFFERING_TIME)
  }

  push(chunk: Buffer): void {
    const { response } = this
    if (!response) return
    const { body } = response
    if (this.#state.name === 'streaming') this.#state.lastDataAt = performance.now()
    for (const observer of this.#observers) observer.afterData?.(this, chunk)
    body.push(chunk)
    const { hasRoom } = body
    if (!hasRoom) this.#outgrow('size')
    // A stream that no newcomer would join must not go on filling the spool for one.
    else if (this.#isOpen && !body.isInMemory && this.isTooOld) this.forget('age')
    if (this.#state.name === 'buffering' && !(hasRoom && body.isInMemory)) this.#stream(response)
    if (!hasRoom || (this.#state.name === 'streaming' && !this.#wantsBody)) body.dropReplay()
  }

  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind(): boolean {
    const state = this.#state
    if (state.name !== 'buffering') return false
    clearTimeout(state.timer)
    this.#state = WAITING
    state.response.body.cut()
    return true
  }

  end(ending: Ending): void {
    const state = this.#state
    if (state.name === 'ended') return
    if (state.name === 'buffering') clearTimeout(state.timer)
    this.#state = ENDED
    this.#keepers++
    this.#releaseBody?.()
    for (const observer of this.#observers) observer.afterEnd?.(this, ending)
    this.#close()
    if (ending.name === 'complete') {
      this.#deliver(ending.response)
      ending.response.body.dropReplay()
    } else {
      if ('response' in state) state.response.body.cut()
      if (ending.name !== 'unneeded') this.#screen(this.waiting.all(), ending)
      if (ending.name === 'failed') this.#fail(ending.failure)
    }
    if (--this.#keepers === 0) this.#tally()
  }

  /** Tells whether it is over. */
  endIfUnwanted(): boolean {
    if (this.waiters === 0 && !this.isWantedByOthers) this.end(UNNEEDED)
    return this.#state.name === 'ended'
  }

  count(waiters: number, includesLeader = false): void {
    this.served.all += waiters
    this.served.duplicates += waiters - Number(includesLeader)
  }

  pause(): void {
    this.#source.pause()
  }

  resume(): void {
    this.#source.resume()
  }

  onNoReaders(): void {
    this.endIfUnwanted()
  }

  get #wantsBody(): boolean {
    return this.#isOpen || this.#observers.some((observer) => observer.wantsBody?.(this))
  }

  #tally(): void {
    if (!this.isRemote && this.beganAfter < Number.POSITIVE_INFINITY) this.#read.route.stats.countFlight(this.served)
  }

  #screen(waiters: readonly Waiter[], outcome: FetchOutcome): void {
    for (const waiter of waiters) this.#context.screen(waiter, outcome, this)
  }

  #stream(response: SharedResponse): void {
    if (this.#state.name === 'buffering') clearTimeout(this.#state.timer)
    const now = performance.now()
    this.#state = { name: 'streaming', response, since: now, lastDataAt: now }
    for (const observer of this.#observers) observer.afterStreamBegins?.(this)
    this.#deliver(response)
    if (isLiveFeed(response.head)) this.#outgrow()
    if (!this.#wantsBody) response.body.dropReplay()
  }

  #outgrow(reason?: ForgetReason): void {
    for (const observer of this.#observers) observer.afterOutgrowing?.(this)
    this.forget(reason)
  }

  #close(): void {
    if (!this.#isOpen) return
    this.#isOpen = false
    for (const observer of this.#observers) observer.afterClose?.(this)
  }

  #deliver(response: SharedResponse): void {
    response.body.expectReaders()
    this.#answerAll(
      true,
      (waiter, isLeader) => waiter.answer(response, isLeader),
      () => response.body.stopExpecting(),
    )
  }

  #fail(failure: Failure): void {
    this.#answerAll(!failure.isRejection, (waiter, isLeader) => waiter.fail(failure, isLeader, this))
  }

  #answerAll(counts: boolean, answer: (waiter: Waiter, isLeader: boolean) => void, onDone?: () => void): void {
    // A flight can outlive its leader by far, and must not keep that client's objects alive.
    const leader = this.#leader
    this.#leader = undefined
    if (counts) this.count(this.waiting.size, leader !== undefined && this.waiting.has(leader))
    this.#context.fanOut.run(this.waiting.take(), (waiter) => answer(waiter, waiter === leader), onDone)
  }
}
