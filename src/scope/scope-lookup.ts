// Asks the origin for a read's scope, before the read is keyed.
//
// A lookup is itself a read, on a route of its own where credentials are in the key. So it is coalesced, held and
// forgotten as any other. Invariant: however it ends, the read goes on, unless its own client has left.

import type { Client, ClientWatcher, OutgoingHead } from '../body/client.js'
import type { RouteSettings } from '../config/schema.js'
import { digest } from '../http/digest.js'
import { Fields } from '../http/fields.js'
import { pathOf } from '../http/path.js'
import type { HeaderRules } from '../key/header-rules.js'
import { bindsConnection, type Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { senderOf } from '../key/sender.js'
import { type Read, Route, type RouteParts } from '../route/route.js'
import { strippedPrefixOf } from '../routing/router.js'
import { goesInLookup, scopeIn } from '../sharing/scope.js'
import { type LookupResult, RouteStats } from '../telemetry/stats.js'

/** How long a read waits for its scope. */
const LOOKUP_TIME = 1000
/** The longest of a lookup's credentials are the likeliest to name its user. */
const MAX_PARTS = 4

/** A route, and under `scopePath` the one for its lookups. Those count in no metric of the route's and are not sampled. */
export function routeWithLookups(settings: RouteSettings, parts: RouteParts): Route {
  const route = new Route(settings, parts)
  const own = {
    stats: new RouteStats(),
    hidesScope: false,
    isForLookups: true,
    identity: route.id,
  }
  if (settings.scopePath !== undefined) route.lookups = new Route(lookupSettings(settings), { ...parts, ...own })
  return route
}

/** Nothing of a lookup's response reaches a client, so its cookies and marks need not stop equal credentials from sharing. */
function lookupSettings(settings: RouteSettings): RouteSettings {
  return {
    ...settings,
    verify: false,
    freshness: settings.freshness === 'loose' ? 'shared' : settings.freshness,
    sharePublic: false,
    scopePath: undefined,
    shareDespite: ['private', 'no-store', 'token'],
    leaderOnlyCookies: ['*'],
    forgetAfter: LOOKUP_TIME,
    waitTimeout: undefined,
    linger: undefined,
    cache: undefined,
    retryStatuses: [],
    staleWhileRevalidate: undefined,
    staleIfError: undefined,
    bufferLimit: 64 * 1024,
  }
}

/** Undefined where the request needs no lookup. */
export function lookupFor(route: Route, request: Request): Read | undefined {
  const { lookups, settings } = route
  // A token that authenticates a connection is good once only, and the lookup would use it up.
  if (!lookups || request.head.credentials === '' || bindsConnection(request.head)) return undefined
  const head = request.head.only(goesInLookup, lookups.headers)
  // A prefix may name a tenant. It is stripped from the lookup as from the read, and told to the origin in the same way.
  const target = strippedPrefixOf(settings, request.path) + settings.scopePath
  return lookups.readOf({
    ...request,
    method: 'GET',
    target,
    path: pathOf(target),
    head,
    body: undefined,
    bodyDigest: undefined,
    reading: undefined,
  })
}

/**
 * A write may change its sender's scope, whichever route and upstream it takes. So a lookup's sender has names of its
 * own. They have the form of paths, by which earlier releases forget lookups. The first is for its credentials as a whole, which is all that release 0.2.0 knows.
 */
export function lookupNamesOf(head: RequestHead): string[] {
  return [
    head.credentials,
    ...senderOf(head.toUpstream.filter((name) => !head.isEdited(name)))
      .sort((a, b) => b.length - a.length)
      .slice(0, MAX_PARTS),
  ].map(resourceFor)
}

export function lookupsWrittenBy(writer: RequestHead, scoped: readonly HeaderRules[]): string[] {
  const wholes = scoped.map((rules) => writer.credentialsUnder(rules))
  return [...new Set([...writer.allCredentials, ...wholes])].filter(Boolean).map(resourceFor)
}

/** One set of rules for each way in which these routes tell credentials apart. */
export function scopedRulesOf(routes: readonly Route[]): HeaderRules[] {
  const wayOf = ({ settings }: Route): string =>
    JSON.stringify([
      settings.auto,
      settings.dropCookies,
      settings.keepCookies,
      settings.ignoreHeaders,
      settings.keyHeaders,
    ])
  return [...new Map(routes.filter(({ lookups }) => lookups).map((route) => [wayOf(route), route.headers])).values()]
}

function resourceFor(credentials: string): string {
  return `/.scope/${digest(credentials)}`
}

/** Stands as the client of a lookup, for one real client. */
export class ScopeLookup implements Client {
  watcher: ClientWatcher | undefined
  isClosed = false
  readonly isBacklogged = false
  readonly #route: Route
  readonly #timer: NodeJS.Timeout
  readonly #whenClosed: Array<() => void> = []
  #proceed: ((scope: string | undefined) => void) | undefined

  constructor(route: Route, request: Request, client: Client, proceed: (scope: string | undefined) => void) {
    const startedAt = performance.now()
    this.#route = route
    this.#proceed = proceed
    this.#timer = setTimeout(
      () => this.#giveUp('timeout'),
      Math.min(LOOKUP_TIME, route.settings.waitTimeout ?? LOOKUP_TIME),
    )
    client.watcher = {
      onGone: () => {
        this.#proceed = undefined
        route.recorder.recordLeft(request, performance.now() - startedAt)
        this.#giveUp('failed')
      },
    }
  }

  whenClosed(run: () => void): void {
    if (this.isClosed) run()
    else this.#whenClosed.push(run)
  }

  send(head: OutgoingHead): boolean {
    this.#close()
    this.open(head)
    return true
  }

  /** The body is of no use, but only a complete response can be held. */
  open({ status, headers }: OutgoingHead): void {
    const fields = Fields.from(headers)
    const scope = scopeIn(status, fields)
    const isHeld = fields.all('cache-status').at(-1)?.includes('hit')
    this.#settle(scope === undefined ? (status < 500 ? 'none' : 'failed') : isHeld ? 'held' : 'found', scope)
  }

  write(): boolean {
    return true
  }

  end(): void {
    this.#close()
  }

  cut(): void {
    this.#giveUp('failed')
  }

  fail(): void {
    this.#close()
    this.#settle('failed', undefined)
  }

  #giveUp(result: LookupResult): void {
    if (this.isClosed) return
    this.#close()
    this.watcher?.onGone()
    this.#settle(result, undefined)
  }

  #close(): void {
    this.isClosed = true
    clearTimeout(this.#timer)
    for (const run of this.#whenClosed.splice(0)) run()
  }

  #settle(result: LookupResult, scope: string | undefined): void {
    const proceed = this.#proceed
    if (!proceed) return
    this.#proceed = undefined
    this.#route.stats.scopeLookups.add(result)
    proceed(scope)
  }
}
