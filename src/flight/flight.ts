// The life of one fetch and its waiters.
//
//   waiting ──head──▶ buffering ──complete──────────────────────────▶ ended
//      ▲                 │  └──slow, large or event stream──▶ streaming ──▶ ended
//      └─────retry───────┘
//
// Invariants:
// - Every waiter but the leader passes `#screen` before it gets a byte.
// - Only an open flight can be joined, is known to writes, and can be held. Closing is final.
// - The flight owns the fetch: it goes on while anyone wants it, whoever led it.
import type { Failure } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import { type Trace, traceOf } from '../policy/request.js'
import { endToEnd, isOutage, type ResponseHead } from '../policy/response.js'
import { mayBeAimedAtLeader, type Objection, objectionFor, REFUSED, withoutLeaderFields } from '../policy/sharing.js'
import type { Call, Work } from '../singleflight/call.js'
import type { ForgetReason } from '../telemetry/stats.js'
import { Fetch, type FetchSink } from '../upstream/fetch.js'
import { Answer } from './answer.js'
import { Body, type Source } from './body.js'
import { Headcount } from './headcount.js'
import { unlikeFirst } from './leader.js'
import { rescue } from './rescue.js'
import type { Resource } from './resource-index.js'
import type { Read } from './route.js'
import type { Crew, Tower } from './tower.js'
import type { Delivery, Waiter } from './waiter.js'

export type FlightCall = Call<Delivery, Flight, Waiter>

type State =
  /** For the coordinator, for another process, or for the origin's head. */
  | { name: 'waiting' }
  | { name: 'buffering'; answer: Answer; timer: NodeJS.Timeout | undefined }
  | { name: 'streaming'; answer: Answer }
  | { name: 'ended' }

export interface Plan {
  read: Read
  key: string
  resource: Resource
  /** `shared` flights can be joined. A `refresh` is one of those that needs no waiter; a `refetch` is one waiter's own. */
  kind: 'shared' | 'refresh' | 'refetch'
  /** It follows a refusal, so its answer is shared whatever it is. */
  isSecond: boolean
}

const WAITING: State = { name: 'waiting' }
const ENDED: State = { name: 'ended' }
/** How long after its head a response may take to complete before it streams. */
const BUFFERING_TIME = 100

export class Flight implements Work, FetchSink, Source {
  readonly key: string
  readonly resource: Resource
  readonly plan: Plan
  readonly tookOffAt = performance.now()
  /** The leader's request. */
  read: Read
  /** The fetch began after this. Infinite while no fetch is chosen, since any will then begin later. */
  beganAfter = Number.POSITIVE_INFINITY
  isOpen: boolean
  /** Older flights of the key whose waiters this one answers if it is first. */
  elders: Flight[] | undefined
  /** Present where other processes take part. */
  crew: Crew | undefined
  call: FlightCall
  readonly #tower: Tower
  readonly #fetch: Fetch
  #id: string | undefined
  #state = WAITING
  #leader: Waiter | undefined
  /** Present once the fetch is made here. */
  #headcount: Headcount | undefined

  constructor(tower: Tower, plan: Plan) {
    this.#tower = tower
    this.plan = plan
    this.read = plan.read
    this.key = plan.key
    this.resource = plan.resource
    this.isOpen = plan.kind !== 'refetch'
    this.call = tower.openCall(this)
    this.#fetch = new Fetch(plan.read.route, this, this.tookOffAt)
  }

  /** The id of the fetch, in logs and between processes. */
  get flightId(): string {
    this.#id ??= this.#tower.newId()
    return this.#id
  }

  get leaderTrace(): Trace {
    return traceOf(this.read.request.head)
  }

  get phase(): State['name'] {
    return this.#state.name
  }

  get answer(): Answer | undefined {
    return 'answer' in this.#state ? this.#state.answer : undefined
  }

  get waiters(): number {
    return this.#state.name === 'streaming' ? this.#state.answer.body.audience : this.call.callers.size
  }

  /** Sends the request of whoever has waited longest. */
  fetch(): void {
    this.#leader = this.call.callers.values().next().value
    this.onDeserted()
    if (this.#state !== WAITING) return
    this.read = this.#leader?.read ?? this.read
    this.beganAfter = performance.now()
    this.#headcount = new Headcount(this.read.route.stats)
    this.#fetch.send({ request: this.read.request, isRepeatable: true })
  }

  join(waiter: Waiter): void {
    const state = this.#state
    if ('answer' in state && !this.#screen(waiter, state.answer)) return
    if (state.name !== 'streaming') return waiter.moveTo(this.call)
    this.#headcount?.add(1, false)
    waiter.answer(state.answer, false)
  }

  /** Without a reason it is not counted: a streaming flight merely makes way for the next. */
  forget(reason?: ForgetReason): void {
    if (reason && this.isOpen) this.read.route.stats.forgets.add(reason)
    this.close()
    this.onDeserted()
  }

  close(): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.call.forget()
    this.crew?.onClose()
    this.#tower.onClose(this)
  }

  isWanted(): boolean {
    if (this.#state.name === 'streaming' && this.waiters > 0) return true
    return (this.isOpen && this.plan.kind === 'refresh') || this.crew?.isWanted() === true
  }

  onDeserted(): void {
    if (this.call.callers.size === 0 && !this.isWanted()) this.abort()
  }

  abort(): void {
    const { answer } = this
    this.#end(undefined)
    answer?.body.cut()
  }

  pause(): void {
    this.#fetch.pause()
  }

  resume(): void {
    this.#fetch.resume()
  }

  onHead(head: ResponseHead): void {
    const { route, request, sorted } = this.read
    const terms = route.sharing.judge(head, request.head, sorted.noise)
    this.receive(new Answer(head, terms, new Body(route, route.buffers, this), this))
  }

  onBodyPending(): void {
    const state = this.#state
    if (state.name !== 'buffering') return
    if (state.answer.terms.objection?.reason === 'event-stream') this.#stream(state.answer)
    else state.timer = setTimeout(() => this.#stream(state.answer), BUFFERING_TIME)
  }

  /** Sends back the waiters who may not have this answer, which is this flight's own or another process's. */
  receive(answer: Answer): void {
    const { terms, head } = answer
    this.#state = { name: 'buffering', answer, timer: undefined }
    this.#tower.onAnswer(this, answer)
    const objection = terms.objection ?? (this.#isRefusal(head) ? REFUSED : undefined)
    if (objection) {
      this.crew?.onObjection(objection)
      this.close()
    } else if (this.elders) rescue(this, this.elders, terms)
    if (objection || terms.vary.length > 0 || (isOutage(head.status) && this.read.route.holds)) {
      const waiters = [...this.call.callers]
      for (const waiter of objection === REFUSED ? unlikeFirst(waiters, this.read) : waiters)
        this.#screen(waiter, answer)
      this.onDeserted()
    }
  }

  onData(chunk: Buffer): void {
    const { answer } = this
    if (!answer) return
    const { settings, buffers } = this.read.route
    answer.body.push(chunk)
    if (answer.body.size <= settings.bufferLimit && !buffers.memory.isFull) return
    this.forget('size')
    if (this.#state.name === 'buffering') this.#stream(answer)
    answer.body.dropReplay()
  }

  onEnd(trailers: Fields | undefined): void {
    const { answer } = this
    if (!answer) return
    answer.body.end(trailers && withoutLeaderFields(endToEnd(trailers), answer.terms))
    this.land()
  }

  /** The body is complete. */
  land(): void {
    const state = this.#state
    if (!('answer' in state)) return
    const { answer } = state
    if (this.isOpen) this.#tower.held.keep(this.read, this.resource, answer)
    this.#countWaiters()
    this.#end(answer)
    this.#deliver(answer)
    answer.body.dropReplay()
  }

  onFailure(failure: Failure): void {
    const { answer } = this
    if (!failure.isRejection) this.#countWaiters()
    this.#end(failure)
    answer?.body.cut()
    this.#handOut((waiter, isLeader) => {
      if (!this.#tower.held.serve(waiter, 'stale-if-error'))
        waiter.fail(failure, isLeader, this.crew?.provenance ?? this)
    })
  }

  rewind(): boolean {
    const state = this.#state
    if (state.name !== 'buffering') return false
    clearTimeout(state.timer)
    this.#state = WAITING
    state.answer.body.cut()
    return true
  }

  /** Tells whether the waiter may have the answer. If not, it has been seen to. */
  #screen(waiter: Waiter, { head, terms }: Answer): boolean {
    if (isOutage(head.status) && this.#tower.held.serve(waiter, 'stale-if-error')) return false
    if (waiter === this.#leader) return true
    const objection: Objection | undefined = objectionFor(waiter.read.request.head, terms, this.#isRefusal(head))
    if (objection) this.#tower.sendBack(waiter, objection, this)
    return !objection
  }

  /** Another process sends a refusal only if its own flight was the second. */
  #isRefusal({ status }: ResponseHead): boolean {
    return this.#headcount !== undefined && !this.plan.isSecond && mayBeAimedAtLeader(status)
  }

  #stream(answer: Answer): void {
    if (this.#state.name === 'buffering') clearTimeout(this.#state.timer)
    this.#state = { name: 'streaming', answer }
    this.crew?.onStream()
    this.#countWaiters()
    this.#deliver(answer)
    if (!this.isOpen) return answer.body.dropReplay()
    // Delivery ended the call. An empty one keeps the key for late joiners.
    this.call = this.#tower.openCall(this)
    this.#tower.callNext(this.key)
  }

  #deliver(answer: Answer): void {
    answer.body.expectReaders()
    this.#handOut(
      (waiter, isLeader) => waiter.answer(answer, isLeader),
      () => answer.body.stopExpecting(),
    )
  }

  #handOut(serve: (waiter: Waiter, isLeader: boolean) => void, onDone?: () => void): void {
    // A flight can outlive its leader by far, and must not keep that client's objects alive.
    const leader = this.#leader
    this.#leader = undefined
    this.#tower.fanOut.run(this.call, (waiter) => serve(waiter, waiter === leader), onDone)
  }

  #countWaiters(): void {
    const { callers } = this.call
    this.#headcount?.add(callers.size, this.#leader !== undefined && callers.has(this.#leader))
  }

  #end(result: Answer | Failure | undefined): void {
    const state = this.#state
    if (state === ENDED) return
    if (state.name === 'buffering') clearTimeout(state.timer)
    this.#state = ENDED
    this.elders = undefined
    this.#fetch.abort()
    const elsewhere = this.crew?.onEnd(result) ?? 0
    this.close()
    this.#tower.onEnd(this, result instanceof Answer && state.name === 'buffering' ? result : undefined)
    this.#headcount?.add(elsewhere, false)
    this.#headcount?.end()
  }
}
