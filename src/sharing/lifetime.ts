// For how long a response may be used again. Sections are those of RFC 9111.
import type { Policy } from '../config/schema.js'
import {
  cacheDirectivesOf,
  type Directives,
  directivesIn,
  secondsOf,
  targetedDirectivesIn,
} from '../http/cache-control.js'
import { parseDate } from '../http/date.js'
import { type Fields, membersOf } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { isHoldable, isOutage, isTransient } from '../http/status.js'

/** In milliseconds. */
export interface Lifetime {
  /** From the response's arrival. It is negative for one that came stale. */
  fresh: number
  /** These two run from the end of `fresh`. */
  staleWhileRevalidate: number
  staleIfError: number
  /** What the origin allows a shared cache, from the response's arrival. Undefined where it says nothing. */
  allowed?: number | undefined
  /** Whether `fresh` is the origin's word, and not the operator's. */
  isStated: boolean
  /** Whether the origin expects shared caches to refresh it by themselves, and so sets no cookie that must not be lost. */
  isForCaches: boolean
  /** Whether a client that asks for a stale response may have it. */
  mayBeStale: boolean
  /** How much older it was on arrival than its Age says. */
  hiddenAge: number
}

export interface Exchange {
  request: { method: string; head: { toUpstream: Fields; sendsCookies: boolean } }
  response: Pick<ResponseHead, 'status' | 'fields'>
  /** When the response came, in milliseconds since 1970, and how long after the request that was. */
  now: number
  delay: number
}

type Settings = Pick<Policy, 'cache' | 'hold' | 'staleWhileRevalidate' | 'staleIfError'>

/** Date is rounded down to a second, and servers reuse it for up to another. */
const DATE_TOLERANCE = 2000
/** An error page often inherits its site's lifetime, and must not outlive the outage by that. */
const MAX_OUTAGE = 10_000
const TEMPORARY_REDIRECTS = [302, 303, 307]

/** Undefined where it may not be kept at all. The sharing rules have their say besides. */
export function lifetimeOf(exchange: Exchange, settings: Settings): Lifetime | undefined {
  const { request, response, now, delay } = exchange
  const { status, fields } = response
  const { cache, hold = 0, staleWhileRevalidate = 0, staleIfError = 0 } = settings
  const targeted = targetedDirectivesIn(fields)
  const directives = targeted ?? directivesIn(fields)
  const date = parseDate(fields.get('date'), now) ?? now
  const longest = Math.min(surrogateLifetimeOf(fields), isOutage(status) ? MAX_OUTAGE : Number.POSITIVE_INFINITY)
  const stated = statedLifetime(exchange, directives, targeted ? undefined : date)
  // Sections 5.2.2.5 and 5.2.2.7. A qualified `private` counts as a plain one.
  const isMarked = cacheDirectivesOf(fields).some((word) => word === 'no-store' || word === 'private')
  // Section 3.5.
  const isForShared = ['public', 's-maxage', 'must-revalidate'].some((word) => directives.has(word))
  const isForbidden = isMarked || (stated !== undefined && request.head.toUpstream.has('authorization') && !isForShared)
  const lifetime = isForbidden ? 0 : stated && Math.min(stated, longest)
  // Sections 4.2.3 and 5.1. An Age that is no whole number is ignored, and of several the first counts.
  const given = 1000 * Number(/^\d+$/.exec(membersOf(fields.get('age') ?? '')[0] ?? '')?.[0] ?? 0)
  const age = Math.max(now - date - DATE_TOLERANCE, given + delay)
  const allowed = lifetime === undefined ? undefined : lifetime - age
  const own = {
    fresh: hold,
    staleWhileRevalidate,
    staleIfError,
    allowed,
    isStated: false,
    isForCaches: !isForbidden && ((stated ?? 0) > 0 || directives.has('stale-while-revalidate')),
    mayBeStale: false,
    hiddenAge: 0,
  }
  // A redirect to the login page ends when its user signs in, which the proxy need not see.
  const mayHold = isHoldable(status) && !(TEMPORARY_REDIRECTS.includes(status) && request.head.sendsCookies)
  if (cache === undefined) return mayHold ? own : undefined

  // Section 5.2.1.5.
  if (isForbidden || directivesIn(request.head.toUpstream).has('no-store')) return undefined
  // Section 3 lets any status be kept that has a lifetime. A 408, 429 or 431 is about one request.
  if (!mayHold && (allowed === undefined || (isTransient(status) && !isOutage(status)))) return undefined
  // Sections 4.2.4, 5.2.2.2, 5.2.2.4 and 5.2.2.8.
  const forbidsStale =
    ['must-revalidate', 'proxy-revalidate', 'no-cache'].some((word) => directives.has(word)) || !isHoldable(status)
  // Section 5.2.2.10: `s-maxage` forbids it too, except as far as RFC 5861's directives stand beside it.
  const mayBeStale = !forbidsStale && !directives.has('s-maxage')
  const windowOf = (name: string, setting: number): number => {
    const seconds = forbidsStale ? 0 : directives.get(name)
    // Next.js gives no number, and means that a stale response may be served.
    if (seconds === true) return setting
    return seconds === undefined ? (mayBeStale ? setting : 0) : Math.min(1000 * seconds, cache)
  }
  return {
    fresh: allowed === undefined ? Math.min(hold, longest) : Math.min(allowed, cache),
    staleWhileRevalidate: windowOf('stale-while-revalidate', staleWhileRevalidate),
    staleIfError: windowOf('stale-if-error', staleIfError),
    allowed,
    isStated: allowed !== undefined,
    isForCaches: own.isForCaches,
    mayBeStale,
    hiddenAge: allowed === undefined ? 0 : age - given,
  }
}

/** The same lifetime, as it is from a later moment on. */
export function olderBy(lifetime: Lifetime, time: number): Lifetime {
  const { fresh, allowed, hiddenAge } = lifetime
  return { ...lifetime, fresh: fresh - time, allowed: allowed && allowed - time, hiddenAge: hiddenAge + time }
}

/** Surrogate-Control may be meant for another CDN, so it can shorten a lifetime and never lengthens one. */
function surrogateLifetimeOf(fields: Fields): number {
  const ages = [...(fields.get('surrogate-control') ?? '').matchAll(/\bmax-age="?(\d+)/gi)]
  return Math.min(...ages.map(([, seconds]) => 1000 * Number(seconds)))
}

/** Section 4.2.1. There is no heuristic. `date` is undefined where Expires does not count. */
function statedLifetime(
  { request, response, now }: Exchange,
  directives: Directives,
  date: number | undefined,
): number | undefined {
  // RFC 9110 section 9.3.7.
  if (request.method === 'OPTIONS') return undefined
  // Section 5.2.2.4. A qualified one counts as a plain one.
  if (directives.has('no-cache')) return 0
  const seconds = secondsOf(directives, 's-maxage') ?? secondsOf(directives, 'max-age')
  const expires = date === undefined ? undefined : response.fields.get('expires')
  if (seconds === undefined && expires === undefined) return undefined
  // Section 5.3: an invalid date is in the past.
  return seconds === undefined ? Math.max(0, (parseDate(expires, now) ?? 0) - (date as number)) : 1000 * seconds
}

/** What a request's own directives ask of a held response (section 5.2.1), in milliseconds. */
export interface Wishes {
  maxAge: number
  /** For how long it must go on being fresh. It is negative where the client takes a stale one. */
  minFresh: number
  isOnlyIfCached: boolean
  /** Whether Cache-Control says nothing else. */
  areAllKnown: boolean
}

const WISHES = new Set(['max-age', 'min-fresh', 'max-stale', 'only-if-cached', 'no-store'])

export function wishesIn(request: Fields): Wishes {
  const directives = directivesIn(request)
  const stale = directives.get('max-stale') ?? 0
  return {
    maxAge: 1000 * (secondsOf(directives, 'max-age') ?? Number.POSITIVE_INFINITY),
    minFresh: 1000 * (secondsOf(directives, 'min-fresh') ?? (stale === true ? Number.NEGATIVE_INFINITY : -stale)),
    isOnlyIfCached: directives.has('only-if-cached'),
    areAllKnown: [...directives.keys()].every((name) => WISHES.has(name)),
  }
}
