// Gathers what all processes have observed, and gives advice on it.

import { allRoutes, type Settings } from '../config/schema.js'
import { detach } from '../http/digest.js'
import { showPath } from '../http/path.js'
import { MAX_REPORTED } from '../reads/persisted-queries.js'
import type { Log } from '../telemetry/log.js'
import { type Advice, itemFor, type Report, reportOn } from './advice.js'
import { advisedConfig } from './advised-config.js'
import { Evidence } from './evidence.js'
import type { Observations } from './sampler.js'

export class Adviser {
  readonly #log: Log
  readonly #evidence = new Evidence()
  /** By route, the first sign that its origin needs the client's Host. */
  readonly #hostWarnings = new Map<string, Advice>()
  readonly #persistedQueries = new Set<string>()
  #settings: Settings
  #counted = { requests: 0, saved: 0 }
  #reloadedAt = 0

  constructor(settings: Settings, log: Log) {
    this.#settings = settings
    this.#log = log
  }

  add(observations: readonly Observations[]): void {
    const samples = observations.flatMap((each) => each.samples)
    this.#evidence.add(samples.filter(({ startedAt }) => startedAt > this.#reloadedAt))
    for (const { outcome, requests } of observations.flatMap(({ counts }) => counts)) {
      this.#counted.requests += requests
      if (outcome === 'duplicate' || outcome === 'held') this.#counted.saved += requests
    }
    for (const hash of observations.flatMap(({ persistedQueries }) => persistedQueries))
      if (this.#persistedQueries.size < MAX_REPORTED) this.#persistedQueries.add(hash)
    for (const { route, sign, path } of observations.flatMap(({ hostSigns }) => hostSigns)) {
      if (this.#hostWarnings.has(route)) continue
      const warning = itemFor(sign, route, detach(showPath(path)))
      this.#hostWarnings.set(route, warning)
      this.#log.warn({ route }, `${warning.summary.replace('Warning: ', '')} ${warning.risk}`)
    }
  }

  reload(settings: Settings): void {
    this.#settings = settings
    this.#reloadedAt = performance.timeOrigin + performance.now()
    this.#counted = { requests: 0, saved: 0 }
    this.#evidence.resetCosts()
  }

  report(): Report {
    const { advice, total } = reportOn(this.#settings, this.#evidence, this.#counted)
    const aboutHost = allRoutes(this.#settings).flatMap(
      ({ name, preserveHost }) => (!preserveHost && this.#hostWarnings.get(name)) || [],
    )
    return { advice: [...advice, ...aboutHost], total }
  }

  config(includesAll: boolean): string {
    return advisedConfig(this.#settings, this.report(), [...this.#persistedQueries], includesAll)
  }
}
