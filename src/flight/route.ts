import type { RouteSettings } from '../config/schema.js'
import { digest } from '../policy/digest.js'
import { HeaderRules } from '../policy/header-rules.js'
import { KeyRules } from '../policy/key.js'
import { relocate } from '../policy/location.js'
import type { Request } from '../policy/request.js'
import type { ResponseHead } from '../policy/response.js'
import { isRevalidation, validatorsOf } from '../policy/revalidation.js'
import { SharingRules } from '../policy/sharing.js'
import { logAccess, type RequestRecord } from '../telemetry/access-log.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { FetchWatcher } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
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
  /** Hears of each request that is about to go upstream. */
  observer?: ((route: Route, outbound: Outbound) => FetchWatcher | undefined) | undefined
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
  readonly #observer: RouteParts['observer']

  constructor(
    settings: RouteSettings,
    { upstream, stats, memory, log, accessLog, processId, identity, retriesLoneRequests = true, observer }: RouteParts,
  ) {
    this.retriesLoneRequests = retriesLoneRequests
    this.#observer = observer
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
    const validators = validatorsOf(request.head)
    if (validators === undefined || isRevalidation(request))
      return { route: this, request, key: this.keys.keyOf(request, ''), validators }
    return { route: this, request, key: this.keys.keyOf(request, validators), validators: undefined }
  }

  /** In the plugin @fastify/http-proxy sees to that. */
  inClientTerms(head: ResponseHead, request: Request): ResponseHead {
    const fields = this.headers.processId === undefined ? undefined : relocate(head.fields, this.settings, request)
    return fields ? { ...head, fields, wasRelocated: true } : head
  }

  watch(outbound: Outbound): FetchWatcher | undefined {
    return this.#observer?.(this, outbound)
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
  /** Set for a conditional GET that the plain response can answer. They are not in its key. */
  readonly validators: string | undefined
}

/** Under this key stands the one flight, or held 304, that carries a read's validators. */
export function conditionalKey(key: string): string {
  return `?${key}`
}
