import { describe, expect, test } from 'vitest'
import { headers, setup, statuses, texts, times } from './support/setup.js'

describe('maxUpstreamRequests', () => {
  async function busy(options) {
    const t = await setup({ maxUpstreamRequests: 1, ...options })
    t.proxy.send('/busy')
    return { ...t, blocker: await t.origin.next() }
  }

  test('a queued flight gathers waiters, and past maxQueued the rest get 503', async () => {
    const { proxy, origin, blocker } = await busy({ maxQueued: 1 })
    const { all } = await proxy.gather(4, '/r')
    for (const method of ['GET', 'POST'])
      expect(await proxy.send('/more', { method })).toMatchObject({ status: 503, headers: { 'retry-after': '1' } })
    blocker.answer()
    ;(await origin.next()).answer('one')
    expect([texts(await all), origin.hits.length]).toEqual([times(4, 'one'), 2])
    await proxy.isAtRest()
  })

  test('clients take turns, and one that leaves gives up its place', async () => {
    const { proxy, origin, blocker } = await busy({ trustProxy: '127.0.0.1' })
    const queue = (path, client) => proxy.gather(1, path, () => headers({ 'x-forwarded-for': client }))
    for (const path of ['/a1', '/a2', '/a3']) await queue(path, '192.0.2.1')
    ;(await queue('/gone', '192.0.2.3')).each[0].leave()
    await proxy.reaches('queued', 3)
    await queue('/b1', '192.0.2.2')
    origin.handler = (hit) => hit.answer()
    blocker.answer()
    expect((await origin.take(4)).map(({ url }) => url)).toEqual(['/a1', '/b1', '/a2', '/a3'])
  })

  test('refetches obey it', async () => {
    const { proxy, origin, blocker } = await busy()
    await proxy.gather(3, '/busy')
    blocker.answer('', { 'cache-control': 'private' })
    await proxy.reaches('queued', 2)
    await origin.next()
    expect(origin.hits).toHaveLength(2)
  })

  test('routes to one upstream share the limit, and timeout counts the time in the queue', async () => {
    const { proxy, origin } = await busy({
      breakerFailures: 1,
      routes: [{ name: 'other', prefix: '/other', timeout: '50ms' }],
    })
    expect([(await proxy.send('/other')).status, origin.hits.length, await proxy.metric('breaker_open')]).toEqual([
      504, 1, 0,
    ])
  })
})

describe('the breaker', () => {
  async function answering(options) {
    const t = await setup({ breakerFailures: 2, breakerCooldown: '1m', retries: 0, ...options })
    t.origin.handler = (hit) => (hit.url === '/reset' ? hit.reset() : hit.answer('', {}, Number(hit.url.slice(1))))
    const sendAll = async (...paths) => {
      const results = []
      for (const path of paths) results.push(await t.proxy.send(`/${path}`))
      return statuses(results)
    }
    return { ...t, sendAll }
  }

  test('opens on failures in a row only', async () => {
    const { proxy, origin, sendAll } = await answering()
    expect(await sendAll(502, 500, 504, 200, 'reset', 503, 200)).toEqual([502, 500, 504, 200, 502, 503, 503])
    const write = await proxy.send('/200', { method: 'POST' })
    expect([write.headers['proxy-status'], origin.hits.length]).toEqual([
      'singleflight; error=destination_unavailable',
      6,
    ])
    expect(Number(write.headers['retry-after'])).toBeGreaterThan(1)
  })

  test('answers stale while it is open', async () => {
    const { sendAll } = await answering({ staleIfError: '1m' })
    expect(await sendAll(200, 503, 503, 200, 201)).toEqual([200, 503, 503, 200, 503])
  })

  test('lets one probe through at a time, and closes after a good one', async () => {
    const { proxy, origin, sendAll } = await answering({ breakerCooldown: '1ms' })
    await sendAll(503, 503)
    origin.handler = undefined
    await origin.take(2)
    const probe = async () => {
      const before = origin.hits.length
      let attempt = 0
      const sent = []
      await expect.poll(() => sent.push(proxy.send(`/probe${++attempt}`)) && origin.hits.length).toBe(before + 1)
      expect((await proxy.send('/beside')).status).toBe(503)
      return { hit: await origin.next(), sent }
    }
    const abandoned = await probe()
    for (const request of abandoned.sent) request.leave()
    await abandoned.hit.aborted()
    ;(await probe()).hit.answer('', {}, 503)
    await proxy.isAtRest()
    expect(await proxy.metric('breaker_open')).toBe(1)
    ;(await probe()).hit.answer()
    await proxy.reaches('breaker_open', 0)
  })
})
