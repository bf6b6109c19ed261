// Gathers what all processes have observed, and gives advice on it.
import { allRoutes, type RouteSettings, type Settings } from '../config/schema.js'
import { detach } from '../policy/digest.js'
import { showPath } from '../policy/path.js'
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
  #settings: Settings
  #reloadedAt = 0

  constructor(settings: Settings, log: Log) {
    this.#settings = settings
    this.#log = log
  }

  add(observations: readonly Observations[]): void {
    const samples = observations.flatMap((each) => each.samples)
    this.#evidence.add(samples.filter(({ startedAt }) => startedAt > this.#reloadedAt))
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
    return advisedConfig(this.#settings, this.#advise(), includesAll)
  }

  #advise(): RouteAdvice[] {
    return allRoutes(this.#settings).map((route: RouteSettings) => {
      const paths = this.#evidence.about(route.name)
      const signs = (!route.preserveHost && this.#hostSigns.get(route.name)) || new Map<Obstacle, string>()
      const plan = planFor(route, paths, [...signs.keys()])
      return { route, plan, findings: findingsOf(route, paths, plan, signs) }
    })
  }
}
