import { describe, expect, test } from 'vitest'
import { connect } from '../support/client.js'
import { fakeTimers, headers, setup, statuses, texts, times } from '../support/setup.js'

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

  /** One slot at an origin that has been seen to take 10 s. */
  async function slow(options) {
    const t = await busy(options)
    t.skipTime(10_000)
    t.blocker.answer()
    await t.proxy.isAtRest()
    t.proxy.send('/busy')
    return { ...t, blocker: await t.origin.next() }
  }
  const TOO_LATE = { status: 503, headers: { 'proxy-status': 'singleflight; error=connection_limit_reached' } }

  test.each([{ timeout: '45s' }, { timeout: '1h', waitTimeout: '45s' }])(
    'under %j a fetch that could not finish is refused at once, or when its turn comes',
    async (options) => {
      const { proxy, origin, blocker, skipTime } = await slow(options)
      const early = [await proxy.gather(1, '/1'), await proxy.gather(1, '/2'), await proxy.gather(1, '/3')]
      expect(await proxy.send('/4')).toMatchObject(TOO_LATE)
      skipTime(36_000)
      blocker.answer()
      for (const { all } of early) expect(await all).toMatchObject([TOO_LATE])
      origin.handler = (hit) => hit.answer()
      expect([(await proxy.send('/5')).status, origin.hits.length]).toEqual([200, 3])
    },
  )

  test('clients that keep giving up soon after their turn teach the queue their limit', async () => {
    const { proxy, origin, blocker, skipTime } = await slow({ timeout: '1h' })
    const queued = []
    for (let i = 0; i < 5; i++) queued.push((await proxy.gather(1, `/${i}`)).each[0])
    skipTime(60_000)
    blocker.answer('', {}, 500)
    for (const request of queued.slice(0, 4)) await origin.next().then(request.leave)
    expect(await queued[4]).toMatchObject(TOO_LATE)
  })

  test('a timeout after a wait in the queue does not count against the origin', async () => {
    const routes = [{ name: 'short', prefix: '/short', timeout: '2s' }]
    const { proxy, origin, blocker, skipTime } = await busy({ breakerFailures: 1, routes })
    const advance = fakeTimers()
    const { all } = await proxy.gather(1, '/short')
    skipTime(400)
    blocker.answer('', {}, 500)
    await expect.poll(() => origin.hits.at(-1).url).toBe('/short')
    advance(2000)
    expect(await all).toMatchObject([{ status: 504, headers: TOO_LATE.headers }])
    expect([await proxy.metric('breaker_open'), await proxy.metric('members_down')]).toEqual([0, 0])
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

  const startUpload = async ({ proxy, origin }) => {
    const arrived = new Promise((resolve) => origin.server.once('request', (req, res) => resolve({ req, res })))
    connect(proxy.url).write('POST /200 HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf')
    return arrived
  }

  test.each([
    ['hangs up on', ({ req }) => req.socket.resetAndDestroy()],
    ['answers 504 to', ({ res }) => res.writeHead(504).end()],
  ])('stays closed when the origin %s an unfinished upload', async (_, refuse) => {
    const t = await answering({ breakerFailures: 1 })
    t.origin.handler = undefined
    refuse(await startUpload(t))
    await t.proxy.reaches('upstream_requests_total', 1)
    expect([await t.proxy.metric('breaker_open'), await t.proxy.metric('members_down')]).toEqual([0, 0])
  })

  test('is not held open by a probe that takes long', async () => {
    const t = await answering()
    await t.sendAll(503, 503)
    t.skipTime(61_000)
    await startUpload(t)
    expect(await t.sendAll(200)).toEqual([503])
    t.skipTime(61_000)
    expect(await t.sendAll(200, 200)).toEqual([200, 200])
  })

  test('answers stale while it is open', async () => {
    const { sendAll } = await answering({ staleIfError: '1m' })
    expect(await sendAll(200, 503, 503, 200, 201)).toEqual([200, 503, 503, 200, 503])
  })

  test('lets one probe through at a time, and closes after a good one', async () => {
    const { proxy, origin, sendAll, skipTime } = await answering()
    await sendAll(503, 503)
    origin.handler = undefined
    await origin.take(2)
    const probe = async () => {
      skipTime(61_000)
      const sent = [proxy.send('/probe')]
      const hit = await origin.next()
      expect((await proxy.send('/beside')).status).toBe(503)
      return { hit, sent }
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
