import type { RouteSettings } from '../config/schema.js'
import { digest } from '../policy/digest.js'
import { HeaderRules } from '../policy/header-rules.js'
import { KeyRules } from '../policy/key.js'
import type { Request } from '../policy/request.js'
import { SharingRules } from '../policy/sharing.js'
import { logAccess, type RequestRecord } from '../telemetry/access-log.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Upstream } from '../upstream/upstream.js'
import { MemoryAccount, type MemoryBudget } from './memory.js'

/** Raise it when the key or the sharing rules change, so that releases with other rules never share a flight. */
const KEY_VERSION = 2

export interface RouteParts {
  upstream: Upstream
  stats: RouteStats
  memory: MemoryBudget
  log: Log
  accessLog: boolean
  /** For Via. It is absent in the Fastify plugin, which adds no headers of its own. */
  processId: string | undefined
  /** Whatever else sets this route's requests apart from those of a route with the same settings. */
  identity?: unknown
  /** False where a request that shares its fetch with nobody is to be sent only once. */
  retriesLoneRequests?: boolean
}

/** A route's settings with all that serves them. A reload makes new routes; a request keeps the one it took. */
export class Route {
  /** Covers the upstream and the whole policy, so that no flight crosses from one configuration to another. */
  readonly id: string
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  readonly log: Log
  readonly headers: HeaderRules
  readonly keys: KeyRules
  readonly sharing: SharingRules
  readonly buffers: MemoryAccount
  readonly heldBuffers: MemoryAccount
  readonly logsAccess: boolean
  /** Whether responses outlive their flights. */
  readonly holds: boolean
  readonly retriesLoneRequests: boolean

  constructor(
    settings: RouteSettings,
    { upstream, stats, memory, log, accessLog, processId, identity, retriesLoneRequests = true }: RouteParts,
  ) {
    this.retriesLoneRequests = retriesLoneRequests
    this.id = digest(JSON.stringify([KEY_VERSION, settings, identity])).slice(0, 22)
    this.settings = settings
    this.upstream = upstream
    this.stats = stats
    this.log = log
    this.headers = new HeaderRules(settings, processId)
    this.keys = new KeyRules(settings, this.id)
    this.sharing = new SharingRules(settings, this.headers)
    this.buffers = new MemoryAccount(memory, stats, 'bufferedBytes')
    this.heldBuffers = new MemoryAccount(memory, stats, 'heldBytes')
    this.logsAccess = accessLog
    this.holds =
      settings.freshness !== 'strict' &&
      Boolean(settings.hold ?? settings.staleWhileRevalidate ?? settings.staleIfError)
  }

  readOf(request: Request): Read {
    return { route: this, request, key: this.keys.keyOf(request) }
  }

  /** Called once for each request. */
  record(request: Request, record: RequestRecord): void {
    this.stats.countRequest(record.outcome, record.reason)
    if (this.logsAccess) logAccess(this.log, this.settings.name, request, record)
  }

  /** For a client that left before its request could be sent or joined to a flight. */
  recordLeft(request: Request, waitMs: number): void {
    this.record(request, { outcome: 'abandoned', status: undefined, reason: undefined, waitMs })
  }
}

/** A request that can be coalesced. */
export interface Read {
  readonly route: Route
  readonly request: Request
  readonly key: string
}
