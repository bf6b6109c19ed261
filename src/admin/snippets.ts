// The changes that are chosen on the status page, as text to paste. They are worked out together, so that none undoes another.
import { isDeepStrictEqual } from 'node:util'
import type { Advice } from '../advice/advice.js'
import { type Values, withAdvice } from '../advice/changes.js'
import { entryOf, givenConfig, lineOf } from '../config/describe.js'
import { DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import { parseYaml } from '../config/text.js'
import { groupBy } from '../telemetry/metrics.js'

export interface Snippet {
  where: string
  text: string
}

/** Lines of settings for a route, or for one path of it. */
export type Change = Pick<Advice, 'route' | 'path' | 'reason'> & { setting: string }

/** One for each place in the file. Where there are no routes yet, that is one in all. */
export function snippetsForFile(settings: Settings, hasFile: boolean, changes: readonly Change[]): Snippet[] {
  if (changes.length === 0) return []
  const { routes: before = [], ...top } = givenConfig(settings)
  const { routes: after = [], ...newTop } = withAdvice({ ...top, routes: before }, changes)
  const linesBetween = (old: Values, next: Values): string[] =>
    Object.entries(next).flatMap(([key, value]) => (isDeepStrictEqual(value, old[key]) ? [] : lineOf(key, value)))
  const added = after.slice(before.length)
  const [entries, isFirst] = [added.flatMap(entryOf), before.length === 0 && added.length > 0]
  const secrets = added.some((route) => route.requestHeaders) ? ', with your own values under requestHeaders' : ''
  const removal = 'coalesce' in top && !('coalesce' in newTop) ? ' take out coalesce, and' : ''
  const atTop = hasFile
    ? 'At the top level of the config file,'
    : 'The proxy has no config file. In a new one for --config, or in its flags or options,'
  return [
    {
      where: `${atTop}${removal} set${isFirst ? secrets : ''}:`,
      lines: [...linesBetween(top, newTop), ...(isFirst ? ['routes:', ...entries] : [])],
    },
    ...before.map((old, i) => ({
      where: `On the route ${old.name}, set:`,
      lines: linesBetween(old, after[i] as Values),
    })),
    { where: `Add this to the routes${secrets}:`, lines: isFirst ? [] : entries },
  ].flatMap(({ where, lines }) => (lines.length > 0 ? { where, text: lines.join('\n') } : []))
}

/** The plugin's settings are JavaScript, and it has registrations in place of routes. */
export function snippetsForPlugin(changes: readonly Change[]): Snippet[] {
  return groupBy(changes, ({ route, path }) => `${route} ${path}`).map(([, group]) => {
    const { route, path } = group[0] as Change
    const values = Object.assign(
      path === null ? {} : { verify: true },
      ...group.map(({ setting }) => parseYaml(setting, 'advice')),
    )
    const owner = route === DEFAULT_ROUTE ? "the plugin's registration" : `the registration ${route}`
    return {
      where:
        path === null
          ? `In the singleflight option of ${owner}, set:`
          : `Copy ${owner} for the origin's ${path}, and in the copy's singleflight option set:`,
      text: Object.entries(values)
        .map(([key, value]) => `${key}: ${JSON.stringify(value)},`)
        .join('\n'),
    }
  })
}
