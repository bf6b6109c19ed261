// How long a server has had a request open since it last sent a head or a part of a body, whether or not that
// request's client stayed.
import { isHang } from '../telemetry/health.js'

/** An answer counts as recent for between one and two of these. */
const PERIOD = 600_000

export class Silence {
  answeredAt = Number.NEGATIVE_INFINITY
  #open = 0
  /** The length of the silence up to `#since`. */
  #earlier = 0
  #since = 0
  #slowest = { now: 0, before: 0, until: 0 }

  /** The requests that wait for it now. Those that may take their time, such as long polls, are not among them. */
  get awaited(): number {
    return this.#open
  }

  /** In milliseconds. */
  length(now: number): number {
    return this.#earlier + (this.#open > 0 ? now - this.#since : 0)
  }

  /** In milliseconds. */
  slowestAnswer(now: number): number {
    const { now: latest, before, until } = this.#slowest
    if (now < until) return Math.max(latest, before)
    return now < until + PERIOD ? latest : 0
  }

  isHang(now: number): boolean {
    return isHang(this.length(now), this.slowestAnswer(now))
  }

  open(now: number): void {
    if (this.#open++ === 0) this.#since = now
  }

  /** Once for each `open`. */
  close(now: number): void {
    if (--this.#open === 0) this.#earlier += now - this.#since
  }

  noteAnswer(now: number, taken: number): void {
    this.#earlier = 0
    this.#since = this.answeredAt = now
    const slowest = this.#slowest
    if (now < slowest.until) slowest.now = Math.max(slowest.now, taken)
    else this.#slowest = { now: taken, before: now < slowest.until + PERIOD ? slowest.now : 0, until: now + PERIOD }
  }
}
