// The kinds of value that a setting can have. Each reads both a file's typed value and a flag's or variable's text.
import { isIP } from 'node:net'
import { z } from 'zod'

export interface Kind<In, Out> {
  /** The shapes that are accepted, for validation and for the JSON Schema. */
  input: z.ZodType<In>
  /** Completes "expected ..." in an error. */
  expected: string
  /** Stands for the value in `--help`. */
  placeholder: string
  /** Gives undefined for a value that is not of this kind. */
  parse(value: In): Out | undefined
  /** The value as a person would write it. */
  show?(value: Out): unknown
  isList?: boolean
}

type Scalar = string | number
const scalar = z.union([z.string(), z.number()])

function textual<Out>(
  placeholder: string,
  expected: string,
  parse: (text: string) => Out | undefined,
): Kind<Scalar, Out> {
  return { input: scalar, placeholder, expected, parse: (value) => parse(String(value).trim()) }
}

export function matching(placeholder: string, expected: string, pattern: RegExp): Kind<Scalar, string> {
  return textual(placeholder, expected, (text) => (pattern.test(text) ? text : undefined))
}

export function lowerCased(kind: Kind<Scalar, string>): Kind<Scalar, string> {
  return { ...kind, parse: (value) => kind.parse(value)?.toLowerCase() }
}

export function oneOf<const Word extends string>(...words: Word[]): Kind<Scalar, Word> {
  const find = (text: string): Word | undefined => words.find((word) => word.toLowerCase() === text.toLowerCase())
  return textual(words.length > 2 ? 'name' : words.join('|'), `one of ${words.join(', ')}`, find)
}

export function integer(min: number, max: number): Kind<Scalar, number> {
  return textual('n', `a whole number from ${min} to ${max}`, (text) => {
    const value = /^(\d+|\d{1,3}(_\d{3})+)$/.test(text) ? Number(text.replaceAll('_', '')) : Number.NaN
    return value >= min && value <= max ? value : undefined
  })
}

export const boolean: Kind<boolean | Scalar, boolean> = {
  input: z.union([z.boolean(), z.string(), z.number()]),
  placeholder: '',
  expected: 'true or false',
  parse(value) {
    const text = String(value).trim()
    if (/^(true|yes|on|1)$/i.test(text)) return true
    return /^(false|no|off|0)$/i.test(text) ? false : undefined
  },
}

type Units = ReadonlyArray<readonly [name: string, factor: number]>

function quantity(kind: {
  placeholder: string
  expected: string
  units: Units
  min: number
  max: number
  bare: RegExp
}): Kind<Scalar, number> {
  return {
    ...textual(kind.placeholder, kind.expected, (text) => {
      const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/i.exec(text) ?? []
      const factor = kind.bare.test(text)
        ? 1
        : kind.units.find(([name]) => name.toLowerCase() === unit.toLowerCase())?.[1]
      const value = Math.round(Number(amount) * (factor ?? Number.NaN))
      return value >= kind.min && value <= kind.max ? value : undefined
    }),
    show(value) {
      const [name, factor] = kind.units.find(([, size]) => value % size === 0) ?? ['', 1]
      return value === 0 ? 0 : `${value / factor}${name}`
    },
  }
}

/** Node's timers overflow a little above this. */
export const MAX_DURATION = 24 * 86_400_000

/** In milliseconds. A bare number is refused: it could mean seconds as well. */
export function duration(min: 0 | 1): Kind<Scalar, number> {
  return quantity({
    placeholder: 'duration',
    expected: `a duration with its unit, such as 500ms, 2s or 5m, from ${min}ms to 24d`,
    units: [
      ['d', 86_400_000],
      ['h', 3_600_000],
      ['m', 60_000],
      ['s', 1000],
      ['ms', 1],
    ],
    min,
    max: MAX_DURATION,
    bare: /^0$/,
  })
}

/** In bytes. */
export const size: Kind<Scalar, number> = quantity({
  placeholder: 'size',
  expected: 'a size above zero, such as 512KiB, 8MiB or 1GB',
  units: [
    ['GiB', 2 ** 30],
    ['MiB', 2 ** 20],
    ['KiB', 2 ** 10],
    ['GB', 1e9],
    ['MB', 1e6],
    ['kB', 1e3],
    ['B', 1],
    ['Gi', 2 ** 30],
    ['Mi', 2 ** 20],
    ['Ki', 2 ** 10],
  ],
  min: 1,
  max: 2 ** 40,
  bare: /^\d+$/,
})

/** A list, or its items in one text with commas between them. */
export function listOf<Out>(item: Kind<Scalar, Out>): Kind<Scalar | readonly Scalar[], Out[]> {
  return {
    input: z.union([z.string(), z.number(), z.array(scalar)]),
    placeholder: `${item.placeholder},...`,
    expected: `${item.expected}, or a list of those`,
    isList: true,
    parse(value) {
      if (typeof value === 'string' && /^\s*none\s*$/i.test(value)) return []
      const texts = [value].flat().flatMap((entry) => String(entry).split(','))
      const items = texts.filter((text) => text.trim() !== '').map((text) => item.parse(text))
      return items.every((parsed) => parsed !== undefined) ? [...new Set(items)] : undefined
    },
  }
}

// RFC 9110 section 5.6.2, less the asterisk, which may only end a name.
const TOKEN_PATTERN = /^[\w!#$%&'+.^`|~-]*\*?$/
export const headerName = lowerCased(matching('name', 'a header name, which may end in *', TOKEN_PATTERN))
export const cookieName = matching('name', 'a cookie name, which may end in *', TOKEN_PATTERN)
export const parameterName = matching('name', 'a parameter name, which may end in *', /^[^\s&=*]*\*?$/)
export const filePath = matching('file', 'the path of a file', /./)

export const listenAddress: Kind<Scalar, string> = textual(
  'address',
  'an IP address or a host name, with no port',
  (text) => {
    const bare = text.replace(/^\[(.*)\]$/, '$1')
    return isIP(bare) || /^[a-z\d][\w.-]*$/i.test(bare) ? bare.toLowerCase() : undefined
  },
)

export const network: Kind<Scalar, string> = textual('cidr', 'an IP address or a CIDR such as 10.0.0.0/8', (text) => {
  const [, address = '', bits = '0'] = /^([^/]+)(?:\/(\d+))?$/.exec(text) ?? []
  const family = isIP(address)
  return family && Number(bits) <= (family === 4 ? 32 : 128) ? text : undefined
})

function parseUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined
}

/** Normalised to `unix:/path`, or to an http or https URL with no trailing slash. */
export const upstreamUrl: Kind<Scalar, string> = textual(
  'url',
  'host:port, unix:/path/to.sock, or an http or https URL without credentials or a query',
  (text) => {
    const socket = /^(?:unix:(?:\/\/)?)?(\/[^/].*)$/i.exec(text)
    if (socket) return `unix:${socket[1]}`
    if (/^(\d+$|https?(:\/?[^/]|\/\/))/i.test(text)) return undefined
    const url = parseUrl(text.includes('://') ? text : `http://${text}`)
    if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash)
      return undefined
    return url.origin + url.pathname.replace(/\/+$/, '')
  },
)

export const MASK = '********'

export const redisUrl: Kind<Scalar, string> = {
  ...textual('url', 'a redis:// or rediss:// URL without a query', (text) => {
    const url = parseUrl(text)
    const isValid =
      url && /^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname) && !url.search
    return isValid ? url.href : undefined
  }),
  show: (value) => value.replace(/\/\/.*@/, `//${MASK}@`),
}

export const workerCount: Kind<Scalar, number | 'auto'> = textual(
  'n|auto',
  'auto, or a whole number from 1 to 256',
  (text) => (text.toLowerCase() === 'auto' ? 'auto' : integer(1, 256).parse(text)),
)

/** Plain segments only, so that a prefix reads the same to the proxy and to any origin. */
export const pathPrefix: Kind<Scalar, string> = textual(
  'path',
  'a path such as /api/v1, without wildcards, dot segments or percent-encoding',
  (text) => {
    const prefix = text.replace(/\/+$/, '')
    const isPlain = text.startsWith('/') && /^(\/(?!\.\.?(\/|$))[\w.~!$&'()+,=:@-]+)*$/.test(prefix)
    return isPlain ? prefix || '/' : undefined
  },
)

export const requestTarget: Kind<Scalar, string> = matching(
  'path',
  'a path at the origin, such as /auth/scope',
  /^\/(?!\/)[!"$-~]{0,500}$/,
)

/** A Fastify plugin, in either of its styles. Fastify's own types would make every typed user load them. */
export type PluginFunction = (app: never, options: never, done: never) => unknown
type PluginSource = string | PluginFunction

/** Only a program can give functions. To the JSON Schema these are paths. */
export const pluginList: Kind<Scalar | readonly PluginSource[], PluginSource[]> = {
  ...listOf(filePath),
  input: z.union([
    z.string(),
    z.array(z.union([z.string(), z.custom<PluginFunction>((value) => typeof value === 'function')])),
  ]),
  parse: (value) =>
    [value]
      .flat()
      .flatMap((item): PluginSource[] => (typeof item === 'function' ? [item] : (listOf(filePath).parse(item) ?? []))),
}
