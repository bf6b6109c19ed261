import type { Inspector } from '../body/inspector.js'
import { MemoryAccount, type MemoryBudget } from '../body/memory.js'
import type { Spool } from '../body/spool.js'
import type { RouteSettings } from '../config/schema.js'
import type { Fields } from '../http/fields.js'
import { patternOf } from '../http/path-pattern.js'
import type { ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { asksToWait } from '../reads/long-poll.js'
import { relocate } from '../routing/location.js'
import { type Lifetime, lifetimeOf } from '../sharing/lifetime.js'
import { isRevalidation, validatorsOf } from '../sharing/revalidation.js'
import { scopeLifetime } from '../sharing/scope.js'
import type { Log } from '../telemetry/log.js'
import { Recorder, type RecorderParts } from '../telemetry/recorder.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { FetchWatcher } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import type { Upstream } from '../upstream/upstream.js'
import { type PolicyContext, RoutePolicy } from './policy.js'

export interface RouteParts extends PolicyContext, RecorderParts {
  upstream: Upstream
  memory: MemoryBudget
  inspector: Inspector
  spool: Spool | undefined
  /** False where a request that shares its fetch with nobody is to be sent only once. */
  retriesLoneRequests?: boolean
  /** Hears of each request that is about to go upstream. */
  observer?: ((route: Route, outbound: Outbound) => FetchWatcher | undefined) | undefined
  /** Hears of each response that sets a cookie. */
  onCookies(route: Route, response: Fields): void
}

/** A policy with all that serves it. A reload makes new routes; a request keeps the one it took. */
export class Route extends RoutePolicy {
  readonly upstream: Upstream
  readonly stats: RouteStats
  readonly log: Log
  readonly recorder: Recorder
  readonly buffers: MemoryAccount
  readonly heldBuffers: MemoryAccount
  readonly inspector: Inspector
  readonly spool: Spool | undefined
  /** Whether responses outlive their flights. */
  readonly holds: boolean
  readonly retriesLoneRequests: boolean
  readonly isForLookups: boolean
  /** Under `scopePath`, the route on which scopes are looked up. */
  lookups: Route | undefined
  readonly #parts: RouteParts
  #hasOutlastedOrigin = false

  constructor(settings: RouteSettings, parts: RouteParts) {
    super(settings, parts)
    this.#parts = parts
    this.upstream = parts.upstream
    this.stats = parts.stats
    this.log = parts.log
    this.recorder = new Recorder(settings.name, parts)
    this.buffers = new MemoryAccount(parts.memory, parts.stats, 'bufferedBytes')
    this.heldBuffers = new MemoryAccount(parts.memory, parts.stats, 'heldBytes')
    this.inspector = parts.inspector
    this.spool = parts.spool
    this.retriesLoneRequests = parts.retriesLoneRequests ?? true
    this.isForLookups = parts.isForLookups ?? false
    const keepsAny = Boolean(settings.cache ?? settings.hold ?? settings.staleWhileRevalidate ?? settings.staleIfError)
    this.holds = settings.freshness !== 'strict' && (this.isForLookups || keepsAny)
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
    return fields ? { ...head, fields, wasRelocated: fields.get('location') !== head.fields.get('location') } : head
  }

  /** It runs from now, which is `delay` after the fetch began. */
  lifetimeOf(request: Request, response: ResponseHead, delay: number): Lifetime | undefined {
    const exchange = { request, response, now: Date.now(), delay }
    if (this.isForLookups) {
      const lifetime = lifetimeOf(exchange, { ...this.settings, hold: scopeLifetime(response.fields) })
      // A scope's own writer must always see it change.
      return lifetime && { ...lifetime, allowed: undefined }
    }
    const lifetime = lifetimeOf(exchange, this.settings)
    // A poller that got a held answer at once would ask again at once, and so spin.
    return lifetime && (!asksToWait(request) || (lifetime.isStated && lifetime.fresh > 0)) ? lifetime : undefined
  }

  /** With a spool, how much of this response stays in memory so that it can be held. */
  keptInMemory(request: Request, response: ResponseHead): number {
    const { bufferLimit } = this.settings
    // A `bufferLimit` that `spoolLimit` has raised says nothing of memory.
    if (!this.holds || !this.spool || bufferLimit === this.spool.limit) return 0
    const most = Math.min(bufferLimit, this.buffers.memory.limit / 2)
    return (response.length ?? 0) <= most && this.lifetimeOf(request, response, 0) ? most : 0
  }

  noteHeld({ fresh, allowed }: Lifetime, { path }: Request): void {
    if (allowed === undefined || fresh <= (allowed > 0 ? allowed + 1000 : 0) || this.#hasOutlastedOrigin) return
    this.#hasOutlastedOrigin = true
    const remedy = allowed > 0 ? '. To follow the origin, set cache' : ', which is not at all. cache would not keep it'
    this.log.warn(
      { route: this.settings.name, path: patternOf(path) },
      `hold keeps a response for longer than the origin allows${remedy}`,
    )
  }

  watch(outbound: Outbound): FetchWatcher | undefined {
    return this.#parts.observer?.(this, outbound)
  }

  noteCookies({ fields }: ResponseHead): void {
    if (this.settings.auto || this.settings.dropCookies.length > 0) this.#parts.onCookies(this, fields)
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

/** Under this key stands the one flight that carries a read's validators. */
export function conditionalKey(key: string): string {
  return `?${key}`
}

export function plainKeyOf(key: string): string {
  return key.startsWith('?') ? key.slice(1) : key
}
