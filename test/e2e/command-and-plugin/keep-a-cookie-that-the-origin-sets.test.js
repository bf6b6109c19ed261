import { expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup } from '../../support/setup.js'

const VISITOR = headers({ cookie: '_fbp=1; _ga=2; sid=3' })
const echoCookies = (hit) =>
  hit.answer(hit.headers.cookie, hit.url.endsWith('/set') ? { 'set-cookie': '_fbp=1; Path=/' } : {})

test.each(['GET', 'POST'])('a cookie that the answer to a %s sets stays in later reads', async (method) => {
  const { proxy, origin } = await setup({ auto: true })
  origin.handler = echoCookies
  const before = await proxy.send('/page', VISITOR)
  await proxy.send('/set', { method })
  const after = await proxy.send('/page', VISITOR)
  expect({ before: before.text, after: after.text }).toEqual({ before: 'sid=3', after: '_fbp=1; sid=3' })
})

test('one that the operator drops stays dropped', async () => {
  const { proxy, origin } = await setup({ auto: true, dropCookies: ['_fbp'] })
  origin.handler = echoCookies
  await proxy.send('/set')
  expect((await proxy.send('/page', VISITOR)).text).toBe('sid=3')
})

test('a request that was keyed without the cookie is sent without it', async () => {
  const { proxy, origin } = await setup({ auto: true, verify: false })
  const leader = proxy.send('/page', VISITOR)
  const first = await origin.next()
  const { all } = await proxy.gather(1, '/page', () => VISITOR)
  origin.handler = echoCookies
  first.answer('', { 'set-cookie': '_fbp=9' })
  await leader
  expect((await all)[0].text).toBe('sid=3')
})

test.skipIf(IS_PLUGIN)('it stays on that route alone, and after a reload', async () => {
  const settings = { auto: true, routes: [{ name: 'shop', prefix: '/shop' }] }
  const { proxy, origin } = await setup(settings)
  origin.handler = echoCookies
  await proxy.send('/shop/set')
  await proxy.reload({ ...settings, upstream: origin.url, hold: '1s' })
  const [shop, other] = [await proxy.send('/shop', VISITOR), await proxy.send('/page', VISITOR)]
  expect({ shop: shop.text, other: other.text }).toEqual({ shop: '_fbp=1; sid=3', other: 'sid=3' })
})
