// Who besides the leader may have a response.

import type { Policy } from '../config/schema.js'
import { cacheDirectivesOf } from '../http/cache-control.js'
import { cookieNameOf } from '../http/cookies.js'
import { detach } from '../http/digest.js'
import type { Fields, Pair } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { isPage } from '../http/response.js'
import { isAnswer, isRefusal, provesNothing } from '../http/status.js'
import { type HeaderRules, mayCrossCredentials } from '../key/header-rules.js'
import { isCredential, isValidator, type NameTest, nameTest, SCOPE, VALIDATORS } from '../key/names.js'
import type { Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { CREDENTIALS, hasIgnoredParameter } from '../key/traits.js'
import { ADDRESS, CAMPAIGN, IGNORED, NETWORK, NO_NAMES, TARGET, union, variantOf } from '../key/variant.js'
import { crosses, crossingOf } from './crossing.js'
import { type Echo, findEchoes } from './echo.js'
import { type Refusal, refusalOf } from './refusal.js'
import { carriesToken } from './tokens.js'

/** Why nobody but the leader may have a response. */
const UNSHAREABLE = ['set-cookie', 'token', 'private', 'no-store', 'vary-star', 'event-stream', 'too-large'] as const
/** Why a follower is sent back. These words appear in Cache-Status, metrics, logs and advice. */
export const REASONS = [...UNSHAREABLE, 'vary', 'refused', 'differs', 'unverified', 'not-a-read', 'no-answer'] as const
export type Reason = (typeof REASONS)[number]

export interface Unshared {
  reason: Reason
  /** The cookies, directives or headers behind it. */
  names: readonly string[]
  /** For `refused`: what the refused requests had in common. */
  refusal?: Refusal | undefined
  /** It says little of what others would get, as an error for the leader's credentials does. */
  isTentative?: boolean | undefined
  /** It was bad luck, and does not count towards the regroupings after which a waiter fetches alone. */
  isByChance?: boolean
  /** Under `verify` it takes the key's next flight, whose leader is then the witness. */
  takesNext?: boolean
}

type Unshareable = Unshared & { reason: (typeof UNSHAREABLE)[number] }

/** What a response allows, worked out once for all followers. It keeps nothing of the leader's but digests. */
export interface SharingDecision {
  /** Set when nobody else may have the response. */
  unshared: Unshared | undefined
  /** The headers that the response varies on, as far as the key does not cover them. */
  vary: readonly string[]
  /** The leader's variant of those. */
  variant: string
  echoes: readonly Echo[]
  refusal: Refusal | undefined
  /** It says nothing of what the key's next response will be like. */
  isTentative: boolean
  /** A 200 that carries a protocol's error is shared but never held. */
  carriesError?: boolean | undefined
  /** Where each caller's own ids go into the body, which has none. */
  slots?: ReadonlyArray<{ at: number; call: number }> | undefined
}

const COOKIE_HEADERS = ['set-cookie', 'set-cookie2']
const PERSONAL_DIRECTIVES = ['private', 'no-store'] as const
/** A longer Vary counts as `*`, which bounds what is remembered of it. */
export const MAX_VARY = 32
const MAX_NAMES = 8

export class SharingRules {
  readonly #policy: Policy
  readonly #headers: HeaderRules
  readonly #isLeaderOnly: NameTest
  /** Frameworks put `private` or `no-store` on all that they send. Under `auto` that alone does not stop services from sharing. */
  readonly #sharesOnceVerified: boolean

  constructor(policy: Policy, headers: HeaderRules) {
    this.#policy = policy
    this.#headers = headers
    this.#isLeaderOnly = nameTest(policy.leaderOnlyCookies)
    this.#sharesOnceVerified = policy.auto && policy.verify
  }

  /** `earlier` is set where this fetch follows a refusal. */
  decide(response: ResponseHead, leader: Request, earlier?: Refusal): SharingDecision {
    const [unshared] = this.whyUnshareable(response, leader)
    if (unshared) return forLeaderAlone(unshared)
    // An echo of the scope is never passed on, so there is nothing to swap.
    const relayed = this.#headers.hidesScope ? response.fields.filter((name) => name !== SCOPE) : response.fields
    const { echoes, varies } = findEchoes(this.#noiseOf(leader), relayed)
    const vary = union(this.varyOf(response, leader, leader.head.scope), varies)
    // A value that the origin cannot cope with must not fail those who sent another, or none.
    const mayBeOwnFault = response.status === 500 && this.#policy.verify && hasIgnoredParameter(leader.head.traits)
    const refusal = isRefusal(response.status) || mayBeOwnFault ? refusalOf(leader, earlier) : undefined
    const variant = variantOf(vary, leader)
    return { unshared, vary, variant, echoes, refusal, isTentative: isTentative(response.status, vary) }
  }

  /** Every reason, in order of rank. */
  whyUnshareable({ meaning, fields, length, hasBody }: ResponseHead, leader: Request): Unshareable[] {
    const { shareDespite, maxSharedBody } = this.#policy
    const [cookies, tokens]: [string[], string[]] = [[], []]
    for (let index = 0; index < fields.names.length; index++) {
      const name = fields.names[index] as string
      const value = fields.valueAt(index)
      if (setsCookie(name) && !this.#isLeaderOnly(cookieNameOf(value))) cookies.push(cookieNameOf(value))
      else if (carriesToken(name, value) && !this.#isKnownToAll(name, value, leader)) tokens.push(name)
    }
    const found: Unshareable[] = []
    const add = (reason: Unshareable['reason'], names: string[]): void => {
      if (names.length > 0)
        found.push({ reason, names: names.slice(0, MAX_NAMES).map((name) => detach(name.slice(0, 64))) })
    }
    add('set-cookie', cookies)
    if (!shareDespite.includes('token')) add('token', tokens)
    // Trouble is never verified, so there the mark stands.
    const personal = this.#sharesOnceVerified && !provesNothing(meaning) ? [] : this.personalMarksOf(fields)
    if (personal[0]) add(personal[0], personal)
    const vary = fields.tokens('vary')
    if (vary.includes('*') || vary.length > MAX_VARY) found.push({ reason: 'vary-star', names: NO_NAMES })
    if (fields.get('content-type')?.toLowerCase().includes('text/event-stream'))
      found.push({ reason: 'event-stream', names: NO_NAMES })
    if (hasBody && length !== undefined && length > maxSharedBody) found.push({ reason: 'too-large', names: NO_NAMES })
    return found
  }

  /** What the response itself shows that it varies on. */
  varyOf(response: ResponseHead, { head }: Request, leaderScope: string | undefined): string[] {
    const { meaning: status, fields } = response
    const names = fields.tokens('vary').filter((name) => !this.#headers.keysWhole(name))
    if (names.some(isValidator)) names.push(...VALIDATORS)
    // A redirect may be the origin's way of removing, or of passing on, a parameter that the key ignores.
    const keysTarget = !this.#headers.isIgnoredParameter && !this.#policy.sortQuery
    if (!keysTarget && (fields.has('location') || fields.has('refresh'))) names.push(TARGET)
    // Scripts in a page read a campaign's parameters. An API that is sent them may well filter by them.
    if (this.#headers.isCampaign && !isPage(response) && !provesNothing(status) && !isRefusal(status))
      names.push(CAMPAIGN)
    const marks = this.#sharesOnceVerified ? this.personalMarksOf(fields) : []
    const isPersonal = marks.length > 0
    if (isPersonal) names.push(reachOf(marks, head))
    if (mayCrossCredentials(this.#policy) && (isPersonal || !crosses(crossingOf(response, this.#policy, leaderScope))))
      names.push(CREDENTIALS)
    // The operator has said that a header does not change the answer, which a 4xx may well disprove. A 429 is more likely
    // meant for all, and must not split a crowd by a header that each client has its own value of.
    const { ignoreHeaders, varyHeaders } = this.#policy
    if (status === 429) names.push(...ignoreHeaders.filter(isCredential))
    else if (status < 500 && !isAnswer(status) && (ignoreHeaders.length > 0 || varyHeaders)) names.push(IGNORED)
    return names.map(detach)
  }

  personalMarksOf(fields: Fields): Array<(typeof PERSONAL_DIRECTIVES)[number]> {
    const directives = cacheDirectivesOf(fields)
    return PERSONAL_DIRECTIVES.filter((word) => directives.includes(word) && !this.#policy.shareDespite.includes(word))
  }

  /** A token that the leader sent, and that is in the key, is one that every follower sent too. */
  #isKnownToAll(name: string, value: string, { head }: Request): boolean {
    return this.#headers.keysWhole(name) && head.toUpstream.get(name) === value
  }

  /** What the origin sees of the leader alone. */
  #noiseOf({ head: { toUpstream: fields } }: Request): Pair[] {
    const noise: Pair[] = []
    for (let index = 0; index < fields.names.length; index++) {
      const name = fields.names[index] as string
      if (!this.#headers.of(name).keyer && name !== 'content-length') noise.push([name, fields.valueAt(index)])
    }
    return noise
  }
}

/** What clients must have in common for `auto` to share a response with these marks, as a name in a Vary list. */
export function reachOf(marks: readonly string[], request: RequestHead): string {
  // Without credentials, only its address can have made a response private.
  return marks.includes('private') && !request.hasOwnCredentials ? ADDRESS : NETWORK
}

/** Whether `other` could not have gone to all who may have `one`. */
export function isNarrower(
  other: { unshared?: Unshared | undefined; vary: readonly string[] },
  one: SharingDecision,
): boolean {
  return other.unshared !== undefined || other.vary.some((name) => !one.vary.includes(name))
}

/** One expired token must not split a crowd into a fetch for each user. */
export function isTentative(status: number, vary: readonly string[]): boolean {
  return !isAnswer(status) && vary.includes(CREDENTIALS)
}

export function forLeaderAlone(unshared: Unshared, isTentative = false): SharingDecision {
  return { unshared, vary: NO_NAMES, variant: '', echoes: [], refusal: undefined, isTentative }
}

export function refused(refusal?: Refusal): Unshared {
  return { reason: 'refused', names: NO_NAMES, refusal }
}

/** What all followers get of a response's headers. */
export function withoutLeaderFields(fields: Fields, { echoes }: SharingDecision): Fields {
  return fields.filter((name) => !setsCookie(name) && !echoes.some((echo) => echo.name === name))
}

/** Trailers come too late to stop sharing, so what would have stopped it is taken out. */
export function sharedTrailers(trailers: Fields, decision: SharingDecision): Fields {
  const rest = withoutLeaderFields(trailers, decision)
  return decision.unshared ? rest : rest.filter((name) => !carriesToken(name, rest.get(name) ?? ''))
}

function setsCookie(name: string): boolean {
  return COOKIE_HEADERS.includes(name)
}

/** Whether newcomers may still join for it. After a refusal or one user's error they had better try for themselves. */
export function isOfferedToAll({ unshared, refusal, isTentative }: SharingDecision): boolean {
  return !unshared && !refusal && !isTentative
}
