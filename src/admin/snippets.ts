// Settings as the status page offers them: the text to paste, and where it goes.
import { isDeepStrictEqual } from 'node:util'
import { type Advice, canHaveRoute } from '../advice/advice.js'
import { entryOf, givenConfig } from '../advice/advised-config.js'
import { type Values, withAdvice } from '../advice/changes.js'
import { lineOf } from '../config/describe.js'
import { allRoutes, DEFAULT_ROUTE, type Settings } from '../config/schema.js'
import { parseYaml } from '../config/text.js'

export interface Snippet {
  where: string
  text: string
}

/** A line of settings for a route, or for one path of it. */
export type Change = Pick<Advice, 'route' | 'path' | 'reason'> & { setting: string }

/** Null where the path cannot have a route of its own, or the setting is there already. */
export function snippetForFile(settings: Settings, change: Change): Snippet | null {
  const parent = allRoutes(settings).find(({ name }) => name === change.route)
  if (change.path !== null && !(parent && canHaveRoute(change.path, parent, settings.routes))) return null
  const { routes: before = [], ...top } = givenConfig(settings)
  const { routes: after = [], ...newTop } = withAdvice({ ...top, routes: before }, [change])
  const added = after[before.length]
  if (added) {
    const secrets = added.requestHeaders ? ', with your own values under requestHeaders' : ''
    const [place, heading] = before.length > 0 ? ['routes in the config file', []] : ['the config file', ['routes:']]
    return { where: `Add this to ${place}${secrets}:`, text: [...heading, ...entryOf(added)].join('\n') }
  }

  const index = after.findIndex((route, i) => !isDeepStrictEqual(route, before[i]))
  const [old, next] = index === -1 ? [top, newTop] : [before[index] as Values, after[index] as Values]
  const lines = Object.entries(next).filter(([key, value]) => !isDeepStrictEqual(value, old[key]))
  if (lines.length === 0) return null
  const place = index === -1 ? 'At the top level of the config file' : `On the route ${next.name}`
  const removal = 'coalesce' in old && !('coalesce' in next) ? ' take out coalesce, and' : ''
  return { where: `${place},${removal} set:`, text: lines.map(([key, value]) => lineOf(key, value)).join('\n') }
}

/** The plugin's settings are JavaScript, and it has registrations in place of routes. */
export function snippetForPlugin({ route, path, setting }: Change): Snippet {
  const values = { ...(path !== null && { verify: true }), ...(parseYaml(setting, 'advice') as Values) }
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
}
