import { expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup, texts, times } from '../../support/setup.js'

async function counting(options, fields = {}, status = 200) {
  const t = await setup(options)
  t.origin.handler = (hit) => hit.answer(`${hit.n}`, { 'content-length': `${hit.n}`.length, ...fields }, status)
  return { ...t, read: async (...args) => (await t.proxy.send('/r', ...args)).text }
}

test("a held answer says so, adds to the origin's Age, and keeps the leader's cookie and id back", async () => {
  const { proxy } = await counting(
    { hold: '1m', leaderOnlyCookies: ['LB'] },
    { age: '100', 'set-cookie': 'LB=1', 'x-request-id': 'first' },
  )
  await proxy.send('/r', headers({ 'x-request-id': 'first' }))
  const held = await proxy.send('/r', headers({ 'x-request-id': 'second' }))
  expect(held).toMatchObject({
    text: '1',
    headers: { 'cache-status': 'singleflight; hit', age: expect.stringMatching(/^1\d\d$/), 'x-request-id': 'second' },
  })
  expect([held.headers['set-cookie'], await proxy.metric('requests_total', 'held')]).toEqual([undefined, 1])
})

test('a held answer expires, and its memory with it', async () => {
  const { proxy, read } = await counting({ hold: '100ms' })
  await read()
  await proxy.reaches('held_bytes', 0)
  expect(await read()).toBe('2')
})

test.each([
  [404, {}, '1'],
  [410, {}, '1'],
  [202, {}, '2'],
  [200, { 'x-csrf-token': '1' }, '2'],
  [401, {}, '2'],
  [403, {}, '2'],
  [500, {}, '2'],
  [200, { 'cache-control': 'private' }, '2'],
  [200, { 'set-cookie': 'a=1' }, '2'],
])('after a %i with %j the second read gets answer %s', async (status, fields, second) => {
  const { read } = await counting({ hold: '1m' }, fields, status)
  expect([await read(), await read()]).toEqual(['1', second])
})

test('a body that only the connection ends is never held', async () => {
  const { origin, read } = await counting({ hold: '1m' })
  origin.handler = (hit) => hit.raw(`HTTP/1.1 200 OK\r\n\r\n${hit.n}`)
  expect([await read(), await read()]).toEqual(['1', '2'])
})

test('users and variants are held apart, and a write drops them all', async () => {
  const { proxy, read } = await counting({ hold: '1m' }, { vary: 'user-agent' })
  const round = async () => [
    await read(headers({ 'user-agent': 'a' })),
    await read(headers({ 'user-agent': 'b' })),
    await read(headers({ 'user-agent': 'a', cookie: 'c' })),
  ]
  expect([await round(), await round()]).toEqual(times(2, ['1', '2', '3']))
  await proxy.send('/r?other', { method: 'DELETE' })
  expect(await round()).toEqual(['5', '6', '7'])
})

test('a request for freshness passes the held answer by, and renews it', async () => {
  const { read } = await counting({ hold: '1m' })
  expect([await read(), await read(headers({ 'cache-control': 'no-cache' })), await read()]).toEqual(['1', '2', '2'])
})

test('a flight that a write forgot is not held', async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  const early = proxy.send('/r')
  const old = await origin.next()
  origin.handler = (hit) => hit.answer('new')
  await proxy.send('/r', { method: 'PUT' })
  old.answer('old')
  expect(texts([await early, await proxy.send('/r')])).toEqual(['old', 'new'])
})

test('held answers stay within half of memoryLimit, and large ones come back whole', async () => {
  const { proxy, origin } = await setup({ hold: '1m', memoryLimit: '2MiB' })
  const body = Buffer.alloc(300_000, 'abcdefg')
  origin.handler = (hit) => hit.answer(body)
  for (let i = 0; i < 10; i++) await proxy.send(`/${i}`)
  expect(await proxy.metric('held_bytes')).toBeLessThan(2 ** 20)
  expect([(await proxy.send('/9')).bytes.equals(body), origin.hits.length]).toEqual([true, 10])
})

test('staleWhileRevalidate answers at once while one flight refreshes', async () => {
  const { proxy, origin } = await setup({ staleWhileRevalidate: '1m' })
  const first = proxy.send('/r')
  ;(await origin.next()).answer('old')
  await first
  expect(texts(await Promise.all(times(5, '/r').map((path) => proxy.send(path))))).toEqual(times(5, 'old'))
  const refresh = await origin.next()
  expect(await proxy.metric('flights_active')).toBe(1)
  refresh.answer('new')
  await proxy.reaches('flights_active', 0)
  expect(await proxy.send('/r')).toMatchObject({
    text: 'new',
    headers: { 'cache-status': 'singleflight; hit; detail=stale-while-revalidate' },
  })
})

test.each([
  ['a 500', (hit) => hit.answer('', {}, 500)],
  ['a 504', (hit) => hit.answer('', {}, 504)],
  ['a reset', (hit) => hit.reset()],
  ['a timeout', () => {}],
])('staleIfError covers %s, but not for a fresh request', async (_, fail) => {
  const { proxy, origin, read } = await counting({ staleIfError: '1m', timeout: '500ms' })
  await read()
  origin.handler = fail
  expect(await proxy.send('/r')).toMatchObject({
    text: '1',
    headers: { 'cache-status': 'singleflight; hit; detail=stale-if-error' },
  })
  expect((await proxy.send('/r', headers({ pragma: 'no-cache' }))).status).toBeGreaterThanOrEqual(500)
})

test('once the origin has refused a user, an outage does not bring the old answer back', async () => {
  const { proxy, origin, read } = await counting({ staleIfError: '1m' })
  await read()
  for (const status of [401, 503]) {
    origin.handler = (hit) => hit.answer('', {}, status)
    expect((await proxy.send('/r')).status).toBe(status)
  }
})

test("a 429, which may be for one client, does not take everyone's stale answer", async () => {
  const { origin, read } = await counting({ staleIfError: '1m' })
  await read()
  origin.handler = (hit) => hit.answer('refused', {}, hit.n === 2 ? 429 : 503)
  expect([await read(), await read()]).toEqual(['1', '1'])
})

test('a write that the proxy refused, or could not send, drops nothing', async () => {
  const { proxy, origin, read } = await counting({ staleIfError: '1m', breakerFailures: 2, breakerCooldown: '1m' })
  origin.handler = (hit) => hit.answer('1', { connection: 'close' })
  await read()
  origin.close()
  for (let i = 0; i < 3; i++) expect((await proxy.send('/r', { method: 'DELETE' })).status).toBeGreaterThanOrEqual(500)
  expect([await proxy.metric('breaker_open'), await read()]).toEqual([1, '1'])
})

test.each([
  ['is above bufferLimit', (hit) => hit.answer('new'.repeat(100))],
  ['has no framing', (hit) => hit.raw('HTTP/1.1 200 OK\r\n\r\nnew')],
  ['is a 202', (hit) => hit.answer('new', {}, 202)],
])('a newer answer that %s drops the held one', async (_, answer) => {
  const { proxy, origin, read } = await counting({ staleWhileRevalidate: '1m', bufferLimit: 100 })
  await read()
  origin.handler = answer
  expect(await read()).toBe('1')
  await proxy.reaches('held_bytes', 0)
  expect(await read()).toMatch(/^new/)
})

test.each([
  ['is held', () => {}, 'older'],
  ['is not held after a write', ({ proxy }) => proxy.send('/r', { method: 'DELETE' }), 'later'],
  [
    'is not held after a newer 401',
    ({ newer, late }) => newer.answer('', { 'set-cookie': 'a=' }, 401) && late,
    'later',
  ],
])('the answer of a flight that forgetAfter closed %s', async (_, happen, expected) => {
  const { proxy, origin, skipTime } = await setup({ hold: '1m', forgetAfter: '10s' })
  const early = proxy.send('/r')
  const older = await origin.next()
  skipTime(11_000)
  const late = proxy.send('/r')
  const newer = await origin.next()
  origin.handler = (hit) => hit.answer('later')
  await happen({ proxy, newer, late })
  older.answer('older')
  await early
  expect((await proxy.send('/r')).text).toBe(expected)
})

test.skipIf(IS_PLUGIN)(
  'a reload keeps what an unchanged route holds, and a route that changes back has nothing',
  async () => {
    const { proxy, origin, read } = await counting({ hold: '1m' })
    const reload = (hold) => proxy.reload({ upstream: origin.url, hold })
    await read()
    await reload('1m')
    expect(await read()).toBe('1')
    await reload('2m')
    await reload('1m')
    expect([await proxy.metric('held_bytes'), await read()]).toEqual([0, '2'])
  },
)
