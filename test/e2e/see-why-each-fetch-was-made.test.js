import { describe, expect, test } from 'vitest'
import { adviceOf, each, overlap } from '../support/advice.js'
import { freePort } from '../support/client.js'
import { headers, setup, startCommand, startOrigin, startProxy } from '../support/setup.js'

const rowsOf = async (proxy) => JSON.parse((await proxy.admin('/endpoints')).text).endpoints
const rowOf = async (proxy) => (await rowsOf(proxy)).find(({ method }) => method === 'GET')
const countsIn = (reasons) => Object.fromEntries(reasons.map(({ reason, count }) => [reason, count]))

describe("a fetch's cause", () => {
  test('is the header in which requests differed, although their answers do too', async () => {
    const world = await setup({ auto: true })
    const requests = each(6, (i) => ['/r', headers({ 'x-api-key': `hush${i}` })])
    await overlap(world, requests, (hit) => hit.answer(`for ${hit.n}`))
    expect((await rowOf(world.proxy)).causes).toEqual([
      { reason: 'key', names: ['x-api-key'], count: 5 },
      { reason: 'miss', names: [], count: 1 },
    ])
  })

  test('names only those headers of a Vary in which requests differed', async () => {
    const world = await setup()
    const requests = each(2, (i) => ['/r', headers({ 'user-agent': `hush${i}`, referer: 'http://same.test/' })])
    await overlap(world, requests, (hit) => hit.answer('the same', { vary: 'Referer, User-Agent, X-Otp' }))
    expect(await rowOf(world.proxy)).toMatchObject({ reason: 'vary', names: ['user-agent'] })
  })

  test('is a write or a purge only where one has ended a kept response', async () => {
    const { proxy, origin } = await setup({ hold: '1m' })
    origin.handler = (hit) => hit.answer()
    const purge = () => proxy.admin('/forget', { method: 'POST', body: '{"path":"/r"}' })
    const write = () => proxy.send('/r', { method: 'PUT' })
    for (const step of [write, write, purge, () => {}, () => proxy.skipTime(61_000)]) {
      await step()
      await proxy.send('/r')
    }
    const { causes, ...row } = await rowOf(proxy)
    expect([countsIn(causes), row]).toMatchObject([
      { miss: 2, written: 1, purged: 1 },
      { fetches: 4, hits: 1 },
    ])
  })

  test('is no write where workers have only just started', async () => {
    const { proxy, origin } = await setup({ auto: true, cache: '10m', workers: 2 }, startCommand)
    origin.handler = (hit) => hit.answer()
    for (const _ of [1, 2, 3]) await proxy.send('/r')
    const { fetches, causes } = await rowOf(proxy)
    expect([fetches, causes.filter(({ reason }) => /written|purged/.test(reason))]).toEqual([3, []])
  })

  test('counts refreshes and retries, as the origin does, and calls hits hits', async () => {
    const { proxy, origin } = await setup({ hold: '1s', staleWhileRevalidate: '1m', retryStatuses: [503] })
    origin.handler = (hit) => hit.answer('news', {}, origin.hits.length === 1 ? 503 : 200)
    await proxy.send('/r')
    proxy.skipTime(2000)
    await proxy.send('/r')
    await expect.poll(async () => countsIn((await rowOf(proxy)).causes)).toEqual({ miss: 1, retry: 1, refresh: 1 })
    expect(await rowOf(proxy)).toMatchObject({ requests: 2, hits: 1, fetches: origin.hits.length })
  })

  test('is not counted for a member that refused the connection', async () => {
    const origin = Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
    const proxy = await startProxy({ upstream: [`127.0.0.1:${await freePort()}`, origin.url] })
    for (const _ of [1, 2]) await proxy.send('/r')
    expect([countsIn((await rowOf(proxy)).causes), await proxy.metric('failovers_total')]).toEqual([{ miss: 2 }, 1])
  })
})

test('a body that is cut off is an error for all its readers, and saves nothing', async () => {
  const { proxy, origin } = await setup()
  const { all, each: clients } = await proxy.gather(5, '/r')
  const { res } = await origin.next()
  res.writeHead(200, { 'content-length': 100 }).write('x')
  await expect.poll(() => clients.every((client) => client.received() === 'x')).toBe(true)
  res.destroy()
  await all
  expect(await rowOf(proxy)).toMatchObject({ requests: 5, errors: 5, saved: 0, summary: 'Most requests failed.' })
})

test.each([
  ['marked', { hold: '1m' }, { 'cache-control': 'private' }, {}, 'shareDespite: [private]'],
  ['authorization', { cache: '1m' }, { 'cache-control': 'max-age=60' }, { authorization: 'Bearer hush' }, 'set hold'],
  ['expired', { cache: '1m', hold: '1m' }, { 'cache-control': 'max-age=0', etag: '"1"' }, {}, 'cache: none'],
  ['lifetime', { cache: '1m' }, {}, {}, 'set hold'],
  ['set-cookie', { hold: '1m' }, { 'set-cookie': 'sid=hush' }, {}, undefined],
])('a response that is not kept has the reason %s', async (reason, settings, fields, sent, remedy) => {
  const { proxy, origin } = await setup(settings)
  origin.handler = (hit) => hit.answer('the same', fields)
  for (const _ of [1, 2]) await proxy.send('/r', headers(sent))
  const { notKept, summary } = await rowOf(proxy)
  expect([countsIn(notKept), summary]).toEqual([{ [reason]: 2 }, expect.stringContaining(remedy ?? 'were not kept')])
  expect((await adviceOf(proxy)).map(({ risk }) => risk)).toEqual(remedy ? [expect.stringContaining(remedy)] : [])
})

test('the log does not advise cache for what cache would not keep', async () => {
  const { proxy, origin } = await setup({ hold: '1m', shareDespite: ['private'] }, startCommand)
  origin.handler = (hit) => hit.answer('the same', { 'cache-control': 'private' })
  await proxy.send('/r')
  await expect.poll(() => JSON.stringify(proxy.logged(/hold keeps/))).toContain('cache would not keep it')
})
