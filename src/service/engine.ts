// Wires the parts that serve requests in one process.

import { randomUUID } from 'node:crypto'
import type { Socket } from 'node:net'
import { isDeepStrictEqual } from 'node:util'
import { type IdentifiedRow, rowsOf } from '../admin/flight-rows.js'
import { readingOf } from '../admin/reading.js'
import { type Observations, Sampler } from '../advice/sampler.js'
import { Inspector } from '../body/inspector.js'
import { MemoryBudget } from '../body/memory.js'
import { type Spool, spoolFor } from '../body/spool.js'
import { allRoutes, DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import type { Port } from '../fleet/channel.js'
import type { Coordinator } from '../fleet/coordinator.js'
import { FlightTable } from '../flight/flight-table.js'
import type { ForgetTarget } from '../flight/invalidation.js'
import type { Route } from '../route/route.js'
import { Router } from '../routing/router.js'
import { routeWithLookups } from '../scope/scope-lookup.js'
import type { Gateway } from '../server/handler.js'
import { ResponseEdits } from '../server/response-edits.js'
import { Server } from '../server/server.js'
import type { Log } from '../telemetry/log.js'
import {
  coordinatorMetrics,
  expiryMetric,
  logMetric,
  type Metric,
  nodeMetrics,
  routeMetrics,
  type Series,
  startNodeMetrics,
} from '../telemetry/metrics.js'
import { type Reading, sharedNow } from '../telemetry/monitor.js'
import { Recorder } from '../telemetry/recorder.js'
import { RouteStats } from '../telemetry/stats.js'
import { flushSpans } from '../telemetry/tracing.js'
import { undici } from '../upstream/undici.js'
import { type Upstream, Upstreams } from '../upstream/upstream.js'
import { type Coordination, prepareCoordination } from './coordination.js'
import type { Core } from './core.js'

/** A worker has a pipe to the primary, and the salt with which all workers' samples can be compared. */
export async function createEngine(
  settings: Settings,
  log: Log,
  worker?: { primary: Port; salt: string },
): Promise<Engine> {
  const coordination = await prepareCoordination(settings, log, worker?.primary)
  return new Engine(settings, log, coordination, worker?.salt ?? randomUUID())
}

export class Engine implements Core {
  readonly #log: Log
  readonly #accessLog: boolean
  readonly #memory: MemoryBudget
  readonly #inspector = new Inspector()
  readonly #spool: Spool | undefined
  readonly #upstreams: Upstreams
  readonly #coordinator: Coordinator | undefined
  readonly #sampler: Sampler
  readonly #flights: FlightTable
  readonly #gateway: Gateway
  readonly #processId: string
  readonly #server: Server
  /** By route name, so that counts go on across a reload. */
  readonly #stats = new Map<string, RouteStats>()
  #routes: Route[] = []

  constructor(settings: Settings, log: Log, { processId, coordinator }: Coordination, salt: string) {
    this.#processId = processId
    this.#log = log
    this.#accessLog = settings.accessLog
    this.#memory = new MemoryBudget(settings.memoryLimit)
    this.#spool = spoolFor(settings)
    this.#upstreams = new Upstreams(log)
    this.#coordinator = coordinator
    this.#flights = new FlightTable({ processId, memoryLimit: settings.memoryLimit, coordinator })
    this.#sampler = new Sampler(salt, this.#flights.persistedQueries)
    const refusals = (): Recorder =>
      new Recorder(DEFAULT_ROUTE, { stats: this.#statsOf(DEFAULT_ROUTE), log, accessLog: settings.accessLog })
    this.#gateway = {
      router: this.#buildRouter(settings),
      edits: ResponseEdits.of(settings.responseHeaders),
      flights: this.#flights,
      log,
      onRefusal: (status, reason, caller) => refusals().recordRefusal(status, reason, caller),
    }
    try {
      this.#server = new Server(settings, this.#gateway)
    } catch (error) {
      // Health checks have begun.
      this.#upstreams.close()
      throw error
    }
  }

  async listen(): Promise<number> {
    await this.#prepare()
    const port = await this.#server.listen()
    this.#warmUp()
    return port
  }

  /** For a worker, whose connections come through `accept`. */
  async serveWithoutPort(): Promise<void> {
    await this.#prepare()
    this.#server.serveWithoutPort()
    this.#warmUp()
  }

  accept(socket: Socket): void {
    this.#server.accept(socket)
  }

  isServing(): boolean {
    return true
  }

  async reload(settings: Settings): Promise<void> {
    const renew = this.#server.prepareRenewal()
    const before = this.#routes.map((route) => route.settings)
    this.#gateway.router = this.#buildRouter(settings)
    this.#gateway.edits = ResponseEdits.of(settings.responseHeaders)
    renew()
    // On all routes, since a new one may have taken over another's path.
    if (!isDeepStrictEqual(before, allRoutes(settings)))
      for (const { differences } of this.#stats.values()) differences.clear()
  }

  async drain(): Promise<void> {
    await this.#server.drain()
    await this.#flights.close()
    this.#upstreams.close()
    await flushSpans()
  }

  async metrics(): Promise<Metric[][]> {
    const coordination = this.#coordinator ? coordinatorMetrics(this.#coordinator.health) : []
    const expiries = expiryMetric([
      [{ setting: 'tlsCert' }, this.#server.certificates?.expiresAt],
      ...this.#routes.map(({ settings, upstream }): [Series['labels'], number | undefined] => [
        { setting: 'upstreamCert', route: settings.name },
        upstream.certificates?.expiresAt,
      ]),
    ])
    return [
      [
        ...routeMetrics([...this.#stats]),
        ...coordination,
        ...this.#server.metrics,
        expiries,
        logMetric(),
        ...(await nodeMetrics()),
      ],
    ]
  }

  async readings(): Promise<Reading[]> {
    const upstreams = new Map(this.#routes.map(({ settings, upstream }) => [settings.name, upstream]))
    const routes = [...this.#stats].map(([name, stats]) => readingOf(name, stats, upstreams.get(name)))
    return [{ source: this.#processId, takenAt: sharedNow(), routes, links: this.#coordinator?.health ?? [] }]
  }

  async flights(): Promise<IdentifiedRow[]> {
    return rowsOf(this.#flights.flights)
  }

  async observations(): Promise<Observations[]> {
    return [this.#sampler.collect()]
  }

  async forget(target: ForgetTarget, tellsOthers: boolean): Promise<number> {
    const { count, confirmed } = this.#flights.invalidation.forget(target, tellsOthers)
    await confirmed
    return count
  }

  async #prepare(): Promise<void> {
    await this.#coordinator?.open()
    await this.#server.prepare()
  }

  /** Loads what the port did not have to wait for, before a request does. */
  #warmUp(): void {
    setImmediate(() => {
      undici()
      startNodeMetrics()
    })
  }

  #buildRouter(settings: Settings): Router<Route> {
    const routes = allRoutes(settings)
    const upstreams = this.#upstreams.configure(routes)
    const common = {
      memory: this.#memory,
      inspector: this.#inspector,
      spool: this.#spool,
      log: this.#log,
      accessLog: this.#accessLog,
      processId: this.#processId,
      onCookies: this.#flights.neededCookies.onResponse,
      observer: this.#sampler.watch,
      counter: this.#sampler.traffic.add,
      // Routes may have one origin, which trusts the header on all its paths.
      hidesScope: routes.some(({ scopePath }) => scopePath !== undefined),
    }
    this.#routes = routes.map((route, i) =>
      routeWithLookups(route, { ...common, upstream: upstreams[i] as Upstream, stats: this.#statsOf(route.name) }),
    )
    this.#flights.serve(this.#routes)
    return new Router(this.#routes)
  }

  #statsOf(route: string): RouteStats {
    const stats = this.#stats.get(route) ?? new RouteStats()
    this.#stats.set(route, stats)
    return stats
  }
}
