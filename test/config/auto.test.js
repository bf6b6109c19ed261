import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { showSettings } from '../../src/config/describe.ts'
import { resolveOptions } from '../../src/config/resolve.ts'
import { warningsAbout } from '../../src/service/warnings.ts'

const resolve = (top, route) =>
  resolveOptions({ upstream: 'a:1', ...top, routes: [{ name: 'r', prefix: '/r', ...route }] })
const effectOf = ({ verify, dropCookies, ignoreQuery }) => ({
  verify,
  drops: dropCookies.includes('_ga'),
  ignores: ignoreQuery.includes('utm_*'),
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
  const { dropCookies, ignoreQuery } = resolve({ auto: true, dropCookies: 'mine' }, { ignoreQuery: 'ref' }).routes[0]
  expect([dropCookies.slice(0, 2), ignoreQuery.slice(0, 2)]).toEqual([
    ['mine', '_ga'],
    ['ref', 'utm_*'],
  ])
})
