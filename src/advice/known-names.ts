// What advice knows of headers, cookies and parameters by their names alone.

import { ANALYTICS_COOKIES, CAMPAIGN_PARAMETERS } from '../config/auto.js'
import { nameTest } from '../key/names.js'

/** Stands for a name that is not shown, because it is odd or may really be a value. */
export const UNNAMED = '(unnamed)'

/** Parameters that name a campaign or defeat a cache. */
export const isTrackingParameter = nameTest(['_', ...CAMPAIGN_PARAMETERS])

/** The entry that covers this cookie, if it is a known analytics cookie. */
export function analyticsPatternOf(name: string): string | undefined {
  return ANALYTICS_COOKIES.find((pattern) =>
    pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : name === pattern,
  )
}

/** Wider than what the key protects: a name that only sounds like identity is not worth a guess. */
export function soundsPersonal(name: string): boolean {
  return /auth|token|key|secret|sess|sid$|cookie|sig|pass|cred|jwt|cert|[cx]srf|user|tenant|account|customer|org|role|email|log(ged|in)|remember|identity|member|\buid\b|_uid/i.test(
    name,
  )
}

/** A cookie called `id` or `cart` holds something of its visitor's, where a parameter of that name need not. */
export function soundsLikePersonalCookie(name: string): boolean {
  return soundsPersonal(name.replace(/cookie/gi, '')) || /cart|basket|nonce|state|^id$|^__(host|secure)-/i.test(name)
}

export function shown(name: string): string {
  return /^[\w.[\]-]{1,64}$/.test(name) ? name : UNNAMED
}
