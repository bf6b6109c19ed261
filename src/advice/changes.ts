// What advice changes in a config. `--yaml` and `--apply` both start from this.

import { SetupError } from '../config/error.js'
import { DEFAULT_ROUTE } from '../config/schema.js'
import { parseYaml } from '../config/text.js'
import type { Advice } from './advice.js'

export type Values = Record<string, unknown>
export type Config = Values & { routes?: Values[] }

/** Gives a copy of the config with these items' settings in it. A trial's `coalesce: false` is taken out. */
export function withAdvice(
  config: Config,
  items: ReadonlyArray<Pick<Advice, 'route' | 'path' | 'setting' | 'reason'>>,
): Config {
  const next = structuredClone(config)
  // A new route repeats its parent's settings, so those come first.
  const inOrder = items.toSorted((a, b) => Number(a.path !== null) - Number(b.path !== null))
  for (const { route, path, setting, reason } of inOrder) {
    if (setting === null) continue
    if (reason === 'route') delete next.coalesce
    const parent = route === DEFAULT_ROUTE ? next : next.routes?.find(({ name }) => name === route)
    if (!parent) throw new SetupError(`The proxy has a route "${route}", and this file does not.`)
    const place =
      path === null || parent.path !== undefined ? parent : routeFor(path, parent === next ? {} : parent, next)
    // Samples can only forbid, so a person's answer gets a net beneath it.
    if (path !== null && reason !== 'differs') place.verify = true
    // An inherited `cache` would put the origin's word in the place of a route's own `hold`.
    if (place === next && setting.startsWith('cache'))
      for (const each of next.routes ?? []) if (each.hold !== undefined) each.cache ??= 'none'
    for (const [key, value] of Object.entries(parseYaml(setting, 'advice') as Values))
      place[key] = Array.isArray(value) ? [...new Set([place[key], value].filter(Array.isArray).flat())] : value
  }
  return next
}

/** A route does not inherit from the one whose requests it takes over, so it repeats that one's settings. */
function routeFor(path: string, parent: Values, config: Config): Values {
  config.routes ??= []
  const known = config.routes.find((route) => route.path === path && route.hostname === parent.hostname)
  if (known) return known
  const stem = path
    .replace(/\/:\w+/g, '')
    .slice(1, 56)
    .replace(/[^\w.-]+/g, '-')
    .replace(/^(none|default)?$/i, 'root')
  let name = stem
  for (let n = 2; config.routes.some((route) => route.name === name); n++) name = `${stem}-${n}`
  const { name: _, coalesce: __, ...inherited } = structuredClone(parent)
  const route = { name, path, ...inherited }
  config.routes.push(route)
  return route
}
