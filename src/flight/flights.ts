// The table of flights. It finds each read its flight, and carries out forgets.
import type { Coordinator } from '../fleet/coordinator.js'
import { FORGET_ALL, type Forget } from '../fleet/messages.js'
import { Failure } from '../policy/failure.js'
import { variantKey, variantOf } from '../policy/key.js'
import { resourceOf } from '../policy/path.js'
import { type Objection, objectionFor, REFUSED, union } from '../policy/sharing.js'
import { Call, type Work } from '../singleflight/call.js'
import { isDueForCopy } from '../singleflight/churn.js'
import { Group } from '../singleflight/group.js'
import type { Answer } from './answer.js'
import type { Client } from './client.js'
import { FanOut } from './fan-out.js'
import { FleetCrew } from './fleet-crew.js'
import { Flight, type FlightCall, type Plan } from './flight.js'
import { Held } from './held.js'
import { Lessons } from './lessons.js'
import { eldersAfter } from './rescue.js'
import { ResourceIndex, resourceId } from './resource-index.js'
import type { Read } from './route.js'
import type { FlightObserver, Tower } from './tower.js'
import { type Delivery, NO_NAMES, Waiter } from './waiter.js'

export interface FlightsParts {
  processId: string
  memoryLimit: number
  coordinator: Coordinator | undefined
  observer: FlightObserver
}

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = { paths: readonly string[] } | { prefix: string }

const FLIGHT_FULL = new Failure(503, 'http_request_denied', 'Too many requests wait for this response.', 1)
const WAIT_TIMEOUT = new Failure(504, 'http_response_timeout', 'The response did not come within the wait limit.')
/** After this many regroupings a waiter fetches alone, so that a fickle origin cannot keep it going round. */
const MAX_REGROUPINGS = 3
const NO_WORK: Work = { abort(): void {} }

export class Flights implements Tower {
  readonly held: Held
  readonly fanOut = new FanOut()
  /** Open or not. */
  inTheAir = new Set<Flight>()
  readonly #open = new Group<Delivery, Flight, Waiter>()
  /** Those who need a fetch that has not begun yet. */
  readonly #next = new Group<Delivery, Work, Waiter>()
  readonly #index = new ResourceIndex<Flight>()
  readonly #lessons = new Lessons()
  readonly #processId: string
  readonly #coordinator: Coordinator | undefined
  readonly #observer: FlightObserver
  #serial = 0

  constructor({ processId, memoryLimit, coordinator, observer }: FlightsParts) {
    this.held = new Held(memoryLimit)
    this.#processId = processId
    this.#coordinator = coordinator
    this.#observer = observer
    if (coordinator) coordinator.onForget = (forget) => this.#apply(forget)
  }

  /** The client gets exactly one answer, unless it leaves first. */
  serve(read: Read, client: Client): void {
    const waiter = new Waiter(read, client)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.timer = setTimeout(() => this.#onWaitTimeout(waiter), waitTimeout)
    this.#arrive(waiter)
  }

  /** Closes flights and drops held responses here. `confirmed` resolves when other processes have done so too. */
  forget(
    target: ForgetTarget,
    reason: Forget['reason'],
    tellsOthers = true,
  ): { count: number; confirmed: Promise<void> | undefined } {
    const coordinator = this.#coordinator
    const forget: Forget =
      'prefix' in target
        ? { reason, prefix: target.prefix }
        : { reason, resources: target.paths.map((path) => resourceId(path, coordinator !== undefined)) }
    return { count: this.#apply(forget), confirmed: tellsOthers ? coordinator?.announce(forget) : undefined }
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async drain(): Promise<void> {
    for (const flight of [...this.inTheAir]) flight.abort()
    this.#apply(FORGET_ALL)
    await Promise.all(this.#coordinator?.links.map((link) => link.sync()) ?? [])
  }

  #arrive(waiter: Waiter): void {
    if (waiter.isSettled) return
    try {
      const behind =
        this.#open.size > 0 || !this.held.isEmpty ? this.#coordinator?.catchUp(waiter.arrivedAt) : undefined
      if (behind) return void behind.then(() => this.#arrive(waiter))
      const held = waiter.read.route.holds ? this.held.serve(waiter, 'fresh', 'stale-while-revalidate') : undefined
      if (!held) this.#board(waiter)
      else if (held !== 'fresh') this.#refresh(waiter.read)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #board(waiter: Waiter, from?: Flight): void {
    const { read } = waiter
    const { forgetAfter, maxWaiters } = read.route.settings
    const lesson = this.#lessons.about(read.key)
    const key = keyFor(read, union(lesson?.vary ?? NO_NAMES, waiter.vary))
    const flight = this.#open.get(key)?.work ?? this.#flightThatTaughtVary(read, key)

    if (!flight) return void this.#takeOff(read, key, 'shared', waiter, from)
    if (forgetAfter && performance.now() - Math.min(flight.tookOffAt, flight.beganAfter) > forgetAfter) {
      const elders = eldersAfter(flight)
      flight.forget('age')
      this.#takeOff(read, key, 'shared', waiter, from).elders = elders
    } else if (lesson?.objection) this.sendBack(waiter, lesson.objection, flight)
    else if (waiter.isTooLateFor(flight.beganAfter)) {
      if (flight.phase !== 'streaming') return this.waitForNext(waiter, flight.key)
      flight.forget()
      this.#takeOff(read, key, 'shared', waiter, from)
    } else if (flight.waiters >= maxWaiters) waiter.turnAway('rejected', FLIGHT_FULL)
    else flight.join(waiter)
  }

  /** It took off under the plain key, before variants were known, and may still be the right one to join. */
  #flightThatTaughtVary(read: Read, key: string): Flight | undefined {
    const flight = key === read.key ? undefined : this.#open.get(read.key)?.work
    return flight?.answer && !objectionFor(read.request.head, flight.answer.terms, false) ? flight : undefined
  }

  #refresh(read: Read): void {
    const key = keyFor(read, this.#lessons.about(read.key)?.vary ?? NO_NAMES)
    if (!this.#open.get(key)) this.#takeOff(read, key, 'refresh')
  }

  #takeOff(read: Read, key: string, kind: Plan['kind'], leader?: Waiter, from?: Flight): Flight {
    const coordinator = this.#coordinator
    const path = resourceOf(read.request.path)
    const resource = { path, id: resourceId(path, coordinator !== undefined) }
    const objection = leader?.objection
    const flight = new Flight(this, { read, key, resource, kind, isSecond: objection === REFUSED })
    this.#observer.onTakeOff(flight, this.#index.at(resource), from && objection && { flight: from, objection })
    this.inTheAir.add(flight)
    if (flight.isOpen) this.#index.add(flight)
    leader?.moveTo(flight.call)

    // No other process could have a response that is known to be unshareable.
    if (coordinator?.link() && flight.isOpen && !this.#lessons.about(read.key)?.objection) {
      const crew = new FleetCrew(flight, this, coordinator)
      flight.crew = crew
      crew.start()
    } else flight.fetch()
    return flight
  }

  #onWaitTimeout(waiter: Waiter): void {
    try {
      if (!this.held.serve(waiter, 'stale-if-error')) waiter.turnAway('abandoned', WAIT_TIMEOUT)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #apply(forget: Forget): number {
    const flights = this.#index.select(forget)
    for (const flight of flights) flight.forget(forget.reason)
    return flights.length + this.held.forget(forget)
  }

  newId(): string {
    return `${this.#processId}-${(++this.#serial).toString(36)}`
  }

  openCall(flight: Flight): FlightCall {
    return flight.isOpen ? this.#open.start(flight.key, flight) : new Call(flight)
  }

  sendBack(waiter: Waiter, objection: Objection, from: Flight): void {
    const { read } = waiter
    read.route.stats.unshared.add(objection.reason)
    waiter.objection = objection
    if (objection.reason === 'vary') waiter.vary = union(waiter.vary, objection.names)
    const regroups = objection.reason === 'vary' || objection === REFUSED
    if (regroups && ++waiter.timesSentBack <= MAX_REGROUPINGS) this.#board(waiter, from)
    else this.#takeOff(read, read.key, 'refetch', waiter, from)
  }

  waitForNext(waiter: Waiter, key: string): void {
    const call = this.#next.get(key) ?? this.#next.start(key, NO_WORK)
    if (call.callers.size >= waiter.read.route.settings.maxWaiters) waiter.turnAway('rejected', FLIGHT_FULL)
    else waiter.moveTo(call)
  }

  hasNext(key: string): boolean {
    return this.#next.get(key) !== undefined
  }

  callNext(key: string): void {
    // Not at once: the flight that calls is in the middle of a step.
    if (this.#next.size > 0 && this.hasNext(key))
      queueMicrotask(() => this.#next.get(key)?.resolve((waiter) => this.#board(waiter)))
  }

  onAnswer({ read }: Flight, answer: Answer): void {
    this.#lessons.learn(read.key, answer.terms)
    this.held.supersede(read, answer)
  }

  onObjection({ read }: Flight, objection: Objection): void {
    if (objection !== REFUSED) this.#lessons.learn(read.key, { objection, vary: NO_NAMES })
    this.held.drop(read)
  }

  onClose(flight: Flight): void {
    this.#index.delete(flight)
    this.callNext(flight.key)
  }

  onEnd(flight: Flight, buffered: Answer | undefined): void {
    this.inTheAir.delete(flight)
    if (isDueForCopy(this.inTheAir)) this.inTheAir = new Set(this.inTheAir)
    this.#observer.onEnd(flight, buffered)
  }
}

function keyFor({ key, request }: Read, vary: readonly string[]): string {
  return variantKey(key, variantOf(vary, request.head))
}
