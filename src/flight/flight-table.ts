// Finds each read its held response or its flight, and carries out verdicts and forgets.

import type { Client } from '../body/client.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Forget, News } from '../fleet/messages.js'
import { digest, shorten } from '../http/digest.js'
import { Failure } from '../http/failure.js'
import { resourceOf } from '../http/path.js'
import type { HeaderRules } from '../key/header-rules.js'
import type { Request } from '../key/request.js'
import { NO_NAMES, union, variantKey, variantOf } from '../key/variant.js'
import { PersistedQueries } from '../reads/persisted-queries.js'
import { Agreements } from '../sharing/agreements.js'
import { isValidator, VALIDATORS } from '../sharing/revalidation.js'
import { type FailedFetch, type FetchOutcome, givesResponse, isTrouble, verdictFor } from '../sharing/verdict.js'
import { bypass, type ForgetWritten } from './bypass.js'
import { FanOut } from './fan-out.js'
import { FleetSource } from './fleet-source.js'
import { Flight, type FlightContext, type FlightObserver, type FlightPlan, UNNEEDED } from './flight.js'
import { FlightIndex } from './flight-index.js'
import { HeldResponses } from './held-responses.js'
import { Linger } from './linger.js'
import { NeededCookies } from './needed-cookies.js'
import { NextFlights } from './next-flights.js'
import { OwnFetch } from './own-fetch.js'
import { ProtocolFetch } from './protocol-fetch.js'
import { Refresh } from './refresh.js'
import { Rescue } from './rescue.js'
import { conditionalKey, type Read, type Route } from './route.js'
import { lookupFor, lookupsWrittenBy, ScopeLookup, scopedRulesOf } from './scope-lookup.js'
import type { SharedResponse } from './shared-response.js'
import { type SharingHint, SharingHints } from './sharing-hints.js'
import { Verification, type VerificationContext } from './verification.js'
import { type HeldAnswer, type HeldState, TOO_MANY_WAITERS, Waiter } from './waiter.js'

export interface FlightTableOptions {
  processId: string
  memoryLimit: number
  coordinator: Coordinator | undefined
  /** Tables that hear of each other's writes, as the plugin's registrations in one app do. This one adds itself. */
  siblings?: Set<FlightTable>
}

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = { paths: readonly string[] } | { prefix: string }

const WAIT_TIMEOUT: FailedFetch = {
  name: 'failed',
  failure: new Failure(504, 'http_response_timeout', 'The response did not come within the wait limit.'),
}

/** In an MCP session a write may be the cancellation of the leader's call, which the server then never answers. */
const IN_SESSION: FlightObserver = { afterOutdating: (flight) => flight.dismissFollowers() }

export class FlightTable {
  readonly fanOut = new FanOut()
  readonly persistedQueries = new PersistedQueries((queries) => this.#tellOthers({ queries }))
  readonly neededCookies = new NeededCookies((news) => this.#tellOthers(news))
  readonly #index = new FlightIndex()
  readonly #hints = new SharingHints()
  readonly #next = new NextFlights((waiter) => this.#find(waiter))
  readonly #lingering = new Set<Linger>()
  readonly #held: HeldResponses
  readonly #coordinator: Coordinator | undefined
  readonly #context: FlightContext
  readonly #verifying: VerificationContext
  readonly #siblings: Set<FlightTable>
  #scoped: readonly HeaderRules[] = []

  constructor({ processId, memoryLimit, coordinator, siblings }: FlightTableOptions) {
    let serial = 0
    this.#siblings = (siblings ?? new Set<FlightTable>()).add(this)
    this.#held = new HeldResponses(memoryLimit, (news) => this.#tellOthers(news))
    this.#coordinator = coordinator
    this.#context = {
      fanOut: this.fanOut,
      newId: () => `${processId}-${(++serial).toString(36)}`,
      screen: (waiter, outcome, flight) => this.#screen(waiter, outcome, flight),
    }
    this.#verifying = {
      agreements: new Agreements(),
      hints: this.#hints,
      held: this.#held,
      fetchAlone: (waiter, validators, witness) => this.#fetchAlone(waiter, validators, [witness]),
      sendBack: (waiter, outcome) => this.#sendBack(waiter, outcome),
    }
    if (coordinator) coordinator.onForget = (forget) => this.#apply(forget)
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

  /** Closes flights and drops held responses here. `confirmed` resolves when other processes have done so too. */
  forget(
    target: ForgetTarget,
    reason: Forget['reason'],
    tellsOthers = true,
  ): { count: number; confirmed: Promise<unknown> | undefined } {
    const forget: Forget =
      'prefix' in target ? { reason, prefix: target.prefix } : { reason, resources: target.paths.map(this.#idOf) }
    return { count: this.#apply(forget), confirmed: tellsOthers ? this.#coordinator?.announce(forget) : undefined }
  }

  readonly forgetWritten: ForgetWritten = (paths, writer) => {
    let all: Promise<unknown> | undefined
    for (const table of this.#siblings) {
      const lookups = table.#scoped.length > 0 ? lookupsWrittenBy(writer, table.#scoped) : []
      const { confirmed } = table.forget({ paths: paths.concat(lookups) }, 'write')
      all = all && confirmed ? Promise.all([all, confirmed]) : (all ?? confirmed)
    }
    return all
  }

  /** At the start and after each reload. A route that comes back later must not find what it had before. */
  serve(routes: readonly Route[]): void {
    const ids = new Set(routes.flatMap(({ id, lookups }) => (lookups ? [id, lookups.id] : id)))
    this.neededCookies.serve(routes)
    this.#scoped = scopedRulesOf(routes)
    for (const flight of [...this.flights]) if (!ids.has(flight.read.route.id)) flight.forget()
    this.#held.keepOnly(ids)
    this.#hints.clear()
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async close(): Promise<void> {
    this.#siblings.delete(this)
    for (const flight of [...this.flights]) flight.end(UNNEEDED)
    this.#held.forget({ prefix: '/' })
    await this.#coordinator?.close()
  }

  #wait(read: Read, client: Client): void {
    const waiter = new Waiter(read, client)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.limitWait(waitTimeout, () => this.#onWaitTimeout(waiter))
    this.#find(waiter)
  }

  #find(waiter: Waiter): void {
    if (waiter.isSettled) return
    try {
      const hasAny = this.#coordinator && (this.#index.hasOpen || !this.#held.isEmpty)
      const behind = hasAny ? this.#coordinator.catchUp(waiter.arrivedAt) : undefined
      if (behind) return void behind.then(() => this.#find(waiter))
      const held = this.#findHeld(waiter, 'fresh', 'stale-while-revalidate')
      if (!held) return this.#findFlight(waiter)
      waiter.answerFromHold(held)
      if (held.state !== 'fresh') this.#refresh(waiter.read, held.response)
    } catch (error) {
      waiter.reject(error)
    }
  }

  /** Responses are held by the variants that they name, and not by those that `verify` has found. */
  #findHeld(waiter: Waiter, ...states: HeldState[]): HeldAnswer | undefined {
    const { route, key } = waiter.read
    return route.holds && this.#hints.traitsOf(key).length === 0 ? this.#held.find(waiter, ...states) : undefined
  }

  #findFlight(waiter: Waiter, maySendValidators = true): void {
    const { read } = waiter
    const hint = this.#hints.about(read.key)
    const vary = union(union(hint?.vary ?? NO_NAMES, waiter.vary), this.#hints.traitsOf(read.key))
    const plan = planFor(read, vary, this.#index, maySendValidators, hint)
    const flight = this.#index.open(plan.key) ?? this.#flightBeforeVary(waiter, plan.key)

    if (!flight) return this.#start(plan, waiter)
    if (flight.isTooOld) {
      flight.forget('age')
      return this.#start(plan, waiter, flight.key === plan.key ? flight : undefined)
    }
    if (hint?.unshared) return void this.#screen(waiter, { name: 'unshared', unshared: hint.unshared })
    if (read.route.settings.verify && flight.observerOf(Verification)?.divert(waiter)) return
    if (waiter.isTooLateFor(flight.beganAfter)) {
      if (flight.phase !== 'streaming') return this.#next.add(waiter, flight.key)
      flight.forget()
      return this.#start(plan, waiter)
    }
    if (flight.waiters >= read.route.settings.maxWaiters) return waiter.turnAway('rejected', TOO_MANY_WAITERS)
    flight.join(waiter)
  }

  /** It started under the plain key, before variants were known, and may still be the right one to join. */
  #flightBeforeVary(waiter: Waiter, key: string): Flight | undefined {
    const flight = key === waiter.read.key ? undefined : this.#index.open(waiter.read.key)
    return flight?.response && givesResponse(verdictFor(waiter, flight.response)) ? flight : undefined
  }

  #refresh(read: Read, stale: SharedResponse): void {
    const plan = planFor(read, this.#hints.about(read.key)?.vary ?? NO_NAMES, this.#index, false)
    const flight = this.#index.open(plan.key)
    if (flight && !(flight.phase === 'streaming' && flight.isTooOld)) return
    flight?.forget('age')
    this.#start(plan, undefined, undefined, this.#held.patienceFor(read, stale))
  }

  /** `replaced` is the flight of this key that `forgetAfter` has just closed. Only a refresh has `patience`. */
  #start(plan: FlightPlan, first?: Waiter, replaced?: Flight, patience?: number): void {
    const { route, request, key } = plan.read
    const flight = this.#create(plan)
    const verification = route.settings.verify ? new Verification(this.#verifying, flight, plan.vary) : undefined
    // The others ask for a response's proof, so the verification hears of it first.
    const observers: FlightObserver[] = [this.#index, this.#hints, this.#next]
    if (verification) observers.unshift(verification)
    if (route.holds) observers.push(this.#held)
    if (patience) observers.push(new Refresh(flight, patience))
    if (request.reading?.ids && request.head.fields.has('mcp-session-id')) observers.push(IN_SESSION)
    if (replaced) observers.push(new Rescue(replaced))
    // Neither a later try nor another process could have a response that is known to be unshareable.
    const mayBeShared = (): boolean => !this.#hints.about(key)?.unshared && !verification?.isDiffering
    if (route.settings.linger && mayBeShared()) observers.push(new Linger(this.#lingering))
    const isInFleet = this.#coordinator?.isUp && mayBeShared()
    const own = this.#fetchFor(flight)
    flight.start(isInFleet ? new FleetSource(flight, own, this.#coordinator, this.#next) : own, observers, first)
  }

  #fetchAlone(waiter: Waiter, validators: string | undefined, observers: readonly FlightObserver[]): void {
    const { read } = waiter
    const flight = this.#create({ read, key: read.key, kind: 'refetch', validators, vary: NO_NAMES })
    flight.start(this.#fetchFor(flight), [this.#index, this.#hints, ...observers], waiter)
  }

  #fetchFor(flight: Flight): OwnFetch {
    const protocol = flight.read.route.protocols.of(flight.read.request)
    return protocol ? new ProtocolFetch(flight, protocol, this.forgetWritten) : new OwnFetch(flight)
  }

  #create(plan: FlightPlan): Flight {
    const { resource, request } = plan.read
    const path = resource?.path ?? resourceOf(request.path)
    const flight = new Flight(this.#context, plan, {
      path,
      id: this.#idOf(path),
      parts: resource?.parts.map(this.#idOf),
    })
    this.#index.add(flight)
    return flight
  }

  /** `flight` is the one whose outcome it is. */
  #screen(waiter: Waiter, outcome: FetchOutcome, flight?: Flight): boolean {
    const { read } = waiter
    const stale = isTrouble(outcome) ? this.#findHeld(waiter, 'stale-if-error') : undefined
    const verdict = verdictFor(waiter, outcome, waiter === flight?.leader, stale !== undefined)
    waiter.verdict = verdict
    if ('unshared' in verdict) waiter.noteSentBack(verdict.unshared)
    if (verdict.name === 'stale') waiter.answerFromHold(stale as HeldAnswer)
    else if (verdict.name === 'regroup' || verdict.name === 'plain') this.#findFlight(waiter, verdict.name !== 'plain')
    else if (verdict.name === 'alone') this.#fetchAlone(waiter, read.validators, read.route.holds ? [this.#held] : [])
    else if (verdict.name === 'write') this.#sendAsWrite(waiter)
    else if (verdict.name === 'verify') flight?.observerOf(Verification)?.add(waiter)
    else return true
    return false
  }

  #sendAsWrite(waiter: Waiter): void {
    const { route, request } = waiter.read
    const exchange = { route, request, client: waiter.handOver(), upload: undefined }
    bypass(exchange, this, { name: 'write', reason: request.reading?.protocol ?? 'method' })
  }

  /** Witnesses may fail again and again, so here `timeout` counts from the waiter's own arrival. */
  #sendBack(waiter: Waiter, outcome: FetchOutcome): void {
    const isLate = performance.now() - waiter.arrivedAt > waiter.read.route.settings.timeout
    try {
      if (isLate && outcome.name === 'unverified' && outcome.cause === 'chance') this.#onWaitTimeout(waiter)
      else this.#screen(waiter, outcome)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #onWaitTimeout(waiter: Waiter): void {
    try {
      if (this.#screen(waiter, WAIT_TIMEOUT)) waiter.turnAway('abandoned', WAIT_TIMEOUT.failure)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #tellOthers(news: News): void {
    void this.#coordinator?.announce({ reason: 'admin', resources: [], ...news })
  }

  #hear({ queries, cookie, version }: News): void {
    if (version) this.#held.versions.hear(version)
    if (queries) this.persistedQueries.hear(queries)
    if (cookie) this.neededCookies.add(cookie.route, cookie.entry)
  }

  #apply(forget: Forget): number {
    if ('resources' in forget) this.#hear(forget)
    const flights = this.#index.byResource.select(forget)
    const open = flights.filter(({ isOpen }) => isOpen)
    for (const flight of flights) flight.forget(forget.reason)
    return open.length + this.#held.forget(forget)
  }

  /** Ids that reach Redis are digests, since a path can hold a secret. Without it that work is saved. */
  readonly #idOf = (path: string): string => (this.#coordinator?.isShared ? digest(path) : shorten(path))
}

/**
 * A lone request goes as it was sent, and a burst with many ETags costs two fetches: one with the first request's
 * validators, and a plain one whose 200 answers the rest.
 */
function planFor(
  read: Read,
  vary: readonly string[],
  index: FlightIndex,
  maySendValidators: boolean,
  hint?: SharingHint,
): FlightPlan {
  const { request, validators } = read
  const keyFor = (names: readonly string[]): string => variantKey(read.key, variantOf(names, request))
  const plain: FlightPlan = { read, key: keyFor(vary), kind: 'shared', validators: undefined, vary }
  if (validators === undefined) return plain
  // A date may be a filter, so no flight is started without it.
  const names = request.head.ifNoneMatch === undefined ? union(vary, VALIDATORS) : vary
  const key = conditionalKey(names === vary ? plain.key : keyFor(names))
  const other = index.open(key)
  // Where nothing can be shared, each request may as well keep its own.
  const isOwn = other ? other.validators === validators || hint?.unshared !== undefined : !index.open(plain.key)
  return (maySendValidators && isOwn) || vary.some(isValidator) ? { ...plain, key, validators, vary: names } : plain
}
