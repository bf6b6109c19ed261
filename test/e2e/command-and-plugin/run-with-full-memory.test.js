import { expect, test } from 'vitest'
import { headers, setup, statuses, texts, times } from '../../support/setup.js'

const VIDEO = Buffer.alloc(16e6)
const RANGE = { range: 'bytes=0-' }

test('paused readers of a range are charged for its body once, also after it is purged', async () => {
  const { proxy, origin } = await setup({ hold: '1m', bufferLimit: '32MiB' })
  origin.handler = (hit) => hit.answer(hit.method === 'GET' ? VIDEO : '', { 'accept-ranges': 'bytes' })
  const charged = async () => (await proxy.metric('held_bytes')) + (await proxy.metric('buffered_bytes'))
  await proxy.send('/video')
  const players = times(5).map(() => proxy.send('/video', { headers: RANGE, paused: true }))
  await Promise.all(players.map(({ response }) => response))
  expect(await charged()).toBeLessThan(1.1 * VIDEO.length)
  await proxy.send('/video', { method: 'PUT' })
  expect(await charged()).toBeGreaterThan(0)
  for (const player of players) player.leave()
  await expect.poll(charged).toBe(0)
})

test('ranges that find a stale copy and are regrouped leave nothing charged', async () => {
  const { proxy, origin, skipTime } = await setup({ hold: '1s', staleIfError: '1m' })
  origin.handler = (hit) => hit.answer('x'.repeat(100_000), { 'accept-ranges': 'bytes' })
  await proxy.send('/file')
  skipTime(2000)
  origin.handler = undefined
  const { all } = await proxy.gather(4, '/file', (i) => headers({ ...RANGE, 'user-agent': `player ${i}` }))
  const hit = (await origin.take(2))[1]
  origin.handler = (each) => each.reset()
  hit.reset()
  expect(statuses(await all)).toEqual(times(4, 206))
  await proxy.isAtRest()
})

test("a small response is shared and kept while another's large one fills the memory", async () => {
  const { proxy, origin } = await setup({ hold: '1m', memoryLimit: '1MiB' })
  const [stalled, fast] = [proxy.send('/large', { paused: true }), proxy.send('/large')]
  await proxy.reaches('waiters', 2)
  ;(await origin.next()).answer(Buffer.alloc(64e6))
  await expect.poll(() => proxy.metric('buffered_bytes')).toBeGreaterThanOrEqual(2 ** 20)

  const { all } = await proxy.gather(3, '/page')
  ;(await origin.next()).answer('page')
  expect(texts([...(await all), await proxy.send('/page')])).toEqual(times(4, 'page'))
  expect(origin.hits.length).toBe(2)
  for (const reader of [stalled, fast]) reader.leave()
})
