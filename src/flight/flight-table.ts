// Finds each read its place, starts flights, and carries out verdicts.

import type { Client } from '../body/client.js'
import type { SharedResponse } from '../body/shared-response.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Copy } from '../fleet/flight-lock.js'
import type { News } from '../fleet/messages.js'
import { type Entry, MIN_PATIENCE } from '../hold/entry.js'
import { type HeldAnswer, HeldResponses, wishesOf } from '../hold/held-responses.js'
import { Failure } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import { resourceOf } from '../http/path.js'
import { provesNothing } from '../http/status.js'
import type { Request } from '../key/request.js'
import { NO_NAMES, union, variantOf } from '../key/variant.js'
import { PersistedQueries } from '../reads/persisted-queries.js'
import { NeededCookies } from '../route/needed-cookies.js'
import type { Ending } from '../route/observer.js'
import { conditionalKey, type Read, type Route } from '../route/route.js'
import { lookupFor, ScopeLookup } from '../scope/scope-lookup.js'
import { KeyMemory, NO_FACTS } from '../sharing/key-memory.js'
import { placeFor } from '../sharing/placement.js'
import {
  type Candidate,
  type FailedFetch,
  type FetchOutcome,
  givesResponse,
  isTrouble,
  verdictFor,
} from '../sharing/verdict.js'
import type { FetchCause } from '../telemetry/reasons.js'
import { Agreements } from '../verify/agreements.js'
import { Gate, type Testify } from '../verify/gate.js'
import type { Witness } from '../verify/witness.js'
import { bypass } from './bypass.js'
import { causeOf } from './cause.js'
import { Copies } from './copies.js'
import { FanOut } from './fan-out.js'
import { type CopyTaker, FleetSource } from './fleet-source.js'
import { ABANDONED, Flight, type FlightContext } from './flight.js'
import { Invalidation } from './invalidation.js'
import { Linger } from './linger.js'
import { LiveFlights } from './live-flights.js'
import { OwnFetch } from './own-fetch.js'
import { type FlightPlan, planFor } from './plan.js'
import { ProtocolFetch } from './protocol-fetch.js'
import { sparesOf } from './spares.js'
import { TOO_MANY_WAITERS, Waiter } from './waiter.js'

export interface FlightTableOptions {
  processId: string
  memoryLimit: number
  coordinator: Coordinator | undefined
  siblings?: Set<Invalidation>
}

const WAIT_TIMEOUT: FailedFetch = {
  name: 'failed',
  failure: new Failure(504, 'http_response_timeout', 'The response did not come within the wait limit.'),
}

/** RFC 9111 section 5.2.1.7. */
const NOT_HELD = new Failure(504, 'http_request_denied', 'The request says only-if-cached, and no response is held.')

export class FlightTable {
  readonly fanOut = new FanOut()
  readonly invalidation: Invalidation
  readonly persistedQueries = new PersistedQueries((queries) => this.#tellOthers({ queries }))
  readonly neededCookies = new NeededCookies((news) => this.#tellOthers(news))
  readonly #live = new LiveFlights({
    place: (waiter) => this.#find(waiter),
    start: (plan, leader) => this.#start(plan, leader),
  })
  readonly #memory = new KeyMemory()
  readonly #lingering = new Set<Linger>()
  readonly #held: HeldResponses
  readonly #coordinator: Coordinator | undefined
  readonly #copies: Copies | undefined
  readonly #context: FlightContext
  #routeIds: ReadonlySet<string> = new Set()

  constructor({ processId, memoryLimit, coordinator, siblings }: FlightTableOptions) {
    let serial = 0
    this.#held = new HeldResponses(memoryLimit, this.#memory, (news) => this.#tellOthers(news))
    this.#coordinator = coordinator
    this.invalidation = new Invalidation(this.#live, this.#held, coordinator, siblings)
    this.#copies = coordinator && new Copies(coordinator, this.#held, this.#memory, this.invalidation.freshness)
    this.#held.onKept = this.#copies?.offer.bind(this.#copies)
    this.#context = {
      tables: {
        afterHead: (flight: Flight, response) => this.#afterHead(flight, response),
        afterOutdating: (flight: Flight) => isSeenByHold(flight) && this.#held.afterOutdating(flight),
        afterEnd: (flight: Flight, ending) => this.#afterEnd(flight, ending),
      },
      fanOut: this.fanOut,
      freshness: this.invalidation.freshness,
      newId: () => `${processId}-${(++serial).toString(36)}`,
      screen: (waiter, outcome, flight) => this.#screen(waiter, outcome, flight),
    }
    if (coordinator)
      coordinator.onForget = (forget) => {
        if ('resources' in forget) this.#hear(forget)
        this.invalidation.apply(forget)
      }
  }

  /** Open or not. */
  get flights(): ReadonlySet<Flight> {
    return this.#live.all
  }

  /** The client gets exactly one answer, unless it leaves first. */
  joinOrLead(route: Route, request: Request, client: Client): void {
    const lookup = lookupFor(route, request)
    if (!lookup) return this.#wait(route.readOf(request), client)
    const arrivedAt = performance.now()
    const withScope = (scope: string | undefined): void => {
      if (scope !== undefined) request.head.setScope(scope)
      this.#wait(route.readOf(request), client, arrivedAt)
    }
    this.#wait(lookup, new ScopeLookup(route, request, client, withScope))
  }

  /** At the start and after each reload. A route that comes back later must not find what it had before. */
  serve(routes: readonly Route[]): void {
    const ids = new Set(routes.flatMap(({ id, lookups }) => (lookups ? [id, lookups.id] : id)))
    this.neededCookies.serve(routes)
    this.invalidation.freshness.serve(routes)
    for (const flight of [...this.flights]) if (!ids.has(flight.read.route.id)) flight.forget()
    this.#held.keepOnly(ids)
    if ([...this.#routeIds].some((id) => !ids.has(id))) this.#memory.forgetHints()
    this.#routeIds = ids
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async close(): Promise<void> {
    this.invalidation.siblings.delete(this.invalidation)
    for (const flight of [...this.flights]) flight.end(ABANDONED)
    this.#held.forget({ prefix: '/' })
    await this.#coordinator?.close()
  }

  #wait(read: Read, client: Client, arrivedAt = performance.now()): void {
    const waiter = new Waiter(read, client, this.invalidation.freshness, arrivedAt)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.limitWait(waitTimeout, () => this.#giveUp(waiter))
    this.#find(waiter)
  }

  #find(waiter: Waiter): void {
    if (waiter.isSettled) return
    try {
      const hasAny = this.#coordinator && (this.#live.hasKeys || !this.#held.isEmpty)
      const behind = hasAny ? this.#coordinator.catchUp(waiter.arrivedAt) : undefined
      if (behind) void behind.then(() => this.#find(waiter))
      else this.#findPlace(waiter)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #findPlace(waiter: Waiter): void {
    const { read } = waiter
    const held = this.#findHeld(waiter, false)
    if (!held && wishesOf(read)?.isOnlyIfCached) return waiter.turnAway('rejected', NOT_HELD)
    this.#place(
      waiter,
      held !== undefined || read.validators === undefined || !this.#held.prefersPlainFetch(read),
      held,
    )
  }

  /** Responses are held by the variants that they name, and not by those that `verify` has found. */
  #findHeld(waiter: Waiter, hasFailed: boolean): HeldAnswer | undefined {
    const { route, key } = waiter.read
    return route.holds && !this.#memory.of(key).splitBy ? this.#held.find(waiter, hasFailed) : undefined
  }

  #place(waiter: Waiter, maySendValidators: boolean, held?: HeldAnswer): void {
    const { read } = waiter
    const { hint, splitBy = NO_NAMES } = held ? NO_FACTS : this.#memory.of(read.key)
    const vary = union(union(hint?.vary ?? NO_NAMES, waiter.vary), splitBy)
    const plan = planFor(read, vary, this.#live, maySendValidators, hint?.unshared !== undefined)
    const open = held ? undefined : (this.#openFor(plan) ?? this.#flightBeforeVary(waiter, plan))
    const isUnshared = hint?.unshared || open?.gate?.keyDiffers
    // Each place that needs a flight is only chosen where there is one.
    const flight = open as Flight
    if (!held && read.route.holds) this.#held.keepFor(waiter)

    switch (placeFor(waiter, held ? 'held' : (isUnshared && 'unshared') || undefined, open)) {
      case 'held':
        return this.#answerFromHold(waiter, held as HeldAnswer)
      case 'lead':
        return this.#start(plan, waiter)
      case 'replace':
        flight.forget('age')
        return this.#start(plan, waiter)
      case 'overtake':
        flight.makeWay()
        return this.#start(plan, waiter)
      case 'alone': {
        const hinted = hint?.unshared && ({ name: 'unshared', unshared: hint.unshared } as const)
        return void this.#screen(waiter, hinted ?? (flight.gate as Gate).stepAlone(waiter), flight)
      }
      case 'next':
        return this.#live.ownerFor(flight.key).waitForNext(waiter)
      case 'refused':
        return waiter.turnAway('rejected', TOO_MANY_WAITERS)
      case 'join':
        return this.#live.ownerFor(flight.key).join(flight, waiter)
    }
  }

  /** A response can stand under the key of another variant than its own. It then makes way for those whose key that is. */
  #openFor({ key, vary, read }: FlightPlan): Flight | undefined {
    const flight = this.#live.open(key)
    const decision = flight?.response?.decision
    if (!decision || variantOf(decision.vary, read.request) === decision.variant) return flight
    return union(vary, decision.vary).length > vary.length ? flight : void flight.makeWay()
  }

  /** A flight that started before the key's variants were known stands under the plain key. It may be of this variant. */
  #flightBeforeVary(waiter: Waiter, plan: FlightPlan): Flight | undefined {
    const { key } = waiter.read
    const plain = this.#flightAt(key, waiter, plan)
    return plain || plan.validators === undefined ? plain : this.#flightAt(conditionalKey(key), waiter, plan)
  }

  /** The open flight under another key than the plan's, if that is one of this waiter's variant. */
  #flightAt(key: string, waiter: Candidate, plan: FlightPlan): Flight | undefined {
    const flight = key === plan.key ? undefined : this.#live.open(key)
    if (!flight) return undefined
    const [{ response }, { request }] = [flight, waiter.read]
    // The leader of a flight in the queue may have gone, and then the first who still waits will be sent.
    const { read } = flight.isSent ? flight : (flight.waiting.first ?? flight)
    const fits = response
      ? givesResponse(verdictFor(waiter, response)) && response.proof?.covers(request) !== false
      : plan.validators === flight.plan.validators &&
        !flight.isRemote &&
        variantOf(plan.vary, read.request) === variantOf(plan.vary, request)
    return fits ? flight : undefined
  }

  #answerFromHold(waiter: Waiter, held: HeldAnswer): void {
    this.#held.noteGiven(held)
    waiter.answerFromHold(held)
    if (held.state === 'stale-while-revalidate' && !held.entry.isPausedFor(held.read.request, held.now))
      this.#refresh(held.read, held.entry)
  }

  /** Without `stale` it is the second fetch of a new answer, which `verify` needs before that answer can be served. */
  #refresh(read: Read, stale?: Entry): void {
    const plan = planFor(read, this.#memory.of(read.key).hint?.vary ?? NO_NAMES, this.#live, false)
    const open = this.#live.open(plan.key) ?? this.#flightAt(read.key, { read, timesSentBack: 0 }, plan)
    if (this.#live.of((open ?? plan).key)?.makeWayForRefresh(read) === false) return
    if (!this.#live.hasRoomForRefresh || !read.route.upstream.allows('refresh')) return
    this.#start({ ...plan, kind: 'refresh', hangsAfter: stale?.takePatience() ?? MIN_PATIENCE, isSecond: !stale })
  }

  /** Under `verify` a refresh that brings a new answer is followed by one more, since nobody waits who could be a witness. */
  async #confirmRefresh({ gate, response, plan: { read } }: Flight, lastStaleRead = read): Promise<void> {
    await gate?.settled
    const { proof, head } = response ?? {}
    const isNew = head && proof?.covers(read.request) === false && this.#held.latest(read, head.status)?.proof === proof
    // Another client's request shows more than the same one would.
    if (isNew) this.#refresh(lastStaleRead)
  }

  #start(plan: FlightPlan, first?: Waiter): void {
    const { route, key } = plan.read
    const { verify, forgetAfter, linger: lingerTime } = route.settings
    this.#live.of(plan.key)?.replaceHungRefresh()
    const [flight, facts, owner] = [this.#create(plan), this.#memory.of(key), this.#live.ownerFor(plan.key)]
    const held = route.holds && !facts.splitBy ? this.#held : undefined
    const gate = verify ? new Gate(flight, new Agreements(this.#memory, plan), held, () => flight.advance()) : undefined
    // Neither a later try nor another process could have a response that is known to be unshareable.
    const mayBeShared = (lingerTime || this.#coordinator) && !facts.hint?.unshared && !gate?.keyDiffers
    const linger =
      lingerTime && mayBeShared ? new Linger(flight, this.#lingering, () => flight.endIfUnwanted(false)) : undefined
    // Skip the sharing rules only for a key with nothing on record. Otherwise this response may have to clear an old hint.
    const mayRelay = facts === NO_FACTS && !route.holds && !linger
    if (first && forgetAfter) owner.noteInTime(first)
    const cause = causeOf(plan, first, owner.closed, held)
    const own = this.#fetchFor(flight, cause, held)
    const source =
      mayBeShared && this.#coordinator?.isUp
        ? new FleetSource(flight, own, this.#coordinator, owner, held && this.#takerFor(flight, first))
        : own
    if (first && cause.reason === 'written') first.tooLateBy = 'written'
    owner.add(flight)
    flight.start(source, { owner, gate, linger, mayRelay }, first)
  }

  /** A read may be given a copy of another variant first. After a second that is of no use to it, it fetches. */
  #takerFor(flight: Flight, first: Waiter | undefined): CopyTaker {
    const { kind, isSecond, read } = flight.plan
    const mustFetch = kind === 'spare' || isSecond || read.request.head.asksFresh || (first?.copiesTaken ?? 0) >= 2
    return {
      known: this.#copies?.knownTo(flight),
      take: mustFetch ? undefined : (copy) => this.#takeCopy(flight, copy),
    }
  }

  #takeCopy(flight: Flight, copy: Copy): boolean {
    if (!this.#copies?.take(flight, copy)) return false
    const waiters = flight.waiting.all()
    flight.waiting.drop(waiters)
    flight.end(ABANDONED)
    for (const waiter of waiters) waiter.copiesTaken++
    this.fanOut.run(waiters, (waiter) => this.#find(waiter))
    return true
  }

  #afterHead(flight: Flight, response: SharedResponse): void {
    const [{ read }, { decision, head }] = [flight, response]
    // An outage, or an error for one user, says nothing of what the key's next response will be like.
    const saysNothing = decision.isTentative || (provesNothing(head.meaning) && !decision.unshared)
    if (!saysNothing) this.#memory.noteSharing(read.key, decision)
    if (isSeenByHold(flight)) this.#held.afterHead(flight, response)
    if (flight.plan.kind !== 'refetch' && flight.plan.kind !== 'witness') this.#obeyTags(flight, head.fields)
    else if (read.route.settings.forgetAfter === 'auto' && !provesNothing(head.meaning))
      sparesOf(read.route).noteWitness(read, flight.age)
  }

  #afterEnd(flight: Flight, ending: Ending): void {
    const { read, plan } = flight
    this.#live.delete(flight)
    if (ending.name === 'unshared' && ending.unshared.reason !== 'refused' && !ending.unshared.isTentative)
      this.#memory.noteSharing(read.key, ending)
    if (isSeenByHold(flight)) {
      this.#held.afterEnd(flight, ending)
      if (ending.name === 'complete') this.#held.account(flight, ending.response, plan.kind === 'refetch')
      this.#copies?.noteEnd(flight)
    }
    if (plan.kind === 'refresh' && !plan.isSecond && flight.gate)
      void this.#confirmRefresh(flight, this.#live.of(plan.key)?.lastStaleRead)
  }

  /** Only its head shows that a response has a tag which was forgotten meanwhile. Those who have come since take another flight. */
  #obeyTags(flight: Flight, fields: Fields): void {
    this.#live.noteTags(flight, fields)
    if (!this.invalidation.forgetIfTagged(flight)) return
    const late = flight.waiting
      .all()
      .filter((waiter) => waiter.arrivedAt >= flight.outdatedAt && waiter !== flight.leader)
    for (const waiter of late) this.#place(waiter, true)
  }

  #fetchAlone(waiter: Waiter, validators: string | undefined, witness?: Witness): void {
    const { read } = waiter
    const kind = witness ? 'witness' : 'refetch'
    const flight = this.#create({ read, key: read.key, kind, validators, vary: NO_NAMES })
    const mayRelay = !witness && !read.route.holds && !this.#memory.of(read.key).hint
    flight.start(this.#fetchFor(flight, causeOf(flight.plan, waiter)), { owner: witness, mayRelay }, waiter)
  }

  #fetchFor(flight: Flight, cause: FetchCause, held?: HeldResponses): OwnFetch {
    const protocol = flight.read.route.protocols.of(flight.read.request)
    return protocol
      ? new ProtocolFetch(flight, held, cause, protocol, this.invalidation)
      : new OwnFetch(flight, held, cause)
  }

  #create(plan: FlightPlan): Flight {
    const path = resourceOf(plan.read.request.path)
    const flight = new Flight(this.#context, plan, { path, id: this.invalidation.freshness.idOf(path) })
    this.#live.add(flight)
    return flight
  }

  /** Tells whether the waiter is to have this outcome of this flight. A fault here ends that waiter alone. */
  #screen(waiter: Waiter, outcome: FetchOutcome | Testify, flight?: Flight): boolean {
    try {
      if (outcome.name === 'testify') {
        if (outcome.unshared) waiter.noteSentBack(outcome.unshared)
        else waiter.isWitness = true
        this.#fetchAlone(waiter, flight?.plan.validators, outcome.witness)
      } else if (isOutOfTime(waiter, outcome)) this.#giveUp(waiter)
      else return this.#followVerdict(waiter, outcome, flight)
    } catch (error) {
      waiter.reject(error)
    }
    return false
  }

  #followVerdict(waiter: Waiter, outcome: FetchOutcome, flight: Flight | undefined): boolean {
    const { route, request, validators } = waiter.read
    const stale = isTrouble(outcome) ? this.#findHeld(waiter, true) : undefined
    if (!stale && flight && isTrouble(outcome) && this.#live.of(flight.key)?.takeBack(waiter, flight, outcome))
      return false
    const verdict = verdictFor(waiter, outcome, waiter === flight?.leader, stale !== undefined)
    waiter.verdict = verdict
    if ('unshared' in verdict)
      waiter.noteSentBack(verdict.unshared, flight?.isRemote ? undefined : flight?.read.request)
    switch (verdict.name) {
      case 'stale':
        this.#answerFromHold(waiter, stale as HeldAnswer)
        return false
      case 'rejoin':
      case 'regroup':
      case 'plain':
        waiter.isWitness = false
        this.#place(waiter, verdict.name !== 'plain')
        return false
      case 'alone':
        this.#fetchAlone(waiter, validators)
        return false
      case 'write': {
        const exchange = { route, request, client: waiter.handOver(), upload: undefined }
        bypass(exchange, this, { name: 'write', reason: request.reading?.protocol ?? 'method' })
        return false
      }
      default:
        return true
    }
  }

  #giveUp(waiter: Waiter): void {
    if (this.#screen(waiter, WAIT_TIMEOUT)) waiter.turnAway('abandoned', WAIT_TIMEOUT.failure)
  }

  #tellOthers(news: News): void {
    void this.#coordinator?.announce({ reason: 'admin', resources: [], ...news })
  }

  #hear({ queries, cookie, version }: News): void {
    if (version) this.#held.versions.hear(version)
    if (queries) this.persistedQueries.hear(queries)
    if (cookie) this.neededCookies.add(cookie.route, cookie.entry)
  }
}

/** A witness's response is only compared. It neither ends a held response nor becomes one. */
function isSeenByHold({ read, plan }: Flight): boolean {
  return read.route.holds && plan.kind !== 'witness'
}

/** Witnesses may fail again and again, so for their followers `timeout` counts from their own arrival. */
function isOutOfTime({ arrivedAt, read }: Waiter, outcome: FetchOutcome): boolean {
  const isByChance = outcome.name === 'unverified' && outcome.cause === 'chance'
  return isByChance && performance.now() - arrivedAt > read.route.settings.timeout
}
