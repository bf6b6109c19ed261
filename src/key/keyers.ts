// Request headers that mix noise with what may decide the answer.

import { analyticsEntryFor, dropsAnalyticsCookies } from '../config/auto.js'
import type { Policy } from '../config/schema.js'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import { membersOf } from '../http/fields.js'
import { NameTable } from '../http/name-table.js'
import { nameTest } from './names.js'

/** Each function gives what stays in the key, if anything. */
export const PARTLY_KEYED = new Map<string, (value: string) => string | undefined>([
  ['cache-control', (value) => without(value, isFreshDirective)],
  ['pragma', (value) => without(value, isFreshDirective)],
  // Applications put tenants and users in baggage, so only a tracer's own members are noise.
  ['baggage', (value) => without(value, (member) => member.startsWith('sentry-'))],
  ['forwarded', withoutAddresses],
])

export function isFreshDirective(directive: string): boolean {
  return /^(no-cache|max-age="?0+"?)$/i.test(directive)
}

function without(value: string, isNoise: (member: string) => boolean): string | undefined {
  const rest = membersOf(value).filter((member) => !isNoise(member))
  return rest.length > 0 ? rest.join(',') : undefined
}

function withoutAddresses(forwarded: string): string | undefined {
  // A quoted string with a separator in it could hide a host from this split, so such a value stays whole.
  if (forwarded.split(/[,;]/).some((part) => part.includes('\\') || part.split('"').length % 2 === 0)) return forwarded
  const elements = forwarded
    .split(',')
    .map((element) => element.split(';').filter((pair) => !/^\s*(for|by)=[^\s=]*\s*$/i.test(pair)))
  return elements.some((pairs) => pairs.length > 0) ? elements.map((pairs) => pairs.join(';')).join(',') : undefined
}

/** Gives what is left of a Cookie header, if anything. */
export type CookieFilter = (header: string) => string | undefined

/**
 * A cookie that the origin never sees cannot decide the answer. Undefined where every cookie stays. `needed` are the
 * analytics cookies that stay under `auto`.
 */
export function cookieFilterFor(policy: Policy, needed: readonly string[]): CookieFilter | undefined {
  const { dropCookies, keepCookies } = policy
  const dropsAnalytics = dropsAnalyticsCookies(policy)
  if (dropCookies.length === 0 && !keepCookies && !dropsAnalytics) return undefined
  const isDropped = nameTest(dropCookies)
  const isKept = keepCookies ? nameTest(keepCookies) : () => true
  const stays = new NameTable((name) => {
    const entry = dropsAnalytics ? analyticsEntryFor(name) : undefined
    return isKept(name) && !isDropped(name) && (entry === undefined || needed.includes(entry))
  })
  return (header) => {
    let rest: string | undefined
    for (const cookie of cookiesIn(header))
      if (stays.get(cookieNameOf(cookie))) rest = rest === undefined ? cookie : `${rest}; ${cookie}`
    return rest
  }
}
