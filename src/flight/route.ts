import type { RouteSettings } from '../config/schema.js'
import { KeyRules, type SortedHead } from '../policy/key.js'
import type { Request } from '../policy/request.js'
import { SharingRules } from '../policy/sharing.js'
import { logAccess, type Visit } from '../telemetry/access-log.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Destination } from '../upstream/fetch.js'
import type { Upstream } from '../upstream/upstream.js'
import { type Memory, Meter } from './memory.js'

export interface RouteParts {
  upstream: Upstream
  stats: RouteStats
  memory: Memory
  log: Log
  accessLog: boolean
}

/** A route's settings with all that serves them. A reload makes new routes; a request keeps the one it took. */
export class Route implements Destination {
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  readonly log: Log
  readonly keys: KeyRules
  readonly sharing: SharingRules
  readonly buffers: Meter
  readonly heldBuffers: Meter
  readonly logsAccess: boolean
  /** Whether responses outlive their flights. */
  readonly holds: boolean

  constructor(settings: RouteSettings, { upstream, stats, memory, log, accessLog }: RouteParts) {
    this.settings = settings
    this.upstream = upstream
    this.stats = stats
    this.log = log
    this.keys = new KeyRules(settings)
    this.sharing = new SharingRules(settings, this.keys)
    this.buffers = new Meter(memory, stats, 'bufferedBytes')
    this.heldBuffers = new Meter(memory, stats, 'heldBytes')
    this.logsAccess = accessLog
    this.holds =
      settings.freshness !== 'strict' &&
      Boolean(settings.hold ?? settings.staleWhileRevalidate ?? settings.staleIfError)
  }

  /** Called once for each request. */
  record(request: Request, visit: Visit): void {
    this.stats.countRequest(visit.outcome, visit.reason)
    if (this.logsAccess) logAccess(this.log, this.settings.name, request, visit)
  }
}

/** A request that can be coalesced. It never changes, so a connection that repeats its request reuses it. */
export interface Read {
  readonly route: Route
  readonly request: Request
  readonly sorted: SortedHead
  readonly key: string
}
