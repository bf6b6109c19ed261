// Finds each read its held response or its flight, and carries out forgets.
import type { Coordinator } from '../fleet/coordinator.js'
import { FORGET_ALL, type Forget } from '../fleet/messages.js'
import { Failure } from '../policy/failure.js'
import { resourceOf } from '../policy/path.js'
import { type Unshared, unsharedFor } from '../policy/sharing.js'
import { NO_NAMES, union, variantKey, variantOf } from '../policy/variant.js'
import type { Client } from './client.js'
import { FanOut } from './fan-out.js'
import { Flight, type FlightContext, type FlightPlan } from './flight.js'
import { FlightIndex } from './flight-index.js'
import { HeldResponses } from './held-responses.js'
import { NextFlights } from './next-flights.js'
import { resourceId } from './resource-index.js'
import type { Read, Route } from './route.js'
import { SharingHints } from './sharing-hints.js'
import { TOO_MANY_WAITERS, Waiter } from './waiter.js'

export interface FlightTableOptions {
  processId: string
  memoryLimit: number
  coordinator: Coordinator | undefined
  /** Tables that hear of each other's writes, as the plugin's registrations in one app do. This one adds itself. */
  siblings?: Set<FlightTable>
  /** `neighbours` are the open flights on the same path; `cause` is the flight that sent this one's leader back. */
  onStart?: (flight: Flight, neighbours?: ReadonlySet<Flight>, cause?: { flight: Flight; unshared: Unshared }) => void
  onEnd?: FlightContext['onEnd']
}

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = { paths: readonly string[] } | { prefix: string }

const WAIT_TIMEOUT = new Failure(504, 'http_response_timeout', 'The response did not come within the wait limit.')
/** After this many regroupings a waiter fetches alone, so that a fickle origin cannot keep it going round. */
const MAX_REGROUPINGS = 3

export class FlightTable {
  readonly fanOut = new FanOut()
  readonly #context: FlightContext
  readonly #siblings: Set<FlightTable>
  readonly #onStart: FlightTableOptions['onStart']

  constructor({ processId, memoryLimit, coordinator, siblings, onStart, onEnd = () => {} }: FlightTableOptions) {
    this.#siblings = (siblings ?? new Set<FlightTable>()).add(this)
    this.#onStart = onStart
    this.#context = {
      index: new FlightIndex(processId),
      next: new NextFlights((waiter) => this.#find(waiter)),
      held: new HeldResponses(memoryLimit),
      hints: new SharingHints(),
      fanOut: this.fanOut,
      coordinator,
      sendBack: (waiter, unshared, from) => this.#sendBack(waiter, unshared, from),
      onEnd,
    }
    if (coordinator) coordinator.onForget = (forget) => this.#apply(forget)
  }

  /** Open or not. */
  get flights(): ReadonlySet<Flight> {
    return this.#context.index.all
  }

  /** The client gets exactly one answer, unless it leaves first. */
  joinOrLead(read: Read, client: Client): void {
    const waiter = new Waiter(read, client)
    const { waitTimeout } = read.route.settings
    if (waitTimeout) waiter.limitWait(waitTimeout, () => this.#onWaitTimeout(waiter))
    this.#find(waiter)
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
  forgetWritten(paths: readonly string[]): Promise<unknown> | undefined {
    const pending = [...this.#siblings].flatMap((table) => table.forget({ paths }, 'write').confirmed ?? [])
    return pending.length > 0 ? Promise.all(pending) : undefined
  }

  /** After a reload. A route that comes back later must not find what it had before. */
  keepOnly(routes: readonly Route[]): void {
    const ids = new Set(routes.map(({ id }) => id))
    for (const flight of [...this.flights]) if (!ids.has(flight.read.route.id)) flight.forget()
    this.#context.held.keepOnly(ids)
    this.#context.hints.clear()
  }

  /** For when no client is left. Other processes that wait here are told to fetch for themselves. */
  async close(): Promise<void> {
    this.#siblings.delete(this)
    for (const flight of [...this.flights]) flight.shutDown()
    this.#apply(FORGET_ALL)
    await this.#context.coordinator?.close()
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

  #findFlight(waiter: Waiter, from?: Flight): void {
    const { index, hints, next } = this.#context
    const { read } = waiter
    const { maxWaiters } = read.route.settings
    const hint = hints.about(read.key)
    const key = keyFor(read, union(hint?.vary ?? NO_NAMES, waiter.vary))
    const flight = index.open(key) ?? this.#flightBeforeVary(read, key)

    if (!flight) return this.#start(read, key, 'shared', waiter, from)
    if (flight.isTooOld) {
      flight.forget('age')
      return this.#start(read, key, 'shared', waiter, from, flight)
    }
    if (hint?.unshared) return this.#sendBack(waiter, hint.unshared, flight)
    if (waiter.isTooLateFor(flight.beganAfter)) {
      if (flight.phase !== 'streaming') return next.add(waiter, flight.key)
      flight.forget()
      return this.#start(read, key, 'shared', waiter, from)
    }
    if (flight.waiters >= maxWaiters) return waiter.turnAway('rejected', TOO_MANY_WAITERS)
    flight.join(waiter)
  }

  /** It started under the plain key, before variants were known, and may still be the right one to join. */
  #flightBeforeVary(read: Read, key: string): Flight | undefined {
    const flight = key === read.key ? undefined : this.#context.index.open(read.key)
    return flight?.response && !unsharedFor(read.request, flight.response.decision) ? flight : undefined
  }

  #refresh(read: Read): void {
    const key = keyFor(read, this.#context.hints.about(read.key)?.vary ?? NO_NAMES)
    const flight = this.#context.index.open(key)
    if (flight && !(flight.phase === 'streaming' && flight.isTooOld)) return
    flight?.forget('age')
    this.#start(read, key, 'refresh')
  }

  #start(read: Read, key: string, kind: FlightPlan['kind'], leader?: Waiter, from?: Flight, replaces?: Flight): void {
    const { index, coordinator } = this.#context
    const path = resourceOf(read.request.path)
    const resource = { path, id: resourceId(path, coordinator !== undefined) }
    const flight = new Flight(this.#context, { read, key, resource, kind, replaces })
    const unshared = leader?.unshared
    this.#onStart?.(flight, index.byResource.at(resource), from && unshared && { flight: from, unshared })
    flight.start(leader)
  }

  #sendBack(waiter: Waiter, unshared: Unshared, from: Flight): void {
    const { read } = waiter
    const times = waiter.noteSentBack(unshared)
    const regroups = unshared.reason === 'vary' || unshared.reason === 'refused'
    if (regroups && times <= MAX_REGROUPINGS) this.#findFlight(waiter, from)
    else this.#start(read, read.key, 'refetch', waiter, from)
  }

  #onWaitTimeout(waiter: Waiter): void {
    try {
      if (!this.#context.held.serve(waiter, 'stale-if-error')) waiter.turnAway('abandoned', WAIT_TIMEOUT)
    } catch (error) {
      waiter.reject(error)
    }
  }

  #apply(forget: Forget): number {
    const flights = this.#context.index.byResource.select(forget)
    const open = flights.filter((flight) => this.#context.index.open(flight.key) === flight)
    for (const flight of flights) flight.forget(forget.reason)
    return open.length + this.#context.held.forget(forget)
  }
}

function keyFor({ key, request }: Read, vary: readonly string[]): string {
  return variantKey(key, variantOf(vary, request))
}
