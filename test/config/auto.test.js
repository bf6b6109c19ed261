import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { analyticsEntryFor, ignoredParametersOf } from '../../src/config/auto.ts'
import { showSettings } from '../../src/config/describe.ts'
import { resolveOptions } from '../../src/config/resolve.ts'
import { cookieFilterFor } from '../../src/key/keyers.ts'
import { warningsAbout } from '../../src/service/warnings.ts'

const resolve = (top, route) =>
  resolveOptions({ upstream: 'a:1', ...top, routes: [{ name: 'r', prefix: '/r', ...route }] })
const effectOf = (policy) => ({
  verify: policy.verify,
  drops: cookieFilterFor(policy, [])?.('_ga=1; a=1') === 'a=1',
  ignores: ignoredParametersOf(policy).includes('utm_*'),
})
const ALL = { verify: true, drops: true, ignores: true }
const NONE = { verify: false, drops: false, ignores: false }

test.each([
  [{}, {}, NONE],
  [{ auto: true }, {}, ALL],
  [{}, { auto: true }, ALL],
  [{ auto: true }, { auto: false }, NONE],
  [{ auto: true, verify: true }, { auto: false }, { ...NONE, verify: true }],
  [{ auto: true }, { verify: false }, { ...NONE, drops: true }],
  [{ auto: true, verify: false }, {}, { ...NONE, drops: true }],
  [{ verify: false }, { auto: true }, ALL],
  [{ auto: true }, { keepCookies: ['_ga'] }, { ...ALL, drops: false }],
])('with %j at the top level and %j on a route, the route has %j', (top, route, effect) => {
  const settings = resolve(top, route)
  expect(effectOf(settings.routes[0])).toEqual(effect)
  expect(warningsAbout(settings)).toEqual([])
  // What `check` prints is a config file with the same meaning.
  expect(resolveOptions(parse(showSettings(settings)))).toEqual(settings)
})

test("auto adds to the operator's own lists", () => {
  const [route] = resolve({ auto: true, dropCookies: 'mine' }, { ignoreQuery: 'ref' }).routes
  expect(cookieFilterFor(route, [])('mine=1; _ga=2; sid=3')).toBe('sid=3')
  expect(ignoredParametersOf(route).slice(0, 2)).toEqual(['ref', 'utm_*'])
  expect(showSettings(resolve({ auto: true }))).toMatch(/^#.* _ga_<id> /m)
})

test.each([
  ['_ga', '_ga'],
  ['_ga_1X2Y3Z4ABC', '_ga_<id>'],
  ['_gat_gtag_UA_1234567_1', '_gat_gtag_UA_<n>_<n>'],
  ['_hjSessionUser_3141592', '_hjSessionUser_<n>'],
  ['_pk_id.1.1fff', '_pk_id.<n>.<hash>'],
  ['_sp_ses.a3c9', '_sp_ses.<hash>'],
  ['s_sq', 's_sq'],
])('%s is the analytics cookie %s', (name, entry) => expect(analyticsEntryFor(name)).toBe(entry))

test.each([
  ...['ga', 'gat', 'gac', 'gcl', 'sp', 'pk', 'ym', 'hjelp', 'dc_gtm', '_utm'].map((app) => `_${app}_session`),
  ...['_ga_SESSION', '_ga_session_id', '_sp_id', '_sp_ses_a3c9', '_hjSession_x', '__utmx', '_gaexp'],
  ...['AMP_4122ebf1f0', 'AMCV_0123456789ABCDEF01234567%40AdobeOrg'],
])('%s is no analytics cookie', (name) => expect(analyticsEntryFor(name)).toBeUndefined())
