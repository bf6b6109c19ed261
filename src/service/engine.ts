// Wires the parts that serve requests in one process.
import { randomBytes } from 'node:crypto'
import { type IdentifiedRow, rowsOf } from '../admin/flight-rows.js'
import { coordinatorMetrics, type Metric, nodeMetrics, routeMetrics } from '../admin/metrics.js'
import { type Finding, Sampler } from '../admin/sampler.js'
import { allRoutes, DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import type { Backend } from '../fleet/backend.js'
import type { Port } from '../fleet/channel.js'
import { Coordinator } from '../fleet/coordinator.js'
import { PrimaryBackend } from '../fleet/primary-backend.js'
import { Flights, type ForgetTarget } from '../flight/flights.js'
import { Memory } from '../flight/memory.js'
import { Route } from '../flight/route.js'
import type { Failure } from '../policy/failure.js'
import { Router } from '../policy/router.js'
import { Intake } from '../server/intake.js'
import { Server } from '../server/server.js'
import { logAccess } from '../telemetry/access-log.js'
import type { Log } from '../telemetry/log.js'
import { RouteStats } from '../telemetry/stats.js'
import { type Upstream, Upstreams } from '../upstream/upstream.js'
import type { Core } from './core.js'

/** `primary` is the pipe to the primary, in a worker. */
export async function createEngine(settings: Settings, log: Log, primary?: Port): Promise<Core> {
  const processId = randomBytes(6).toString('hex')
  const backends: Backend[] = []
  if (settings.redisUrl) {
    const { RedisBackend } = await import('../fleet/redis-backend.js')
    backends.push(new RedisBackend(settings.redisUrl, settings.redisNamespace, processId))
  }
  if (primary) backends.push(new PrimaryBackend(primary, processId))
  return new Engine(
    settings,
    log,
    processId,
    backends.length > 0 ? new Coordinator(backends, processId, log) : undefined,
  )
}

class Engine implements Core {
  readonly #log: Log
  readonly #accessLog: boolean
  readonly #memory: Memory
  readonly #upstreams: Upstreams
  readonly #coordinator: Coordinator | undefined
  readonly #sampler = new Sampler()
  readonly #flights: Flights
  readonly #intake: Intake
  readonly #server: Server
  /** By route name, so that counts go on across a reload. */
  readonly #stats = new Map<string, RouteStats>()
  #routes: Route[] = []

  constructor(settings: Settings, log: Log, processId: string, coordinator: Coordinator | undefined) {
    this.#log = log
    this.#accessLog = settings.accessLog
    this.#memory = new Memory(settings.memoryLimit)
    this.#upstreams = new Upstreams(log)
    this.#coordinator = coordinator
    this.#flights = new Flights({ processId, memoryLimit: settings.memoryLimit, coordinator, observer: this.#sampler })
    this.#intake = new Intake(this.#buildRouter(settings), processId)
    const onRefusal = (failure: Failure): void => this.#recordRefusal(failure)
    this.#server = new Server(settings, { intake: this.#intake, flights: this.#flights, log, onRefusal })
  }

  async listen(): Promise<number> {
    await Promise.all([this.#coordinator?.open(), nodeMetrics()])
    return this.#server.listen()
  }

  isServing(): boolean {
    return true
  }

  async reload(settings: Settings): Promise<void> {
    const renew = this.#server.prepareRenewal()
    this.#intake.router = this.#buildRouter(settings)
    renew()
    this.#sampler.reset()
  }

  async drain(): Promise<void> {
    await this.#server.drain()
    await this.#flights.drain()
    this.#coordinator?.close()
    this.#upstreams.close()
  }

  async metrics(): Promise<Metric[][]> {
    const upstreams = new Map(this.#routes.map((route) => [route.settings.name, route.upstream]))
    const routes = [...this.#stats].map(([name, stats]) => ({ name, stats, upstream: upstreams.get(name) }))
    const coordination = this.#coordinator ? coordinatorMetrics(this.#coordinator.links) : []
    return [[...routeMetrics(routes), ...coordination, ...(await nodeMetrics())]]
  }

  async flights(): Promise<IdentifiedRow[]> {
    return rowsOf(this.#flights.inTheAir)
  }

  async findings(): Promise<Finding[]> {
    return this.#sampler.findings
  }

  async forget(target: ForgetTarget, tellsOthers: boolean): Promise<number> {
    const { count, confirmed } = this.#flights.forget(target, 'admin', tellsOthers)
    await confirmed
    return count
  }

  #buildRouter(settings: Settings): Router<Route> {
    const routes = allRoutes(settings)
    const upstreams = this.#upstreams.configure(routes)
    const common = { memory: this.#memory, log: this.#log, accessLog: this.#accessLog }
    this.#routes = routes.map(
      (route, i) =>
        new Route(route, { ...common, upstream: upstreams[i] as Upstream, stats: this.#statsOf(route.name) }),
    )
    return new Router(this.#routes)
  }

  #statsOf(route: string): RouteStats {
    const stats = this.#stats.get(route) ?? new RouteStats()
    this.#stats.set(route, stats)
    return stats
  }

  #recordRefusal({ status, error }: Failure): void {
    this.#statsOf(DEFAULT_ROUTE).countRequest('rejected', error)
    if (this.#accessLog)
      logAccess(this.#log, DEFAULT_ROUTE, undefined, { outcome: 'rejected', status, reason: error, waitMs: 0 })
  }
}
