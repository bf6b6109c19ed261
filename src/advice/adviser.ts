// Gathers what all processes have observed, and gives advice on it.

import { allRoutes, type Settings } from '../config/schema.js'
import { MAX_REPORTED } from '../reads/persisted-queries.js'
import { type EndpointRow, Endpoints } from '../telemetry/endpoints.js'
import type { Log } from '../telemetry/log.js'
import { sharedNow } from '../telemetry/monitor.js'
import { whyNotKeptIn } from '../telemetry/reasons.js'
import { type Advice, itemFor, type Report, reportOn } from './advice.js'
import { advisedConfig } from './advised-config.js'
import { type Cause, cause, descriptionOf, kindOf } from './causes.js'
import { Evidence } from './evidence.js'
import type { Observations } from './sampler.js'

/** How often the processes that serve are asked for what they have seen. */
export const COLLECT_INTERVAL = 1000

export class Adviser {
  readonly #log: Log
  readonly #evidence = new Evidence()
  readonly #endpoints = new Endpoints(this.#evidence.patterns)
  /** The first sign of each kind on each route. */
  readonly #warnings = new Map<string, { sign: Cause; item: Advice }>()
  readonly #persistedQueries = new Set<string>()
  #settings: Settings
  #reloadedAt = 0

  constructor(settings: Settings, log: Log) {
    this.#settings = settings
    this.#log = log
  }

  add(observations: readonly Observations[]): void {
    const samples = observations.flatMap((each) => each.samples)
    this.#endpoints.add(observations.flatMap((each) => each.counts))
    this.#evidence.add(samples.filter(({ startedAt }) => startedAt > this.#reloadedAt))
    for (const hash of observations.flatMap(({ persistedQueries }) => persistedQueries))
      if (this.#persistedQueries.size < MAX_REPORTED) this.#persistedQueries.add(hash)
    for (const { route, sign, path } of observations.flatMap(({ signs }) => signs)) {
      const id = `${isOfTheProcess(sign) ? '' : route} ${kindOf(sign)}`
      if (this.#warnings.has(id) || !this.#stillHolds(route, sign)) continue
      const item = itemFor(sign, route, path)
      this.#warnings.set(id, { sign, item })
      this.#log.warn({ route }, `${item.summary.replace('Warning: ', '')} ${item.risk}`)
    }
  }

  reload(settings: Settings): void {
    this.#settings = settings
    this.#reloadedAt = sharedNow()
    this.#evidence.resetCosts()
    this.#endpoints.noteReload()
  }

  report(): Report {
    const { advice, ...rest } = reportOn(this.#settings, this.#evidence, this.#endpoints.sinceReload)
    const unkept = this.#endpoints.unkept().map(({ route, method, path, reason, names, count: fetches }) => {
      const { summary, remedy: risk } = whyNotKeptIn(reason, names)
      const item = itemFor(cause('not-kept'), route, path)
      return { ...item, names, fetches, summary: `${method} ${path}: ${summary}`, risk }
    })
    const warnings = [...this.#warnings.values()].filter(({ sign, item }) => this.#stillHolds(item.route, sign))
    return { advice: [...advice, ...unkept, ...warnings.map(({ item }) => item)], ...rest }
  }

  endpoints(): EndpointRow[] {
    return this.#endpoints.rows()
  }

  config(includesAll: boolean): string {
    return advisedConfig(this.#settings, this.report(), [...this.#persistedQueries], includesAll)
  }

  /** Whether the setting that it points to is still unset. */
  #stillHolds(name: string, sign: Cause): boolean {
    if (isOfTheProcess(sign)) return true
    const route = allRoutes(this.#settings).find((each) => each.name === name)
    const choosesHost = route?.preserveHost || route?.requestHeaders?.host
    return route !== undefined && !(kindOf(sign) === 'host' ? choosesHost : this.#settings.spoolLimit)
  }
}

/** `trustProxy` is for all routes, and changes only at a restart. */
function isOfTheProcess(sign: Cause): boolean {
  return descriptionOf(sign).reason === 'untrusted'
}
