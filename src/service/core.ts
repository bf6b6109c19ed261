import type { IdentifiedRow } from '../admin/flight-rows.js'
import type { Observations } from '../advice/sampler.js'
import type { Settings } from '../config/schema.js'
import type { ForgetTarget, Forgotten } from '../flight/invalidation.js'
import type { Metric } from '../telemetry/metrics.js'
import type { Reading } from '../telemetry/monitor.js'

/** What serves the proxy's port: one engine, or a pool of workers with an engine each. */
export interface Core {
  /** Tells the port. */
  listen(): Promise<number>
  isServing(): boolean
  /** Takes the routes and policy. Changes nothing if it fails. */
  reload(settings: Settings): Promise<void>
  /** It goes on serving, but tells clients not to keep their connections. */
  announceShutdown(): void
  drain(): Promise<void>
  /** A list for each process. */
  metrics(): Promise<Metric[][]>
  /** One for each process that answers. */
  readings(): Promise<Reading[]>
  flights(): Promise<IdentifiedRow[]>
  /** What each process has seen for advice since the last call. */
  observations(): Promise<Observations[]>
  /** `tellsOthers` sends it to the coordinator. */
  forget(target: ForgetTarget, tellsOthers: boolean): Promise<Forgotten>
}
