import { describe, expect, test } from 'vitest'
import { flight, headers, setup, statuses, texts } from '../../support/setup.js'

test.each([501, 507, 520, 529])('a %i is an outage, which leaves the good copy', async (status) => {
  const { proxy, origin, skipTime } = await setup({ hold: '1s', staleIfError: '1h' })
  origin.handler = (hit) => (hit.n === 1 ? hit.answer('good') : hit.answer('bad', {}, status))
  await proxy.send('/r')
  skipTime(2000)
  expect(texts([await proxy.send('/r'), await proxy.send('/r')])).toEqual(['good', 'good'])
})

describe('a background refresh that hangs', () => {
  async function withHungRefresh() {
    const world = await setup({ hold: '1s', staleWhileRevalidate: '1m' })
    const first = world.proxy.send('/r')
    ;(await world.origin.next()).answer('old')
    await first
    world.skipTime(2000)
    await world.proxy.send('/r')
    return { ...world, hung: await world.origin.next() }
  }

  test('lets go of the requests that come after the stale time', async () => {
    const { proxy, origin, skipTime } = await withHungRefresh()
    skipTime(120_000)
    const { all } = await proxy.gather(2, '/r')
    ;(await origin.next()).answer('new')
    expect(texts(await all)).toEqual(['new', 'new'])
    expect(origin.hits).toHaveLength(3)
  })

  test('is aborted when another takes its place', async () => {
    const { proxy, origin, hung } = await withHungRefresh()
    await expect.poll(() => proxy.send('/r').then(() => origin.hits.length)).toBe(3)
    await hung.aborted()
    ;(await origin.next()).answer('new')
    await expect.poll(async () => (await proxy.send('/r')).text).toBe('new')
  })
})

describe('held ranges', () => {
  async function withFile() {
    const { proxy, origin } = await setup({ hold: '1m' })
    const file = { version: 'A', origin }
    origin.handler = (hit) => hit.answer(file.version, { etag: `"${file.version}"` }, hit.headers.range ? 206 : 200)
    file.get = async (range, method) => (await proxy.send('/f', { method, headers: range && { range } })).text
    return file
  }

  test('are served while the ETag stays', async () => {
    const { get, origin } = await withFile()
    for (const range of ['bytes=0-0', 'bytes=1-1', undefined, 'bytes=0-0', undefined]) await get(range)
    expect(origin.hits).toHaveLength(3)
  })

  test.each([
    ['a range', 'another range', ['bytes=0-0'], ['bytes=1-1']],
    ['a range', 'the whole', ['bytes=0-0'], []],
    ['a range', 'a HEAD', ['bytes=0-0'], [undefined, 'HEAD']],
    ['the whole', 'a range', [], ['bytes=1-1']],
  ])('%s is not served once %s has shown another ETag', async (_, __, held, other) => {
    const file = await withFile()
    await file.get(...held)
    file.version = 'B'
    await file.get(...other)
    expect(await file.get(...held)).toBe('B')
  })
})

test.each([
  [{ ignoreHeaders: ['x-app-version'] }, 400],
  [{ ignoreHeaders: ['x-app-*'] }, 426],
  [{ varyHeaders: ['accept'] }, 403],
])("under %j, old app versions' %i does not reach a new one", async (settings, status) => {
  const world = await setup(settings)
  const versions = ['1', '2', '1', '3']
  const byVersion = (hit) => hit.answer('', {}, hit.headers['x-app-version'] === '3' ? 200 : status)
  const { hit, all } = await flight(world, 3, (i) => headers({ 'x-app-version': versions[i] }))
  world.origin.handler = byVersion
  byVersion(hit)
  expect(statuses(await all)).toEqual([status, status, status, 200])
})

describe('Retry-After', () => {
  test('is waited for', async () => {
    const { proxy, origin } = await setup({ retryStatuses: [429] })
    const read = proxy.send('/r')
    const first = await origin.next()
    const refusedAt = performance.now()
    first.answer('', { 'retry-after': '1' }, 429)
    ;(await origin.next()).answer()
    expect(performance.now() - refusedAt).toBeGreaterThanOrEqual(1000)
    expect((await read).status).toBe(200)
  })

  test.each([
    [{ timeout: '10s' }, '30'],
    [{ waitTimeout: '10s' }, '30'],
    [{}, new Date(Date.now() + 3_600_000).toUTCString()],
  ])('is passed on where it does not fit in %j', async (settings, after) => {
    const { proxy, origin } = await setup({ retryStatuses: [503], ...settings })
    origin.handler = (hit) => hit.answer('', { 'retry-after': after }, 503)
    expect((await proxy.send('/r')).headers['retry-after']).toBe(after)
    expect(origin.hits).toHaveLength(1)
  })
})

test("a write's Location in raw UTF-8 is forgotten", async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  const location = Buffer.from('/wiki/café-日本').toString('latin1')
  origin.handler = (hit) =>
    hit.method === 'GET'
      ? hit.answer(`${hit.n}`)
      : hit.raw(`HTTP/1.1 201 Created\r\nlocation: ${location}\r\ncontent-length: 0\r\n\r\n`)
  await proxy.send(encodeURI('/wiki/café-日本'))
  await proxy.send('/new', { method: 'POST' })
  expect((await proxy.send(encodeURI('/wiki/café-日本'))).text).toBe('3')
})
