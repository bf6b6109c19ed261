// What a write may have changed (RFC 9111 section 4.4).
import type { RouteSettings } from '../config/schema.js'
import { basePathOf, isWithin, resourceOf } from './path.js'
import type { Request } from './request.js'
import type { ResponseHead } from './response.js'
import { hostnameOf, strippedPrefixOf } from './router.js'

const MAX_LOCATIONS = 4

/** The resources to forget: the write's own, and those that its response names on the same origin. */
export function resourcesWritten(route: RouteSettings, request: Request, response: ResponseHead | undefined): string[] {
  const paths = [request.path]
  const locations = response ? [...response.fields.all('location'), ...response.fields.all('content-location')] : []
  for (const location of locations.slice(0, MAX_LOCATIONS)) paths.push(...pathsNamedBy(location, route, request))
  return [...new Set(paths.map(resourceOf))]
}

function pathsNamedBy(location: string, route: RouteSettings, { head, path, clientHost }: Request): string[] {
  const base = `http://relative.invalid${path}`
  if (!URL.canParse(location, base)) return []
  const { hostname, pathname } = new URL(location, base)
  // The origin may know itself by the client's name for it or by the proxy's.
  const ownHosts = [
    'relative.invalid',
    head.host,
    clientHost ?? head.host,
    ...head.fields.tokens('x-forwarded-host'),
    ...route.upstream.map((upstream) => new URL(upstream).host || 'localhost'),
  ]
  if (!ownHosts.some((host) => hostnameOf(host) === hostname)) return []
  // Likewise the path may be in the client's terms or in the origin's.
  const bases = route.upstream.map(basePathOf).filter((basePath) => isWithin(pathname, basePath))
  return [pathname, ...bases.map((basePath) => strippedPrefixOf(route, path) + pathname.slice(basePath.length) || '/')]
}
