// Who besides the leader may have a response.
import type { Policy } from '../config/schema.js'
import { type Echo, findEchoes } from './echo.js'
import type { Fields } from './fields.js'
import { type KeyRules, type Pair, variantOf } from './key.js'
import { type NameTest, nameTest } from './names.js'
import type { RequestHead } from './request.js'
import type { ResponseHead } from './response.js'

/** Why nobody but the leader may have a response. */
const UNSHAREABLE = ['set-cookie', 'private', 'no-store', 'vary-star', 'event-stream', 'too-large'] as const
/** Why a follower is sent back. These words appear in Cache-Status, metrics, logs and advice. */
export const REASONS = [...UNSHAREABLE, 'vary', 'refused'] as const
export type Reason = (typeof REASONS)[number]

export interface Objection {
  reason: Reason
  /** The cookies, directives or headers behind it. */
  names: readonly string[]
}

/** What a response allows, worked out once for all followers. It keeps nothing of the leader's but a digest. */
export interface Terms {
  /** Set when nobody else may have the response. */
  objection: Objection | undefined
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
export const REFUSED: Objection = { reason: 'refused', names: [] }

export class SharingRules {
  readonly #policy: Policy
  readonly #keys: KeyRules
  readonly #isLeaderOnly: NameTest

  constructor(policy: Policy, keys: KeyRules) {
    this.#policy = policy
    this.#keys = keys
    this.#isLeaderOnly = nameTest(policy.leaderOnlyCookies)
  }

  judge(response: ResponseHead, leader: RequestHead, leaderNoise: readonly Pair[]): Terms {
    const objection = this.objectionTo(response)
    if (objection) return { objection, vary: [], variant: '', echoes: [] }
    const { echoes, varies } = findEchoes(leaderNoise, response.fields)
    const vary = union(this.varyOf(response), varies)
    return { objection, vary, variant: variantOf(vary, leader), echoes }
  }

  objectionTo({ fields, length, hasBody }: ResponseHead): Objection | undefined {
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
    return fields.tokens('vary').filter((name) => !this.#keys.keysWhole(name))
  }
}

/** Undefined where the follower may have the response. `isRefusal` says that it may be aimed at the leader alone. */
export function objectionFor(follower: RequestHead, terms: Terms, isRefusal: boolean): Objection | undefined {
  if (terms.objection) return terms.objection
  if (variantOf(terms.vary, follower) !== terms.variant) return { reason: 'vary', names: terms.vary }
  return isRefusal ? REFUSED : undefined
}

/** Statuses with which an origin may answer what only the leader sent: its address, its user agent, its noise. */
export function mayBeAimedAtLeader(status: number): boolean {
  return status === 400 || status === 403 || status === 429 || status === 431
}

/** What all followers get of a response's headers or trailers. */
export function withoutLeaderFields(fields: Fields, { echoes }: Terms): Fields {
  return fields.filter((name) => !setsCookie(name) && !echoes.some((echo) => echo.name === name))
}

export function union(a: readonly string[], b: readonly string[]): readonly string[] {
  return a.length + b.length === 0 ? a : [...new Set([...a, ...b])].sort()
}

function setsCookie(name: string): boolean {
  return COOKIE_HEADERS.includes(name)
}

/** A cookie with no `=` has a value and no name (RFC 6265bis section 5.6). */
function cookieNameOf(setCookie: string): string {
  return /^([^=;]*)=/.exec(setCookie)?.[1]?.trim() ?? ''
}
