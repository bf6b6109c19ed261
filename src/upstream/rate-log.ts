// The attempts that count against a rate. Each takes one of the rate's places, which is free again a period later. So no
// period sees more than the rate, wherever it begins. A counter for each second would let twice as many through around the
// turn of one, and so would a token bucket. fleet/redis-scripts.ts has the same in Lua.
import type { Rate } from '../config/quantities.js'

export interface PermitRequest extends Rate {
  wanted: number
  /** How late a permit may be used. Its place stays taken for that much longer. */
  margin: number
  /** No permit is given that would begin later than this. */
  maxWait: number
}

/** So many places are free again at this time. */
export type Places = [freeAt: number, count: number]

export interface Grant {
  granted: number
  /** In milliseconds from now, as are the times in `log`. */
  delay: number
  log: Places[]
}

/** Times are rounded up to so many steps in a period, which bounds the log's length. */
export const STEPS = 200
/** A process that must wait books at most this part of the rate at a time, so that processes take turns. */
export const TURNS = 16

export class RateLog {
  /** In the order of their times. */
  readonly #places: Places[]

  constructor(places: Places[] = []) {
    this.#places = places
  }

  /** Books permits for the first moment at which any place is free. */
  take(now: number, request: PermitRequest): Grant {
    const { count: limit, wanted, maxWait } = request
    const excess = this.#takenAt(now) - limit
    const delay = this.waitFor(now, request, 0)
    const freeThen = this.#places.reduce((sum, [freeAt, count]) => sum + (freeAt - now <= delay ? count : 0), -excess)
    const granted = delay > maxWait ? 0 : Math.min(wanted, freeThen, excess < 0 ? limit : Math.ceil(limit / TURNS))
    if (granted > 0 && excess >= 0) this.#dropOldest(excess + granted)
    if (granted > 0) this.add(now, delay + request.margin, request, granted)
    return { granted, delay, log: this.#places.map(([freeAt, count]) => [freeAt - now, count]) }
  }

  /** For so many attempts that begin no later than `within` from now. */
  add(now: number, within: number, { period }: Rate, count: number): void {
    this.#takenAt(now)
    const [last, step] = [this.#places.at(-1), Math.ceil(period / STEPS)]
    const freeAt = step * Math.ceil((now + within + period) / step)
    if (last && last[0] >= freeAt) last[1] += count
    else this.#places.push([freeAt, count])
  }

  /** How long an attempt must wait, if so many others go before it. */
  waitFor(now: number, { count: limit, period }: Rate, ahead: number): number {
    let mustEnd = this.#takenAt(now) - limit + (ahead % limit) + 1
    const laterPeriods = period * Math.floor(ahead / limit)
    for (const [freeAt, count] of mustEnd > 0 ? this.#places : []) {
      mustEnd -= count
      if (mustEnd <= 0) return freeAt - now + laterPeriods
    }
    return laterPeriods
  }

  #takenAt(now: number): number {
    while ((this.#places[0]?.[0] ?? Number.POSITIVE_INFINITY) <= now) this.#places.shift()
    return this.#places.reduce((sum, [, count]) => sum + count, 0)
  }

  #dropOldest(count: number): void {
    for (let left = count; left > 0; ) {
      const first = this.#places[0] as Places
      const dropped = Math.min(left, first[1])
      left -= dropped
      first[1] -= dropped
      if (first[1] === 0) this.#places.shift()
    }
  }
}
