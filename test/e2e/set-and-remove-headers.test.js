import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { sendRaw } from '../support/client.js'
import { sendHttp2 } from '../support/edge.js'
import { startApp, startPlugin } from '../support/plugin.js'
import { flight, headers, setup, startOrigin, startProxy, texts, times, withGates } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

const HSTS = { 'strict-transport-security': 'max-age=60' }
const BOTH = { requestHeaders: { 'x-api-key': 'ours' }, responseHeaders: { ...HSTS, 'x-powered-*': null } }

describe('requestHeaders', () => {
  test("replace a client's value in every spelling, and clients that differ only in it share", async () => {
    const world = await setup({ requestHeaders: { 'x-api-key': 'ours', 'x-tenant-*': null } })
    const { hit, all } = await flight(world, 3, (i) =>
      headers({ 'X-Api-Key': `${i}`, x_api_key: `${i}`, 'x.tenant.id': `${i}`, connection: 'x-api-key' }),
    )
    hit.answer('one', { vary: 'X-Api-Key, X-Tenant-Id' })
    expect(texts(await all)).toEqual(times(4, 'one'))
    expect(Object.entries(hit.headers).filter(([name]) => /key|tenant/.test(name))).toEqual([['x-api-key', 'ours']])
  })

  test('leave other credentials in the key', async () => {
    const { proxy, origin } = await setup({ ...BOTH, hold: '1m', sharePublic: true })
    origin.handler = (hit) => hit.answer(hit.headers.authorization)
    for (const user of ['a', 'b', 'a'])
      expect((await proxy.send('/', headers({ authorization: user }))).text).toBe(user)
    expect(origin.hits).toHaveLength(2)
  })

  test("remove the proxy's own headers, but never the framing or what finds a loop", async () => {
    const origin = await startOrigin()
    const routes = [
      { name: 'a', prefix: '/a', stripPrefix: true, requestHeaders: { '*': null, 'x-forwarded-proto': 'https' } },
    ]
    const proxy = await startProxy({ upstream: origin.url, trustProxy: '127.0.0.1', routes })
    origin.handler = (hit) => hit.answer('', { location: `${origin.url}/new` }, 201)
    const sent = { cookie: 'a=1', via: '1.1 inner.corp', forwarded: 'for=10.0.0.1', 'x-forwarded-for': '10.0.0.1' }
    const result = await proxy.send('/a/b', { method: 'POST', body: 'abc', headers: sent })
    const { host: _, connection: __, ...seen } = origin.hits[0].headers
    expect(seen).toEqual({
      'cdn-loop': expect.stringMatching(/^singleflight-/),
      'content-length': '3',
      'x-forwarded-proto': 'https',
    })
    expect([String(origin.hits[0].body), result.headers.location]).toEqual(['abc', '/a/new'])
  })

  test('a header that is removed no longer steers the proxy', async () => {
    const { proxy, origin } = await setup({ hold: '1m', requestHeaders: { 'cache-control': null, 'if-*': null } })
    origin.handler = (hit) => hit.answer(`${hit.n}`, { etag: '"1"' })
    await proxy.send('/')
    expect(await proxy.send('/', headers({ 'cache-control': 'no-cache', 'if-none-match': '"1"' }))).toMatchObject({
      status: 200,
      text: '1',
    })
  })

  test('a prefix that is set is the whole prefix', async () => {
    const routes = [
      { name: 'a', prefix: '/a', stripPrefix: true, requestHeaders: { 'x-forwarded-prefix': '/outer/a' } },
    ]
    const { proxy, origin } = await setup({ routes })
    origin.handler = (hit) => hit.answer(hit.headers['x-forwarded-prefix'], { location: `${origin.url}/new` })
    expect(await proxy.send('/a')).toMatchObject({
      text: '/outer/a',
      headers: { location: 'http://api.test/outer/a/new' },
    })
  })

  test("a client sees its own write across routes that edit its credentials, and others' answers stay held", async () => {
    const routes = [{ name: 'writes', prefix: '/w', requestHeaders: { authorization: null } }]
    const { proxy, origin } = await setup({ ...BOTH, hold: '1m', routes })
    origin.handler = (hit) => hit.answer(`${hit.n}`)
    const as = (authorization, path, method) => proxy.send(path, { method, headers: { authorization } })
    const read = async () => texts([await as('a', '/r'), await as('b', '/r')])
    expect(await read()).toEqual(['1', '2'])
    await as('a', '/w', 'POST')
    expect(await read()).toEqual(['4', '2'])
  })

  test('a write on a route without the key still ends the scope that was looked up with it', async () => {
    const routes = [{ name: 'writes', prefix: '/w', requestHeaders: { 'x-api-key': null, authorization: null } }]
    const { proxy, origin } = await setup({ ...BOTH, scopePath: '/scope', routes })
    origin.handler = (hit) => hit.answer('', { 'singleflight-scope': 'team', 'cache-control': 'max-age=60' })
    for (const [method, path] of [
      ['GET', '/r'],
      ['GET', '/r'],
      ['POST', '/w'],
      ['GET', '/r'],
    ])
      await proxy.send(path, { method, headers: { authorization: 'a' } })
    expect(origin.hits.map(({ url }) => url)).toEqual(['/scope', '/r', '/r', '/w', '/scope', '/r'])
  })

  test('go with a scope lookup', async () => {
    const { proxy, origin } = await setup({ ...BOTH, scopePath: '/scope' })
    origin.handler = (hit) => hit.answer('', { 'singleflight-scope': 'team' })
    await proxy.send('/r', headers({ authorization: 'a' }))
    expect(origin.hits.map(({ url, headers }) => `${url} ${headers['x-api-key']}`)).toEqual(['/scope ours', '/r ours'])
  })

  test('after a reload nobody gets what was held under the old value', async () => {
    const { proxy, origin } = await setup({ ...BOTH, hold: '1m' })
    origin.handler = (hit) => hit.answer(hit.headers['x-api-key'])
    await proxy.send('/')
    await proxy.reload({
      upstream: origin.url,
      hold: '1m',
      requestHeaders: { 'x-api-key': 'new' },
      responseHeaders: { 'x-new': '1' },
    })
    expect(await proxy.send('/')).toMatchObject({ text: 'new', headers: { 'x-new': '1' } })
    expect(await sendRaw(proxy.url, 'nonsense\r\n\r\n')).toContain('x-new: 1')
  })
})

describe('responseHeaders', () => {
  test('reach the leader, followers, held answers and a 304, in place of what the origin sent', async () => {
    const world = await setup({ ...BOTH, hold: '1m' })
    const { hit, all } = await flight(world, 2)
    hit.answer('one', { 'Strict-Transport-Security': 'max-age=1', 'X-Powered-By': 'PHP', etag: '"1"' })
    const results = [
      ...(await all),
      await world.proxy.send('/r'),
      await world.proxy.send('/r', headers({ 'if-none-match': '"1"' })),
    ]
    expect(
      results.map(({ status, headers }) => [status, headers['strict-transport-security'], headers['x-powered-by']]),
    ).toEqual([...times(4, [200, 'max-age=60', undefined]), [304, 'max-age=60', undefined]])
  })

  test.each([
    ['set-cookie', 'session=1'],
    ['cache-control', 'private'],
    ['vary', 'user-agent'],
  ])('removing %s shares nothing more', async (name, value) => {
    const world = await setup({ responseHeaders: { [name]: null }, hold: '1m' })
    const { hit, all } = await flight(world, 2, (i) => headers({ 'user-agent': `agent ${i}` }))
    world.origin.handler = (each) => each.answer(each.headers['user-agent'], { [name]: value })
    world.origin.handler(hit)
    expect((await all).map(({ text, headers }) => [text, headers[name]])).toEqual(
      [0, 1, 2].map((i) => [`agent ${i}`, undefined]),
    )
  })

  test('an asterisk spares what the body needs, and also covers trailers', async () => {
    const { proxy, origin } = await setup({ responseHeaders: { 'content-*': null, 'x-*': null } })
    origin.handler = ({ res }) => {
      res.writeHead(200, { 'content-encoding': 'br', 'content-language': 'en' }).write('a')
      res.addTrailers({ 'x-debug': '1', sum: '2' })
      res.end()
    }
    const result = await proxy.send('/', { method: 'POST' })
    expect([result.headers['content-encoding'], result.headers['content-language'], result.trailers]).toEqual([
      'br',
      undefined,
      { sum: '2' },
    ])
  })

  test("the proxy's own errors get their route's, or the top level's", async () => {
    const origin = await startOrigin()
    const routes = [{ name: 'a', prefix: '/a', upstream: origin.url, responseHeaders: { 'x-route': 'a' } }]
    const proxy = await startProxy({ responseHeaders: HSTS, routes })
    origin.handler = (hit) => hit.reset()
    expect(await proxy.send('/a')).toMatchObject({ status: 502, headers: { ...HSTS, 'x-route': 'a' } })
    expect(await proxy.send('/b')).toMatchObject({ status: 404, headers: HSTS })
    expect(await sendRaw(proxy.url, 'nonsense\r\n\r\n')).toMatch(/^HTTP\/1.1 400.*max-age=60/s)
  })
})

test("both have the last word over a plugin, and a plugin's own answers get responseHeaders", async () => {
  const guard = async (app) =>
    app.addHook('onRequest', async (request, reply) => {
      request.headers['x-api-key'] = 'plugin'
      reply.headers({ 'x-powered-by': 'plugin', 'strict-transport-security': 'max-age=1' })
      if (request.url === '/401') return reply.code(401).send()
      if (request.url === '/500') throw new Error('a bug')
    })
  const { proxy, origin } = await setup({ ...BOTH, plugins: [guard] })
  origin.handler = (hit) => hit.answer()
  for (const code of [200, 401, 500]) {
    const { status, headers } = await proxy.send(`/${code}`)
    expect([status, headers['strict-transport-security'], headers['x-powered-by']]).toEqual([
      code,
      'max-age=60',
      undefined,
    ])
  }
  expect(origin.hits[0].headers['x-api-key']).toBe('ours')
})

test('both apply to a WebSocket handshake', async () => {
  const { proxy, origin } = await setup(BOTH)
  new WebSocketServer({ server: origin.server }).on('connection', (socket, { headers }) =>
    socket.send(headers['x-api-key']),
  )
  const socket = new WebSocket(proxy.url.replace('http', 'ws'), { headers: { 'x-api-key': 'mine' } })
  const [[handshake], [message]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'message')])
  socket.terminate()
  expect([handshake.headers, String(message)]).toMatchObject([HSTS, 'ours'])
})

describeWith(['openssl'], 'over HTTP/2', () => {
  test('both apply, also to cookies that come in pieces', async () => {
    const { cert, key } = await makeCertificate()
    const { proxy, origin } = await setup({ ...BOTH, requestHeaders: { cookie: 'ours=1' }, tlsCert: cert, tlsKey: key })
    origin.handler = (hit) => hit.answer('', { 'x-cookie': hit.headers.cookie })
    expect(await sendHttp2(proxy.url, { ':path': '/', cookie: ['a=1', 'b=2'] })).toMatchObject({
      ...HSTS,
      'x-cookie': 'ours=1',
    })
  })
})

describe('the Fastify plugin', () => {
  test.each([
    [{ requestHeaders: {} }, 'rewriteRequestHeaders'],
    [{ responseHeaders: {} }, 'rewriteHeaders'],
    [{ upstreamCert: 'c.pem' }, 'undici.connect'],
    [{ healthPath: '/healthz' }, 'BalancedPool'],
  ])('refuses %j, and names %s', async (settings, instead) => {
    await expect(startPlugin({ upstream: 'http://127.0.0.1:1', ...settings })).rejects.toThrow(instead)
  })

  test('does the same with the options that it names', async () => {
    const origin = await startOrigin()
    const replyOptions = {
      rewriteRequestHeaders: (_request, given) => ({ ...given, 'x-api-key': 'ours' }),
      rewriteHeaders: (given) => ({ ...given, ...HSTS }),
    }
    const proxy = withGates(await startApp((_app, register) => register({ upstream: origin.url, replyOptions })))
    const { hit, all } = await flight({ proxy, origin }, 2, (i) => headers({ 'x-api-key': `${i}` }))
    hit.answer(hit.headers['x-api-key'])
    expect(await all).toMatchObject(times(3, { text: 'ours', headers: HSTS }))
  })
})

test("a host in requestHeaders is the origin's only Host, and its Locations are given the client's", async () => {
  const { proxy, origin } = await setup({ preserveHost: true, hold: '1m', requestHeaders: { host: 'shop.internal' } })
  const created = { location: 'http://shop.internal/orders/1' }
  origin.handler = (hit) => (hit.method === 'POST' ? hit.answer('', created, 201) : hit.answer(`${hit.n}`))
  const read = async (host) => (await proxy.send('/orders/1', { headers: { host } })).text
  expect([await read('api.test'), await read('api.test'), await read('other.test')]).toEqual(['1', '1', '2'])
  expect((await proxy.send('/carts', { method: 'POST' })).headers.location).toBe('http://api.test/orders/1')
  expect(await read('api.test')).toBe('4')
  expect(origin.hits.map(({ req }) => req.headersDistinct.host)).toEqual(Array(4).fill(['shop.internal']))
})
