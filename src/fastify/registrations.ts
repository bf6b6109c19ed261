// What the plugin's registrations in one app know of each other, so that a write through one is seen through all, and
// `admin` shows them all.

import type { FastifyInstance } from 'fastify'
import { readingOf } from '../admin/reading.js'
import type { Sampler } from '../advice/sampler.js'
import type { Settings } from '../config/schema.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { FlightTable } from '../flight/flight-table.js'
import type { Invalidation } from '../flight/invalidation.js'
import type { Route } from '../route/route.js'
import type { Mount } from '../routing/location.js'
import type { Metric } from '../telemetry/metrics.js'
import { Monitor, sharedNow } from '../telemetry/monitor.js'
import type { RateLog } from '../upstream/rate-log.js'

/** One that can coalesce, as `admin` sees it. */
export interface Registration {
  settings: Settings
  route: Route
  table: FlightTable
  sampler: Sampler
  /** The app's path for it. */
  prefix: string
  processId: string
  coordinator: Coordinator | undefined
  metrics(): Metric[]
}

export interface Registrations {
  all: Registration[]
  /** Nothing is sampled unless the app has `admin` to show it. */
  isWatched: boolean
  monitor: Monitor
  invalidations: Set<Invalidation>
  identities: string[]
  mounts: Mount[]
  rateLogs: Map<string, RateLog>
}

/** An app's server is the one thing that all its scopes have in common. */
const byServer = new WeakMap<object, Registrations>()

export function registrationsIn({ server }: FastifyInstance): Registrations {
  const registrations = byServer.get(server) ?? {
    all: [],
    isWatched: false,
    monitor: new Monitor(),
    invalidations: new Set(),
    identities: [],
    mounts: [],
    rateLogs: new Map(),
  }
  byServer.set(server, registrations)
  return registrations
}

/** Without `admin` only scrapes come here, and health then goes by the time between two of them. */
export function monitorOf({ all, monitor }: Registrations): Monitor {
  monitor.add(
    all.map(({ route, processId, coordinator }) => ({
      source: processId,
      takenAt: sharedNow(),
      routes: [readingOf(route.settings.name, route.stats, route.upstream)],
      links: coordinator?.health ?? [],
    })),
  )
  return monitor
}
