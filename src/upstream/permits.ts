// How one queue gets leave to begin attempts under `maxUpstreamRate`: from the back end that all processes share, or while
// there is none, from this process's own share of the rate.
import type { Rate } from '../config/quantities.js'
import { digest } from '../http/digest.js'
import { type Grant, type PermitRequest, RateLog } from './rate-log.js'

/** What keeps the log for all processes. */
export interface RateKeeper {
  readonly keepsRates: boolean
  /** How many there were when that was last known. */
  readonly processes: number
  /** Undefined where it cannot tell. It never rejects. */
  takePermits(key: string, request: PermitRequest): Promise<Grant | undefined>
}

/** The least margin, as a part of the period. It allows for requests that take unequal times to reach the origin. */
const LEAST_MARGIN = 0.01
const MAX_LATENESS = 1000
/** After the keeper has failed, it is not asked for so long. */
const REST = 250
const NO_PERMITS = { count: 0, from: 0, until: 0 }

export class Rates {
  readonly #keeper: RateKeeper | undefined
  /** They outlive a reload, which must not set a rate back. */
  readonly #logs: Map<string, RateLog>

  constructor(keeper?: RateKeeper, logs = new Map<string, RateLog>()) {
    this.#keeper = keeper
    this.#logs = logs
  }

  permitsFor(servers: readonly string[], rate: Rate): Permits {
    const key = digest(JSON.stringify([servers, rate.count, rate.period]))
    if (!this.#logs.has(key)) this.#logs.set(key, new RateLog())
    return new Permits(key, rate, this.#logs.get(key) as RateLog, this.#keeper)
  }
}

export class Permits {
  /** Runs when `take` or `waitFor` may have another answer. */
  onChange = (): void => {}
  readonly #key: string
  readonly #rate: Rate
  /** This process's own attempts. */
  readonly #own: RateLog
  readonly #keeper: RateKeeper | undefined
  /** All processes' attempts, as the keeper last told of them. */
  #all = new RateLog()
  #inHand = NO_PERMITS
  #margin: number
  #isWaiting = false
  #restsUntil = 0

  constructor(key: string, rate: Rate, own: RateLog, keeper: RateKeeper | undefined) {
    this.#key = key
    this.#rate = rate
    this.#own = own
    this.#keeper = keeper
    this.#margin = LEAST_MARGIN * rate.period
  }

  /** Tells whether an attempt may begin now, and counts it if so. */
  take(): boolean {
    const [now, { count, from, until }] = [performance.now(), this.#inHand]
    if (count > 0 && now >= from && now <= until) this.#inHand.count--
    else if (this.#isShared(now) || this.#own.waitFor(now, this.#share, 0) > 0) return false
    const share = this.#share
    this.#own.add(now, LEAST_MARGIN * share.period, share, 1)
    return true
  }

  /** The least time that an attempt must wait, if so many others go before it. Other processes may make that longer. */
  waitFor(ahead: number): number {
    const now = performance.now()
    const inHand = now <= this.#inHand.until ? this.#inHand.count : 0
    if (ahead < inHand) return Math.max(0, this.#inHand.from - now)
    return this.#isShared(now)
      ? this.#all.waitFor(now, this.#rate, ahead - inHand)
      : this.#own.waitFor(now, this.#share, ahead)
  }

  /** For when `take` has said no. `onChange` follows. */
  ask(wanted: number, maxWait: number): void {
    if (this.#isWaiting) return
    const askedAt = performance.now()
    this.#isWaiting = true
    if (this.#keeper && this.#isShared(askedAt)) return void this.#askKeeper(this.#keeper, wanted, maxWait)
    // A keeper that is away may be back sooner.
    this.#wakeAt(askedAt + Math.min(this.waitFor(0), this.#keeper ? REST : Number.POSITIVE_INFINITY))
  }

  async #askKeeper(keeper: RateKeeper, wanted: number, maxWait: number): Promise<void> {
    const [askedAt, margin] = [performance.now(), this.#margin]
    const grant = await keeper.takePermits(this.#key, { ...this.#rate, wanted, margin, maxWait })
    const now = performance.now()
    if (grant) this.#all = new RateLog(grant.log.map(([freeIn, count]) => [now + freeIn, count]))
    else this.#restsUntil = now + REST
    if (!grant?.granted) return this.#wakeAt(now)
    // The keeper read its clock at some moment between the question and the answer.
    this.#inHand = { count: grant.granted, from: now + grant.delay, until: askedAt + grant.delay + margin }
    this.#wakeAt(this.#inHand.from, askedAt + grant.delay)
  }

  /** `dueAt` is the earliest at which the permits in hand may have begun. One that is used too long after that is lost. */
  #wakeAt(time: number, dueAt?: number): void {
    const now = performance.now()
    if (now < time) setTimeout(() => this.#wakeAt(time, dueAt), Math.ceil(time - now)).unref()
    else this.#isWaiting = false
    if (now >= time && dueAt !== undefined)
      this.#margin = Math.max(
        LEAST_MARGIN * this.#rate.period,
        2 * Math.min(now - dueAt, MAX_LATENESS),
        0.9 * this.#margin,
      )
    if (now >= time || dueAt !== undefined) this.onChange()
  }

  #isShared(now: number): boolean {
    return this.#keeper?.keepsRates === true && now >= this.#restsUntil
  }

  /** With more processes than places, each gets one place for longer than a period. */
  get #share(): Rate {
    const [{ count, period }, processes] = [this.#rate, this.#keeper?.processes ?? 1]
    return { count: Math.max(1, Math.floor(count / processes)), period: period * Math.max(1, processes / count) }
  }
}
