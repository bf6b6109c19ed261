// Requests that share nothing take shorter ways, which must not show.
import { expect, test } from 'vitest'
import { flight, headers, setup, texts } from '../../support/setup.js'

const whole = (hit, text, more, status) => hit.answer(text, { 'content-length': text.length, ...more }, status)

test('a lone read gets its own cookie and echoed id, and counts as one flight', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) =>
    whole(hit, 'ok', { 'set-cookie': `n=${hit.n}`, 'x-request-id': hit.headers['x-request-id'] })
  for (const n of [1, 2]) {
    expect(await proxy.send('/r', headers({ 'x-request-id': `request-${n}` }))).toMatchObject({
      text: 'ok',
      headers: { 'set-cookie': [`n=${n}`], 'x-request-id': `request-${n}`, 'cache-status': 'singleflight; fwd=miss' },
    })
  }
  await proxy.isAtRest()
  expect([await proxy.metric('flights_total', 'false'), await proxy.metric('requests_total', 'leader')]).toEqual([2, 2])
})

test('a follower that is left alone by its leader does not get what was meant for the leader', async () => {
  const scene = await setup()
  const { hit, leader, followers } = await flight(scene, 1)
  leader.leave()
  await scene.proxy.reaches('waiters', 1)
  whole(hit, "the leader's", { 'set-cookie': 'sid=leader' })
  whole(await scene.origin.next(), 'own')
  expect(texts(await followers)).toEqual(['own'])
})

test('one lone answer that can be shared ends what a crowd has taught', async () => {
  const scene = await setup()
  const taught = await flight(scene, 1)
  whole(taught.hit, 'a', { 'cache-control': 'private' })
  whole(await scene.origin.next(), 'b', { 'cache-control': 'private' })
  await taught.all
  const lone = scene.proxy.send('/r')
  whole(await scene.origin.next(), 'c')
  await lone
  const { hit, all } = await flight(scene, 2)
  whole(hit, 'd')
  expect(texts(await all)).toEqual(['d', 'd', 'd'])
})

test.each([0, 1, 8192, 8193, 65_536, 65_537])('a write and an answer of %i bytes pass whole', async (size) => {
  const { proxy, origin } = await setup()
  const body = 'abcdefg'.repeat(size).slice(0, size)
  origin.handler = (hit) => whole(hit, String(hit.body), {}, 201)
  const result = await proxy.send('/w', { method: 'POST', body, headers: { 'content-type': 'application/x-thing' } })
  expect(result).toMatchObject({ status: 201, text: body, headers: { 'content-length': String(size) } })
  await proxy.isAtRest()
})

test('a small write is never sent twice', async () => {
  const { proxy, origin } = await setup({ retries: 2 })
  origin.handler = (hit) => hit.reset()
  expect((await proxy.send('/w', { method: 'PUT', body: '{}' })).status).toBeGreaterThanOrEqual(500)
  expect(origin.hits).toHaveLength(1)
})

test.each(['GET', 'POST'])('a small answer to a %s that is cut short does not look whole', async (method) => {
  const { proxy, origin } = await setup({ retries: 0 })
  origin.handler = (hit) => hit.raw('HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf')
  const { error, status } = await proxy.send('/r', { method })
  expect(error !== undefined || status >= 500).toBe(true)
  await proxy.isAtRest()
})
