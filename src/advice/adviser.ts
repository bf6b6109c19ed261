// Gathers what all processes have observed, and gives advice on it.
import { allRoutes, type Policy, type RouteSettings, type Settings } from '../config/schema.js'
import { detach } from '../http/digest.js'
import { showPath } from '../http/path.js'
import { MAX_REPORTED } from '../reads/persisted-queries.js'
import type { Log } from '../telemetry/log.js'
import { type Advice, findingsOf, type RouteAdvice } from './advice.js'
import { advisedConfig } from './advised-config.js'
import { Evidence } from './evidence.js'
import { descriptionOf, nameOf, type Obstacle } from './obstacles.js'
import { planFor } from './plan.js'
import type { Observations } from './sampler.js'

export class Adviser {
  readonly #log: Log
  readonly #evidence = new Evidence()
  /** By route: each sign that its origin needs the client's Host, and the path on which it was seen. */
  readonly #hostSigns = new Map<string, Map<Obstacle, string>>()
  readonly #persistedQueries = new Set<string>()
  #settings: Settings
  #reloadedAt = 0

  constructor(settings: Settings, log: Log) {
    this.#settings = settings
    this.#log = log
  }

  add(observations: readonly Observations[]): void {
    const samples = observations.flatMap((each) => each.samples)
    this.#evidence.add(samples.filter(({ startedAt }) => startedAt > this.#reloadedAt))
    for (const hash of observations.flatMap(({ persistedQueries }) => persistedQueries))
      if (this.#persistedQueries.size < MAX_REPORTED) this.#persistedQueries.add(hash)
    for (const { route, sign, path } of observations.flatMap(({ hostSigns }) => hostSigns)) {
      const signs = this.#hostSigns.get(route) ?? new Map<Obstacle, string>()
      const summary = descriptionOf(sign).summary(nameOf(sign))
      if (signs.size === 0)
        this.#log.warn({ route }, `${summary} If it builds links or checks CSRF by Host, set preserveHost`)
      this.#hostSigns.set(route, signs.set(sign, detach(showPath(path))))
    }
  }

  reload(settings: Settings): void {
    this.#settings = settings
    this.#reloadedAt = performance.timeOrigin + performance.now()
    this.#evidence.resetCosts()
  }

  /** The dearest route first, and within it the dearest cause. */
  advice(): Advice[] {
    const costOf = (list: Advice[]): number => list.reduce((sum, { fetches }) => sum + fetches, 0)
    const lists = this.#advise().map(({ findings }) => findings.map(({ advice }) => advice))
    return lists.sort((a, b) => costOf(b) - costOf(a)).flat()
  }

  config(includesAll: boolean): string {
    // A server that has a document never asks for it again, so a restarted proxy would never learn its hash.
    const withHashes = <P extends Policy>(policy: P): P => ({
      ...policy,
      persistedQueries: [...new Set([...policy.persistedQueries, ...this.#persistedQueries])],
    })
    const settings = withHashes({ ...this.#settings, routes: this.#settings.routes.map(withHashes) })
    return advisedConfig(settings, this.#advise(settings), includesAll)
  }

  #advise(settings = this.#settings): RouteAdvice[] {
    return allRoutes(settings).map((route: RouteSettings) => {
      const paths = this.#evidence.about(route.name)
      const signs = (!route.preserveHost && this.#hostSigns.get(route.name)) || new Map<Obstacle, string>()
      const plan = planFor(route, paths, [...signs.keys()])
      return { route, plan, findings: findingsOf(route, paths, plan, signs) }
    })
  }
}
