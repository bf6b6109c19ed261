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
      ? "Name your load balancer's addresses, or the network that it is in."
      : undefined
  },
}

export const hostname: Kind<Scalar, string> = {
  ...textual('host', 'a host name without scheme or port, which may begin with *.', (text) =>
    /^((\*\.)?[\w-]+(\.[\w-]+)*|\[[\da-f:]+\])$/i.test(text) ? text.toLowerCase() : undefined,
  ),
  hint(text) {
    const [, bare] = /^(?:\w+:\/\/)?((?:\*(?=\.))?[\w.-]+)(:\d+)?\/?$/.exec(text) ?? []
    if (bare) return `Write ${bare.replace(/^\./, '*.')}.`
    return text.includes('*')
      ? 'Write a wildcard as in *.example.com, or leave hostname out to match all hosts.'
      : undefined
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
    if (text.includes('@')) return "To send credentials of the proxy's own, set authorization in requestHeaders."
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

const SENTINEL_SCHEME = /^redis\+sentinel:\/\//i
const SENTINEL_PORT = 26379
const ESCAPE_PASSWORD = 'In a password, write # as %23, / as %2F and ? as %3F.'

export const redisUrl: Kind<Scalar, string> = {
  ...textual('url', 'a redis://, rediss:// or redis+sentinel:// URL without a query', (text) => {
    if (SENTINEL_SCHEME.test(text)) return sentinelGroupOf(text) && text
    const url = parseUrl(text)
    const isValid = url && /^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname)
    if (!isValid || url.search || url.hash.includes('@')) return undefined
    const [, written = ''] = /\/\/(.*)@/s.exec(text) ?? []
    // Where a percent sign starts no escape, the password was written as it is.
    return isDecodable(written) ? url.href : parseUrl(text.replace(written, () => written.replaceAll('%', '%25')))?.href
  }),
  show: (value) => value.replace(/\/\/.*@/s, `//${MASK}@`),
  hint(text) {
    if (/^rediss\+sentinel:/i.test(text)) return 'Sentinel is supported without TLS only.'
    if (!SENTINEL_SCHEME.test(text)) return text.includes('://') ? ESCAPE_PASSWORD : 'Start it with redis://.'
    const fault = readSentinelUrl(text)
    return typeof fault === 'string' ? fault : undefined
  },
}

export interface Address {
  host: string
  port: number
}

/** Sentinels, and the name under which they watch a primary. Credentials that are absent are empty. */
export interface SentinelGroup {
  sentinels: Address[]
  name: string
  username: string
  password: string
}

export function sentinelGroupOf(url: string): SentinelGroup | undefined {
  const group = SENTINEL_SCHEME.test(url) ? readSentinelUrl(url) : undefined
  return typeof group === 'object' ? group : undefined
}

/** `URL` cannot read a list of hosts. A fault is told without the text, any part of which may be a password. */
function readSentinelUrl(text: string): SentinelGroup | string {
  const [, credentials = '', list = '', path = ''] =
    /^(?:(.*)@)?([^/]*)\/?(.*)$/s.exec(text.replace(SENTINEL_SCHEME, '')) ?? []
  if (/[#/?]/.test(credentials)) return ESCAPE_PASSWORD
  if (credentials && !credentials.includes(':'))
    return 'Put a colon before the password, as in redis+sentinel://:password@host/name.'
  if (/[#?]/.test(list + path)) return "End it with the primary's name."
  const sentinels = list.split(',').map(sentinelAddressOf)
  if (!sentinels.every((address) => address !== undefined))
    return 'List the sentinels as host:port,host:port, with ports from 1 to 65535 and an IPv6 address in brackets.'
  const name = path.replace(/\/$/, '')
  if (!name)
    return 'Add the name under which the sentinels watch the primary, as in redis+sentinel://host:26379/mymaster.'
  if (/[\s/]/.test(name) || !isDecodable(name)) return "The path is the primary's name alone, with no database number."
  // Where a percent sign starts no escape, the password was written as it is.
  const decode = isDecodable(credentials) ? decodeURIComponent : String
  const [username = '', ...password] = credentials.split(':')
  return { sentinels, name: decodeURIComponent(name), username: decode(username), password: decode(password.join(':')) }
}

function sentinelAddressOf(text: string): Address | undefined {
  const [, bracketed = '', named, digits = SENTINEL_PORT] =
    /^(?:\[(.+)\]|(\w[\w.-]*))(?::(\d+))?$/.exec(text.trim()) ?? []
  const host = isIPv6(bracketed) ? bracketed : named
  const port = Number(digits)
  return host && port >= 1 && port <= 65535 ? { host, port } : undefined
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
  return `${protocol}://${host.includes(':') ? `[${host}]` : host}:${port}`
}
