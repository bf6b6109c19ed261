import dns from 'node:dns'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { parse } from 'yaml'
import { freePort } from '../support/client.js'
import { headers, setup, startOrigin, startProxy, statuses, texts, times } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

async function named(name, options) {
  const origin = await startOrigin(options)
  origin.handler = (hit) => hit.answer(`${name} ${hit.url}`)
  return origin
}

describe('matching', () => {
  async function gateway() {
    const [a, b] = [await named('a'), await named('b')]
    const routes = [
      { name: 'api', prefix: '/api/', upstream: a.url, stripPrefix: true },
      { name: 'deep', prefix: '/api/deep', upstream: `${b.url}/base/`, stripPrefix: true },
      { name: 'site', hostname: 'Site.test', upstream: b.url },
    ]
    return startProxy({ routes })
  }

  test.each([
    ['api.test', '/api/x?y', 'a /x?y'],
    ['api.test', '/api', 'a /'],
    ['api.test', '/api?y', 'a /?y'],
    ['api.test', '/api/deeper', 'a /deeper'],
    ['api.test', '/api/deep/x', 'b /base/x'],
    ['api.test', '/api/a%2Fb/v1..v2', 'a /a%2Fb/v1..v2'],
    ['SITE.test.:8443', '/api/x', 'b /api/x'],
  ])('%s%s goes to %s', async (host, path, expected) => {
    expect((await (await gateway()).send(path, headers({ host }))).text).toBe(expected)
  })

  test('a request that matches nothing gets 404', async () => {
    expect((await (await gateway()).send('/apix')).headers['proxy-status']).toContain('destination_not_found')
  })

  test('no spelling of a path takes another route or leaves a base path', async () => {
    const proxy = await gateway()
    const tricks = [
      '/api/deep/../x',
      '/api/deep/%2e%2E/x',
      '/api/deep/..%2fx',
      '/api/deep/..\\x',
      '/api/deep/..;/x',
      '/api/deep/%252e%252e/x',
    ]
    const disguises = [
      '/api/./deep/x',
      '/api//deep/x',
      '/api/deep%2Fx',
      '/api/%64eep/x',
      '/api/deep;a/x',
      '/api/x/../deep',
      '/api/deep#/x',
    ]
    const paths = [...tricks, ...disguises]
    expect(statuses(await Promise.all(paths.map((path) => proxy.send(path))))).toEqual(times(paths.length, 400))
  })

  test("the top-level upstream's base path is fenced too", async () => {
    const proxy = await startProxy({ upstream: `${(await named('a')).url}/v1` })
    expect([(await proxy.send('/x')).text, (await proxy.send('/../admin')).status]).toEqual(['a /v1/x', 400])
  })
})

test('a reload drops no request, and no flight crosses to the new upstream', async () => {
  const { proxy, origin } = await setup()
  const early = proxy.send('/r')
  const hit = await origin.next()
  await expect(proxy.reload({ upstream: origin.url, timeout: 'soon' })).rejects.toThrow('option timeout')
  await proxy.reload({ upstream: (await named('new')).url })
  expect((await proxy.send('/r')).text).toBe('new /r')
  hit.answer('old')
  expect([(await early).text, await proxy.metric('requests_total')]).toEqual(['old', 2])
})

describe('upstreams', () => {
  test('a Unix socket', async () => {
    const path = join(folderWith(), 'api.sock')
    await named('unix', { listen: { path } })
    const proxy = await startProxy({ upstream: `unix:${path}` })
    expect(texts([await proxy.send('/r'), await proxy.send('/w', { method: 'POST', body: 'x' })])).toEqual([
      'unix /r',
      'unix /w',
    ])
  })

  test('a list takes turns, skips a dead member even for writes, and tries it again later', async () => {
    const port = await freePort()
    const proxy = await startProxy({
      upstream: [(await named('a')).url, `127.0.0.1:${port}`, (await named('b')).url],
      retries: 0,
    })
    const write = async () => (await proxy.send('/', { method: 'POST', body: 'x' })).text
    expect([await write(), await write(), await write(), await write()].sort()).toEqual(['a /', 'a /', 'b /', 'b /'])
    expect(await proxy.metric('members_down')).toBe(1)
    expect(await proxy.metric('failovers_total')).toBeGreaterThan(0)
    await named('back', { listen: { port, host: '127.0.0.1' } })
    proxy.skipTime(2000)
    await expect.poll(write).toBe('back /')
    expect(await proxy.metric('members_down')).toBe(0)
  })

  test('a changed DNS address is picked up although the old connection is alive', async () => {
    const port = await freePort()
    await named('old', { listen: { port, host: '127.0.0.1' } })
    await named('new', { listen: { port, host: '127.0.0.2' } })
    let address = '127.0.0.1'
    onTestFinished(() => vi.restoreAllMocks())
    const { lookup } = dns
    vi.spyOn(dns, 'lookup').mockImplementation((name, ...rest) =>
      lookup(name === 'origin.test' ? address : name, ...rest),
    )
    const proxy = await startProxy({ upstream: `origin.test:${port}` })
    expect((await proxy.send('/')).text).toBe('old /')
    address = '127.0.0.2'
    vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 31_000)
    expect((await proxy.send('/')).text).toBe('new /')
  })
})

test('the gateway example routes as its comments say', async () => {
  const { workers: _, ...example } = parse(readFileSync(new URL('../../config/gateway.yaml', import.meta.url), 'utf8'))
  const origin = await named('origin')
  const proxy = await startProxy({
    ...example,
    ...{ host: '127.0.0.1', port: 0, tlsCert: null, tlsKey: null, shutdownDelay: 0, shutdownTimeout: '0s' },
    routes: example.routes.map((route) => ({ ...route, upstream: origin.url })),
  })
  const json = { 'content-type': 'application/json' }
  const results = [
    await proxy.send('/catalog/items/1'),
    await proxy.send('/search', { method: 'POST', body: '{}' }),
    await proxy.send('/graphql', { method: 'POST', headers: json, body: '{"query":"mutation { a }"}' }),
    await proxy.send('/tokens', headers({ host: 'accounts.example.com' })),
  ]
  expect(results[0].text).toBe('origin /items/1')
  expect(results.map((result) => result.headers['cache-status'].split('; ')[1])).toEqual([
    'fwd=miss',
    'fwd=miss',
    'fwd=bypass',
    'fwd=bypass',
  ])
  // Under `auto` a response is served from hold once two have agreed.
  await expect.poll(async () => (await proxy.send('/catalog/items/1')).headers['cache-status']).toContain('hit')
  expect((await proxy.send('/elsewhere')).status).toBe(404)
})

test('a route with a path takes that path alone, ahead of any prefix', async () => {
  const [a, b] = [await named('a'), await named('b')]
  const routes = [
    { name: 'one', path: '/api/search', upstream: a.url },
    { name: 'rest', prefix: '/api/search', upstream: b.url },
  ]
  const proxy = await startProxy({ routes })
  const results = await Promise.all(['/api/search?q', '/api/search/', '/api/search/x'].map((path) => proxy.send(path)))
  expect(texts(results).map((text) => text[0])).toEqual(['a', 'a', 'b'])
})

describe('behind stripPrefix', () => {
  async function behind(options) {
    const origin = await startOrigin()
    const route = { name: 'api', prefix: '/api', stripPrefix: true, upstream: `${origin.url}/v1` }
    return { origin, proxy: await startProxy({ routes: [route], ...options }) }
  }

  test.each([
    ['UPSTREAM/v1/a?b#c', 'http://api.test/api/a?b#c'],
    ['UPSTREAM/v1', 'http://api.test/api'],
    ['UPSTREAM/api/a', 'http://api.test/api/a'],
    ['http://elsewhere.test/v1/a', 'http://elsewhere.test/v1/a'],
    ['http://elsewhere.test/?next=UPSTREAM/v1', 'http://elsewhere.test/?next=UPSTREAM/v1'],
    ['UPSTREAM0/v1/a', 'UPSTREAM0/v1/a'],
    ['/a', '/a'],
  ])('Location %s becomes %s, for reads and writes', async (sent, expected) => {
    const { proxy, origin } = await behind()
    const [location, seen] = [sent, expected].map((url) => url.replace('UPSTREAM', origin.url))
    origin.handler = (hit) => hit.answer('', { location, 'content-location': location }, 302)
    for (const method of ['GET', 'POST'])
      expect((await proxy.send('/api/x', { method })).headers).toMatchObject({
        location: seen,
        'content-location': seen,
      })
  })

  test.each([
    [{}, '/api'],
    [{ trustProxy: ['127.0.0.1'] }, '/outer/api'],
  ])("with %j the origin's X-Forwarded-Prefix is %s", async (options, prefix) => {
    const { proxy, origin } = await behind(options)
    origin.handler = (hit) => hit.answer(hit.headers['x-forwarded-prefix'])
    expect((await proxy.send('/api/x', headers({ 'x-forwarded-prefix': '/outer' }))).text).toBe(prefix)
  })
})

test.each([
  ['/users/7/token', 'any /'],
  ['/users/7/token/new?x=/y', 'any /new?x=/y'],
  ['/users/me/token', 'me /'],
  ['/users/admin/token', 'any /'],
  ['/users/admin/name', 'admin /name'],
  ['/users/token', 'rest /users/token'],
  ['/users/7/tokens', 'rest /users/7/tokens'],
])('with parameters in prefixes, %s goes to %s', async (path, expected) => {
  const prefixes = { any: '/users/:id/token', me: '/users/me/token', admin: '/users/admin', rest: '/' }
  const routes = []
  for (const [name, prefix] of Object.entries(prefixes))
    routes.push({ name, prefix, upstream: (await named(name)).url })
  expect((await (await startProxy({ routes, stripPrefix: true })).send(path)).text).toBe(expected)
})

test('a wildcard hostname comes after an exact one and before a shorter one, and falls through by path', async () => {
  const origin = await startOrigin()
  origin.handler = (hit) => hit.answer(hit.headers['x-route'] ?? 'default')
  const routes = [
    { name: 'wide', hostname: '*.test' },
    { name: 'shops', hostname: '*.Shop.test', prefix: '/cart' },
    { name: 'admin', hostname: 'admin.shop.test' },
  ].map((route) => ({ ...route, requestHeaders: { 'x-route': route.name } }))
  const proxy = await startProxy({ upstream: origin.url, routes })
  const expected = {
    'a.shop.test/cart': 'shops',
    'A.b.SHOP.test.:8443/cart': 'shops',
    'a.shop.test/other': 'wide',
    'admin.shop.test/cart': 'admin',
    'shop.test/cart': 'wide',
    'myshop.test/cart': 'wide',
    '.test/cart': 'default',
    'a.shop.test.example/cart': 'default',
  }
  for (const [url, route] of Object.entries(expected)) {
    const [host, path] = url.split('/')
    expect([url, (await proxy.send(`/${path}`, headers({ host }))).text]).toEqual([url, route])
  }
})
