// Finds each read its held response or its flight, and carries out forgets.

import type { Client } from '../body/client.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Forget } from '../fleet/messages.js'
import { Failure } from '../http/failure.js'
import { resourceOf } from '../http/path.js'
import type { HeaderRules } from '../key/header-rules.js'
import type { Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { NO_NAMES, union, variantKey, variantOf } from '../key/variant.js'
import { PersistedQueries } from '../reads/persisted-queries.js'
import type { Unshared } from '../sharing/decision.js'
import { isValidator, VALIDATORS } from '../sharing/revalidation.js'
import { FanOut } from './fan-out.js'
import { Flight, type FlightContext, type FlightPlan } from './flight.js'
import { FlightIndex } from './flight-index.js'
import { HeldResponses } from './held-responses.js'
import { NextFlights } from './next-flights.js'
import { resourceId } from './resource-index.js'
import { conditionalKey, type Read, type Route } from './route.js'
import { lookupFor, lookupsWrittenBy, ScopeLookup, scopedRulesOf } from './scope-lookup.js'
import { type SharingHint, SharingHints } from './sharing-hints.js'
import { TOO_MANY_WAITERS, Waiter } from './waiter.js'

export interface FlightTableOptions {
  processId: string
  memoryLimit: number
  coordinator: Coordinator | undefined
  /** Tables that hear of each other's writes, as the plugin's registrations in one app do. This one adds itself. */
  siblings?: Set<FlightTable>
}

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = { paths: readonly string[] } | { prefix: string }

const WAIT_TIMEOUT = new Failure(504, 'http_response_timeout', 'The response did not come within the wait limit.')
/** After this many regroupings a waiter fetches alone, so that a fickle origin cannot keep it going round. */
const MAX_REGROUPINGS = 3

export class FlightTable {
  readonly fanOut = new FanOut()
  readonly persistedQueries = new PersistedQueries((queries) => {
    void this.#context.coordinator?.announce({ reason: 'admin', resources: [], queries })
  })
  readonly #context: FlightContext
  readonly #siblings: Set<FlightTable>
  #scoped: readonly HeaderRules[] = []

  constructor({ processId, memoryLimit, coordinator, siblings }: FlightTableOptions) {
    this.#siblings = (siblings ?? new Set<FlightTable>()).add(this)
    this.#context = {
      index: new FlightIndex(processId),
      next: new NextFlights((waiter) => this.#find(waiter)),
      held: new HeldResponses(memoryLimit),
      hints: new SharingHints(),
      fanOut: this.fanOut,
      coordinator,
      sendBack: (waiter, unshared) => this.#sendBack(waiter, unshared),
      findPlainFlight: (waiter) => this.#findFlight(waiter, false),
    }
    if (coordinator) coordinator.onForget = (forget) => this.#apply(forget)
  }

  /** Open or not. */
  get flights(): ReadonlySet<Flight> {
    return this.#context.index.all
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
  ): { count: number; confirmed: Promise<void> | undefined } {
    const { coordinator } = this.#context
    const forget: Forget =
      'prefix' in target
        ? { reason, prefix: target.prefix }
        : { reason, resources: target.paths.map((path) => resourceId(path, coordinator !== undefined)) }
    return { count: this.#apply(forget), confirmed: tellsOthers ? coordinator?.announce(forget) : undefined }
  }

  /** Gives a promise where other processes must confirm it. */
  forgetWritten(paths: readonly string[], writer: RequestHead): Promise<unknown> | undefined {
    const pending = [...this.#siblings].flatMap(
      (table) =>
        table.forget({ paths: [...paths, ...lookupsWrittenBy(writer, table.#scoped)] }, 'write').confirmed ?? [],
    )
    return pending.length > 0 ? Promise.all(pending) : undefined
  }

  /** At the start and after each reload. A route that comes back later must not find what it had before. */
  serve(routes: readonly Route[]): void {
    const ids = new Set(routes.flatMap(({ id, lookups }) => (lookups ? [id, lookups.id] : id)))
    this.#scoped = scopedRulesOf(routes)
    for (const flight of [...this.flights]) if (!ids.has(flight.read.route.id)) flight.forget()
    this.#context.held.keepOnly(ids)
    this.#context.hints.clear()
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async close(): Promise<void> {
    this.#siblings.delete(this)
    for (const flight of [...this.flights]) flight.shutDown()
    // Importing `FORGET_ALL` would load the fleet's message schemas into a process that has no fleet.
    this.#apply({ reason: 'write', prefix: '/' })
    await this.#context.coordinator?.close()
  }

  #wait(read: Read, client: Client): void {
    const waiter = new Waiter(read, client)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.limitWait(waitTimeout, () => this.#onWaitTimeout(waiter))
    this.#find(waiter)
  }

  #find(waiter: Waiter): void {
    if (waiter.isSettled) return
    const { index, held, coordinator } = this.#context
    try {
      const behind = coordinator && (index.hasOpen || !held.isEmpty) ? coordinator.catchUp(waiter.arrivedAt) : undefined
      if (behind) return void behind.then(() => this.#find(waiter))
      const state = waiter.read.route.holds ? held.serve(waiter, 'fresh', 'stale-while-revalidate') : undefined
      if (!state) this.#findFlight(waiter)
      else if (state !== 'fresh') this.#refresh(waiter.read)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #findFlight(waiter: Waiter, maySendValidators = true): void {
    const { index, hints, next } = this.#context
    const { read } = waiter
    const hint = hints.about(read.key)
    const vary = union(hint?.vary ?? NO_NAMES, waiter.vary)
    const plainKey = keyFor(read, vary)
    const key = this.#keyWithValidators(read, plainKey, vary, hint, maySendValidators) ?? plainKey
    const isConditional = key !== plainKey
    const flight = index.open(key) ?? this.#flightBeforeVary(read, plainKey)

    if (!flight) return this.#start(read, key, 'shared', isConditional, waiter)
    if (flight.isTooOld) {
      flight.forget('age')
      return this.#start(read, key, 'shared', isConditional, waiter, flight.key === key ? flight : undefined)
    }
    if (hint?.unshared) return this.#sendBack(waiter, hint.unshared)
    if (waiter.isTooLateFor(flight.beganAfter)) {
      if (flight.phase !== 'streaming') return next.add(waiter, flight.key)
      flight.forget()
      return this.#start(read, key, 'shared', isConditional, waiter)
    }
    if (flight.waiters >= read.route.settings.maxWaiters) return waiter.turnAway('rejected', TOO_MANY_WAITERS)
    flight.join(waiter)
  }

  /**
   * A lone request goes as it was sent, and a burst with many ETags costs two fetches: one with the first request's
   * validators, and a plain one whose 200 answers the rest. Undefined says that this read takes the plain flight.
   */
  #keyWithValidators(
    read: Read,
    plainKey: string,
    vary: readonly string[],
    hint: SharingHint | undefined,
    isAllowed: boolean,
  ): string | undefined {
    if (read.validators === undefined) return undefined
    if (vary.some(isValidator)) return conditionalKey(plainKey)
    const { index } = this.#context
    // A date may be a filter, so no flight is started without it.
    const isDate = read.request.head.ifNoneMatch === undefined
    const key = conditionalKey(isDate ? keyFor(read, union(vary, VALIDATORS)) : plainKey)
    const conditional = index.open(key)
    // Where nothing can be shared, each request may as well keep its own.
    const isOwn = conditional
      ? conditional.read.validators === read.validators || hint?.unshared !== undefined
      : !index.open(plainKey)
    return isAllowed && isOwn ? key : undefined
  }

  /** It started under the plain key, before variants were known, and may still be the right one to join. */
  #flightBeforeVary(read: Read, key: string): Flight | undefined {
    const flight = key === read.key ? undefined : this.#context.index.open(read.key)
    return flight?.response && !flight.response.unsharedFor(read) ? flight : undefined
  }

  #refresh(read: Read): void {
    const vary = this.#context.hints.about(read.key)?.vary ?? NO_NAMES
    const isConditional = read.validators !== undefined && vary.some(isValidator)
    const key = isConditional ? conditionalKey(keyFor(read, vary)) : keyFor(read, vary)
    const flight = this.#context.index.open(key)
    if (flight && !(flight.phase === 'streaming' && flight.isTooOld)) return
    flight?.forget('age')
    this.#start(read, key, 'refresh', isConditional)
  }

  #start(
    read: Read,
    key: string,
    kind: FlightPlan['kind'],
    isConditional: boolean,
    leader?: Waiter,
    replaces?: Flight,
  ): void {
    const idOf = (path: string): string => resourceId(path, this.#context.coordinator !== undefined)
    const path = read.resource?.path ?? resourceOf(read.request.path)
    const resource = { path, id: idOf(path), parts: read.resource?.parts.map(idOf) }
    new Flight(this.#context, { read, key, resource, kind, isConditional, replaces }).start(leader)
  }

  #sendBack(waiter: Waiter, unshared: Unshared): void {
    const { read } = waiter
    const times = waiter.noteSentBack(unshared)
    const regroups = unshared.reason === 'vary' || unshared.reason === 'refused'
    if (regroups && times <= MAX_REGROUPINGS) this.#findFlight(waiter)
    else this.#start(read, read.key, 'refetch', read.validators !== undefined, waiter)
  }

  #onWaitTimeout(waiter: Waiter): void {
    try {
      if (!this.#context.held.serve(waiter, 'stale-if-error')) waiter.turnAway('abandoned', WAIT_TIMEOUT)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #apply(forget: Forget): number {
    if ('queries' in forget && forget.queries) this.persistedQueries.hear(forget.queries)
    const flights = this.#context.index.byResource.select(forget)
    const open = flights.filter((flight) => this.#context.index.open(flight.key) === flight)
    for (const flight of flights) flight.forget(forget.reason)
    return open.length + this.#context.held.forget(forget)
  }
}

function keyFor({ key, request }: Read, vary: readonly string[]): string {
  return variantKey(key, variantOf(vary, request))
}
