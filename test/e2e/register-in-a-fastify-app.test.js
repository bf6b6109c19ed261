// singleflight-proxy/fastify inside an app. The sharing, freshness and body tests also run through it.
import { AsyncLocalStorage } from 'node:async_hooks'
import { readFileSync } from 'node:fs'
import https from 'node:https'
import { Transform } from 'node:stream'
import { gunzipSync } from 'node:zlib'
import compress from '@fastify/compress'
import Fastify from 'fastify'
import { register as globalRegistry, Registry } from 'prom-client'
import { MockAgent, Pool } from 'undici'
import { expect, onTestFinished, test } from 'vitest'
import singleflight from '../../src/fastify/index.ts'
import { freePort } from '../support/client.js'
import { startApp } from '../support/plugin.js'
import { spawnRedis } from '../support/redis.js'
import { headers, startOrigin, statuses, texts, times, withGates } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

async function setup(options = {}, prepare = () => {}, serverOptions = {}) {
  const origin = await startOrigin()
  const proxy = await startApp(async (app, register) => {
    await prepare(app, register, origin)
    register({ upstream: origin.url, ...(typeof options === 'function' ? options(origin) : options) })
  }, serverOptions)
  return { origin, proxy: withGates(proxy) }
}

test('requests made with app.inject share a fetch', async () => {
  const { proxy, origin } = await setup({ prefix: '/api', rewritePrefix: '/v2' })
  const all = Promise.all(times(5, '/api/items').map((url) => proxy.app.inject(url)))
  await proxy.reaches('waiters', 5)
  ;(await origin.next()).answer('one')
  expect([(await all).map(({ body }) => body), origin.hits.map(({ url }) => url)]).toEqual([
    times(5, 'one'),
    ['/v2/items'],
  ])
  await proxy.isAtRest()
})

test('@fastify/compress encodes one fetch for each client as that asks', async () => {
  const rewriteRequestHeaders = (_request, { 'accept-encoding': _, ...rest }) => rest
  const { proxy, origin } = await setup({ replyOptions: { rewriteRequestHeaders } }, (app) => app.register(compress))
  const { all } = await proxy.gather(2, '/r', (i) => headers({ 'accept-encoding': ['gzip', 'identity'][i] }))
  const text = 'compressible '.repeat(1000)
  ;(await origin.next()).answer(text, { 'content-type': 'text/plain', 'content-length': text.length })
  const [zipped, plain] = await all
  expect([String(gunzipSync(zipped.bytes)), plain.text, origin.hits.length]).toEqual([text, text, 1])
})

test("a hook that changes one client's bytes or headers in place changes nobody else's", async () => {
  const personalize = async (request, _reply, payload) =>
    payload.pipe(
      new Transform({
        transform: (chunk, _, done) =>
          done(null, Buffer.concat([chunk, Buffer.from(`${chunk.write(request.headers['user-agent'])}`)])),
      }),
    )
  const rewriteHeaders = (fields, request) => fields['x-list'].push(request.headers['user-agent']) && fields
  const { proxy, origin } = await setup(
    { replyOptions: { rewriteHeaders } },
    (app) => void app.addHook('onSend', personalize),
  )
  const { all } = await proxy.gather(3, '/r', (i) => headers({ 'user-agent': ['aaa', 'bb', 'c'][i] }))
  const { res } = await origin.next()
  res.writeHead(200, { 'x-list': ['1', '2'] }).write('....')
  res.end()
  expect((await all).map((result) => `${result.text} ${result.headers['x-list']}`)).toEqual([
    'aaa.3 1, 2, aaa',
    'bb..2 1, 2, bb',
    'c...1 1, 2, c',
  ])
})

test.each([
  ['a response', (hit) => hit.answer()],
  ['a failure', (hit) => hit.raw('nonsense')],
])("after %s each client's hooks run in its own async context, and not the leader's", async (_, end) => {
  const user = new AsyncLocalStorage()
  const { proxy, origin } = await setup({}, (app) => {
    app.addHook('onRequest', (request, _reply, done) => user.run(request.headers['user-agent'], done))
    app.addHook('onSend', async (_request, reply) => void reply.header('x-user', String(user.getStore())))
  })
  const names = ['ann', 'bob', 'cat']
  const { all } = await proxy.gather(3, '/r', (i) => headers({ 'user-agent': names[i] }))
  origin.handler = end
  end(await origin.next())
  expect((await all).map((result) => result.headers['x-user'])).toEqual(names)
})

test("a hook's transform of a streamed body runs in its own client's async context", async () => {
  const user = new AsyncLocalStorage()
  const sign = () => new Transform({ transform: (chunk, _, done) => done(null, `${chunk}:${user.getStore()} `) })
  let begun = 0
  const { proxy, origin } = await setup({}, (app) => {
    app.addHook('onRequest', (request, _reply, done) => user.run(request.headers['user-agent'], done))
    app.addHook('onSend', async (_request, _reply, payload) => payload.once('data', () => begun++).pipe(sign()))
  })
  const { all } = await proxy.gather(2, '/r', (i) => headers({ 'user-agent': ['ann', 'bob'][i] }))
  const { res } = await origin.next()
  res.write('1')
  await expect.poll(() => begun).toBe(2)
  res.end('2')
  expect(texts(await all)).toEqual(['1:ann 2:ann ', '1:bob 2:bob '])
})

test('a hook sees a stream, and may listen to it, however short the body is', async () => {
  const seen = []
  const { proxy, origin } = await setup({}, (app) => {
    app.addHook('onSend', async (request, _reply, payload) => {
      if (request.headers['user-agent'] === 'listens') payload.on('end', () => seen.push('end'))
      seen.push(typeof payload.pipe)
    })
  })
  const { all } = await proxy.gather(2, '/r', (i) => headers({ 'user-agent': ['listens', 'passes'][i] }))
  ;(await origin.next()).answer('short')
  expect([texts(await all), seen.sort()]).toEqual([times(2, 'short'), ['end', 'function', 'function']])
  await proxy.isAtRest()
})

test('the key follows getUpstream and queryString', async () => {
  const other = await startOrigin()
  const { proxy, origin } = await setup((own) => ({
    upstream: '',
    replyOptions: {
      getUpstream: (request) => (request.headers['user-agent'] === 'other' ? other.url : own.url),
      queryString: (_search, _url, request) => `for=${request.headers.referer}`,
      rewriteRequestHeaders: (_request, fields) => ({ ...fields, host: 'same.test' }),
    },
  }))
  const sent = [
    ['own', 'a'],
    ['own', 'a'],
    ['own', 'b'],
    ['other', 'a'],
  ]
  const { all } = await proxy.gather(4, '/r?dropped', (i) => headers({ 'user-agent': sent[i][0], referer: sent[i][1] }))
  for (const hit of await origin.take(2)) hit.answer(`own ${hit.url}`)
  ;(await other.next()).answer('other')
  expect(texts(await all)).toEqual(['own /r?for=a', 'own /r?for=a', 'own /r?for=b', 'other'])
})

test('onResponse may read the body, ignore it or throw', async () => {
  const onResponse = (request, reply, { stream }) => {
    const habit = request.headers['user-agent']
    if (habit === 'throws') throw new Error('no')
    if (habit === 'ignores') reply.removeHeader('content-length').send('own')
    else stream.json().then(({ items }) => reply.removeHeader('content-length').send(`${items.length}`))
  }
  const { proxy, origin } = await setup({ replyOptions: { onResponse } })
  const { all } = await proxy.gather(3, '/r', (i) => headers({ 'user-agent': ['throws', 'ignores', 'reads'][i] }))
  ;(await origin.next()).answer(JSON.stringify({ items: times(100_000, 1) }))
  const [thrown, ...rest] = await all
  expect([thrown.status, texts(rest)]).toEqual([500, ['own', '100000']])
  await proxy.isAtRest()
})

test("a custom Pool carries the fetches, and stays the app's own", async () => {
  let pool
  const { proxy, origin } = await setup(({ url }) => {
    pool = new Pool(url, { connections: 1 })
    return { undici: pool }
  })
  const { all } = await proxy.gather(4, '/r')
  const hit = await origin.next()
  expect(pool.stats.running).toBe(1)
  hit.answer('one')
  expect(texts(await all)).toEqual(times(4, 'one'))
  await proxy.close()
  expect(pool.destroyed).toBe(false)
  await pool.close()
})

test("undici's MockAgent works as the dispatcher", async () => {
  const undici = new MockAgent()
  undici.disableNetConnect()
  undici
    .get('http://mocked.test')
    .intercept({ path: '/r', headers: { 'x-a': '1' } })
    .reply(200, 'mocked')
  const { proxy } = await setup({ upstream: 'http://mocked.test', undici })
  expect((await proxy.send('/r', headers({ 'x-a': '1' }))).text).toBe('mocked')
})

test("the stock plugin's errors stay, and the flights' own reach the error handler with their status", async () => {
  const dead = await setup({ upstream: `http://127.0.0.1:${await freePort()}` })
  expect(JSON.parse((await dead.proxy.send('/r')).text).code).toBe('FST_REPLY_FROM_INTERNAL_SERVER_ERROR')
  const { proxy } = await setup({ singleflight: { maxWaiters: 1 } })
  await proxy.gather(1, '/r')
  expect(await proxy.send('/r')).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1', 'proxy-status': 'singleflight; error=http_request_denied' },
  })
})

test.each([
  [{}, 1],
  [{ maxRetriesOn503: 2 }, 3],
  [{ retryDelay: ({ attempt }) => (attempt < 1 ? 1 : null) }, 2],
])('under %j a 503 takes %i fetches', async (replyOptions, fetches) => {
  const { proxy, origin } = await setup({ replyOptions })
  origin.handler = (hit) => hit.answer('', {}, 503)
  expect([(await proxy.send('/r')).status, origin.hits.length]).toEqual([503, fetches])
})

test('a handler that calls reply.from itself is coalesced, and its client can leave', async () => {
  const { proxy, origin } = await setup({ handler: (_request, reply) => reply.from('/fixed') })
  const each = [proxy.send('/a'), proxy.send('/b')]
  await proxy.reaches('waiters', 2)
  const hit = await origin.next()
  for (const request of each) request.leave()
  await hit.aborted()
  expect(origin.hits).toHaveLength(1)
})

test('two registrations share a registry and hear of writes, but never share a flight', async () => {
  const second = (_app, register, { url }) =>
    void register({ upstream: url, prefix: '/b', singleflight: { name: 'b', hold: '1m' } })
  const { proxy, origin } = await setup({ prefix: '/a', singleflight: { name: 'a', hold: '1m' } }, second)
  origin.handler = (hit) => hit.answer(`${hit.n}`)
  const read = async () => texts([await proxy.send('/a/r'), await proxy.send('/b/r')])
  expect([await read(), await read()]).toEqual(times(2, ['1', '2']))
  await proxy.send('/a/r', { method: 'DELETE' })
  expect(await read()).toEqual(['4', '5'])
  expect([
    await proxy.metric('requests_total', 'route="a"'),
    await proxy.metric('requests_total', 'route="b"'),
  ]).toEqual([4, 3])
})

test('closing the app releases its connections and its metrics', async () => {
  const { proxy, origin } = await setup({ singleflight: { registry: undefined, staleWhileRevalidate: '1m' } })
  const first = proxy.send('/r')
  ;(await origin.next()).answer()
  await first
  await proxy.send('/r')
  const refresh = await origin.next()
  expect(await globalRegistry.metrics()).toContain('singleflight_flights_active{route="default"} 1')
  await proxy.close()
  await refresh.aborted()
  expect(globalRegistry.getMetricsAsArray()).toEqual([])
})

test('an OpenMetrics registry gets its counters under their own names', async () => {
  const registry = new Registry(Registry.OPENMETRICS_CONTENT_TYPE)
  await setup({ singleflight: { registry } })
  for (const _ of [1, 2])
    expect(await registry.metrics()).toMatch(/^singleflight_duplicates_total\{route="default"\} 0$/m)
})

test.each([{ http: {} }, { undici: false }])('under %j it proxies as before, with one warning', async (options) => {
  const lines = []
  const logger = { level: 'warn', stream: { write: (line) => lines.push(JSON.parse(line).msg) } }
  const { proxy, origin } = await setup(options, undefined, { logger })
  const all = Promise.all([proxy.send('/r'), proxy.send('/r')])
  for (const hit of await origin.take(2)) hit.answer()
  expect([statuses(await all), lines]).toEqual([[200, 200], [expect.stringContaining('without coalescing')]])
})

test.each([
  [{ hodl: '1s' }, 'option singleflight.hodl: unknown setting. Did you mean hold?'],
  [{ preserveHost: true }, "The plugin's other options say where requests go."],
  [{ hold: 5 }, 'option singleflight.hold: expected a duration'],
  [{ name: 'a b' }, 'option singleflight.name: expected'],
  [{ registry: {} }, 'expected a Registry'],
])('%j is refused', async (options, message) => {
  const app = Fastify().register(singleflight, { upstream: 'http://127.0.0.1:1', singleflight: options })
  await expect(app.ready()).rejects.toThrow(message)
})

describeWith(['openssl'], 'an https upstream', () => {
  test('is verified, unless the app says otherwise', async () => {
    const { cert, key } = await makeCertificate()
    const secure = await startOrigin({
      server: https.createServer({ cert: readFileSync(cert), key: readFileSync(key) }),
    })
    secure.handler = (hit) => hit.answer()
    const results = []
    for (const undici of [undefined, { connect: { ca: readFileSync(cert) } }, { tls: { rejectUnauthorized: false } }])
      results.push(await (await setup({ upstream: `https://127.0.0.1:${secure.port}`, undici })).proxy.send('/r'))
    expect(statuses(results)).toEqual([500, 200, 200])
  })
})

describeWith(['redis-server'], 'two apps on one Redis', () => {
  test("make one fetch, see each other's writes, and let go of Redis when they close", async () => {
    const [redis, origin] = [await spawnRedis(), await startOrigin()]
    onTestFinished(redis.stop)
    const options = { upstream: origin.url, singleflight: { redisUrl: redis.url, hold: '1m' } }
    const [a, b] = [
      withGates(await startApp((_, add) => void add(options))),
      withGates(await startApp((_, add) => void add(options))),
    ]
    const first = a.send('/r')
    const hit = await origin.next()
    const { all } = await b.gather(2, '/r')
    origin.handler = (each) => each.answer(`${each.n}`)
    // A write that both confirm shows that they have read every earlier message.
    for (const _ of [1, 2]) await b.send('/barrier', { method: 'DELETE' })
    hit.answer('old')
    expect(texts([await first, ...(await all)])).toEqual(times(3, 'old'))
    await a.send('/r', { method: 'DELETE' })
    expect((await b.send('/r')).text).toBe('5')
    await Promise.all([a.close(), b.close()])
    await expect.poll(() => redis.command('CLIENT LIST').then((text) => text.match(/\bid=/g).length)).toBe(1)
  })
})
