import { expect, test } from 'vitest'
import { headers, setup, statuses, texts, times } from '../support/setup.js'

test.each([
  ['before the head', (hit) => hit.reset()],
  ['in a body that nobody has seen', (hit) => hit.raw('HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf')],
])('a failure %s is retried once for the whole flight', async (_, fail) => {
  const { proxy, origin } = await setup()
  const { all } = await proxy.gather(4, '/r')
  fail(await origin.next())
  ;(await origin.next()).answer('second try')
  expect([
    texts(await all),
    await proxy.metric('upstream_requests_total'),
    await proxy.metric('retries_total'),
  ]).toEqual([times(4, 'second try'), 2, 1])
  await proxy.isAtRest()
})

test("the retry's response is judged anew", async () => {
  const { proxy, origin } = await setup()
  const { all } = await proxy.gather(2, '/r')
  ;(await origin.next()).raw('HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf')
  origin.handler = (hit) => hit.answer(`${hit.n}`, { 'set-cookie': 'a=1' })
  expect(texts(await all).sort()).toEqual(['2', '3'])
})

test('when the retries are spent all waiters get the error, and the key is free', async () => {
  const { proxy, origin } = await setup({ retries: 2 })
  const { all } = await proxy.gather(3, '/r')
  for (let i = 0; i < 3; i++) (await origin.next()).reset()
  expect(statuses(await all)).toEqual(times(3, 502))
  origin.handler = (hit) => hit.answer()
  expect([(await proxy.send('/r')).status, origin.hits.length]).toEqual([200, 4])
})

test("retryStatuses retries reads, passes on the last try's answer, and never repeats a write", async () => {
  const { proxy, origin } = await setup({ retryStatuses: [503] })
  origin.handler = (hit) => hit.answer(`${hit.n}`, {}, 503)
  expect(texts([await proxy.send('/r'), await proxy.send('/r', { method: 'DELETE' })])).toEqual(['2', '3'])
  origin.handler = (hit) => hit.reset()
  expect([(await proxy.send('/r', { method: 'DELETE' })).status, origin.hits.length]).toEqual([502, 4])
})

test('timeout ends the flight with 504 and is not retried', async () => {
  const { proxy, origin } = await setup({ timeout: '1s' })
  const result = await proxy.send('/r')
  expect([result.status, result.headers['proxy-status']]).toEqual([504, 'singleflight; error=http_response_timeout'])
  await (await origin.next()).aborted()
  expect(await proxy.metric('upstream_requests_total')).toBe(1)
})

test('arrivals do not extend the timeout', async () => {
  const { proxy } = await setup({ timeout: '200ms' })
  let result
  proxy.send('/r').then((first) => {
    result = first
  })
  await expect.poll(() => proxy.send('/r') && result?.status).toBe(504)
})

test('waitTimeout ends a wait and leaves the flight to go on', async () => {
  // The refresh needs no waiter, so it shows that the flight survives them all.
  const { proxy, origin, skipTime } = await setup({ waitTimeout: '1s', staleWhileRevalidate: '1m' })
  const first = proxy.send('/r')
  const slow = await origin.next()
  // After so slow an answer, the refresh does not count as hung for as long as the test takes.
  skipTime(20_000)
  slow.answer('old')
  await first
  await proxy.send('/r')
  const refresh = await origin.next()
  expect((await proxy.send('/r', headers({ pragma: 'no-cache' }))).status).toBe(504)
  expect(await proxy.metric('flights_active')).toBe(1)
  refresh.answer('new')
  await expect.poll(async () => (await proxy.send('/r')).text).toBe('new')
})

async function withTwoFlights() {
  const t = await setup({ forgetAfter: '50ms' })
  const early = t.proxy.send('/r')
  const older = await t.origin.next()
  await expect.poll(async () => JSON.parse((await t.proxy.admin('/flights')).text).flights[0].ageMs).toBeGreaterThan(51)
  const late = t.proxy.send('/r')
  return { ...t, early, late, older, newer: await t.origin.next() }
}

test("with forgetAfter a newer flight rescues an older one's waiters", async () => {
  const { proxy, early, late, older, newer } = await withTwoFlights()
  newer.answer('newer')
  expect(texts([await early, await late])).toEqual(['newer', 'newer'])
  await older.aborted()
  expect(await proxy.metric('forgets_total', 'age')).toBe(1)
})

test("an older fetch never answers a newer flight's waiters", async () => {
  const { early, late, older, newer } = await withTwoFlights()
  older.answer('older')
  expect((await early).text).toBe('older')
  newer.answer('newer')
  expect((await late).text).toBe('newer')
})

test.each([
  [200, { 'cache-control': 'private' }],
  [503, {}],
  [429, {}],
])('a %i with %j rescues nobody', async (status, fields) => {
  const { early, late, older, newer } = await withTwoFlights()
  newer.answer('newer', fields, status)
  expect((await late).text).toBe('newer')
  older.answer('older')
  expect((await early).text).toBe('older')
})

test.each([{}, { pragma: 'no-cache' }])('past maxWaiters a request with %j gets 503', async (fields) => {
  const { proxy, origin } = await setup({ maxWaiters: 2 })
  proxy.send('/r')
  await origin.next()
  await proxy.gather(fields.pragma ? 2 : 1, '/r', () => headers(fields))
  expect(await proxy.send('/r', headers(fields))).toMatchObject({ status: 503, headers: { 'retry-after': '1' } })
  origin.handler = (hit) => hit.answer()
  expect((await proxy.send('/other')).status).toBe(200)
})
