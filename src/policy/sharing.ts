// Who besides the leader may have a response.
import type { Policy } from '../config/schema.js'
import { type Echo, findEchoes } from './echo.js'
import type { Fields, Pair } from './fields.js'
import type { HeaderRules } from './header-rules.js'
import { type NameTest, nameTest } from './names.js'
import type { Request } from './request.js'
import type { ResponseHead } from './response.js'
import { union, variantOf } from './variant.js'

/** Why nobody but the leader may have a response. */
const UNSHAREABLE = ['set-cookie', 'private', 'no-store', 'vary-star', 'event-stream', 'too-large'] as const
/** Why a follower is sent back. These words appear in Cache-Status, metrics, logs and advice. */
export const REASONS = [...UNSHAREABLE, 'vary', 'refused'] as const
export type Reason = (typeof REASONS)[number]

export interface Unshared {
  reason: Reason
  /** The cookies, directives or headers behind it. */
  names: readonly string[]
}

/** What a response allows, worked out once for all followers. It keeps nothing of the leader's but a digest. */
export interface SharingDecision {
  /** Set when nobody else may have the response. */
  unshared: Unshared | undefined
  /** The headers that the response varies on, as far as the key does not cover them. */
  vary: readonly string[]
  /** The leader's variant of those. */
  variant: string
  echoes: readonly Echo[]
}

const COOKIE_HEADERS = ['set-cookie', 'set-cookie2']
const PERSONAL_DIRECTIVES = ['private', 'no-store'] as const
/** A longer Vary counts as `*`, which bounds what is remembered of it. */
export const MAX_VARY = 32
export const REFUSED: Unshared = { reason: 'refused', names: [] }

export class SharingRules {
  readonly #policy: Policy
  readonly #headers: HeaderRules
  readonly #isLeaderOnly: NameTest

  constructor(policy: Policy, headers: HeaderRules) {
    this.#policy = policy
    this.#headers = headers
    this.#isLeaderOnly = nameTest(policy.leaderOnlyCookies)
  }

  decide(response: ResponseHead, leader: Request): SharingDecision {
    const unshared = this.whyUnshareable(response)
    if (unshared) return { unshared, vary: [], variant: '', echoes: [] }
    const { echoes, varies } = findEchoes(this.#noiseOf(leader), response.fields)
    const vary = union(this.varyOf(response), varies)
    return { unshared, vary, variant: variantOf(vary, leader), echoes }
  }

  whyUnshareable({ fields, length, hasBody }: ResponseHead): Unshared | undefined {
    if (fields.names.some(setsCookie)) {
      const cookies = COOKIE_HEADERS.flatMap((name) => fields.all(name)).map(cookieNameOf)
      const names = cookies.filter((name) => !this.#isLeaderOnly(name))
      if (names.length > 0) return { reason: 'set-cookie', names: names.slice(0, 8).map((name) => name.slice(0, 64)) }
    }
    const directives = fields
      .get('cache-control')
      ?.toLowerCase()
      .split(/[^\w-]+/)
    if (directives) {
      // `private="x-user"` counts as `private` (RFC 9111 section 5.2.2.7 allows that).
      const names = PERSONAL_DIRECTIVES.filter(
        (word) => directives.includes(word) && !this.#policy.shareDespite.includes(word),
      )
      if (names[0]) return { reason: names[0], names }
    }
    const vary = fields.tokens('vary')
    if (vary.includes('*') || vary.length > MAX_VARY) return { reason: 'vary-star', names: [] }
    if (fields.get('content-type')?.toLowerCase().includes('text/event-stream'))
      return { reason: 'event-stream', names: [] }
    if (hasBody && length !== undefined && length > this.#policy.maxSharedBody)
      return { reason: 'too-large', names: [] }
    return undefined
  }

  varyOf({ fields }: ResponseHead): string[] {
    return fields.tokens('vary').filter((name) => !this.#headers.keysWhole(name))
  }

  /** What the origin sees of the leader alone. */
  #noiseOf({ head: { fields } }: Request): Pair[] {
    const noise: Pair[] = []
    for (const [index, name] of fields.names.entries())
      if (!this.#headers.of(name).keyer && name !== 'content-length') noise.push([name, fields.valueAt(index)])
    return noise
  }
}

/** Undefined where the follower may have the response. `isRefusal` says that it may be aimed at the leader alone. */
export function unsharedFor(follower: Request, decision: SharingDecision, isRefusal: boolean): Unshared | undefined {
  if (decision.unshared) return decision.unshared
  if (variantOf(decision.vary, follower) !== decision.variant) return { reason: 'vary', names: decision.vary }
  return isRefusal ? REFUSED : undefined
}

/** Statuses with which an origin may answer what only the leader sent: its address, its user agent, its noise. */
export function mayBeAimedAtLeader(status: number): boolean {
  return status === 400 || status === 403 || status === 429 || status === 431
}

/** What all followers get of a response's headers or trailers. */
export function withoutLeaderFields(fields: Fields, { echoes }: SharingDecision): Fields {
  return fields.filter((name) => !setsCookie(name) && !echoes.some((echo) => echo.name === name))
}

function setsCookie(name: string): boolean {
  return COOKIE_HEADERS.includes(name)
}

/** A cookie with no `=` has a value and no name (RFC 6265bis section 5.6). */
function cookieNameOf(setCookie: string): string {
  return /^([^=;]*)=/.exec(setCookie)?.[1]?.trim() ?? ''
}
