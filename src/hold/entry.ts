// One held response, and what it may be used for as time passes.
import type { SharedResponse } from '../body/shared-response.js'
import type { Request } from '../key/request.js'
import { type Lifetime, olderBy, type Wishes } from '../sharing/lifetime.js'
import { appliesTo, type Refusal, refusalOf } from '../sharing/refusal.js'

export type HeldState = 'fresh' | 'stale-while-revalidate' | 'stale-if-error'
/** What a forget leaves a response good for: whatever its lifetime allows a stale one, or only an outage. */
export type Staleness = 'any' | 'if-error'

export const MIN_PATIENCE = 1000
const [FIRST_PAUSE, MAX_PAUSE] = [1000, 30_000]

export interface EntryParts {
  readonly key: string
  /** In the form that `resourceOf` gives. */
  readonly path: string
  readonly response: SharedResponse
  /** The whole body, of which the response's chunks are views. */
  readonly bytes: Buffer
  readonly routeId: string
  /** Its fetch began after this. */
  readonly beganAfter: number
  /** How long that fetch took. */
  readonly took: number
}

export class Entry {
  readonly parts: EntryParts
  readonly lifetime: Lifetime
  /** Runs when it is no longer held. */
  onGone: (() => void) | undefined
  readonly #heldAt = performance.now()
  #freshUntil: number
  #allowedUntil: number
  #staleWhileRevalidate: number
  /** How long its next refresh may take before it counts as hung. */
  #patience: number
  /** After a 429 or a 503 it is only for requests that are like the refused ones. */
  #pause: { length: number; until: number; refusal?: Refusal | undefined } = { length: 0, until: 0 }

  constructor(parts: EntryParts, lifetime: Lifetime) {
    this.parts = parts
    this.lifetime = lifetime
    this.#freshUntil = this.#heldAt + lifetime.fresh
    this.#allowedUntil = this.#heldAt + (lifetime.allowed ?? 0)
    this.#staleWhileRevalidate = lifetime.staleWhileRevalidate
    this.#patience = Math.max(MIN_PATIENCE, 3 * parts.took)
  }

  get freshUntil(): number {
    return this.#freshUntil
  }

  /** `hasFailed` says that a fetch has just failed. During a pause that is taken for granted. */
  stateAt(now: number, request: Request, hasFailed: boolean, wishes: Wishes | undefined): HeldState | undefined {
    const left = this.#freshUntil - now
    // A cookie that the origin set in answer to a refresh would reach nobody.
    const mayRefresh = left > 0 || this.lifetime.isForCaches || !request.head.sendsCookies
    if (wishes) {
      const minFresh =
        this.lifetime.mayBeStale && this.#staleWhileRevalidate >= 0 ? wishes.minFresh : Math.max(0, wishes.minFresh)
      const isStrict = wishes.maxAge < Number.POSITIVE_INFINITY || wishes.minFresh > 0
      if (this.#wholeAgeAt(now) > wishes.maxAge || (isStrict && left <= minFresh)) return undefined
      if (mayRefresh && left > minFresh && left <= 0) return 'stale-while-revalidate'
    }
    if (left > 0) return hasFailed ? 'stale-if-error' : 'fresh'
    if (!hasFailed && mayRefresh && left + this.#staleWhileRevalidate > 0) return 'stale-while-revalidate'
    return (hasFailed || this.isPausedFor(request, now)) && this.coversOutageAt(now) ? 'stale-if-error' : undefined
  }

  /** What is left of its lifetime, after any purge that has left it stale. */
  lifetimeFrom(now: number): Lifetime {
    const [fresh, allowed] = [this.#freshUntil - now, this.#allowedUntil - now]
    return {
      ...olderBy(this.lifetime, now - this.#heldAt),
      fresh,
      allowed,
      staleWhileRevalidate: this.#staleWhileRevalidate,
    }
  }

  coversOutageAt(now: number): boolean {
    return this.lifetime.staleIfError > 0 && now < this.#freshUntil + this.lifetime.staleIfError
  }

  /** Whether the origin allows any cache to serve it now, whatever its reader has written elsewhere. */
  isVouchedAt(now: number): boolean {
    return now < this.#allowedUntil
  }

  /** The seconds to add to its Age. */
  ageAt(now: number): number {
    return Math.floor((now - this.#heldAt + this.lifetime.hiddenAge) / 1000)
  }

  /** In seconds, and negative once it is stale (RFC 9211 section 2.4). */
  ttlAt(now: number): number {
    return Math.floor((this.#freshUntil - now) / 1000)
  }

  isPausedFor(request: Request, now: number): boolean {
    const { until, refusal } = this.#pause
    return now < until && (!refusal || appliesTo({ ...refusal, ruledOut: refusal.ruledOut ?? [] }, request))
  }

  /** After a refresh that failed, or was `refused`. Failures that were under way together count once. */
  pause(retryAfter: number, refused: Request | undefined): void {
    const [now, { length: last, until, refusal: earlier }] = [performance.now(), this.#pause]
    const length = now < until ? last : Math.min(MAX_PAUSE, 2 * last || FIRST_PAUSE)
    if (now < until && retryAfter === 0 && !earlier) return
    this.#pause = { length, until: now + (retryAfter || length), refusal: refused && refusalOf(refused, earlier) }
  }

  /** It doubles with each refresh, so that an origin which hangs is sent few. */
  takePatience(): number {
    this.#patience = Math.min(2 * this.#patience, 2 ** 30)
    return this.#patience / 2
  }

  expire(staleness: Staleness, at: number): void {
    this.#freshUntil = Math.min(this.#freshUntil, at)
    this.#allowedUntil = 0
    if (staleness === 'if-error') this.#staleWhileRevalidate = -1
  }

  #wholeAgeAt(now: number): number {
    const given = Number.parseInt(this.parts.response.head.fields.get('age') ?? '', 10) || 0
    return now - this.#heldAt + this.lifetime.hiddenAge + 1000 * given
  }
}
