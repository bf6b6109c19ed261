// Finds each read its place, starts flights, and carries out verdicts.

import type { Client } from '../body/client.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { News } from '../fleet/messages.js'
import { type Entry, MIN_PATIENCE } from '../hold/entry.js'
import { type HeldAnswer, HeldResponses, wishesOf } from '../hold/held-responses.js'
import { Failure } from '../http/failure.js'
import { resourceOf } from '../http/path.js'
import type { Request } from '../key/request.js'
import { NO_NAMES, union } from '../key/variant.js'
import { PersistedQueries } from '../reads/persisted-queries.js'
import { NeededCookies } from '../route/needed-cookies.js'
import type { FlightObserver, FlightView } from '../route/observer.js'
import type { Read, Route } from '../route/route.js'
import { lookupFor, ScopeLookup, scopedRulesOf } from '../scope/scope-lookup.js'
import { KeyMemory, NO_FACTS } from '../sharing/key-memory.js'
import { placeFor } from '../sharing/placement.js'
import { type FailedFetch, type FetchOutcome, givesResponse, isTrouble, verdictFor } from '../sharing/verdict.js'
import { Agreements } from '../verify/agreements.js'
import { Gate, type Testify } from '../verify/gate.js'
import type { Witness } from '../verify/witness.js'
import { bypass } from './bypass.js'
import { FanOut } from './fan-out.js'
import { FleetSource } from './fleet-source.js'
import { ABANDONED, Flight, type FlightContext } from './flight.js'
import { FlightIndex } from './flight-index.js'
import { Hangs } from './hangs.js'
import { Invalidation } from './invalidation.js'
import { Linger } from './linger.js'
import { NextFlights } from './next-flights.js'
import { OwnFetch } from './own-fetch.js'
import { type FlightPlan, planFor } from './plan.js'
import { ProtocolFetch } from './protocol-fetch.js'
import { rescueBy } from './rescue.js'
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
  readonly #index = new FlightIndex()
  readonly #memory = new KeyMemory()
  readonly #next = new NextFlights((waiter) => this.#find(waiter))
  readonly #hangs = new Hangs((...spare) => this.#sendSpare(...spare), this.#next)
  readonly #lingering = new Set<Linger>()
  readonly #held: HeldResponses
  readonly #coordinator: Coordinator | undefined
  readonly #context: FlightContext
  /** A response that is tentative, or a refusal, says nothing of what the key's next one will be like. */
  readonly #hints: FlightObserver = {
    afterHead: ({ read }, { decision }) => decision.isTentative || this.#memory.noteSharing(read.key, decision),
    afterEnd: ({ read }, ending) => {
      if (ending.name === 'unshared' && ending.unshared.reason !== 'refused' && !ending.unshared.isTentative)
        this.#memory.noteSharing(read.key, ending)
    },
  }

  constructor({ processId, memoryLimit, coordinator, siblings }: FlightTableOptions) {
    let serial = 0
    this.#held = new HeldResponses(memoryLimit, (news) => this.#tellOthers(news))
    this.#coordinator = coordinator
    this.invalidation = new Invalidation(this.#index, this.#held, coordinator, siblings)
    this.#context = {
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
    return this.#index.all
  }

  /** The client gets exactly one answer, unless it leaves first. */
  joinOrLead(route: Route, request: Request, client: Client): void {
    const lookup = lookupFor(route, request)
    if (!lookup) return this.#wait(route.readOf(request), client)
    const withScope = (scope: string | undefined): void => {
      if (scope !== undefined) request.head.setScope(scope)
      this.#wait(route.readOf(request), client)
    }
    this.#wait(lookup, new ScopeLookup(route, request, client, withScope))
  }

  /** At the start and after each reload. A route that comes back later must not find what it had before. */
  serve(routes: readonly Route[]): void {
    const ids = new Set(routes.flatMap(({ id, lookups }) => (lookups ? [id, lookups.id] : id)))
    this.neededCookies.serve(routes)
    this.invalidation.freshness.scoped = scopedRulesOf(routes)
    for (const flight of [...this.flights]) if (!ids.has(flight.read.route.id)) flight.forget()
    this.#held.keepOnly(ids)
    this.#memory.forgetHints()
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async close(): Promise<void> {
    this.invalidation.siblings.delete(this.invalidation)
    for (const flight of [...this.flights]) flight.end(ABANDONED)
    this.#held.forget({ prefix: '/' })
    await this.#coordinator?.close()
  }

  #wait(read: Read, client: Client): void {
    const waiter = new Waiter(read, client, this.invalidation.freshness)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.limitWait(waitTimeout, () => this.#giveUp(waiter))
    this.#find(waiter)
  }

  #find(waiter: Waiter): void {
    if (waiter.isSettled) return
    try {
      const hasAny = this.#coordinator && (this.#index.hasOpen || !this.#held.isEmpty)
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
    // Where the proxy has a validator of its own to send, one flight serves all, whatever theirs are.
    this.#place(waiter, held !== undefined || read.validators === undefined || !this.#held.renewable(read), held)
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
    const plan = planFor(read, vary, this.#index, maySendValidators, hint?.unshared !== undefined)
    const open = held ? undefined : (this.#index.open(plan.key) ?? this.#flightBeforeVary(waiter, plan.key))
    const isUnshared = hint?.unshared || open?.parts.gate?.keyDiffers
    // Each place that needs a flight is only chosen where there is one.
    const flight = open as Flight

    switch (placeFor(waiter, held ? 'held' : (isUnshared && 'unshared') || undefined, open)) {
      case 'held':
        return this.#answerFromHold(waiter, held as HeldAnswer)
      case 'lead':
        return void this.#start(plan, waiter)
      case 'replace':
        flight.forget('age')
        return void this.#start(plan, waiter, flight.key === plan.key ? flight : undefined)
      case 'overtake':
        flight.forget()
        return void this.#start(plan, waiter)
      case 'alone': {
        const hinted = hint?.unshared && ({ name: 'unshared', unshared: hint.unshared } as const)
        return void this.#screen(waiter, hinted ?? (flight.parts.gate as Gate).stepAlone(waiter), flight)
      }
      case 'next':
        this.#next.add(waiter, flight.key)
        return this.#hangs.watch(flight)
      case 'refused':
        return waiter.turnAway('rejected', TOO_MANY_WAITERS)
      case 'join':
        flight.join(waiter)
        return this.#hangs.watch(flight)
    }
  }

  /** It started under the plain key, before variants were known, and may still be the right one to join. */
  #flightBeforeVary(waiter: Waiter, key: string): Flight | undefined {
    const flight = key === waiter.read.key ? undefined : this.#index.open(waiter.read.key)
    const response = flight?.response
    const fits = response && givesResponse(verdictFor(waiter, response))
    return fits && response.proof?.covers(waiter.read.request) !== false ? flight : undefined
  }

  #answerFromHold(waiter: Waiter, held: HeldAnswer): void {
    waiter.answerFromHold(held)
    if (held.state === 'stale-while-revalidate' && !held.entry.isPausedFor(held.read.request, held.now))
      this.#refresh(held.read, held.entry)
  }

  /** Without `stale` it is the second fetch of a new answer, which `verify` needs before that can be served. */
  #refresh(read: Read, stale?: Entry): void {
    const plan = planFor(read, this.#memory.of(read.key).hint?.vary ?? NO_NAMES, this.#index, false)
    const open = this.#index.open(plan.key)
    if (open) open.lastStaleRead = read
    if (open && !(open.phase === 'streaming' && open.isTooOld)) return
    open?.forget('age')
    // No client's patience limits a refresh, so one that hangs would catch every request after the stale time.
    const timer = setTimeout(() => refresh.dismissFollowers(), stale?.takePatience() ?? MIN_PATIENCE)
    const afterEnd = async ({ response }: FlightView): Promise<void> => {
      clearTimeout(timer)
      await undefined
      const { parts, lastStaleRead } = refresh
      await parts.gate?.settled
      const { proof, head } = response ?? {}
      const isNew =
        head && proof?.covers(read.request) === false && this.#held.latest(read, head.status)?.proof === proof
      // Another client's request shows more than the same one would.
      if (stale && isNew) this.#refresh(lastStaleRead ?? read)
    }
    const refresh = this.#start({ ...plan, kind: 'refresh' }, undefined, undefined, { afterEnd })
  }

  /** `replaced` is the flight of this key that `forgetAfter` has just closed. */
  #start(plan: FlightPlan, first?: Waiter, replaced?: Flight, observer?: FlightObserver): Flight {
    const { route, key } = plan.read
    const { verify, linger: lingerTime } = route.settings
    const [flight, facts] = [this.#create(plan), this.#memory.of(key)]
    const held = route.holds && !facts.splitBy ? this.#held : undefined
    const gate = verify ? new Gate(flight, new Agreements(this.#memory, plan), held, () => flight.advance()) : undefined
    const observers: FlightObserver[] = [this.#index, this.#hints, this.#next]
    if (route.holds) observers.push(this.#held, { afterHead: () => this.#obeyTags(flight) })
    if (route.settings.forgetAfter === 'auto') observers.push(this.#hangs.sparesOf(route))
    const older = replaced && [replaced, ...(replaced.parts.older ?? [])].filter(({ phase }) => phase === 'waiting')
    if (older) observers.push(rescueBy(flight, older))
    if (observer) observers.push(observer)
    // Neither a later try nor another process could have a response that is known to be unshareable.
    const mayBeShared = (lingerTime || this.#coordinator) && !facts.hint?.unshared && !gate?.keyDiffers
    const linger =
      lingerTime && mayBeShared ? new Linger(flight, this.#lingering, () => flight.endIfUnwanted(false)) : undefined
    // A key that has had no crowd needs no facts, but one that has some must be able to lose them.
    const mayRelay = facts === NO_FACTS && !route.holds && !replaced && !linger
    const own = this.#fetchFor(flight, held)
    const source =
      mayBeShared && this.#coordinator?.isUp ? new FleetSource(flight, own, this.#coordinator, this.#next) : own
    if (first && this.#replacesWritten(flight)) first.followsWrite = true
    flight.start(source, { observers, gate, linger, older, mayRelay }, first)
    // A lone waiter follows too, where it turns out that another process fetches.
    if (source !== own) this.#hangs.watch(flight)
    return flight
  }

  /** Only its head shows that a response has a tag which was forgotten meanwhile. Those who came since take another flight. */
  #obeyTags(flight: Flight): void {
    const forgottenAt = this.invalidation.forgetIfTagged(flight) ?? Number.POSITIVE_INFINITY
    const late = flight.waiting.all().filter((waiter) => waiter.arrivedAt > forgottenAt && waiter !== flight.leader)
    for (const waiter of late) this.#place(waiter, true)
  }

  /** Whether a write has just taken away the flight or the held response that would have answered its leader. */
  #replacesWritten({ key, resource, read: { route } }: Flight): boolean {
    const hold = route.settings.hold ?? route.settings.cache
    return (
      this.#index.hasSetAside(key) ||
      (hold !== undefined && this.invalidation.freshness.wasWrittenSince(resource.id, performance.now() - hold))
    )
  }

  /** A follower's own request is sent, so the origin sees nothing that it would not have seen without the proxy. */
  #sendSpare(hung: Flight, follower: Waiter, hangsAfter: number): void {
    hung.forget('age')
    this.#start({ ...hung.plan, read: follower.read, kind: 'shared', hangsAfter }, follower, hung)
  }

  #fetchAlone(waiter: Waiter, validators: string | undefined, witness?: Witness): void {
    const { read } = waiter
    const kind = witness ? 'witness' : 'refetch'
    const flight = this.#create({ read, key: read.key, kind, validators, vary: NO_NAMES })
    const observer = witness ?? (read.route.holds ? this.#held : undefined)
    const observers = observer ? [this.#index, this.#hints, observer] : [this.#index, this.#hints]
    const mayRelay = !observer && !this.#memory.of(read.key).hint
    flight.start(this.#fetchFor(flight), { observers, mayRelay }, waiter)
  }

  #fetchFor(flight: Flight, held?: HeldResponses): OwnFetch {
    const protocol = flight.read.route.protocols.of(flight.read.request)
    return protocol ? new ProtocolFetch(flight, held, protocol, this.invalidation) : new OwnFetch(flight, held)
  }

  #create(plan: FlightPlan): Flight {
    const path = resourceOf(plan.read.request.path)
    const flight = new Flight(this.#context, plan, { path, id: this.invalidation.freshness.idOf(path) })
    this.#index.add(flight)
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
      else return this.#followVerdict(waiter, outcome, waiter === flight?.leader)
    } catch (error) {
      waiter.reject(error)
    }
    return false
  }

  #followVerdict(waiter: Waiter, outcome: FetchOutcome, isLeader: boolean): boolean {
    const { route, request, validators } = waiter.read
    const stale = isTrouble(outcome) ? this.#findHeld(waiter, true) : undefined
    const verdict = verdictFor(waiter, outcome, isLeader, stale !== undefined)
    waiter.verdict = verdict
    if ('unshared' in verdict) waiter.noteSentBack(verdict.unshared)
    switch (verdict.name) {
      case 'stale':
        waiter.answerFromHold(stale as HeldAnswer)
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

/** Witnesses may fail again and again, so for their followers `timeout` counts from their own arrival. */
function isOutOfTime({ arrivedAt, read }: Waiter, outcome: FetchOutcome): boolean {
  const isByChance = outcome.name === 'unverified' && outcome.cause === 'chance'
  return isByChance && performance.now() - arrivedAt > read.route.settings.timeout
}
