// What advice knows of headers, cookies and parameters by their names alone.
import { nameTest } from '../key/names.js'

/** Stands for a name that is not shown, because it is odd or may really be a value. */
export const UNNAMED = '(unnamed)'

/** Scripts in the page set and read these, and the origin has no use for them. */
const ANALYTICS_COOKIES = [
  ...['_ga', '_ga_*', '_gid', '_gat', '_gat_*', '_gac_*', '_gcl_*', '_dc_gtm_*', '__utm*', '__gads', '__gpi', '__eoi'],
  ...['_fbp', '_fbc', '_uetsid', '_uetvid', '_clck', '_clsk', '_ttp', '_tt_enable_cookie', '_pin_unauth', '_rdt_uuid'],
  ...['_scid', '_scid_r', 'li_fat_id', '_hj*', '_pk_*', '_ym_*', '_dd_s', 'ai_user', 'ai_session', 'AMP_*', 'amp_*'],
  ...['ajs_anonymous_id', '__hstc', '__hssc', '__hssrc', '_mkto_trk', 's_cc', 's_sq', 'AMCV_*', 'AMCVS_*', '_sp_*'],
]

/** Parameters that name a campaign or defeat a cache. */
export const isTrackingParameter = nameTest(['_', 'utm_*', 'fbclid', 'gclid', 'msclkid', 'mc_cid', 'mc_eid', '_gl'])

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
