// Who waits for one response, and how far that has come.
//
//      ┌──────────────a whole response that nobody else wants─────────┐
//      │                                                              ▼
//   waiting ──head──▶ buffering ──complete───────────────────────────▶ ended
//      ▲                 │  └──slow, large or live──▶ streaming ─────▶ ended
//      └──────retry──────┘
//
// Invariants:
// - Only a flight writes its own fields, and `end` is the only way out.
// - Every waiter is screened before it gets a byte, unless the response is to its very own request and nobody else's.
// - Under `verify` a follower must also pass the gate. It waits here until then, even after the flight has ended.
// - Only an open flight can be joined, and an outdated one is never held. Neither is ever undone.
// - The fetch goes on while anyone wants it, whoever led it. Only a verified long poll ends with its leader.

import { PIECE } from '../body/body.js'
import type { SharedResponse } from '../body/shared-response.js'
import { isLiveFeed, type ResponseHead } from '../http/response.js'
import { type Trace, traceOf } from '../key/request.js'
import type { Ending, FlightObserver, FlightView } from '../route/observer.js'
import type { Read } from '../route/route.js'
import type { Resource } from '../routing/resource-index.js'
import { isOfferedToAll } from '../sharing/decision.js'
import { unlikeFirst } from '../sharing/refusal.js'
import { withoutValidators } from '../sharing/revalidation.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { ForgetReason } from '../telemetry/stats.js'
import type { Gate, Testify } from '../verify/gate.js'
import { UNPROVEN } from '../verify/witnesses.js'
import type { FanOut } from './fan-out.js'
import type { Freshness } from './freshness.js'
import type { Linger } from './linger.js'
import type { FlightPlan } from './plan.js'
import { type Waiter, WaitList } from './waiter.js'

/** Where the response comes from. It drives the flight through `receive`, `push` and `end`. */
export interface Source extends FlightObserver {
  readonly hasBegun: boolean
  readonly isBackingOff: boolean
  readonly beganAfter: number
  /** Where another process fetches: the id of its flight, and when it last said that its request had been sent. */
  readonly remote?: { readonly flightId: string; readonly sentAt: number } | undefined
  /** Whether the fetch must go on although nobody waits in this flight. */
  readonly isWanted?: boolean
  start(): void
  /** Other processes are not to wait for it any longer. */
  dismissFollowers?(): void
}

/** What all the flights of a process have in common. */
export interface FlightContext {
  /** The process's tables: its flights, its held responses, and what it knows of each key. */
  readonly tables: FlightObserver
  readonly fanOut: FanOut
  readonly freshness: Freshness
  newId(): string
  /** Tells whether the waiter is to have this outcome. If not, it has been sent elsewhere. */
  screen(waiter: Waiter, outcome: FetchOutcome | Testify, flight: Flight): boolean
}

export interface FlightParts {
  /** The record of its key, or for a witness the gate's view of it. */
  owner?: (FlightObserver & { readonly hasOneFlight?: boolean }) | undefined
  gate?: Gate | undefined
  linger?: Linger | undefined
  /** Whether the tables can do without a response that only the leader waits for. */
  mayRelay: boolean
}

type State =
  | { name: 'waiting' | 'ended'; response?: SharedResponse }
  | { name: 'buffering'; response: SharedResponse; timer: NodeJS.Timeout | undefined }
  | { name: 'streaming'; response: SharedResponse; since: number; lastDataAt: number }

export const ABANDONED: Ending = { name: 'abandoned' }
const NO_ANSWER: FetchOutcome = { name: 'unshared', unshared: { reason: 'no-answer', names: [] } }
const WAITING: State = { name: 'waiting' }
const ENDED: State = { name: 'ended' }
/** How long after its head a response may take to complete before it streams. */
export const BUFFERING_TIME = 100
/** A body that has been silent for this long takes no more newcomers, since it may never go on. */
const MAX_SILENCE = 5000

export class Flight implements FlightView {
  readonly plan: FlightPlan
  readonly key: string
  readonly resource: Resource
  readonly startedAt = performance.now()
  readonly waiting = new WaitList((waiter) => this.#onLeft(waiter))
  readonly #context: FlightContext
  #read: Read
  #leader: Waiter | undefined
  #isLeaderAhead = false
  #isReplaced = false
  #parts!: FlightParts
  /** Set once newcomers can no longer join. */
  #closedFor: ForgetReason | 'other' | undefined
  #outdatedBy: FlightView['outdatedBy']
  #outdatedAt = Number.POSITIVE_INFINITY
  #source!: Source
  #state = WAITING
  #id: string | undefined
  /** How many it has answered, and how many of those did not lead it. It is gone once the metrics have been told. */
  #served: { all: number; duplicates: number } | undefined = { all: 0, duplicates: 0 }
  #releaseRequest: (() => void) | undefined
  /** While followers wait at the gate, the start of the body is kept for them. This lets it go, or says that it is gone. */
  #start: (() => void) | 'lost' | undefined

  constructor(context: FlightContext, plan: FlightPlan, resource: Resource) {
    this.plan = plan
    this.key = plan.key
    this.#read = plan.read
    this.resource = resource
    const isOwn = plan.kind === 'refetch' || plan.kind === 'witness'
    this.#closedFor = isOwn ? 'other' : undefined
    this.#outdatedBy = isOwn ? 'newer' : undefined
    this.#context = context
    this.#releaseRequest = plan.read.request.retainBody?.()
  }

  get read(): Read {
    return this.#read
  }

  get leader(): Waiter | undefined {
    return this.#leader
  }

  /** Whether its leader reads the response already, although the flight has yet to hear of that. */
  get isLeaderAhead(): boolean {
    return this.#isLeaderAhead
  }

  get firstFollower(): Waiter | undefined {
    return this.waiting.all().find((waiter) => waiter !== this.#leader)
  }

  get gate(): Gate | undefined {
    return this.#parts.gate
  }

  get isOpen(): boolean {
    return this.#closedFor === undefined
  }

  get closedFor(): ForgetReason | 'other' | undefined {
    return this.#closedFor
  }

  get outdatedBy(): FlightView['outdatedBy'] {
    return this.#outdatedBy
  }

  /** Since when there may be a newer response than its own. */
  get outdatedAt(): number {
    return this.#outdatedAt
  }

  get beganAfter(): number {
    return this.#source.beganAfter
  }

  get hasBegun(): boolean {
    return this.#source.hasBegun
  }

  get isSent(): boolean {
    return this.beganAfter < Number.POSITIVE_INFINITY
  }

  get isBackingOff(): boolean {
    return this.#source.isBackingOff
  }

  get isRemote(): boolean {
    return this.#source.remote !== undefined
  }

  get phase(): State['name'] {
    return this.#state.name
  }

  get response(): SharedResponse | undefined {
    return this.#state.response
  }

  get hasLostLeader(): boolean {
    return this.leader?.isSettled === true
  }

  get waiters(): number {
    return this.waiting.size + (this.#state.name === 'streaming' ? this.#state.response.body.readerCount : 0)
  }

  get isFull(): boolean {
    return this.waiting.size + (this.response?.body.clientCount ?? 0) >= this.read.route.settings.maxWaiters
  }

  /** Whether the fetch must go on with no local waiter: another process, a witness or a refresh still needs its response. */
  get isWantedByOthers(): boolean {
    const isCompared = this.#parts.gate?.isComparing === true && this.hasBegun && !this.hasLostLeader
    return (
      this.#source.isWanted === true ||
      isCompared ||
      (this.plan.kind === 'refresh' && !this.#isReplaced && this.#mayBeHeld)
    )
  }

  /** The id of the fetch, in logs and between processes. */
  get flightId(): string {
    this.#id ??= this.#context.newId()
    return this.#source.remote?.flightId ?? this.#id
  }

  get leaderTrace(): Trace {
    const { head, tracing } = this.read.request
    return this.isRemote ? {} : { ...traceOf(head), span: tracing?.fetchSpan }
  }

  /** Whether newcomers had better start a fetch of their own. */
  get isTooOld(): boolean {
    const { forgetAfter } = this.read.route.settings
    return (typeof forgetAfter === 'number' && this.age > forgetAfter) || this.#mayNeverEnd
  }

  /** For how long its request has been at the origin. A fetch that is queued or backs off has no age, and cannot hang. */
  get age(): number {
    return Math.max(0, performance.now() - (this.#source.remote?.sentAt ?? this.beganAfter))
  }

  /** Whether a waiter who came now could still be given its response from the first byte. */
  get hasWholeBody(): boolean {
    return this.response?.body.hasStart === true && this.#start !== 'lost'
  }

  get overlapsWrite(): boolean {
    const isLoose = this.read.route.settings.freshness === 'loose'
    return !isLoose && this.#context.freshness.wasWrittenSince(this.resource.id, this.beganAfter)
  }

  get writerIds(): string[] {
    return this.#context.freshness.writerIdsOf(this.read)
  }

  haveWrittenSince(writerIds: readonly string[], since: number): boolean {
    return this.#context.freshness.haveWrittenSince(writerIds, since)
  }

  get isLingering(): boolean {
    return this.#parts.linger?.isRunning === true
  }

  start(source: Source, parts: FlightParts, first: Waiter | undefined): void {
    this.#source = source
    this.#parts = parts
    first?.moveTo(this.waiting)
    source.start()
  }

  join(waiter: Waiter): void {
    const { response } = this.#state
    if (response && !this.#context.screen(waiter, response, this)) return
    waiter.moveTo(this.waiting)
    this.#parts.linger?.stop()
    if (this.#parts.gate || response) this.advance([waiter])
  }

  /** Asks the gate about these waiters. Those that pass get the response, if that is ready for them. */
  advance(waiters = this.waiting.all()): void {
    const { gate } = this.#parts
    const passing = gate ? this.#takeThrough(gate, waiters) : waiters
    const { name, response } = this.#state
    if (response && name !== 'buffering') {
      gate?.onAnswered(passing)
      response.body.expectReaders()
      this.#answerAll(
        passing,
        (waiter, isLeader) => waiter.answer(response, isLeader),
        () => response.body.stopExpecting(),
      )
      // Keeping the start of a body that has outgrown its buffer would hold the leader up, unless the gate reads on.
      const isRead = gate?.isChecking && (response.body.size <= PIECE || !this.read.route.buffers.memory.isFull)
      if (this.waiting.size > 0 && (this.outdatedBy !== 'size' || isRead)) this.#start ??= response.body.retain()
      else if (this.waiting.size > 0) this.#releaseStart('lost')
    }
    this.endIfUnwanted()
  }

  /** Its own fetch has been sent or backs off, or another process turns out to make it. */
  onFetchChanged(): void {
    if (this.isRemote || this.waiting.size > 1) this.#parts.gate?.stepSoon()
    this.#parts.owner?.afterFetchChanges?.(this)
  }

  /** Makes this waiter's request the one that goes upstream. */
  lead(leader: Waiter | undefined): void {
    const read = leader?.read ?? this.read
    const release = this.#releaseRequest
    this.#releaseRequest = read.request.retainBody?.()
    release?.()
    this.#leader = leader
    this.#read =
      read.validators === this.plan.validators
        ? read
        : { ...read, request: withoutValidators(read.request), validators: undefined }
  }

  /** For a read that is too late for it, and starts the next flight. Its response is as good for others as it was. */
  makeWay(): void {
    this.#close()
    this.endIfUnwanted()
  }

  /** For a refresh. From now on it goes on only for those who wait for it, but its response may still be held. */
  replace(): void {
    this.#isReplaced = true
    this.makeWay()
  }

  /** Closes it to newcomers, and keeps its response from being held. Without a reason that is not counted. */
  forget(reason?: ForgetReason): void {
    if (reason && this.isOpen) this.read.route.stats.forgets.add(reason)
    // Age alone does not make its answer wrong. Otherwise a key whose fetches all take that long would never be held.
    if (reason !== 'age' || this.#mayNeverEnd) this.outdate(reason === 'size' ? reason : 'newer')
    this.#close(reason)
    this.endIfUnwanted()
  }

  /** For a fetch that may never answer. It goes on for its leader, and the others take another flight. */
  dismissFollowers(): void {
    if (this.#state !== WAITING || !this.hasBegun) return
    this.#close()
    this.#source.dismissFollowers?.()
    this.#screen(
      this.waiting.all().filter((waiter) => waiter !== this.leader),
      NO_ANSWER,
    )
  }

  outdate(by: 'newer' | 'size' = 'newer', at = performance.now()): void {
    this.#outdatedAt = Math.min(this.#outdatedAt, at)
    if (by === 'size' || !this.#outdatedBy) this.#outdatedBy = by
    this.#context.tables.afterOutdating?.(this)
  }

  /** Gives the leader a whole response with no thought of sharing, if nobody else has a use for it. Tells whether it did. */
  relay(head: ResponseHead, body: Buffer): boolean {
    const { leader, waiting } = this
    if (!leader || waiting.size !== 1 || !waiting.has(leader) || leader.read !== this.read) return false
    const { mayRelay, owner } = this.#parts
    if (!mayRelay || owner?.hasOneFlight === false || this.isWantedByOthers) return false
    this.#answerAll([leader], (waiter) => waiter.answerAlone(head, body, this))
    this.end({ name: 'relayed', status: head.meaning })
    return true
  }

  /** Gives the leader the origin's own bytes, while the others wait to hear whether they may have them. */
  answerLeader(response: SharedResponse): void {
    const { leader } = this
    if (!leader || !this.waiting.has(leader) || !this.#context.screen(leader, response, this)) return
    this.#leader = undefined
    this.#isLeaderAhead = true
    this.count(1, true)
    leader.answer(response, true)
  }

  receive(response: SharedResponse): void {
    const { decision } = response
    this.#state = { name: 'buffering', response, timer: undefined }
    this.#parts.gate?.onHead(response)
    this.#source.afterHead?.(this, response)
    // The tables learn of it before any waiter moves, since a waiter that is sent back is placed by what they know.
    this.#context.tables.afterHead?.(this, response)
    this.#parts.owner?.afterHead?.(this, response)
    if (!isOfferedToAll(decision)) this.#close()
    // The first to be sent back leads the next flight.
    const all = this.waiting.all()
    this.#screen(decision.refusal ? unlikeFirst(all, this.read.request) : all, response)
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
    body.push(chunk)
    const { hasRoom } = body
    if (!hasRoom) this.forget('size')
    // A stream that no newcomer would join must not go on filling the spool for one.
    else if (this.isOpen && !body.isInMemory && this.isTooOld) this.forget('age')
    if (this.#state.name === 'buffering' && !(hasRoom && body.isInMemory)) this.#stream(response)
    else if (!hasRoom && typeof this.#start === 'function') this.advance([])
    if (this.#state.name === 'streaming' && !this.isOpen && !this.#mayBeHeld) body.dropReplay()
  }

  /** Drops the head and body received so far, for a retry. False once a client has seen any of them. */
  rewind(): boolean {
    const state = this.#state
    if (state.name !== 'buffering') return false
    clearTimeout(state.timer)
    this.#state = WAITING
    this.#parts.gate?.onRetry()
    state.response.body.cut()
    return true
  }

  end(ending: Ending): void {
    const state = this.#state
    if (state.name === 'ended') return
    if (state.name === 'buffering') clearTimeout(state.timer)
    this.#state = ending.name === 'complete' ? { name: 'ended', response: ending.response } : ENDED
    this.#releaseRequest?.()
    this.#parts.linger?.stop()
    this.#parts.gate?.onEnd(ending)
    this.#source.afterEnd?.(this, ending)
    this.#close()
    this.#context.tables.afterEnd?.(this, ending)
    this.#parts.owner?.afterEnd?.(this, ending)
    if (ending.name === 'complete') {
      this.advance()
      return ending.response.body.dropReplay()
    }
    state.response?.body.cut()
    if (ending.name !== 'abandoned' && ending.name !== 'relayed') this.#screen(this.waiting.all(), ending)
    if (ending.name === 'failed') {
      const { failure } = ending
      const fail = (waiter: Waiter, isLeader: boolean): void => waiter.fail(failure, isLeader, this)
      this.#answerAll(this.waiting.all(), fail, undefined, !failure.isRejection)
    }
    this.endIfUnwanted()
  }

  /** Tells whether it is over. */
  endIfUnwanted(mayLinger = true): boolean {
    const { gate, linger } = this.#parts
    if (this.waiting.size > 0) return this.#state.name === 'ended'
    this.#releaseStart()
    if (gate?.isComparing === false) gate.rest()
    if (this.#state.name !== 'ended') {
      if (this.waiters === 0 && !this.isWantedByOthers && !(mayLinger && linger?.extend())) this.end(ABANDONED)
    } else if (this.#served && !gate?.isComparing) {
      if (this.hasBegun && !this.isRemote) this.read.route.stats.countFlight(this.#served)
      this.#served = undefined
    }
    return this.#state.name === 'ended'
  }

  count(waiters: number, includesLeader = false): void {
    if (!this.#served) return
    this.#served.all += waiters
    this.#served.duplicates += waiters - Number(includesLeader)
  }

  get #mayBeHeld(): boolean {
    const { response } = this
    return (
      this.read.route.holds && !this.outdatedBy && !response?.decision.unshared && response?.body.isInMemory !== false
    )
  }

  get #mayNeverEnd(): boolean {
    const state = this.#state
    if (state.name !== 'streaming') return false
    const [now, { timeout }] = [performance.now(), this.read.route.settings]
    return (
      now - state.lastDataAt > MAX_SILENCE || (state.response.head.length === undefined && now - state.since > timeout)
    )
  }

  /** Under `verify` a long poll's fetch ends with its leader. A queue may answer it with a job, which no follower may have. */
  #onLeft(waiter: Waiter): void {
    if (this.#parts.gate && waiter === this.leader && waiter.isSettled && waiter.isLongPoll) this.dismissFollowers()
    if (this.waiting.size === 0) this.endIfUnwanted()
  }

  #screen(waiters: readonly Waiter[], outcome: FetchOutcome): void {
    for (const waiter of waiters) this.#context.screen(waiter, outcome, this)
  }

  /** Gives the waiters that pass. Of the others, some wait on and the rest are sent elsewhere. */
  #takeThrough(gate: Gate, waiters: readonly Waiter[]): Waiter[] {
    const passing: Waiter[] = []
    let sentBack: Map<Waiter, FetchOutcome> | undefined
    for (const waiter of waiters) {
      const step = waiter === this.#leader ? 'pass' : gate.stepFor(waiter)
      if (step === 'wait') continue
      if (step === 'pass' && this.#start !== 'lost') passing.push(waiter)
      else if (step !== 'pass' && step.name === 'testify') this.#context.screen(waiter, step, this)
      else sentBack = (sentBack ?? new Map()).set(waiter, step === 'pass' ? UNPROVEN : step)
    }
    // Close the flight first, so that those who are sent back start a new one. The first of them leads it.
    if (gate.isShut && this.isOpen) this.forget()
    if (!sentBack) return passing
    const first = gate.leastAlike([...sentBack.keys()]) as Waiter
    for (const waiter of new Set([first, ...sentBack.keys()]))
      this.#context.screen(waiter, sentBack.get(waiter) as FetchOutcome, this)
    return passing
  }

  #releaseStart(then?: 'lost'): void {
    const release = this.#start
    if (release !== 'lost') this.#start = then
    if (typeof release === 'function') release()
  }

  #stream(response: SharedResponse): void {
    if (this.#state.name === 'buffering') clearTimeout(this.#state.timer)
    const now = performance.now()
    this.#state = { name: 'streaming', response, since: now, lastDataAt: now }
    this.#source.afterStreamBegins?.(this)
    this.#parts.owner?.afterStreamBegins?.(this)
    if (isLiveFeed(response.head)) {
      this.outdate('size')
      this.#close()
    }
    this.advance()
    if (!this.isOpen && !this.#mayBeHeld) response.body.dropReplay()
  }

  #close(reason: ForgetReason | 'other' = 'other'): void {
    if (this.#closedFor) return
    this.#closedFor = reason
    this.#source.afterClose?.(this)
    this.#parts.owner?.afterClose?.(this)
  }

  #answerAll(
    waiters: readonly Waiter[],
    answer: (waiter: Waiter, isLeader: boolean) => void,
    onDone?: () => void,
    counts = true,
  ): void {
    const { leader } = this
    const includesLeader = leader !== undefined && waiters.includes(leader)
    // A flight can outlive its leader by far, and must not keep that client's objects alive.
    if (includesLeader || leader?.isSettled) this.#leader = undefined
    if (counts) this.count(waiters.length, includesLeader)
    this.waiting.drop(waiters)
    this.#context.fanOut.run(waiters, (waiter) => answer(waiter, waiter === leader), onDone)
  }
}
