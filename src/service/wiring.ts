// Wires the parts that serve requests in one process: routes, flights, upstreams and their counts. It opens no port.

import { isDeepStrictEqual } from 'node:util'
import { Sampler } from '../advice/sampler.js'
import { Inspector } from '../body/inspector.js'
import { MemoryBudget } from '../body/memory.js'
import { type Spool, spoolFor } from '../body/spool.js'
import { allRoutes, DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import { FlightTable } from '../flight/flight-table.js'
import type { Route } from '../route/route.js'
import { Router } from '../routing/router.js'
import { routeWithLookups } from '../scope/scope-lookup.js'
import type { Gateway } from '../server/handler.js'
import { ResponseEdits } from '../server/response-edits.js'
import { mapInSteps, runNow, type Steps } from '../singleflight/steps.js'
import type { Log } from '../telemetry/log.js'
import { type Caller, Recorder } from '../telemetry/recorder.js'
import { RouteStats } from '../telemetry/stats.js'
import type { Upstream, Upstreams } from '../upstream/upstream.js'
import type { Coordination } from './coordination.js'

export interface WiringParts extends Coordination {
  log: Log
  upstreams: Upstreams
  /** All workers have the same one, so that their samples can be compared. */
  salt: string
}

export class Wiring implements Gateway {
  readonly log: Log
  readonly flights: FlightTable
  readonly sampler: Sampler
  /** By route name, so that counts go on across a reload. */
  readonly stats = new Map<string, RouteStats>()
  routes: Route[] = []
  router!: Router<Route>
  edits: ResponseEdits | undefined
  readonly #accessLog: boolean
  readonly #memory: MemoryBudget
  readonly #inspector = new Inspector()
  readonly #spool: Spool | undefined
  readonly #upstreams: Upstreams
  readonly #processId: string

  constructor(settings: Settings, { processId, coordinator, log, upstreams, salt }: WiringParts) {
    this.log = log
    this.#processId = processId
    this.#accessLog = settings.accessLog
    this.#memory = new MemoryBudget(settings.memoryLimit)
    this.#spool = spoolFor(settings)
    this.#upstreams = upstreams
    this.flights = new FlightTable({ processId, memoryLimit: settings.memoryLimit, coordinator })
    this.sampler = new Sampler(salt, this.flights)
    this.configure(settings)
  }

  /** Takes the routes and policy, at the start and at each reload. Changes nothing if it throws. */
  configure(settings: Settings): void {
    runNow(this.configureInSteps(settings))
  }

  /** Requests take the old routes until the step that puts all the new ones in their place. */
  *configureInSteps(settings: Settings): Steps<void> {
    const [before, routes] = [this.routes.map((route) => route.settings), allRoutes(settings)]
    const upstreams = this.#upstreams.configure(routes)
    const common = {
      memory: this.#memory,
      inspector: this.#inspector,
      spool: this.#spool,
      log: this.log,
      accessLog: this.#accessLog,
      processId: this.#processId,
      onCookies: this.flights.neededCookies.onResponse,
      observer: this.sampler.watch,
      traffic: () => this.sampler.traffic,
      // Routes may have one origin, which trusts the header on all its paths.
      hidesScope: routes.some(({ scopePath }) => scopePath !== undefined),
    }
    const changes = yield* mapInSteps(routes, (route, i) => !isDeepStrictEqual(route, before[i]))
    this.routes = yield* mapInSteps(routes, (route, i) =>
      routeWithLookups(route, { ...common, upstream: upstreams[i] as Upstream, stats: this.#statsOf(route.name) }),
    )
    this.flights.serve(this.routes)
    this.router = new Router(this.routes)
    this.edits = ResponseEdits.of(settings.responseHeaders)
    // On all routes, since a new one may have taken over another's path.
    if (before.length !== routes.length || changes.includes(true))
      for (const { differences } of this.stats.values()) differences.clear()
  }

  onRefusal(status: number, reason: string, caller: Caller): void {
    const parts = { stats: this.#statsOf(DEFAULT_ROUTE), log: this.log, accessLog: this.#accessLog }
    new Recorder(DEFAULT_ROUTE, parts).recordRefusal(status, reason, caller)
  }

  async close(): Promise<void> {
    await this.flights.close()
    this.#upstreams.close()
  }

  #statsOf(route: string): RouteStats {
    const stats = this.stats.get(route) ?? new RouteStats()
    this.stats.set(route, stats)
    return stats
  }
}
