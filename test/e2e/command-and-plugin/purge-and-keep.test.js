import { expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup } from '../../support/setup.js'
import { folderWith } from '../../support/tools.js'

/** Each response tells which fetch it is. */
async function counting(settings, fields = {}, body = '') {
  const world = await setup(settings)
  world.origin.handler = (hit) => hit.answer(`v${hit.n}${body}`, fields)
  return world
}

test.each([
  ['has 1,500 tags is kept', 1500, 1],
  // In the plugin, undici itself refuses so large a head.
  ...(IS_PLUGIN ? [] : [['has over 16 KiB of tags is not kept', 2500, 2]]),
])('a page that %s', async (_, count, fetches) => {
  const tags = Array.from({ length: count }, (_, i) => `node:${i}`).join(' ')
  const { proxy, origin } = await counting({ hold: '1m' }, { 'surrogate-key': tags })
  for (const _ of [1, 2]) await proxy.send('/')
  expect(origin.hits.length).toBe(fetches)
})

test.skipIf(IS_PLUGIN).each([
  [['a', 'b'], 2],
  ['a b', 2],
  ['a, c', 2],
  ['B', 1],
  ['A', 0],
])('/forget with the tag %j drops %i responses', async (tag, forgotten) => {
  const { proxy, origin } = await setup({ hold: '1m' })
  origin.handler = (hit) => hit.answer('', { [hit.url === '/b' ? 'cache-tag' : 'surrogate-key']: `x,${hit.url[1]}` })
  for (const path of ['/a', '/b', '/c']) await proxy.send(path)
  const { text } = await proxy.admin('/forget', { method: 'POST', body: JSON.stringify({ tag }) })
  expect(JSON.parse(text)).toEqual({ forgotten })
})

test.each([
  ['is kept up to a bufferLimit that is given', { bufferLimit: '16MiB' }, 1],
  ['is not kept where none is', {}, 2],
])('with a spool, a body of 10 MiB %s', async (_, settings, fetches) => {
  const spool = { cache: '1h', spoolLimit: '1GiB', spoolDir: folderWith(), ...settings }
  const { proxy, origin } = await counting(spool, { 'cache-control': 'max-age=600' }, 'x'.repeat(10 << 20))
  for (const _ of [1, 2]) expect((await proxy.send('/blob')).bytes.length).toBe((10 << 20) + 2)
  expect(origin.hits.length).toBe(fetches)
})

test('a cookie that comes with an error reaches its client beside the stale copy, and nobody else', async () => {
  const { proxy, origin, skipTime } = await counting({ hold: '1s', staleIfError: '1m' })
  const read = () => proxy.send('/inbox', headers({ cookie: 'sid=old' }))
  await read()
  skipTime(2000)
  origin.handler = (hit) => hit.answer('broken', { 'set-cookie': 'sid=new' }, 500)
  expect(await read()).toMatchObject({ text: 'v1', headers: { 'set-cookie': ['sid=new'] } })
  origin.handler = (hit) => hit.answer('broken', {}, 500)
  const later = await read()
  expect({ text: later.text, cookie: later.headers['set-cookie'] }).toEqual({ text: 'v1', cookie: undefined })
})

test.skipIf(IS_PLUGIN).each([
  [200, (hit) => hit.answer(), 'max-age=31536000'],
  [500, (hit) => hit.answer('', {}, 500), 'no-store'],
  [502, (hit) => hit.reset(), 'no-store'],
])('responseHeaders makes a %i cacheable only if it is no failure', async (status, handler, control) => {
  const { proxy, origin } = await setup({ responseHeaders: { 'cache-control': 'max-age=31536000', 'x-site': 'shop' } })
  origin.handler = handler
  expect(await proxy.send('/app.js')).toMatchObject({ status, headers: { 'cache-control': control, 'x-site': 'shop' } })
})
