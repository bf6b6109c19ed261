// The one owner of a key's fetches, whatever started them: a leader, a write, `forgetAfter`, a spare or a refresh.
// It alone answers two questions: may another fetch start now, and whom can a response serve?
//
// Invariants:
// - At most one of its flights is open, and that is the newest.
// - Closing a flight keeps newcomers out. Those who wait in it are still rescued if its fetch hangs.
// - A fetch that the proxy starts for its own reasons leaves no client worse off.

import type { SharedResponse } from '../body/shared-response.js'
import { endsHeld } from '../hold/held-responses.js'
import { isOutage } from '../http/status.js'
import type { Ending, FlightObserver } from '../route/observer.js'
import type { Read } from '../route/route.js'
import { isOfferedToAll, type Unshared } from '../sharing/decision.js'
import { isTooLate } from '../sharing/placement.js'
import { type FetchOutcome, givesResponse, isTrouble, verdictFor } from '../sharing/verdict.js'
import { isQueueRefusal } from '../upstream/failures.js'
import { ABANDONED, type Flight } from './flight.js'
import type { FlightPlan } from './plan.js'
import { LEAST_HANG, sparesOf } from './spares.js'
import { TOO_MANY_WAITERS, type Waiter, WaitList } from './waiter.js'

/** A spare that a limit holds back is tried again this often. */
const SPARE_RECHECK = 250

/** What a key needs of the flight table. */
export interface KeyContext {
  /** Finds a place for a waiter that is in no flight. */
  place(waiter: Waiter): void
  start(plan: FlightPlan, leader: Waiter): void
}

export class KeyFlights implements FlightObserver {
  /** The latest read that got a stale copy while a refresh was under way. */
  lastStaleRead: Read | undefined
  readonly #context: KeyContext
  readonly #onIdle: () => void
  /** Those that have not ended, oldest first. */
  #flights: Flight[] = []
  /** Reads that must see a later fetch than the open flight's. They take the next flight together. */
  #next: WaitList | undefined
  #hangCheck: { timer: NodeJS.Timeout; dueAt: number } | undefined
  /** The latest flight beside which a spare fetch has been sent. None gets a second. */
  #spared: Flight | undefined
  /** The latest spare that was answered before the fetch which it was sent beside. */
  #winner: Flight | undefined
  /** When the newest fetch that has been answered began. An older one that is still open was beaten by it. */
  #answeredAfter = Number.NEGATIVE_INFINITY

  /** `onIdle` runs once nothing is under way and nobody waits. */
  constructor(context: KeyContext, onIdle: () => void) {
    this.#context = context
    this.#onIdle = onIdle
  }

  /** The flight that a newcomer can join. */
  get open(): Flight | undefined {
    const newest = this.#flights.at(-1)
    return newest?.isOpen ? newest : undefined
  }

  get hasNext(): boolean {
    return this.#next !== undefined && this.#next.size > 0
  }

  /** Whether its only flight has nobody else to serve. */
  get hasOneFlight(): boolean {
    return this.#flights.length === 1
  }

  /** Its latest flight, if that goes on but takes no newcomers. */
  get closed(): Flight | undefined {
    const newest = this.#flights.at(-1)
    return newest?.isOpen ? undefined : newest
  }

  add(flight: Flight): void {
    this.#flights = [...this.#flights, flight]
  }

  /** For when a new flight is about to start. A refresh that hangs is then aborted, as soon as nobody waits for it. */
  replaceHungRefresh(): void {
    for (const flight of this.#flights) if (flight.plan.kind === 'refresh' && isUnanswered(flight)) flight.replace()
  }

  /** A refresh starts only where no flight will bring a new response. A stream that has stalled makes way for it. */
  makeWayForRefresh(staleRead: Read): boolean {
    const { open } = this
    this.lastStaleRead = staleRead
    if (open?.phase === 'streaming' && open.isTooOld) open.forget('age')
    return this.open === undefined
  }

  /**
   * After a write to its path, the next read starts a fetch at once. But writes without end must not start fetches without
   * end. So once one flight has made way, the next stays open, and reads that are too late for it wait here.
   */
  makeWayForWrite(flight: Flight): void {
    // A fetch that has yet to be sent will see the write.
    if (flight.hasBegun && !flight.isSent) return
    const isAwaited = ({ phase, waiters }: Flight): boolean => phase !== 'streaming' && waiters > 0
    const mustStay =
      flight.isOpen && isAwaited(flight) && this.#flights.some((each) => each.closedFor === 'write' && isAwaited(each))
    if (mustStay && flight.read.route.settings.freshness !== 'loose') flight.outdate()
    else flight.forget('write')
  }

  /** An older flight may yet answer a newcomer. If it is in time for that now, no write that begins later changes this. */
  noteInTime(waiter: Waiter): void {
    const oldest = this.#flights.find((each) => !each.isRemote && !isTooLate(waiter, each))
    if (oldest) waiter.noteInTimeFor(oldest.beganAfter)
  }

  join(flight: Flight, waiter: Waiter): void {
    if (!this.hasOneFlight) this.noteInTime(waiter)
    if (!flight.isRemote) waiter.noteInTimeFor(flight.beganAfter)
    flight.join(waiter)
    this.#watch(flight)
  }

  waitForNext(waiter: Waiter): void {
    this.#next ??= new WaitList(() => this.#dropIfIdle())
    if (this.#next.size >= waiter.read.route.settings.maxWaiters) return waiter.turnAway('rejected', TOO_MANY_WAITERS)
    waiter.moveTo(this.#next)
    if (this.open) this.#watch(this.open)
  }

  /** Lets those who wait for the next flight look again. That happens later, since a flight is in the middle of a step. */
  releaseNext(): void {
    const next = this.#next
    if (!next?.size) return
    queueMicrotask(() => {
      const waiters = next.all()
      next.drop(waiters)
      for (const waiter of waiters) this.#context.place(waiter)
      this.#dropIfIdle()
    })
  }

  /**
   * A second fetch of a key may be refused by the queue, and a spare one may fail, while the first is still under way.
   * Its waiter then waits where it would have waited without it. Tells whether the waiter was taken back.
   */
  takeBack(waiter: Waiter, failed: Flight, outcome: FetchOutcome): boolean {
    const { kind } = failed.plan
    const isRefused = outcome.name === 'failed' && isQueueRefusal(outcome.failure)
    if (kind === 'spare' ? !isTrouble(outcome) : !isRefused || kind !== 'shared') return false
    const others = this.#flights.filter((each) => each !== failed && isUnanswered(each) && each.hasBegun)
    // One that is itself in the queue will be answered later than one at the origin.
    const first = others.findLast((each) => each.isSent && isInTime(waiter, each)) ?? others.at(-1)
    if (first && !first.isFull && isInTime(waiter, first)) first.join(waiter)
    // Only a spare's waiter came from there. Any other would lead the next flight at once, and be refused again.
    else if (first && isRefused && kind === 'spare') this.waitForNext(waiter)
    else return false
    return true
  }

  afterFetchChanges(flight: Flight): void {
    // A fetch that is sent again is new enough for those who were too late for it.
    this.releaseNext()
    // Even a lone waiter is a follower where another process fetches.
    if (flight.isSent && (flight.isRemote || flight.plan.kind !== 'shared')) this.#watch(flight)
  }

  afterHead(flight: Flight, response: SharedResponse): void {
    this.#onAnswer(flight, response.head.meaning, response.decision.unshared, response)
  }

  afterStreamBegins(flight: Flight): void {
    if (flight.isOpen) this.releaseNext()
  }

  afterClose(): void {
    this.releaseNext()
  }

  afterEnd(flight: Flight, ending: Ending): void {
    if (ending.name === 'relayed') this.#onAnswer(flight, ending.status)
    if (ending.name === 'unshared') this.#onAnswer(flight, ending.status ?? 0, ending.unshared)
    if (flight.plan.kind === 'spare') flight.read.route.stats.spareFetches.add(this.#winner === flight ? 'won' : 'lost')
    this.#flights = this.#flights.filter((each) => each !== flight)
    this.releaseNext()
    const newest = this.#flights.at(-1)
    if (newest) this.#watch(newest)
    else this.#dropIfIdle()
  }

  /** `response` is absent where nobody but the flight's own waiters could have it. */
  #onAnswer(flight: Flight, status: number, unshared?: Unshared, response?: SharedResponse): void {
    const { plan, read, beganAfter } = flight
    const { forgetAfter } = read.route.settings
    if (forgetAfter === undefined) return
    const position = this.#flights.indexOf(flight)
    // After a retry or a wait, this flight's fetch may be newer than that of a flight which began later.
    const older = this.#flights.filter((each, i) => i < position || each.beganAfter < beganAfter)
    if (endsHeld(status, unshared)) for (const each of older) each.outdate()
    // A quick error says nothing of how the other fetches will end.
    if (isOutage(status)) return
    // A fetch that a later one has beaten was hung, and must not teach that such a time is usual.
    if (forgetAfter === 'auto' && beganAfter > this.#answeredAfter) sparesOf(read.route).noteAnswer(read, flight.age)
    this.#answeredAfter = Math.max(this.#answeredAfter, beganAfter)
    if (this.hasOneFlight) return
    const hung = older.filter(isUnanswered)
    const isServed = (each: Flight, i: number): boolean =>
      (hung.includes(each) && isOverdue(each)) || (i > position && isUnanswered(each) && givesWay(each))
    if (response && isOfferedToAll(response.decision) && flight.hasWholeBody)
      for (const other of this.#flights.filter(isServed)) serve(other, flight, response)
    if (plan.kind !== 'spare' || hung.length === 0) return
    this.#winner = flight
    // Those who may not have this response have now seen that a fetch need not hang.
    for (const each of hung) each.dismissFollowers()
  }

  /** Looks again when this flight may count as hung. Most flights end before that, and cost only a timer. */
  #watch(flight: Flight, hangsAfter = leastHangOf(flight)): void {
    if (hangsAfter === Number.POSITIVE_INFINITY || !isUnanswered(flight)) return
    // Each follower of a crowd comes here, so the usual case does not read the clock.
    if (this.#hangCheck && this.#hangCheck.dueAt <= flight.beganAfter + hangsAfter) return
    const delay = Math.max(0, hangsAfter - flight.age)
    clearTimeout(this.#hangCheck?.timer)
    const dueAt = Math.min(flight.beganAfter, performance.now()) + hangsAfter
    this.#hangCheck = { timer: setTimeout(() => this.#checkForHang(), delay + 1), dueAt }
  }

  /** Only the newest fetch matters. While that does not hang, its response will serve those who wait for the older ones. */
  #checkForHang(): void {
    this.#hangCheck = undefined
    const unanswered = this.#flights.filter(isUnanswered)
    const newest = unanswered.at(-1)
    if (!newest) return
    const { read, plan, age } = newest
    // No client's patience limits a refresh, so one that hangs would catch every read that comes after the stale time.
    // Only the process that fetches can end that. Whoever left another's fetch would come straight back to it.
    const isOwnRefresh = plan.kind === 'refresh' && newest.isOpen && !newest.isRemote
    const patience = isOwnRefresh ? (plan.hangsAfter as number) : Number.POSITIVE_INFINITY
    if (age >= patience) return newest.dismissFollowers()
    const follower = unanswered.map((flight) => flight.firstFollower).find(Boolean) ?? this.#next?.first
    const spares = follower && newest !== this.#spared ? sparesOf(read.route) : undefined
    const hangsAfter = spares?.hangsAfter(read) ?? Number.POSITIVE_INFINITY
    if (age < hangsAfter) return this.#watch(newest, Math.min(hangsAfter, patience))
    if (!follower || !spares) return this.#watch(newest, patience)
    if (!spares.take(read)) return this.#watch(newest, Math.min(age + SPARE_RECHECK, patience))
    this.#spared = newest
    this.open?.forget('age')
    // It sends a follower's own request, so the origin sees nothing that it would not have seen without the proxy.
    this.#context.start({ ...plan, read: follower.read, kind: 'spare', hangsAfter }, follower)
  }

  #dropIfIdle(): void {
    if (this.#flights.length > 0 || this.hasNext) return
    clearTimeout(this.#hangCheck?.timer)
    this.#hangCheck = undefined
    this.#onIdle()
  }
}

function isUnanswered({ phase }: Flight): boolean {
  return phase === 'waiting'
}

/** A spare gives way to an older flight. So does a fetch in a queue, here or in another process, which may never get out. */
function givesWay({ plan, isRemote, hasBegun, isSent, isBackingOff }: Flight): boolean {
  return plan.kind === 'spare' || isRemote || (hasBegun && !isSent && !isBackingOff)
}

/** The age before which this flight is sure not to count as hung. */
function leastHangOf({ plan, read }: Flight): number {
  if (read.route.settings.forgetAfter === 'auto') return LEAST_HANG
  return plan.kind === 'refresh' ? (plan.hangsAfter as number) : Number.POSITIVE_INFINITY
}

/** Whether its waiters had better take another flight's response than wait on for its own. */
function isOverdue({ isSent, startedAt, age, read }: Flight): boolean {
  const { forgetAfter } = read.route.settings
  // Another process's fetch is older than the flight that follows it.
  const waited = Math.max(age, performance.now() - startedAt)
  return !isSent || waited >= (typeof forgetAfter === 'number' ? forgetAfter : LEAST_HANG)
}

/** After a write or a purge, a flight is not for those who have come since. */
function isInTime(waiter: Waiter, flight: Flight): boolean {
  return waiter.arrivedAt < flight.outdatedAt && !isTooLate(waiter, flight)
}

/** Moves the waiters of a flight that has no response yet to one that has, if they may have that. */
function serve(other: Flight, answered: Flight, response: SharedResponse): void {
  // Under `verify` a leader keeps a fetch that is at the origin, since that may hold a job.
  const stays = other.isSent && other.read.route.settings.verify ? other.leader : undefined
  for (const waiter of other.waiting.all())
    if (waiter !== stays && isInTime(waiter, answered) && givesResponse(verdictFor(waiter, response)))
      answered.join(waiter)
  // Other processes that wait there will ask again, and find a newer flight.
  if (other.waiting.size === 0 && !other.isLeaderAhead) other.end(ABANDONED)
}
