// Puts together what all processes report about once a second, keeps its history, and knows each route's health.
import { type Counts, countsBetween, NO_COUNTS, sumOfCounts } from './counts.js'
import type { DifferingEndpoint } from './differences.js'
import { type Health, healthOf, type MemberReading, mergeMember } from './health.js'
import { History, MINUTE } from './history.js'
import { groupBy, type LinkHealth, type Metric, metric } from './metrics.js'

export interface RouteReading {
  name: string
  counts: Counts
  failuresInARow: number
  flights: number
  /** Bodies that have stopped, while no other has come to its end. The heads of new answers hide that from the members. */
  stalledBodies: number
  isBreakerOpen: boolean
  /** Empty for a route that is not in the settings. */
  members: MemberReading[]
  differing: DifferingEndpoint[]
}

/** The state of one process, or of one of the plugin's registrations. */
export interface Reading {
  source: string
  takenAt: number
  routes: RouteReading[]
  links: LinkHealth[]
}

export interface RouteState extends Omit<RouteReading, 'counts' | 'failuresInARow' | 'stalledBodies'> {
  health: Health
}

/** A clock that all workers share. */
export function sharedNow(): number {
  return performance.timeOrigin + performance.now()
}

const GAUGES: ReadonlyArray<[name: string, help: string, valueOf: (route: RouteState) => number | boolean]> = [
  ['origin_failing', '1 while the status page calls the origin failing.', ({ health }) => health.state === 'failing'],
  [
    'upstream_silent_seconds',
    'Time since the origin last sent anything during which it had a request open.',
    ({ members }) => Math.min(...members.map(({ silence }) => silence)) / 1000,
  ],
  [
    'upstream_slowest_seconds',
    'The longest that the origin has lately kept a request waiting, and then gone on.',
    ({ members }) => Math.max(...members.map(({ slowestAnswer }) => slowestAnswer)) / 1000,
  ],
  ['breaker_open', '1 while the breaker is open.', ({ isBreakerOpen }) => isBreakerOpen],
  [
    'members_down',
    'Upstream members that are down or hang.',
    ({ health }) => health.members.filter(({ isUp }) => !isUp).length,
  ],
]

export class Monitor {
  readonly history = new History()
  /** By source. A worker that misses a turn keeps its last, so that nothing is counted twice. */
  readonly #last = new Map<string, Reading>()
  /** By route, over all sources. */
  readonly #sinceStart = new Map<string, { counts: Counts; failuresInARow: number }>()
  #current: Reading[] = []

  /** Takes the readings of all the sources that answered. */
  add(readings: readonly Reading[]): void {
    const added = new Map<string, Counts>()
    for (const reading of readings) {
      const last = this.#last.get(reading.source)
      // Two turns can overlap while they wait for a slow worker.
      if (last && last.takenAt > reading.takenAt) continue
      const earlier = new Map(last?.routes.map((route) => [route.name, route]))
      this.#last.set(reading.source, reading)
      for (const route of reading.routes) {
        const counts = this.#count(earlier.get(route.name), route)
        if (counts) added.set(route.name, sumOfCounts([added.get(route.name), counts]))
      }
    }
    this.history.add(added, performance.now())
    this.#current = readings.map(({ source }) => this.#last.get(source) as Reading)
    // By then a worker that was silent has been killed.
    const oldest = Math.max(...readings.map(({ takenAt }) => takenAt)) - MINUTE
    for (const [source, { takenAt }] of this.#last) if (takenAt < oldest) this.#last.delete(source)
  }

  get sinceStart(): Counts {
    return sumOfCounts([...this.#sinceStart.values()].map(({ counts }) => counts))
  }

  /** By back end, whether every process reaches it. */
  get links(): Map<string, boolean> {
    const links = new Map<string, boolean>()
    for (const { backend, isUp } of this.#current.flatMap((each) => each.links))
      links.set(backend, isUp && links.get(backend) !== false)
    return links
  }

  /** By name, the routes that are in the settings. */
  routes(): Map<string, RouteState> {
    const now = sharedNow()
    const served = this.#current.flatMap(({ routes }) => routes).filter(({ members }) => members.length > 0)
    const stateOf = (name: string, all: RouteReading[]): RouteState => {
      const { counts = NO_COUNTS, failuresInARow = 0 } = this.#sinceStart.get(name) ?? {}
      const byAddress = groupBy(
        all.flatMap((each) => each.members),
        ({ address }) => address,
      )
      const members = byAddress.map(([, each]) => mergeMember(each, now))
      const isBreakerOpen = all.some((each) => each.isBreakerOpen)
      const stalledBodies = all.reduce((sum, each) => sum + each.stalledBodies, 0)
      const [recent, hasAnswered] = [this.history.recent(name), counts.answers > 0]
      return {
        name,
        members,
        isBreakerOpen,
        flights: all.reduce((sum, { flights }) => sum + flights, 0),
        differing: [...new Map(all.flatMap(({ differing }) => differing).map((each) => [each.path, each])).values()],
        health: healthOf({ members, isBreakerOpen, failuresInARow, stalledBodies, recent, hasAnswered }, now),
      }
    }
    return new Map(groupBy(served, ({ name }) => name).map(([name, all]) => [name, stateOf(name, all)]))
  }

  /** Of one route, or of all. */
  metrics(only?: string): Metric[] {
    const routes = [...this.routes().values()].filter(({ name }) => name === (only ?? name))
    return GAUGES.map(([name, help, valueFor]) => {
      const values = routes.map((route) => ({ labels: { route: route.name }, value: Number(valueFor(route)) }))
      return metric(name, help, values, 'max')
    })
  }

  /** Gives what is new in `later`. */
  #count(earlier: RouteReading | undefined, later: RouteReading): Counts | undefined {
    const counts = countsBetween(earlier?.counts ?? NO_COUNTS, later.counts)
    if (!counts) return undefined
    const all = this.#sinceStart.get(later.name)
    // Failures add up over workers, and a good answer to any of them ends the row.
    const carried = counts.answers > 0 ? 0 : (all?.failuresInARow ?? 0) - (earlier?.failuresInARow ?? 0)
    const failuresInARow = Math.max(0, carried + later.failuresInARow)
    this.#sinceStart.set(later.name, { counts: sumOfCounts([all?.counts, counts]), failuresInARow })
    return counts
  }
}
