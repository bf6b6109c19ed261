import { describe, expect, test } from 'vitest'
import { admin } from '../../src/fastify/index.ts'
import { each, overlap } from '../support/advice.js'
import { freePort } from '../support/client.js'
import { runCommand } from '../support/command.js'
import { startApp, startPlugin } from '../support/plugin.js'
import { headers, setup, startCommand, startOrigin, startProxy } from '../support/setup.js'

const json = async (answer) => JSON.parse((await answer).text)
const upstreamsOf = async (proxy) => (await json(proxy.admin('/routes'))).routes[0].upstreams

/** A client that leaves when the origin has had its request for so long. */
async function giveUp({ proxy, origin }, milliseconds, path = '/r') {
  const controller = new AbortController()
  const left = proxy.send(path, { signal: controller.signal }).catch(() => {})
  const hit = await origin.next()
  if (milliseconds) proxy.skipTime(milliseconds)
  controller.abort()
  await Promise.all([left, hit.aborted()])
}

async function answerAfter({ proxy, origin }, milliseconds) {
  const answer = proxy.send('/r')
  const hit = await origin.next()
  if (milliseconds) proxy.skipTime(milliseconds)
  hit.answer()
  return answer
}

describe('a silent origin', () => {
  test('shows although every client gives up, and ends with an answer', async () => {
    const world = await setup()
    const { proxy, origin } = world
    for (const _ of [1, 2, 3]) await giveUp(world, 4000)
    proxy.skipTime(100_000)
    const silent = await proxy.metric('upstream_silent_seconds')
    expect([silent > 12, silent < 100, await upstreamsOf(proxy)]).toEqual([
      true,
      true,
      [
        {
          address: origin.url,
          isUp: false,
          problem: expect.stringContaining('has sent nothing'),
          triedSecondsAgo: expect.any(Number),
        },
      ],
    ])
    expect((await answerAfter(world, 0)).status).toBe(200)
    expect([await proxy.metric('upstream_silent_seconds'), (await upstreamsOf(proxy))[0].isUp]).toEqual([0, true])
  })

  test('is not a long poll that says so, nor one that has been answered as late before', async () => {
    const world = await setup()
    await giveUp(world, 25_000, '/kv?index=4&wait=30s')
    expect(await world.proxy.metric('upstream_silent_seconds')).toBe(0)
    await answerAfter(world, 25_000)
    await giveUp(world, 25_000)
    expect((await upstreamsOf(world.proxy))[0].isUp).toBe(true)
    for (const _ of [1, 2, 3]) await giveUp(world, 25_000)
    expect((await upstreamsOf(world.proxy))[0].isUp).toBe(false)
  })

  test.each([
    ['stops in a body is one', {}, { isUp: false, gaveUp: 1 }],
    ['pauses in an event stream is none', { 'content-type': 'text/event-stream' }, { isUp: true, gaveUp: 0 }],
    ['pauses in a feed is none', { 'content-type': 'application/x-ndjson' }, { isUp: true, gaveUp: 0 }],
    ['pauses in a log that is followed is none', {}, { isUp: true, gaveUp: 0 }, '/logs?follow=true'],
  ])('one that %s', async (_, fields, expected, path = '/r') => {
    const { proxy, origin } = await setup()
    const client = proxy.send(path)
    const hit = await origin.next()
    hit.res.writeHead(200, fields).write('x')
    await expect.poll(client.received).toBe('x')
    proxy.skipTime(12_000)
    client.leave()
    await hit.aborted()
    expect({ isUp: (await upstreamsOf(proxy))[0].isUp, gaveUp: await proxy.metric('gave_up_total') }).toEqual(expected)
  })

  test('is not one that sends a long body bit by bit', async () => {
    const { proxy, origin } = await setup()
    const client = proxy.send('/r')
    const { res } = await origin.next()
    for (const sent of ['x', 'xx', 'xxx', 'xxxx']) {
      res.write('x')
      await expect.poll(client.received).toBe(sent)
      proxy.skipTime(5000)
    }
    expect((await upstreamsOf(proxy))[0].isUp).toBe(true)
  })

  test('is not one whose client has stopped reading', async () => {
    const { proxy, origin } = await setup()
    const client = proxy.send('/r', { method: 'POST', paused: true })
    ;(await origin.next()).res.write(Buffer.alloc(64 * 2 ** 20))
    await client.response
    const silence = () => proxy.metric('upstream_silent_seconds')
    // The silence stands still once every buffer on the way is full.
    await expect.poll(async () => new Set([await silence(), await silence()]).size).toBe(1)
    proxy.skipTime(12_000)
    expect((await upstreamsOf(proxy))[0].isUp).toBe(true)
  })

  test('is not one that has since answered another worker', async () => {
    const world = await setup({ workers: 2 }, startCommand)
    await giveUp(world, 0)
    const before = await world.proxy.metric('upstream_silent_seconds')
    const answeredAfter = performance.now()
    await answerAfter(world, 0)
    const after = await world.proxy.metric('upstream_silent_seconds')
    expect([before > 0, after <= (performance.now() - answeredAfter) / 1000]).toEqual([true, true])
  })
})

test.each([
  ['one process', {}, startProxy],
  ['workers', { workers: 2 }, startCommand],
])('/routes names the dead member of %s, and /about masks secrets', async (_, settings, start) => {
  const origin = Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
  const dead = `http://127.0.0.1:${await freePort()}`
  const redisUrl = `redis://:hush-hush@127.0.0.1:${await freePort()}`
  const proxy = await start({ upstream: [origin.url, dead], redisUrl, hold: '1s', ...settings })
  for (const path of ['/a', '/b', '/c', '/d']) await proxy.send(path)
  expect(await upstreamsOf(proxy)).toEqual([
    { address: origin.url, isUp: true },
    { address: dead, isUp: false, problem: 'The origin refused the connection.', triedSecondsAgo: expect.any(Number) },
  ])
  const about = await json(proxy.admin('/about'))
  expect(about).toMatchObject({
    version: expect.stringMatching(/^\d+\.\d+/),
    settings: expect.stringContaining('hold: 1s'),
  })
  expect(about.settings).not.toContain('hush')
})

test('failures in a row add up over workers, and one good answer ends them in all', async () => {
  const { proxy, origin } = await setup({ workers: 2 }, startCommand)
  const verdict = async () => (await json(proxy.admin('/routes'))).routes[0]
  origin.handler = (hit) => hit.answer('', {}, hit.url === '/bad' ? 500 : 200)
  for (const _ of [1, 2, 3, 4]) await proxy.send('/bad')
  expect(await verdict()).toMatchObject({ health: 'failing', problem: 'The last 4 requests to the origin failed.' })
  await proxy.send('/good')
  expect((await verdict()).problem).toMatch(/^80% of recent requests/)
})

test('an app without admin has the verdict in its metrics', async () => {
  const app = await startPlugin({ upstream: `http://127.0.0.1:${await freePort()}` })
  expect(await app.metric('origin_failing')).toBe(0)
  await app.send('/r')
  expect(await app.metric('origin_failing')).toBe(1)
})

describe('/endpoints', () => {
  test.each([
    ['the query parameter token', (i) => [`/r?token=${i}`]],
    ['the cookie token', (i) => ['/r', headers({ cookie: `token=${i}` })]],
    ['the header token', (i) => ['/r', headers({ token: i })]],
  ])('says that requests differed in %s', async (what, request) => {
    const world = await setup()
    await overlap(world, each(3, request))
    const summary = async () => (await json(world.proxy.admin('/endpoints'))).endpoints[0].summary
    await expect.poll(summary).toBe(`Requests differed in ${what}.`)
  })

  test('marks what it estimates, and keeps the sum exact', async () => {
    const { proxy, origin } = await setup()
    const { all } = await proxy.gather(300, '/feed')
    ;(await origin.next()).answer()
    await all
    expect((await json(proxy.admin('/endpoints'))).endpoints).toMatchObject([
      { requests: 300, fetches: 1, saved: 299, isEstimate: true },
    ])
  })

  test('gives patterns with their main reason, shows no value, and forgets after ten minutes', async () => {
    const world = await setup()
    const { proxy, origin } = world
    await overlap(
      world,
      each(5, (i) => ['/products/17?k=hush', headers({ 'x-build': `hush${i}` })]),
    )
    origin.handler = undefined
    const { all } = await proxy.gather(4, '/feed')
    await expect.poll(() => origin.hits.at(-1).url).toBe('/feed')
    origin.hits.at(-1).answer()
    await all
    origin.handler = (hit) => hit.answer()
    for (const id of [1, 2]) await proxy.send(`/orders/${id}`, { method: 'DELETE' })
    const { text } = await proxy.admin('/endpoints')
    expect(JSON.parse(text).endpoints).toMatchObject([
      {
        path: '/products/:id',
        requests: 5,
        fetches: 5,
        reason: 'key',
        names: ['x-build'],
        summary: 'Requests differed in the header x-build.',
      },
      { method: 'DELETE', path: '/orders/:id', fetches: 2, reason: 'method' },
      { route: 'default', path: '/feed', requests: 4, fetches: 1, saved: 3, isEstimate: false, reason: null },
    ])
    expect(text).not.toContain('hush')
    proxy.skipTime(660_000)
    expect(await json(proxy.admin('/endpoints'))).toEqual({ endpoints: [] })
  })

  test('covers all workers, and names the cookie that keeps responses apart', async () => {
    const { proxy, origin } = await setup({ workers: 2 }, startCommand)
    const { all } = await proxy.gather(8, '/cart')
    origin.handler = (hit) => hit.answer('', { 'set-cookie': `sid=${hit.n}` })
    origin.handler(await origin.next())
    await all
    expect((await json(proxy.admin('/endpoints'))).endpoints).toMatchObject([
      { requests: 8, fetches: 8, reason: 'set-cookie' },
    ])
  })
})

describe('via: false', () => {
  test("adds to CDN-Loop in its place, and passes another's Via", async () => {
    const { proxy, origin } = await setup({ via: false })
    origin.handler = (hit) => hit.answer()
    await proxy.send('/a')
    await proxy.send('/b', headers({ via: '1.1 edge', 'cdn-loop': 'edge' }))
    expect(origin.hits.map((hit) => [hit.headers.via, hit.headers['cdn-loop']])).toEqual([
      [undefined, expect.stringMatching(/^singleflight-\S+$/)],
      ['1.1 edge', expect.stringMatching(/^edge, singleflight-\S+$/)],
    ])
  })

  test('still finds a loop', async () => {
    const port = await freePort()
    const proxy = await startProxy({ upstream: `127.0.0.1:${port}`, port, via: false })
    expect((await proxy.send('/r')).headers['proxy-status']).toContain('proxy_loop_detected')
  })
})

describe('explain', () => {
  const explain = (...args) => runCommand(['explain', ...args])

  test('sorts the parts of a read, and prints no value', async () => {
    const given = ['Authorization: Bearer hush', 'Cookie: sid=hush; _ga=hush', 'User-Agent: hush', 'X-Real-IP: hush']
    const { stdout } = await explain(
      '--auto',
      ...given.flatMap((header) => ['-H', header]),
      '/a?q=hush&utm_source=hush',
    )
    expect(stdout).toMatch(/Coalesced: +Yes/)
    expect(stdout).toMatch(/In the key: +method, host, path, parameter q, header authorization, cookie sid\n/)
    expect(stdout).toMatch(/Ignored: +parameter utm_source, header user-agent\./)
    expect(stdout).toMatch(/Dropped: +header x-real-ip, cookie _ga\./)
    expect(stdout).not.toContain('hush')
  })

  test('prints no bare token, and knows a WebSocket', async () => {
    const tokens = await explain('-H', 'Cookie: hush=; hush==', '/a?hush&hush;v=1&hush==')
    const socket = await explain('-H', 'Connection: Upgrade', '-H', 'Upgrade: websocket', '/ws')
    expect(tokens.stdout).toMatch(/path, a parameter, a cookie\n/)
    expect(socket.stdout).toMatch(/Coalesced: +No\. It opens a WebSocket/)
  })

  const rpc = (method) => [
    '--auto',
    '-H',
    'Content-Type: application/json',
    '-d',
    JSON.stringify({ jsonrpc: '2.0', id: 1, method }),
  ]
  test.each([
    [['-X', 'delete'], /No\. DELETE is not in methods, so it is a write/],
    [['--no-coalesce'], /No\. The route has coalesce: false/],
    [rpc('eth_blockNumber'), /Yes\. It is a read in json-rpc/],
    [rpc('eth_sendTransaction'), /No\. It is not known to be a read in json-rpc/],
    [['--routes', '[{"name":"a","prefix":"/a","upstream":"localhost:1"}]'], /Refused: +404/],
  ])('%j', async (args, expected) => {
    expect((await explain(...args, 'http://api.test/r')).stdout).toMatch(expected)
  })

  test.each([
    [[], /URL or path/],
    [['-H', 'hush', '/r'], /flag -H/],
    [['-X', 'NOPE', '/r'], /flag -X/],
  ])('refuses %j', async (args, message) => {
    expect(await explain(...args)).toMatchObject({ code: 1, stderr: expect.stringMatching(message) })
  })
})

describe("the plugin's admin", () => {
  async function start() {
    const origin = await startOrigin()
    const app = await startApp((root, register) => {
      root.register(async (guarded) => {
        guarded.addHook('onRequest', async (request, reply) =>
          request.headers.cookie ? undefined : reply.code(401).send(),
        )
        await guarded.register(admin, { prefix: '/ops' })
      })
      register({ upstream: origin.url, singleflight: { name: 'api', hold: '1m' } })
    })
    const ops = (path, more = {}) => app.send(`/ops${path}`, { ...more, headers: { cookie: 'staff', ...more.headers } })
    return { origin, app, ops }
  }

  test('shows endpoints, advice and settings, and forgets', async () => {
    const { origin, app, ops } = await start()
    const reads = [1, 2, 3].map((i) => app.send('/items/4', headers({ cookie: `_ga=${i}` })))
    for (const hit of await origin.take(3)) hit.answer('the same')
    await Promise.all(reads)
    expect((await json(ops('/endpoints'))).endpoints).toMatchObject([
      { route: 'api', path: '/items/:id', names: ['_ga'] },
    ])
    expect((await json(ops('/advice'))).advice).toMatchObject([{ setting: 'auto: true' }])
    expect((await json(ops('/about'))).settings).toMatch(/^# api\n(?!.*adminPort).*hold: 1m/s)
    expect((await ops('/metrics')).text).toContain('singleflight_requests_total{route="api",outcome="leader"} 3')
    expect(await json(ops('/forget', { method: 'POST', body: '{"prefix":"/"}' }))).toEqual({ forgotten: 3 })
  })

  test("is behind the app's hook, and refuses other sites' pages", async () => {
    const { app, ops } = await start()
    const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' }
    const answers = [
      ...['', '/metrics', '/about'].map((path) => app.send(`/ops${path}`)),
      ops('/forget', { method: 'POST', body: '{"prefix":"/"}', headers: { origin: 'https://other.test' } }),
      ops('/about', headers(link)),
      ops('', headers(link)),
    ]
    expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([401, 401, 401, 403, 403, 200])
  })
})
