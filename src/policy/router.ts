// Which route a request takes, and what its path becomes upstream.
import { DEFAULT_ROUTE, type RouteSettings } from '../config/schema.js'
import { badRequest, Failure } from './failure.js'
import { basePathOf, isPlain, liberalSegments, withoutLastSlash } from './path.js'

const NO_ROUTE = new Failure(404, 'destination_not_found', 'No route matches this request.')
const AMBIGUOUS_PATH = badRequest('The path has dot segments or encodings that could lead out of its route.')
const ANY_HOST = '*'

/** Finds a route in time that depends on the depth of the prefixes, not on their number. */
export class Router<Route extends { settings: RouteSettings }> {
  /** By hostname and then by prefix, where the root is ''. */
  readonly #hosts = new Map<string, Map<string, Route>>()
  /** Routes with a `path`, by hostname and path. */
  readonly #exact = new Map<string, Route>()
  readonly #withBasePath = new Set<Route>()
  readonly #fallback: Route | undefined
  #depth = 0

  constructor(routes: readonly Route[]) {
    this.#fallback = routes.find((route) => route.settings.name === DEFAULT_ROUTE)
    for (const route of routes) {
      if (route.settings.upstream.some(basePathOf)) this.#withBasePath.add(route)
      if (route === this.#fallback) continue
      const hostname = route.settings.hostname ?? ANY_HOST
      const prefix = prefixOf(route.settings)
      if (route.settings.path) this.#exact.set(`${hostname} ${route.settings.path}`, route)
      else this.#hosts.set(hostname, (this.#hosts.get(hostname) ?? new Map<string, Route>()).set(prefix, route))
      this.#depth = Math.max(this.#depth, prefix.split('/').length - 1)
    }
  }

  match(host: string, path: string): Route | Failure {
    const route = this.#find(host, path)
    if (!isPlain(path)) {
      // The origin may read the path otherwise than the lookup did. It passes only if no reading could matter.
      const segments = liberalSegments(path)
      const isFenced = this.#depth > 0 || (route !== undefined && this.#withBasePath.has(route))
      if (isFenced && segments.includes('..')) return AMBIGUOUS_PATH
      if (this.#find(host, `/${segments.join('/')}`) !== route) return AMBIGUOUS_PATH
    }
    return route ?? NO_ROUTE
  }

  #find(host: string, path: string): Route | undefined {
    if (this.#hosts.size === 0 && this.#exact.size === 0) return this.#fallback
    return this.#longest(hostnameOf(host), path) ?? this.#longest(ANY_HOST, path) ?? this.#fallback
  }

  #longest(hostname: string, path: string): Route | undefined {
    const exact = this.#exact.size > 0 ? this.#exact.get(`${hostname} ${withoutLastSlash(path)}`) : undefined
    const prefixes = this.#hosts.get(hostname)
    if (exact || !prefixes) return exact
    let found = prefixes.get('')
    for (let depth = 0, end = 0; depth < this.#depth && end !== -1; depth++) {
      end = path.indexOf('/', end + 1)
      found = prefixes.get(end === -1 ? path : path.slice(0, end)) ?? found
    }
    return found
  }
}

export function hostnameOf(host: string): string {
  return host.toLowerCase().replace(/\.?(:\d*)?$/, '')
}

function prefixOf({ prefix }: RouteSettings): string {
  return prefix === undefined || prefix === '/' ? '' : prefix
}

/** What `stripPrefix` takes off this route's paths. */
export function strippedPrefixOf(route: RouteSettings, _path: string): string {
  return route.stripPrefix ? prefixOf(route) : ''
}

/** The target at an upstream with this base path. */
export function upstreamTarget(route: RouteSettings, basePath: string, target: string): string {
  const joined = basePath + target.slice(strippedPrefixOf(route, target).length)
  return joined.startsWith('/') ? joined : `/${joined}`
}
