import type { Inspector } from '../body/inspector.js'
import { MemoryAccount, type MemoryBudget } from '../body/memory.js'
import type { Spool } from '../body/spool.js'
import type { RouteSettings } from '../config/schema.js'
import { digest } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { patternOf } from '../http/path-pattern.js'
import type { ResponseHead } from '../http/response.js'
import { HeaderRules } from '../key/header-rules.js'
import { KeyRules } from '../key/key.js'
import type { Request } from '../key/request.js'
import { showTraits } from '../key/traits.js'
import { NETWORK } from '../key/variant.js'
import { Protocols } from '../reads/protocols.js'
import { relocate } from '../routing/location.js'
import type { Difference } from '../sharing/comparison.js'
import { type SharingDecision, SharingRules } from '../sharing/decision.js'
import { Excuses } from '../sharing/excuses.js'
import { provesNothing } from '../sharing/proof.js'
import { isRevalidation, validatorsOf } from '../sharing/revalidation.js'
import { scopeLifetime } from '../sharing/scope.js'
import { logAccess, type RequestRecord } from '../telemetry/access-log.js'
import type { Log } from '../telemetry/log.js'
import { RouteStats } from '../telemetry/stats.js'
import { traceWait } from '../telemetry/tracing.js'
import type { FetchWatcher } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import type { Upstream } from '../upstream/upstream.js'

/** Raise it when the key or the sharing rules change, so that releases with other rules never share a flight. */
const KEY_VERSION = 4
/** How long a read waits for its scope. */
export const LOOKUP_TIME = 1000

export interface RouteParts {
  upstream: Upstream
  stats: RouteStats
  memory: MemoryBudget
  inspector: Inspector
  spool: Spool | undefined
  log: Log
  accessLog: boolean
  /** For Via. It is absent in the Fastify plugin, which adds no headers of its own. */
  processId: string | undefined
  /** Whatever else sets this route's requests apart from those of a route with the same settings. */
  identity?: unknown
  /** False where a request that shares its fetch with nobody is to be sent only once. */
  retriesLoneRequests?: boolean
  /** Whether any route beside this one has a `scopePath`. */
  hidesScope?: boolean
  /** Set for the route on which another's scopes are looked up. */
  isForLookups?: boolean
  /** Hears of each request that is about to go upstream. */
  observer?: ((route: Route, outbound: Outbound) => FetchWatcher | undefined) | undefined
  /** Hears of each response that sets a cookie. */
  onCookies(route: Route, response: Fields): void
  /** Hears of each request once its answer begins. */
  counter?: ((route: string, request: Request, record: RequestRecord) => void) | undefined
}

/** A route's settings with all that serves them. A reload makes new routes; a request keeps the one it took. */
export class Route {
  /** Covers the upstream and the whole policy, so that no flight crosses from one configuration to another. */
  readonly id: string
  readonly settings: RouteSettings
  readonly upstream: Upstream
  readonly stats: RouteStats
  readonly log: Log
  /** It is replaced when the origin turns out to need a cookie. */
  headers: HeaderRules
  readonly keys: KeyRules
  readonly sharing: SharingRules
  readonly protocols: Protocols
  /** Present under `verify`. */
  readonly excuses: Excuses | undefined
  readonly buffers: MemoryAccount
  readonly heldBuffers: MemoryAccount
  readonly inspector: Inspector
  readonly spool: Spool | undefined
  readonly logsAccess: boolean
  /** Whether responses outlive their flights. */
  readonly holds: boolean
  readonly retriesLoneRequests: boolean
  readonly isForLookups: boolean
  /** Present under `scopePath`. */
  readonly lookups: Route | undefined
  readonly #observer: RouteParts['observer']
  readonly #counter: RouteParts['counter']
  readonly #onCookies: RouteParts['onCookies']

  constructor(settings: RouteSettings, parts: RouteParts) {
    const { upstream, stats, memory, log, accessLog, processId, identity, hidesScope, isForLookups = false } = parts
    const hasScopes = settings.scopePath !== undefined
    this.retriesLoneRequests = parts.retriesLoneRequests ?? true
    this.isForLookups = isForLookups
    this.#observer = parts.observer
    this.#counter = parts.counter
    this.#onCookies = parts.onCookies
    this.id = digest(JSON.stringify([KEY_VERSION, settings, identity])).slice(0, 22)
    this.settings = settings
    this.upstream = upstream
    this.stats = stats
    this.log = log
    this.headers = new HeaderRules(settings, processId, hidesScope ?? hasScopes)
    this.keys = new KeyRules(settings, this.id)
    this.sharing = new SharingRules(settings, this.headers)
    this.protocols = new Protocols(settings)
    this.excuses = settings.verify ? new Excuses(settings.verifyIgnore) : undefined
    this.buffers = new MemoryAccount(memory, stats, 'bufferedBytes')
    this.heldBuffers = new MemoryAccount(memory, stats, 'heldBytes')
    this.inspector = parts.inspector
    this.spool = parts.spool
    this.logsAccess = accessLog
    this.holds =
      settings.freshness !== 'strict' &&
      (isForLookups || Boolean(settings.hold ?? settings.staleWhileRevalidate ?? settings.staleIfError))
    // Lookups count in no metric of the route's, appear in no log and are not sampled.
    const unseen = {
      stats: new RouteStats(),
      accessLog: false,
      observer: undefined,
      counter: undefined,
      hidesScope: false,
    }
    this.lookups = hasScopes
      ? new Route(lookupSettings(settings), { ...parts, ...unseen, identity: this.id, isForLookups: true })
      : undefined
  }

  /** In milliseconds. */
  holdFor({ fields }: ResponseHead): number {
    return this.isForLookups ? scopeLifetime(fields) : (this.settings.hold ?? 0)
  }

  /** Git's packs differ from run to run, and each is right. */
  verifies({ reading }: Request): boolean {
    return this.settings.verify && reading?.protocol !== 'git'
  }

  needsProof({ status }: ResponseHead, { unshared, vary }: SharingDecision, request: Request): boolean {
    return (this.verifies(request) || vary.includes(NETWORK)) && !unshared && !provesNothing(status)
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

  noteCookies({ fields }: ResponseHead): void {
    if (this.settings.auto && fields.has('set-cookie')) this.#onCookies(this, fields)
  }

  passCookies(entries: readonly string[]): void {
    this.headers = this.headers.withNeededCookies(entries)
    this.lookups?.passCookies(entries)
  }

  reportDifference({ path }: Request, { part, member = '' }: Difference, traits: readonly string[]): void {
    const found = { path: patternOf(path), difference: part, member, between: showTraits(traits) }
    this.stats.differences.add(this.settings.name, found, this.log)
  }

  /** Called once for each request. */
  record(request: Request, record: RequestRecord): void {
    this.stats.countRequest(record.outcome, record.status, record.reason)
    this.#counter?.(this.settings.name, request, record)
    if (request.tracing && !this.isForLookups) traceWait(request.tracing, this.settings.name, record)
    if (this.logsAccess) logAccess(this.log, this.settings.name, request, record)
  }

  /** For a client that left before its request could be sent or joined to a flight. */
  recordLeft(request: Request, waitMs: number): void {
    this.record(request, { outcome: 'abandoned', status: undefined, reason: undefined, waitMs })
  }
}

/** Nothing of a lookup's response reaches a client, so its cookies and marks need not stop equal credentials from sharing. */
function lookupSettings(settings: RouteSettings): RouteSettings {
  return {
    ...settings,
    verify: false,
    sharePublic: false,
    scopePath: undefined,
    shareDespite: ['private', 'no-store', 'token'],
    leaderOnlyCookies: ['*'],
    forgetAfter: LOOKUP_TIME,
    waitTimeout: undefined,
    linger: undefined,
    retryStatuses: [],
    staleWhileRevalidate: undefined,
    staleIfError: undefined,
    bufferLimit: 64 * 1024,
  }
}

/** A request that can be coalesced. */
export interface Read {
  readonly route: Route
  readonly request: Request
  readonly key: string
  /** Set for a conditional GET that the plain response can answer. They are not in its key. */
  readonly validators: string | undefined
  /** What a write must name to forget it, where that is not its path. */
  readonly resource?: { path: string; parts: readonly string[] }
}

/** Under this key stands the one flight, or held 304, that carries a read's validators. */
export function conditionalKey(key: string): string {
  return `?${key}`
}

export function plainKeyOf(key: string): string {
  return key.startsWith('?') ? key.slice(1) : key
}
