// Turns layers of raw values into checked settings.
import { resolve as resolvePath } from 'node:path'
import { SetupError, suggest } from './error.js'
import {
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

/** Later layers beat earlier ones. Every layer is checked, even where it is beaten. */
export function mergeLayers(layers: readonly Layer[]): Settings {
  const values = defaultsOf(topLevelSettings)
  for (const layer of layers) Object.assign(values, parseLayer(layer, topLevelSettings, topLevelKeys))
  const withRoutes = layers.findLast((layer) => layer.values.routes !== undefined)
  return { ...values, routes: withRoutes ? parseRoutes(withRoutes, values) : [] } as Settings
}

/** Settings that a proxy can run on. */
export function resolveSettings(layers: readonly Layer[]): Settings {
  const settings = mergeLayers(layers)
  if (!settings.upstream?.length && settings.routes.length === 0) {
    throw new SetupError(
      'No upstream is set. Give --upstream localhost:3000, SFP_UPSTREAM, or upstream in a --config file.',
    )
  }
  if (!settings.tlsCert !== !settings.tlsKey)
    throw new SetupError('tlsCert and tlsKey go together, and only one is set.')
  return settings
}

export function resolveOptions(options: object): Settings {
  return resolveSettings([{ values: { ...options }, sourceOf: (key) => `option ${key}` }])
}

export function isMapping(value: unknown): value is Values {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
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
      const hint = topLevelKeys.includes(key) ? ' It belongs at the top level.' : suggest(key, known)
      throw new SetupError(`${layer.sourceOf(key)}: unknown setting.${hint}`)
    }
    const setting = table[key]
    // A key with nothing after it says "none" where that is a choice, and otherwise says nothing.
    if (!setting || value === undefined || (value === null && !setting.unset)) continue
    parsed[key] = parseValue(setting, value, layer, key)
  }
  return parsed
}

function parseValue(setting: Setting, value: unknown, layer: Layer, key: string): unknown {
  const word = typeof value === 'string' ? value.trim().toLowerCase() : undefined
  if (setting.unset && (value === null || word === '' || word === setting.unset)) return undefined
  const input = setting.kind.input.safeParse(value)
  const parsed = input.success ? setting.kind.parse(input.data) : undefined
  if (parsed === undefined) {
    const got = setting.secret ? '' : `, but got ${JSON.stringify(value).slice(0, 200)}`
    throw new SetupError(`${layer.sourceOf(key)}: expected ${setting.kind.expected}${got}.`)
  }
  if (!setting.isFile) return parsed
  const absolute = (path: unknown): unknown =>
    typeof path === 'string' ? resolvePath(layer.directory ?? '.', path) : path
  return Array.isArray(parsed) ? parsed.map(absolute) : absolute(parsed)
}

function parseRoutes(layer: Layer, topLevel: Values): RouteSettings[] {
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
    const own = parseLayer(
      { ...layer, values, sourceOf: (key) => `${source}[${index}].${key}` },
      table,
      Object.keys(table),
    )
    const route = { ...inherited, ...own } as RouteSettings
    const place = `${route.hostname ?? ''}${route.path ? `=${route.path}` : (route.prefix ?? '/')}`
    const fault = (text: string): SetupError => new SetupError(`${source}[${index}]: ${text}.`)
    if (!route.name) throw fault('a route needs a name')
    if (names.has(route.name)) throw fault(`the name "${route.name}" is taken`)
    if (!route.prefix && !route.path && !route.hostname)
      throw fault(`route "${route.name}" needs a prefix or a hostname, or a path`)
    if (route.path && route.prefix && !`${route.path}/`.startsWith(route.prefix.replace(/\/?$/, '/')))
      throw fault(`the path of route "${route.name}" is not below its prefix`)
    if (places.has(place)) throw fault(`route "${route.name}" matches the same requests as "${places.get(place)}"`)
    if (!route.upstream?.length) throw fault(`route "${route.name}" has no upstream, and there is none to inherit`)
    names.add(route.name)
    places.set(place, route.name)
    return route
  })
}
