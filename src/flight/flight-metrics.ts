import type { RouteStats } from '../telemetry/stats.js'

/** Whom a fetch answered, for the metrics. A flight that only follows another process's has none. */
export class FlightMetrics {
  readonly #stats: RouteStats
  #served = 0
  #duplicates = 0

  constructor(stats: RouteStats) {
    this.#stats = stats
    stats.flightsActive++
  }

  add(waiters: number, includesLeader: boolean): void {
    this.#served += waiters
    this.#duplicates += waiters - Number(includesLeader)
  }

  end(): void {
    this.#stats.flightsActive--
    this.#stats.flights.add(this.#duplicates > 0 ? 'true' : 'false')
    this.#stats.flightSize.observe(Math.max(1, this.#served))
  }
}
