// The kinds of value that name a place: hosts, networks, upstreams, Redis and paths.
import { isIP, isIPv6 } from 'node:net'
import { resolve } from 'node:path'
import { type Kind, type Scalar, textual } from './kind.js'
import { variableInstead } from './misreadings.js'

export const MASK = '********'

export const listenAddress: Kind<Scalar, string> = {
  ...textual('address', 'an IP address or a host name, with no port', (text) => {
    const bare = text.replace(/^\[(.*)\]$/, '$1')
    const isName = /^[a-z\d][\w.-]*$/i.test(bare) && (bare === '0' || !/^\d+$/.test(bare))
    return isIP(bare) || isName ? bare.toLowerCase() : undefined
  }),
  hint: (text) => (/(^|:)\d+$/.test(text) ? 'The port is a setting of its own.' : 'Write 0.0.0.0 for every address.'),
}

export const network: Kind<Scalar, string> = {
  ...textual('cidr', 'an IP address or a CIDR such as 10.0.0.0/8', (text) => {
    const [, address = '', bits = '0'] = /^([^/]+)(?:\/(\d+))?$/.exec(text) ?? []
    const family = isIP(address)
    return family && Number(bits) <= (family === 4 ? 32 : 128) ? text : undefined
  }),
  hint(text) {
    if (/^(localhost|loopback)$/i.test(text)) return 'Write 127.0.0.1,::1.'
    return /^(true|yes|on|all|\*|\d)$/i.test(text)
      ? "Name your load balancer's addresses. If no client can go around it, write 0.0.0.0/0,::/0."
      : undefined
  },
}

export const hostname: Kind<Scalar, string> = {
  ...textual('host', 'a host name without scheme, port or wildcard', (text) =>
    /^([\w-]+(\.[\w-]+)*|\[[\da-f:]+\])$/i.test(text) ? text.toLowerCase() : undefined,
  ),
  hint(text) {
    if (text.includes('*')) return 'Give each host a route, or leave hostname out to match them all.'
    const [, bare] = /^(?:\w+:\/\/)?([\w.-]+)(:\d+)?\/?$/.exec(text) ?? []
    return bare && `Write ${bare}.`
  },
}

function parseUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined
}

/** Normalised to `unix:/path`, or to an http or https URL with no trailing slash. */
export const upstreamUrl: Kind<Scalar, string> = {
  ...textual(
    'url',
    'host:port, unix:/path/to.sock, or an http or https URL without credentials or a query',
    (text, directory) => {
      const absolute = /^(?:unix:(?:\/\/)?)?(\/[^/].*)$/i.exec(text)?.[1]
      if (absolute) return `unix:${absolute}`
      const relative = /^(?:unix:(?:\/\/)?)?(\.\.?\/.+|[\w.][^:]*\.sock(?:et)?)$/i.exec(text)?.[1]
      if (relative) return `unix:${resolve(directory, relative)}`
      if (/^(\d+$|~|https?(:\/?[^/]|\/\/))/i.test(text)) return undefined
      const url = parseUrl(text.includes('://') ? text : `http://${text.replace(/^(?=:\d)/, 'localhost')}`)
      if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash)
        return undefined
      return url.origin + url.pathname.replace(/\/+$/, '')
    },
  ),
  hint(text) {
    if (/^\d+$/.test(text)) return `Write localhost:${text}.`
    if (text.startsWith('~')) return 'Write the whole path, without ~.'
    if (text.includes('@')) return "The proxy passes on its clients' credentials, and has none of its own."
    return variableInstead(maskedUrl(text))?.concat('.')
  },
}

/** A URL that was refused, less what may be secret in it. */
export function maskedUrl(text: string): string {
  return text.replace(/^(\w+:\/\/)?.*@/s, `$1${MASK}@`).replace(/([?#]).*/s, `$1${MASK}`)
}

/** The port of an upstream that is on this machine. */
export function localPortOf(upstream: string): number | undefined {
  const url = upstream.startsWith('unix:') ? undefined : new URL(upstream)
  const isLocal = url && /^(localhost|127(\.\d+){3}|0\.0\.0\.0|\[::1?\])$/.test(url.hostname)
  return isLocal ? Number(url.port || (url.protocol === 'https:' ? 443 : 80)) : undefined
}

export const redisUrl: Kind<Scalar, string> = {
  ...textual('url', 'a redis:// or rediss:// URL without a query', (text) => {
    const url = parseUrl(text)
    const isValid = url && /^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname)
    if (!isValid || url.search || url.hash.includes('@')) return undefined
    const [, written = ''] = /\/\/(.*)@/s.exec(text) ?? []
    // Where a percent sign starts no escape, the password was written as it is.
    return isDecodable(written) ? url.href : parseUrl(text.replace(written, () => written.replaceAll('%', '%25')))?.href
  }),
  show: (value) => value.replace(/\/\/.*@/, `//${MASK}@`),
  hint: (text) =>
    text.includes('://') ? 'In a password, write # as %23, / as %2F and ? as %3F.' : 'Start it with redis://.',
}

function isDecodable(text: string): boolean {
  try {
    decodeURIComponent(text)
    return true
  } catch {
    return false
  }
}

/** Plain segments only, so that a prefix reads the same to the proxy and to any origin. */
export const pathPrefix: Kind<Scalar, string> = {
  ...textual(
    'path',
    'a path such as /api/v1 or /users/:id, without wildcards, dot segments or percent-encoding',
    (text) => {
      const prefix = text.replace(/\/+$/, '')
      const isPlain = text.startsWith('/') && /^(\/(?!\.\.?(\/|$))[\w.~!$&'()+,=:@-]+)*$/.test(prefix)
      return isPlain ? prefix || '/' : undefined
    },
  ),
  hint(text) {
    const prefix = mendedPath(text)
    return prefix && `Write ${prefix}. A prefix covers all that is below it.`
  },
}

export const exactPath: Kind<Scalar, string> = {
  ...pathPrefix,
  hint(text) {
    const path = mendedPath(text)
    return (
      path && (LAST_WILDCARD.test(text) ? `For all that is below it, write prefix: ${path} instead.` : `Write ${path}.`)
    )
  },
}

const LAST_WILDCARD = /\/?(:\w+\*|\.?\*+|\(\.\*\))\$?$/

function mendedPath(text: string): string | undefined {
  const mended = `/${text.replace(/^\^?\/?/, '')}`
    .replace(LAST_WILDCARD, '')
    .replace(/\$$/, '')
    .replace(/\/[{<[](?:\w+:)?(\w+)[}>\]]|\/\*(?=\/)/g, (_, name = 'id') => `/:${name}`)
  return pathPrefix.parse(mended || '/')
}

/** Whether this segment of a prefix or path matches any one segment. */
export function isParameter(segment: string): boolean {
  return /^:[\w-]+$/.test(segment)
}

export function urlOf(protocol: string, host: string, port: number): string {
  return `${protocol}://${isIPv6(host) ? `[${host}]` : host}:${port}`
}
