// Which route a request takes, and what its path becomes upstream.
import { DEFAULT_ROUTE, type RouteSettings } from '../config/schema.js'
import { badRequest, Failure } from '../http/failure.js'
import { basePathOf, isPlain, liberalSegments, pathOf } from '../http/path.js'
import { PathTree } from './path-tree.js'

const NO_ROUTE = new Failure(404, 'destination_not_found', 'No route matches this request.')
const AMBIGUOUS_PATH = badRequest('The path has dot segments or encodings that could lead out of its route.')
const ANY_HOST = '*'

export class Router<Route extends { settings: RouteSettings }> {
  readonly #byHostname = new Map<string, PathTree<Route>>()
  /** The trees of wildcard names, by what follows the asterisk. The longest comes first. */
  readonly #bySuffix: Array<[string, PathTree<Route>]>
  readonly #withBasePath = new Set<Route>()
  readonly #fallback: Route | undefined
  #hasPrefixes = false

  constructor(routes: readonly Route[]) {
    this.#fallback = routes.find((route) => route.settings.name === DEFAULT_ROUTE)
    for (const route of routes) {
      const { upstream, hostname = ANY_HOST, prefix = '/', path } = route.settings
      if (upstream.some(basePathOf)) this.#withBasePath.add(route)
      if (route === this.#fallback) continue
      const tree = this.#byHostname.get(hostname) ?? new PathTree<Route>()
      tree.add(path ?? prefix, path ? 'exact' : 'prefix', route)
      this.#byHostname.set(hostname, tree)
      this.#hasPrefixes ||= (path ?? prefix) !== '/'
    }
    this.#bySuffix = [...this.#byHostname]
      .filter(([name]) => name.startsWith('*.'))
      .sort(([a], [b]) => b.length - a.length)
      .map(([name, tree]) => [name.slice(1), tree])
  }

  match(host: string, path: string): Route | Failure {
    const route = this.#find(host, path)
    if (!isPlain(path)) {
      // The origin may read the path otherwise than the lookup did. It passes only if no reading could matter.
      const segments = liberalSegments(path)
      const isFenced = this.#hasPrefixes || (route !== undefined && this.#withBasePath.has(route))
      if (isFenced && segments.includes('..')) return AMBIGUOUS_PATH
      if (this.#find(host, `/${segments.join('/')}`) !== route) return AMBIGUOUS_PATH
    }
    return route ?? NO_ROUTE
  }

  #find(host: string, path: string): Route | undefined {
    const trees = this.#byHostname
    if (trees.size === 0) return this.#fallback
    const hostname = hostnameOf(host)
    let route = trees.get(hostname)?.find(path)
    for (const [suffix, tree] of this.#bySuffix)
      if (hostname.length > suffix.length && hostname.endsWith(suffix)) route ??= tree.find(path)
    return route ?? trees.get(ANY_HOST)?.find(path) ?? this.#fallback
  }
}

export function hostnameOf(host: string): string {
  return host.toLowerCase().replace(/\.?(:\d*)?$/, '')
}

/** What `stripPrefix` takes off a path of this route. */
export function strippedPrefixOf({ stripPrefix, prefix = '/' }: RouteSettings, path: string): string {
  if (!stripPrefix || prefix === '/') return ''
  return prefix.includes('/:') ? pathOf(path).split('/', prefix.split('/').length).join('/') : prefix
}

/** The target at an upstream with this base path. */
export function upstreamTarget(route: RouteSettings, basePath: string, target: string): string {
  const joined = basePath + target.slice(strippedPrefixOf(route, target).length)
  return joined.startsWith('/') ? joined : `/${joined}`
}
