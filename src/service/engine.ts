// One process that serves the proxy's port: its wiring, the server before that, and what both report.

import { randomUUID } from 'node:crypto'
import type { Socket } from 'node:net'
import { type IdentifiedRow, rowsOf } from '../admin/flight-rows.js'
import { readingOf } from '../admin/reading.js'
import type { Observations } from '../advice/sampler.js'
import type { Settings } from '../config/schema.js'
import type { Port } from '../fleet/channel.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { ForgetTarget, Forgotten } from '../flight/invalidation.js'
import { Server } from '../server/server.js'
import { runInSlices } from '../singleflight/steps.js'
import type { Log } from '../telemetry/log.js'
import {
  coordinatorMetrics,
  expiryMetric,
  logMetric,
  type Metric,
  nodeMetrics,
  routeMetricsInSteps,
  type Series,
  startNodeMetrics,
} from '../telemetry/metrics.js'
import { type Reading, sharedNow } from '../telemetry/monitor.js'
import { flushSpans } from '../telemetry/tracing.js'
import { Rates } from '../upstream/permits.js'
import { undici } from '../upstream/undici.js'
import { Upstreams } from '../upstream/upstream.js'
import { type Coordination, prepareCoordination } from './coordination.js'
import type { Core } from './core.js'
import { Wiring } from './wiring.js'

/** A worker has a pipe to the primary, and the secret salt with which all workers digest samples and seal TLS tickets. */
export async function createEngine(
  settings: Settings,
  log: Log,
  worker?: { primary: Port; salt: string },
): Promise<Engine> {
  const coordination = await prepareCoordination(settings, log, worker?.primary)
  return new Engine(settings, log, coordination, worker?.salt ?? randomUUID())
}

export class Engine implements Core {
  readonly #coordinator: Coordinator | undefined
  readonly #processId: string
  readonly #wiring: Wiring
  readonly #server: Server

  constructor(settings: Settings, log: Log, { processId, coordinator }: Coordination, salt: string) {
    const upstreams = new Upstreams(log, undefined, new Rates(coordinator))
    this.#processId = processId
    this.#coordinator = coordinator
    this.#wiring = new Wiring(settings, { processId, coordinator, log, upstreams, salt })
    try {
      this.#server = new Server(settings, this.#wiring, salt)
    } catch (error) {
      // Health checks have begun.
      upstreams.close()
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
    await runInSlices(this.#wiring.configureInSteps(settings))
    renew()
  }

  announceShutdown(): void {
    this.#server.announceShutdown()
  }

  async drain(): Promise<void> {
    await this.#server.drain()
    await this.#wiring.close()
    await flushSpans()
  }

  async metrics(): Promise<Metric[][]> {
    const coordination = this.#coordinator ? coordinatorMetrics(this.#coordinator.health) : []
    const expiries = expiryMetric([
      [{ setting: 'tlsCert' }, this.#server.certificates?.expiresAt],
      ...this.#wiring.routes.map(({ settings, upstream }): [Series['labels'], number | undefined] => [
        { setting: 'upstreamCert', route: settings.name },
        upstream.certificates?.expiresAt,
      ]),
    ])
    return [
      [
        ...(await runInSlices(routeMetricsInSteps([...this.#wiring.stats]))),
        ...coordination,
        ...this.#server.metrics,
        expiries,
        logMetric(),
        ...(await nodeMetrics()),
      ],
    ]
  }

  async readings(): Promise<Reading[]> {
    const upstreams = new Map(this.#wiring.routes.map(({ settings, upstream }) => [settings.name, upstream]))
    const routes = [...this.#wiring.stats].map(([name, stats]) => readingOf(name, stats, upstreams.get(name)))
    return [{ source: this.#processId, takenAt: sharedNow(), routes, links: this.#coordinator?.health ?? [] }]
  }

  async flights(): Promise<IdentifiedRow[]> {
    return rowsOf(this.#wiring.flights.flights)
  }

  async observations(): Promise<Observations[]> {
    return [this.#wiring.sampler.collect()]
  }

  forget(target: ForgetTarget, tellsOthers: boolean): Promise<Forgotten> {
    return this.#wiring.flights.invalidation.forget(target, tellsOthers)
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
}
