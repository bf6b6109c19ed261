import { expect, test } from 'vitest'
import { fakeTimers, setup, statuses, texts, times } from '../../support/setup.js'

const GITHUB_LIMIT = { 'x-ratelimit-remaining': '0' }

/** A proxy that has used up its two requests of this minute. */
async function atRate(settings) {
  const world = await setup({ maxUpstreamRate: '2/m', ...settings })
  world.origin.handler = (hit) => hit.answer(`${hit.url} ${hit.n}`)
  for (const [method, path] of [
    ['GET', '/a'],
    ['POST', '/b'],
  ])
    await world.proxy.send(path, { method })
  return world
}

test('equal reads that wait for the rate share, and go out when a place is free', async () => {
  const advance = fakeTimers()
  const { proxy, origin, skipTime } = await atRate({ timeout: '5m' })
  const { all } = await proxy.gather(5, '/r')
  expect({ fetches: origin.hits.length, queued: await proxy.metric('queued') }).toEqual({ fetches: 2, queued: 1 })
  skipTime(62_000)
  advance(62_000)
  expect(texts(await all)).toEqual(times(5, '/r 3'))
})

test('a request that cannot be sent in time gets 503 at once, and is told when to come back', async () => {
  const { proxy, skipTime } = await atRate({ timeout: '5s' })
  skipTime(20_000)
  const { status, headers } = await proxy.send('/r', { method: 'PUT' })
  expect({ status, isTrue: headers['retry-after'] > 20 && headers['retry-after'] <= 42 }).toEqual({
    status: 503,
    isTrue: true,
  })
  skipTime(1000 * headers['retry-after'])
  expect((await proxy.send('/r')).status).toBe(200)
})

test('it gets a stale copy instead where there is one, and a refresh does not wait for the rate', async () => {
  const stale = { hold: '1s', staleWhileRevalidate: '5s', staleIfError: '10m', freshness: 'loose', timeout: '5s' }
  const { proxy, origin, skipTime } = await atRate(stale)
  for (const detail of ['stale-while-revalidate', 'stale-if-error']) {
    skipTime(4000)
    expect(await proxy.send('/a')).toMatchObject({
      text: '/a 1',
      headers: { 'cache-status': expect.stringContaining(detail) },
    })
    await proxy.isAtRest()
  }
  expect(origin.hits.length).toBe(2)
})

test.each([
  ['with no requests remaining is covered by staleIfError', GITHUB_LIMIT, 200, 1],
  ['with Retry-After is covered too', { 'retry-after': '60' }, 200, 1],
  ['that tells of no limit ends the held copy', { 'x-ratelimit-remaining': '17' }, 403, 0],
])('a 403 %s', async (_, fields, status, throttled) => {
  const { proxy, origin, skipTime } = await setup({ hold: '1s', staleIfError: '10m' })
  origin.handler = (hit) => (hit.n === 1 ? hit.answer() : hit.answer('', fields, 403))
  await proxy.send('/r')
  skipTime(2000)
  expect(statuses([await proxy.send('/r'), await proxy.send('/r')])).toEqual(times(2, status))
  expect(await proxy.metric('throttled_total')).toBe(throttled)
})

test("requests that differ in an SDK's telemetry share, and those that ask for another version do not", async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  origin.handler = (hit) => hit.answer(`${hit.n}`)
  const call = (n, version) =>
    proxy.send('/v1/prices', { headers: { 'x-stripe-client-telemetry': `{"n":${n}}`, 'stripe-version': version } })
  expect(texts([await call(1, 'old'), await call(2, 'old'), await call(3, 'new')])).toEqual(['1', '1', '2'])
})
