// What a write may have changed (RFC 9111 section 4.4).

import type { RouteSettings } from '../config/schema.js'
import { basePathOf, resourceOf } from '../http/path.js'
import type { ResponseHead } from '../http/response.js'
import type { Addressed, Mount } from './location.js'
import { hostnameOf, strippedPrefixOf } from './router.js'

export type WriteResponse = Pick<ResponseHead, 'status' | 'fields'>

const MAX_LOCATIONS = 4
const PUSH = '/git-receive-pack'
const CHANGES_AN_ITEM = new Set(['PUT', 'PATCH', 'DELETE'])

/** The lists that show the item which this write changes: `/todos` for `/todos/8`. `resources` are the item's names. */
export function parentsWritten(method: string, resources: readonly string[], isOverridden: boolean): string[] {
  if (!CHANGES_AN_ITEM.has(method) && !isOverridden) return []
  return resources.map((resource) => resource.slice(0, resource.lastIndexOf('/'))).filter(Boolean)
}

/** The resources to forget: the write's own, and those that its response names on the same origin. */
export function resourcesWritten(
  route: RouteSettings,
  request: Addressed,
  response: Pick<ResponseHead, 'fields'> | undefined,
): string[] {
  if (!response && !request.path.endsWith(PUSH)) return [resourceOf(request.path)]
  const paths = [request.path]
  // A push changes what git's two other paths give.
  const repository = request.path.endsWith(PUSH) ? request.path.slice(0, -PUSH.length) : undefined
  if (repository !== undefined) paths.push(`${repository}/git-upload-pack`, `${repository}/info/refs`)
  const locations = response ? [...response.fields.all('location'), ...response.fields.all('content-location')] : []
  for (const location of locations.slice(0, MAX_LOCATIONS).flatMap(readingsOf))
    paths.push(...pathsNamedBy(location, route, request))
  return [...new Set(paths.map(resourceOf))]
}

/** A header's raw bytes come as latin1, which a URL would encode a second time. An app's dispatcher may have decoded them. */
function readingsOf(location: string): string[] {
  return [...new Set([location, location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`)])]
}

function pathsNamedBy(
  location: string,
  route: RouteSettings,
  { head, path, clientHost, mounts = [] }: Addressed,
): string[] {
  const base = `http://relative.invalid${path}`
  if (!URL.canParse(location, base)) return []
  const { hostname, pathname } = new URL(location, base)
  // The origin may know itself by the client's name for it or by the proxy's.
  const ownHosts = [
    'relative.invalid',
    head.host,
    clientHost ?? head.host,
    route.requestHeaders?.host ?? head.host,
    ...head.toUpstream.tokens('x-forwarded-host'),
    ...head.toUpstream.tokens('forwarded').flatMap((element) => /\bhost="?([^";]+)/.exec(element)?.[1] ?? []),
    ...route.upstream.map((upstream) => new URL(upstream).host || 'localhost'),
  ]
  if (!ownHosts.some((host) => hostnameOf(host) === hostname)) return []
  // Likewise the path may be in the terms of a proxy before this one, of the client or of the origin.
  const outer = { from: head.toUpstream.tokens('x-forwarded-prefix').join(''), to: '' }
  const bases = route.upstream.map((upstream) => ({ from: basePathOf(upstream), to: strippedPrefixOf(route, path) }))
  return [pathname, ...moved(pathname, outer)].flatMap((each) => [
    each,
    ...[...bases, ...mounts].flatMap((mount) => moved(each, mount)),
  ])
}

/** Nothing where the path is not below `from`. Too wide a match only costs a fetch, so case does not count. */
export function moved(path: string, { from, to }: Mount): string[] {
  const [segments, prefix] = [segmentsOf(path), segmentsOf(from)]
  if (!prefix.every((each, i) => (each.startsWith(':') ? i < segments.length : each === segments[i]))) return []
  const start = segmentsOf(to).map((each) => (each.startsWith(':') && segments[prefix.indexOf(each)]) || each)
  return [`/${[...start, ...segments.slice(prefix.length)].join('/')}`]
}

function segmentsOf(path: string): string[] {
  return resourceOf(path).split('/').filter(Boolean)
}
