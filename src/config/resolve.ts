// Turns layers of raw values into checked settings.
import { isParameter } from './addresses.js'
import { withAuto } from './auto.js'
import { SetupError, suggest } from './error.js'
import { type HeaderMap, mergeMaps } from './header-maps.js'
import { hasShape, isList, isMapping } from './kind.js'
import { whyUnreachable } from './misreadings.js'
import { otherNameFor } from './other-names.js'
import {
  allRoutes,
  DEFAULT_ROUTE,
  policySettings,
  type RouteSettings,
  routeSettings,
  type Setting,
  type Settings,
  type Table,
  topLevelKeys,
  topLevelSettings,
} from './schema.js'
import { parseYaml } from './text.js'

type Values = Record<string, unknown>

export interface Layer {
  values: Values
  /** Where the operator wrote a key, for messages. */
  sourceOf(key: string): string
  /** The folder that relative paths start from. */
  directory?: string
}

const OFF = /^(0(ms|[smhd])?|off|false|no)$/

/** Later layers beat earlier ones. Every layer is checked, even where it is beaten. */
export function mergeLayers(layers: readonly Layer[]): Settings {
  const given: Partial<Settings> = {}
  for (const layer of layers) Object.assign(given, parseLayer(layer, topLevelSettings, topLevelKeys))
  const defaults = defaultsOf(topLevelSettings) as Settings
  for (const key of ['bufferLimit', 'maxSharedBody'] as const)
    defaults[key] = Math.max(defaults[key], given.spoolLimit ?? 0)
  const values = { ...defaults, ...given } as Settings
  const withRoutes = layers.findLast((layer) => layer.values.routes !== undefined)
  const routes = withRoutes ? parseRoutes(withRoutes, values, given) : []
  return noteGiven({ ...withAuto(values, given), routes }, given)
}

const givenValues = new WeakMap<object, Values>()

/** What the operator set at the top level or on one route, without defaults, inherited values or what `auto` adds. */
export function givenFor(resolved: Settings | RouteSettings): Values {
  return givenValues.get(resolved) ?? {}
}

function noteGiven<Resolved extends object>(resolved: Resolved, given: Values): Resolved {
  givenValues.set(resolved, given)
  return resolved
}

/** Settings that a proxy can run on. */
export function resolveSettings(layers: readonly Layer[]): Settings {
  const settings = mergeLayers(layers)
  if (!settings.upstream?.length && settings.routes.length === 0) {
    throw new SetupError(
      'No upstream is set. Give --upstream localhost:3000, SFP_UPSTREAM, or upstream in a --config file.',
    )
  }
  // While one upstream can be reached the proxy is of use, and the others get a warning.
  const faults = allRoutes(settings).flatMap(({ upstream }) => upstream.map(whyUnreachable))
  if (faults.every(Boolean)) throw new SetupError(`upstream: ${faults[0]}.`)
  if (!settings.tlsCert !== !settings.tlsKey)
    throw new SetupError('tlsCert, tlsKey: these go together, and only one is set.')
  const half = allRoutes(settings).find((route) => !route.upstreamCert !== !route.upstreamKey)
  if (half) throw new SetupError(`upstreamCert, upstreamKey: these go together, and route "${half.name}" has only one.`)
  if (settings.proxyProtocol === true && settings.trustProxy.length === 0)
    throw new SetupError(
      "proxyProtocol: it is read only from trustProxy, which is empty. Name your balancer's addresses there. If it keeps its clients' source addresses, write always.",
    )
  const { host, port, adminHost, adminPort } = settings
  const overlaps = host === adminHost || [host, adminHost].some((address) => address === '0.0.0.0' || address === '::')
  if (port !== 0 && port === adminPort && overlaps)
    throw new SetupError(`port, adminPort: both are ${port}. Give the admin listener a port of its own.`)
  return settings
}

export function resolveOptions(options: object): Settings {
  return resolveSettings([{ values: { ...options }, sourceOf: (key) => `option ${key}` }])
}

function defaultsOf(table: Table): Values {
  const initial = ({ kind, default: value }: Setting): unknown => (value === undefined ? undefined : kind.parse(value))
  return Object.fromEntries(Object.entries(table).map(([key, setting]) => [key, initial(setting)]))
}

function parseLayer(layer: Layer, table: Table, known: readonly string[]): Values {
  const parsed: Values = {}
  for (const [key, value] of Object.entries(layer.values)) {
    if (!known.includes(key)) {
      // Without a space after its colon, a key swallows its value, which may be a secret.
      const [name = '', swallowed] = key.split(/[:=]/)
      if (swallowed !== undefined)
        throw new SetupError(`${layer.sourceOf(name)}: expected a colon and a space after the name.`)
      throw new SetupError(`${layer.sourceOf(key)}: unknown setting.${hintFor(key, known)}`)
    }
    const setting = table[key]
    // A key with nothing after it says "none" where that is a choice, and otherwise says nothing.
    if (!setting || value === undefined || (value === null && !setting.unset)) continue
    parsed[key] = parseValue(setting, value, layer, key)
  }
  return parsed
}

function parseValue({ kind, unset, off, redact }: Setting, given: unknown, layer: Layer, key: string): unknown {
  const word = Array.isArray(given) || isMapping(given) ? undefined : String(given).trim().toLowerCase()
  // A route may be called anything. Where no value means all names, `off` could mean either that or none.
  const isOff = OFF.test(word ?? '') && !(key in routeSettings) && unset !== 'all'
  if (unset && (given === null || word === '' || word === unset || isOff)) return undefined
  const value = isOff ? (isList(kind) ? [] : (off ?? given)) : given
  const parsed = hasShape(kind, value) ? kind.parse(value, layer.directory) : undefined
  if (parsed !== undefined) return parsed

  const text = isMapping(given) ? JSON.stringify(given) : String(given)
  const visible = redact ? redact(text) : given
  const got = visible === undefined ? '' : `, but got ${(JSON.stringify(visible) ?? text).slice(0, 200)}`
  const hint = kind.hint?.(text.trim()) ?? (unset === 'all' && word === 'false' ? 'Write all, or a list.' : '')
  throw new SetupError(`${layer.sourceOf(key)}: expected ${kind.expected}${got}.${hint && ` ${hint}`}`)
}

function hintFor(key: string, known: readonly string[]): string {
  const meant = otherNameFor(key, known)
  if (meant) return meant
  if (topLevelKeys.includes(key)) return ' It belongs at the top level.'
  return key in routeSettings ? ' It belongs on a route, under routes.' : suggest(key, known)
}

/** Routes inherit what the operator wrote, and not what `auto` made of it, so that each can take that back. */
function parseRoutes(layer: Layer, topLevel: Values, givenAbove: Values): RouteSettings[] {
  const source = layer.sourceOf('routes')
  const given = layer.values.routes
  const list = (typeof given === 'string' ? parseYaml(given, source) : given) ?? []
  if (!Array.isArray(list) || !list.every(isMapping)) {
    throw new SetupError(`${source}: expected a list of routes, each with a name and a prefix or hostname.`)
  }
  const table: Table = { ...routeSettings, ...policySettings }
  const inherited = Object.fromEntries(Object.keys(table).map((key) => [key, topLevel[key]]))
  const names = new Set([DEFAULT_ROUTE])
  const places = new Map<string, string>()

  return list.map((values, index) => {
    const sourceOf = (key: string): string =>
      `${source}[${index}].${key}${table[key]?.kind.shape === 'map' ? ` of route ${JSON.stringify(values.name ?? '')}` : ''}`
    const own = parseLayer({ ...layer, values, sourceOf }, table, Object.keys(table))
    const route = { ...inherited, ...own } as RouteSettings
    for (const key of ['requestHeaders', 'responseHeaders'] as const)
      if (own[key]) route[key] = mergeMaps(inherited[key] as HeaderMap | undefined, own[key] as HeaderMap)
    const place = `${route.hostname ?? ''}${route.path ? '=' : ''}/${segmentsOf(route.path ?? route.prefix).join('/')}`
    const fault = (text: string): SetupError => new SetupError(`${source}[${index}]: ${text}.`)
    if (!route.name) throw fault('a route needs a name')
    if (names.has(route.name)) throw fault(`the name "${route.name}" is taken`)
    if (!route.prefix && !route.path && !route.hostname)
      throw fault(`route "${route.name}" needs a prefix or a hostname, or a path`)
    const below = segmentsOf(route.path)
    if (route.path && !segmentsOf(route.prefix).every((segment, i) => below[i] && [below[i], '*'].includes(segment)))
      throw fault(`the path of route "${route.name}" is not below its prefix`)
    if (places.has(place)) throw fault(`route "${route.name}" matches the same requests as "${places.get(place)}"`)
    if (!route.upstream?.length) throw fault(`route "${route.name}" has no upstream, and there is none to inherit`)
    names.add(route.name)
    places.set(place, route.name)
    return noteGiven(withAuto(route, { ...givenAbove, ...(own.auto === true && { verify: true }), ...own }), own)
  })
}

/** With an asterisk for each parameter, since its name makes no difference. */
function segmentsOf(path = ''): string[] {
  return path.split('/').flatMap((segment) => (isParameter(segment) ? '*' : segment || []))
}
