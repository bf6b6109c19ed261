// Requests that open or advance a session.
import { expect, test } from 'vitest'
import { setup, texts } from '../../support/setup.js'

const OPTIONS = { methods: ['GET', 'POST'], hold: '1m' }
const post = (more) => ({ method: 'POST', body: '{}', headers: { 'content-type': 'text/plain', ...more } })

test.each([
  ['/socket.io/?EIO=4&transport=polling&t=P1'],
  ['/chat/?transport=polling&b64=1&EIO=3'],
  ['/socket.io/?EIO=4&transport=polling&sid=a', post()],
  ['/socket.io/1/?t=1'],
  ['/signalr/negotiate?_=1&clientProtocol=2.1'],
  ['/hub/negotiate?negotiateVersion=1', post()],
  ['/chat?X-Atmosphere-tracking-id=0'],
  ['/logs/_search?size=9&scroll=1m'],
  ['/_search/scroll?scroll_id=a'],
  ['/_search/scroll', post()],
  ['/logs/_pit?keep_alive=1m', post()],
  ['/consumers/group/instances/one/records'],
  ['/shop', post({ 'next-action': '7f' })],
])('each %s reaches the origin: %j', async (target, options = {}) => {
  const { proxy, origin } = await setup(OPTIONS)
  const all = Promise.all([proxy.send(target, options), proxy.send(target, options)])
  for (const hit of await origin.take(2)) hit.answer(`session ${hit.n}`)
  expect(texts(await all).sort()).toEqual(['session 1', 'session 2'])
  expect(await proxy.metric('bypasses_total', 'stateful')).toBe(2)
})

test.each(['/socket.io/socket.io.js', '/logs/_search?q=scroll', '/feed?scroll=1', '/buses?transport=polling'])(
  '%s is an ordinary read',
  async (target) => {
    const { proxy, origin } = await setup(OPTIONS)
    const { all } = await proxy.gather(2, target)
    ;(await origin.next()).answer('1')
    expect(texts(await all)).toEqual(['1', '1'])
  },
)

test('a scroll that fails is not sent again, since that would skip a page', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.reset()
  expect((await proxy.send('/_search/scroll?scroll_id=a')).status).toBeGreaterThanOrEqual(500)
  expect(origin.hits).toHaveLength(1)
})
