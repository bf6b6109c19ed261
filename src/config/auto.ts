// What `auto` adds to a policy.
import { type Policy, PROTOCOLS } from './schema.js'

/**
 * Scripts in the page set and read these, and the origin has no use for them. Each is as narrow as its vendor's own
 * name, because apps name their sessions alike: `_ga_session` is a Rails app's. Ids by which servers run experiments,
 * such as Amplitude's and Adobe's, are left out.
 */
export const ANALYTICS_COOKIES: readonly string[] = [
  // Google.
  ...['_ga', '_ga_<id>', '_gid', '_gat', '_gat_UA-<n>-<n>', '_gat_gtag_UA_<n>_<n>', '_dc_gtm_UA-<n>-<n>'],
  ...['_gac_UA-<n>-<n>', '_gac_gb_<n>', '_gcl_au', '_gcl_aw', '_gcl_dc', '_gcl_gb', '_gcl_gf', '_gcl_gs', '_gcl_ha'],
  ...['__utma', '__utmb', '__utmc', '__utmt', '__utmv', '__utmz', '__gads', '__gpi', '__eoi'],
  // Meta, Microsoft, TikTok, Pinterest, Reddit, Snap and LinkedIn.
  ...['_fbp', '_fbc', '_uetsid', '_uetvid', '_clck', '_clsk', '_ttp', '_tt_enable_cookie', '_pin_unauth', '_rdt_uuid'],
  ...['_scid', '_scid_r', 'li_fat_id'],
  // Hotjar.
  ...['_hjid', '_hjSession_<n>', '_hjSessionUser_<n>', '_hjIncludedInSessionSample_<n>', '_hjFirstSeen', '_hjTLDTest'],
  ...['_hjAbsoluteSessionInProgress', '_hjIncludedInPageviewSample', '_hjHasCachedUserAttributes'],
  ...['_hjUserAttributesHash', '_hjClosedSurveyInvites', '_hjDonePolls', '_hjMinimizedPolls'],
  // Matomo, Snowplow and Yandex.
  ...['_pk_id.<n>.<hash>', '_pk_ses.<n>.<hash>', '_pk_ref.<n>.<hash>', '_sp_id.<hash>', '_sp_ses.<hash>'],
  ...['_ym_uid', '_ym_d', '_ym_isad', '_ym_visorc', '_ym_visorc_<n>'],
  // Datadog, HubSpot, Marketo and Adobe Analytics.
  ...['_dd_s', '__hstc', '__hssc', '__hssrc', '_mkto_trk', 's_cc', 's_sq'],
]

const PLACEHOLDERS: Record<string, string> = {
  '.': '\\.',
  '<id>': '[A-Z\\d]{10}',
  '<n>': '\\d+',
  '<hash>': '[\\da-f]{4}',
}
const ANALYTICS_COOKIE = new RegExp(
  `^(?:${ANALYTICS_COOKIES.map((entry) => `(${entry.replace(/\.|<\w+>/g, (part) => PLACEHOLDERS[part] as string)})`).join('|')})$`,
)

/** The entry of `ANALYTICS_COOKIES` that covers this name. */
export function analyticsEntryFor(name: string): string | undefined {
  const groups = ANALYTICS_COOKIE.exec(name)
  return groups ? ANALYTICS_COOKIES[groups.lastIndexOf(name) - 1] : undefined
}

/** `keepCookies` already drops all that the operator does not want. */
export function dropsAnalyticsCookies({ auto, keepCookies }: Policy): boolean {
  return auto && !keepCookies
}

/** Advertisers and mailers add these to links, for the scripts in the page to read. */
export const CAMPAIGN_PARAMETERS: readonly string[] = [
  ...['utm_*', 'gclid', 'gbraid', 'wbraid', 'dclid', 'gad_source', 'gad_campaignid', 'srsltid', '_gl'],
  ...['fbclid', 'igshid', 'msclkid', 'ttclid', 'twclid', 'yclid', 'li_fat_id', 'mc_cid', 'mc_eid'],
]

/** The origin still sees an ignored parameter, so only a witness can show that it does not matter. */
export function ignoresCampaigns({ auto, verify }: Policy): boolean {
  return auto && verify
}

export function ignoredParametersOf(policy: Policy): readonly string[] {
  return ignoresCampaigns(policy) ? [...policy.ignoreQuery, ...CAMPAIGN_PARAMETERS] : policy.ignoreQuery
}

/** `given` is what the operator has set. Applying this twice changes nothing more. */
export function withAuto<P extends Policy>(policy: P, given: Partial<Policy> = {}): P {
  if (!policy.auto) return policy
  const { verify = true } = given
  return {
    ...policy,
    verify,
    forgetAfter: policy.forgetAfter ?? ('forgetAfter' in given ? undefined : 'auto'),
    protocols: [...new Set([...policy.protocols, ...PROTOCOLS])],
  }
}
