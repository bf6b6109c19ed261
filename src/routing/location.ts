// An origin that builds URLs from Host names the address that the proxy knows it by, which no client can reach.
import type { RouteSettings } from '../config/schema.js'
import { Fields } from '../http/fields.js'
import { basePathOf, fullyDecoded, isWithin, pathOf } from '../http/path.js'
import { strippedPrefixOf } from './router.js'

/** What of a request says where it was sent. */
export interface Addressed {
  /** Path and query, as sent. */
  readonly target: string
  readonly path: string
  readonly head: { readonly toUpstream: Fields; readonly host: string; readonly origin?: string | undefined }
  /** In the Fastify plugin, the Host that the client named. It need not go upstream. */
  readonly clientHost?: string | undefined
  /** In the Fastify plugin `path` is the origin's. These tell what the app's registrations make of a client's. */
  readonly mounts?: readonly Mount[]
}

/** Paths below `from` become paths below `to`. A `:name` segment stands for any one segment, the same in both. */
export interface Mount {
  from: string
  to: string
}

const LOCATIONS = ['location', 'content-location']
/** A link's target, or a quoted parameter, in which angle brackets mean nothing (RFC 8288 section 3). */
const LINK_PARTS = /<([^<>]*)>|"(?:[^"\\]|\\.)*"?/g

/** Gives the fields with the client's host and prefix in such URLs, or undefined where there is none. */
export function relocate(fields: Fields, route: RouteSettings, request: Addressed): Fields | undefined {
  if (!fields.has('location') && !fields.has('content-location') && !fields.has('link')) return undefined
  const list = fields.list.map((text, i) => {
    const name = i % 2 === 1 ? (fields.names[i >> 1] as string) : ''
    if (name !== 'link') return LOCATIONS.includes(name) ? inClientTerms(text, route, request) : text
    return text.replace(LINK_PARTS, (part, url?: string) =>
      url ? `<${inClientTerms(url, route, request, request.head.origin)}>` : part,
    )
  })
  return list.some((text, i) => text !== fields.list[i]) ? Fields.from(list) : undefined
}

/** The prefix under which the client sees the origin: that of any proxy before this one, and then this route's. */
export function forwardedPrefixOf(route: RouteSettings, { head, path }: Addressed): string {
  const outer = (head.toUpstream.get('x-forwarded-prefix') ?? '').replace(/\/$/, '')
  // One that `requestHeaders` sets is the whole prefix.
  return route.requestHeaders?.['x-forwarded-prefix'] ? outer : outer + strippedPrefixOf(route, path)
}

/** Without X-Forwarded-Host the URL begins with `origin`. A link needs that, since many clients cannot follow a relative one. */
function inClientTerms(url: string, route: RouteSettings, request: Addressed, origin = ''): string {
  const [, scheme = '', authority, rest = ''] = /^(https?:)?\/\/([^/?#]+)(.*)$/is.exec(url) ?? []
  if (authority === undefined) return url
  const { toUpstream: fields } = request.head
  const [host = ''] = fields.tokens('x-forwarded-host')
  const named = canonical(authority)
  const isGivenHost = canonical(route.requestHeaders?.host ?? '') === named
  const upstream = route.upstream.find(
    (each) => isGivenHost || canonical(each.startsWith('unix:') ? 'localhost' : new URL(each).host) === named,
  )
  if (!upstream || authority.toLowerCase() === host) return url
  // The client chose it, as with OAuth's `redirect_uri`, and means its own machine.
  const place = fullyDecoded(`//${authority}${rest.replace(/\/?([?#].*)?$/s, '')}`)
  const query = fullyDecoded(request.target.slice(request.path.length))
  if (query.split(place).some((after, i) => i > 0 && /^\/?([?#&]|$)/.test(after))) return url

  const [base, prefix, path] = [basePathOf(upstream), forwardedPrefixOf(route, request), pathOf(rest)]
  // An origin that reads X-Forwarded-Prefix has put the prefix there itself.
  const hasPrefix = prefix !== '' && isWithin(path, prefix) && !(base !== '' && isWithin(path, base))
  const mapped = hasPrefix ? rest : prefix + (isWithin(path, base) ? rest.slice(base.length) : rest)
  const target = mapped.startsWith('/') ? mapped : `/${mapped}`
  if (!host) return origin + target.replace(/^[/\\]+/, '/')
  // A plain origin that says https asks the client to switch to it.
  const asksForTls = scheme.toLowerCase() === 'https:' && !upstream.startsWith('https:')
  return `${asksForTls ? 'https' : (fields.tokens('x-forwarded-proto')[0] ?? 'http')}://${host}${target}`
}

/** Frameworks name this machine in several ways. */
function canonical(authority: string): string {
  return authority
    .toLowerCase()
    .replace(/:(80|443)$/, '')
    .replace(/^(127\.0\.0\.1|0\.0\.0\.0|\[::1?\])(?=:|$)/, 'localhost')
}
