// What `auto` adds to a policy.
import { type Policy, PROTOCOLS } from './schema.js'

/**
 * Scripts in the page set and read these, and the origin has no use for them. Names that an app might choose for a
 * session of its own, and ids by which servers often run experiments, are left out.
 */
export const ANALYTICS_COOKIES: readonly string[] = [
  ...['_ga', '_ga_*', '_gid', '_gat', '_gat_*', '_gac_*', '_gcl_*', '_dc_gtm_*', '__utm*', '__gads', '__gpi', '__eoi'],
  ...['_fbp', '_fbc', '_uetsid', '_uetvid', '_clck', '_clsk', '_ttp', '_tt_enable_cookie', '_pin_unauth', '_rdt_uuid'],
  ...['_scid', '_scid_r', 'li_fat_id', '_hj*', '_pk_*', '_ym_*', '_dd_s', 'AMP_*', '_sp_id*', '_sp_ses*'],
  ...['__hstc', '__hssc', '__hssrc', '_mkto_trk', 's_cc', 's_sq', 'AMCV_*', 'AMCVS_*'],
]

/** Advertisers and mailers add these to links, for the scripts in the page to read. */
export const CAMPAIGN_PARAMETERS: readonly string[] = [
  ...['utm_*', 'gclid', 'gbraid', 'wbraid', 'dclid', 'gad_source', 'gad_campaignid', 'srsltid', '_gl'],
  ...['fbclid', 'igshid', 'msclkid', 'ttclid', 'twclid', 'yclid', 'li_fat_id', 'mc_cid', 'mc_eid'],
]

/** `verify` is undefined unless the operator has set it. Applying this twice changes nothing more. */
export function withAuto<P extends Policy>(policy: P, verify = true): P {
  if (!policy.auto) return policy
  const plus = <Item>(own: readonly Item[], more: readonly Item[]): Item[] => [...new Set([...own, ...more])]
  return {
    ...policy,
    verify,
    protocols: plus(policy.protocols, PROTOCOLS),
    // `keepCookies` already drops all that the operator does not want.
    dropCookies: plus(policy.dropCookies, policy.keepCookies ? [] : ANALYTICS_COOKIES),
    // The origin still sees an ignored parameter, so only a witness can show that it does not matter.
    ignoreQuery: plus(policy.ignoreQuery, verify ? CAMPAIGN_PARAMETERS : []),
  }
}
