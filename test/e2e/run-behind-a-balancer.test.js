import { expect, test } from 'vitest'
import { adviceOf } from '../support/advice.js'
import { headers, setup, startCommand } from '../support/setup.js'

const NO_PLUGIN = []
const A_PLUGIN = [async () => {}]

test.each([[NO_PLUGIN], [A_PLUGIN]])(
  'protected headers are dropped in every spelling, with plugins %j',
  async (plugins) => {
    const { proxy, origin } = await setup({ scopePath: '/scope', plugins })
    origin.handler = (hit) => hit.answer(Object.values(hit.headers).join())
    const names = ['X.Forwarded.User', 'X.Real.IP', 'x_real~ip', 'Singleflight.Scope', 'x-forwarded.for']
    const { text } = await proxy.send('/r', headers(Object.fromEntries(names.map((name) => [name, 'forged']))))
    expect(text).not.toContain('forged')
  },
)

test.each([
  [{}, 1],
  [{ plugins: A_PLUGIN }, 1],
  [{ trustProxy: ['127.0.0.1'] }, 0],
])('under %j, advice has %i warning that names the balancer', async (settings, count) => {
  const { proxy, origin } = await setup(settings)
  origin.handler = (hit) => hit.answer()
  await proxy.send('/r', headers({ 'x-forwarded-proto': 'https' }))
  expect(await adviceOf(proxy)).toMatchObject(
    Array(count).fill({ reason: 'untrusted', summary: expect.stringMatching(/127\.0\.0\.1.*trustProxy/) }),
  )
})

test('the log names it once, for all routes and workers', async () => {
  const { proxy, origin } = await setup({ workers: 2, routes: [{ name: 'a', prefix: '/a' }] }, startCommand)
  origin.handler = (hit) => hit.answer()
  for (const path of ['/a', '/a', '/b', '/b']) await proxy.send(path, headers({ 'x-forwarded-proto': 'https' }))
  await adviceOf(proxy)
  proxy.child.kill('SIGTERM')
  await expect.poll(() => proxy.logged(/stopped/)).toHaveLength(1)
  expect(proxy.logged(/trustProxy/)).toHaveLength(1)
})

test.each([
  ['/callback', '/callback?code=1', 'origin'],
  ['', '/?code=1', 'origin'],
  ['/callback', '/login', 'client'],
  ['/callback', '/', 'client'],
])(
  'where the query names %j at the upstream, a redirect to %s has the host of the %s',
  async (named, location, whose) => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.answer('', { location: origin.url + location }, 302)
    const result = await proxy.send(`/authorize?redirect_uri=${encodeURIComponent(origin.url + named)}&state=1`)
    expect(result.headers.location).toBe((whose === 'origin' ? origin.url : 'http://api.test') + location)
  },
)

test("a 201's Location is rewritten, and is not taken for a redirect", async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer('', { location: `${origin.url}/orders/1` }, 201)
  expect((await proxy.send('/orders', { method: 'POST' })).headers.location).toBe('http://api.test/orders/1')
  expect(await adviceOf(proxy)).toEqual([])
})
