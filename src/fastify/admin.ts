// The admin pages inside an app, for all of its registrations together. The app's own hooks are their guard.
import type { FastifyInstance } from 'fastify'
import { mergeRows, rowsOf } from '../admin/flight-rows.js'
import { denialOfOtherSites } from '../admin/guard.js'
import { addPages, type PagesBackend, problem } from '../admin/pages.js'
import { snippetsForPlugin } from '../admin/snippets.js'
import type { Report } from '../advice/advice.js'
import { advisedConfig } from '../advice/advised-config.js'
import { Adviser, COLLECT_INTERVAL } from '../advice/adviser.js'
import { showSettings } from '../config/describe.js'
import { mergeLayers } from '../config/resolve.js'
import { DEFAULT_ROUTE, type RouteSettings } from '../config/schema.js'
import { sumOf } from '../flight/invalidation.js'
import { renderMetrics } from '../telemetry/metrics.js'
import { isPluginSetting } from './options.js'
import { monitorOf, type Registration, type Registrations, registrationsIn } from './registrations.js'

/** What was observed can be collected only once, so an app that serves the pages twice has one backend. */
const backends = new WeakMap<Registrations, PagesBackend>()

export function addAdmin(app: FastifyInstance): void {
  const registrations = registrationsIn(app)
  const backend = backends.get(registrations) ?? backendFor(registrations, app)
  backends.set(registrations, backend)
  registrations.isWatched = true
  addPages(app, backend)
  app.addHook('onRequest', async ({ raw, routeOptions: { url } }, reply) => {
    const denial = denialOfOtherSites(raw, url?.replace(/\/$/, '') === app.prefix.replace(/\/$/, ''))
    return denial && problem(reply, denial.status, denial.detail)
  })
}

function backendFor(registrations: Registrations, app: FastifyInstance): PagesBackend {
  const { all } = registrations
  // Registrations with one name are one route, as in the metrics.
  const routes = (): RouteSettings[] => {
    const byName = new Map<string, RouteSettings>()
    for (const { settings } of all.map(({ route }) => route)) {
      const known = byName.get(settings.name) ?? settings
      byName.set(settings.name, { ...known, upstream: [...new Set([...known.upstream, ...settings.upstream])] })
    }
    return [...byName.values()]
  }
  let adviser: Adviser | undefined
  let timer: NodeJS.Timeout | undefined
  // Not before the app is ready, since registrations may follow this one.
  const collect = (): Adviser => {
    adviser ??= new Adviser({ ...mergeLayers([]), routes: routes() }, app.log)
    adviser.add(all.map(({ sampler }) => sampler.collect()))
    return adviser
  }
  app.addHook('onReady', async () => {
    timer = setInterval(() => {
      collect()
      monitorOf(registrations)
    }, COLLECT_INTERVAL).unref()
  })
  app.addHook('onClose', async () => clearInterval(timer))

  return {
    startedAt: performance.now(),
    metrics: () => renderMetrics([...all.map(({ metrics }) => metrics()), monitorOf(registrations).metrics()]),
    routes,
    monitor: async () => monitorOf(registrations),
    adviser: async () => collect(),
    urlOf: (name) => {
      const prefix = all.find(({ route }) => route.settings.name === name)?.prefix ?? ''
      // The app may stand behind anything, so the page puts in the address by which it was reached itself.
      return prefix.replace(/\/$/, '')
    },
    snippetsFor: (changes) => snippetsForPlugin(changes),
    settings: () =>
      all
        .map(({ route, settings }) => `# ${route.settings.name}\n${showSettings(settings, undefined, isPluginSetting)}`)
        .join('---\n'),
    flights: async () => mergeRows(all.flatMap(({ table }) => rowsOf(table.flights))),
    advisedConfig: async (includesAll) => {
      const report = collect().report()
      return all.map((each) => advisedOptions(each, report, includesAll)).join('---\n')
    },
    forget: async (target) => sumOf(await Promise.all(all.map(({ table }) => table.invalidation.forget(target, true)))),
  }
}

/** A registration's `singleflight` option is like the top level of a config file. */
function advisedOptions({ settings, route }: Registration, report: Report, includesAll: boolean): string {
  const { name } = route.settings
  const advice = report.advice
    .filter((item) => item.route === name || item.setting === 'auto: true')
    .map((item) => ({ ...item, route: DEFAULT_ROUTE }))
  const title = `# The singleflight option of ${name}. For each entry under routes, register the plugin once more.`
  return `${title}\n${advisedConfig(settings, { ...report, advice }, [], includesAll)}`
}
