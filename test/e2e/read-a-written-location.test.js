// A write forgets what it changed, in whoever's terms that is named and whichever registration it takes.
import { describe, expect, onTestFinished, test } from 'vitest'
import { startApp } from '../support/plugin.js'
import { spawnRedis } from '../support/redis.js'
import { setup, startOrigin, startProxy } from '../support/setup.js'
import { describeWith } from '../support/tools.js'

const singleflight = { hold: '1m' }
const QUIET = { logger: { level: 'silent' } }

/** Whether the held response of `read` is gone after a POST to `write` that names this Location. */
async function isForgotten({ proxy, origin }, { read, write, location, headers }) {
  origin.handler = (hit) => hit.answer(`${hit.n}`, hit.method === 'POST' && location ? { location } : {})
  const before = await proxy.send(read, { headers })
  expect((await proxy.send(read, { headers })).text).toBe(before.text)
  expect((await proxy.send(write, { method: 'POST', headers })).status).toBe(200)
  return (await proxy.send(read, { headers })).text !== before.text
}

async function withRegistrations(...all) {
  const origin = await startOrigin()
  const build = (_app, register) => {
    for (const { base = '', ...options } of all) register({ upstream: origin.url + base, singleflight, ...options })
  }
  return { origin, proxy: await startApp(build, QUIET) }
}

describe('behind an outer proxy', () => {
  test.each([
    ['/app', '/app/items/1', true],
    ['/app/', 'https://api.test/app/items/1', true],
    ['/edge, /App', '/edge/App/items/1', true],
    ['/app', 'https://public.test/app/items/1', true],
    ['/app', '/items/1', true],
    ['/app', '/application/items/1', false],
    ['/app', 'https://other.test/app/items/1', false],
  ])('with the prefix %s, Location %s is forgotten: %s', async (prefix, location, expected) => {
    const headers = { 'x-forwarded-prefix': prefix, forwarded: 'for=192.0.2.1;host="public.test"' }
    const exchange = { read: '/items/1', write: '/edit', location, headers }
    expect(await isForgotten(await setup({ hold: '1m', trustProxy: '127.0.0.1' }), exchange)).toBe(expected)
    expect(await isForgotten(await withRegistrations({}), exchange)).toBe(expected)
  })

  test.each(['/app/api/items/1', 'UPSTREAM/base/items/1', '/base/items/1'])(
    'and stripPrefix, Location %s is forgotten',
    async (named) => {
      const origin = await startOrigin()
      const routes = [{ name: 'api', prefix: '/api', stripPrefix: true, upstream: `${origin.url}/base` }]
      const proxy = await startProxy({ hold: '1m', trustProxy: '127.0.0.1', routes })
      const [location, headers] = [named.replace('UPSTREAM', origin.url), { 'x-forwarded-prefix': '/app' }]
      const exchange = { read: '/api/items/1', write: '/api/edit', location, headers }
      expect(await isForgotten({ proxy, origin }, exchange)).toBe(true)
    },
  )
})

describe('in the plugin', () => {
  test.each([
    [{ prefix: '/api' }, '/api', '/api/items/1', true],
    [{ prefix: '/api', rewritePrefix: '/v2' }, '/api', 'http://api.test/api/items/1', true],
    [{ prefix: '/api', rewritePrefix: '/v2' }, '/api', '/v2/items/1', true],
    [{ prefix: '/api/', base: '/base/' }, '/api', '/api/items/1', true],
    [{ base: '/base' }, '', '/items/1', true],
    [{ prefix: '/t/:tenant', rewritePrefix: '/v2/:tenant' }, '/t/acme', '/t/acme/items/1', true],
    [{ prefix: '/t/:tenant', rewritePrefix: '/v2/:tenant' }, '/t/acme', '/t/other/items/1', false],
  ])('under %j and %s, Location %s is forgotten: %s', async (options, prefix, location, expected) => {
    const exchange = { read: `${prefix}/items/1`, write: `${prefix}/edit`, location }
    expect(await isForgotten(await withRegistrations(options), exchange)).toBe(expected)
  })

  test.each([{}, { http: {} }, { undici: false }])('a write through %j is seen by its sibling', async (options) => {
    const t = await withRegistrations(
      { prefix: '/write', rewritePrefix: '/v2', ...options },
      { prefix: '/read', rewritePrefix: '/v2' },
    )
    const read = '/read/items/1'
    expect(await isForgotten(t, { read, write: '/write/items/1?a' })).toBe(true)
    expect(await isForgotten(t, { read, write: '/write/edit', location: '/v2/items/1' })).toBe(true)
    expect(await isForgotten(t, { read, write: '/write/edit', location: read })).toBe(true)
    expect(await isForgotten(t, { read, write: '/write/edit' })).toBe(false)
  })
})

describe('a registration that cannot coalesce', () => {
  async function start(options) {
    const t = await withRegistrations({ prefix: '/write', http: {}, ...options }, { prefix: '/read' })
    const state = { version: 0 }
    t.origin.handler = (hit) => hit.headers['user-agent'] || hit.answer(`${state.version}`)
    const read = async () => (await t.proxy.send('/read/r')).text
    await read()
    await t.origin.next()
    const write = (method, headers) => t.proxy.send('/write/r', { method, headers: { 'user-agent': 'w', ...headers } })
    return { ...t, state, read, write }
  }

  const writeRaw = (_request, reply, { stream }) => stream.pipe(reply.hijack().raw)

  test.each([
    ['a read', 'GET', {}, {}, (hit) => hit.answer(), '0'],
    ['a write that fails', 'PUT', {}, {}, (hit) => hit.reset(), '1'],
    ['a method override', 'GET', { 'x-http-method-override': 'PUT' }, {}, (hit) => hit.answer(), '1'],
    ['a read that the app makes a write', 'GET', {}, { method: 'PUT' }, (hit) => hit.answer(), '1'],
    ['a write that the app answers itself', 'PUT', {}, { onResponse: writeRaw }, (hit) => hit.answer(), '1'],
  ])('tells its siblings what they must know of %s', async (_, method, headers, replyOptions, end, expected) => {
    const { origin, state, read, write } = await start({ replyOptions })
    const written = write(method, headers)
    const hit = await origin.next()
    state.version++
    end(hit)
    await written
    expect(await read()).toBe(expected)
  })

  test('tells them again at the end of a streamed answer', async () => {
    const { origin, state, read, write } = await start()
    const written = write('PUT')
    const { res } = await origin.next()
    res.write('working')
    await written.response
    await read()
    state.version++
    res.end()
    await written
    expect(await read()).toBe('1')
  })
})

describeWith(['redis-server'], 'a write through a registration that cannot coalesce', () => {
  test('is seen by other replicas', async () => {
    const [redis, origin] = [await spawnRedis(), await startOrigin()]
    onTestFinished(redis.stop)
    const build = (_app, register) => {
      register({ upstream: origin.url, httpMethods: ['GET'], singleflight: { hold: '1m', redisUrl: redis.url } })
      register({ upstream: origin.url, httpMethods: ['POST'], http: {} })
    }
    const [writer, reader] = [await startApp(build, QUIET), await startApp(build, QUIET)]
    const proxy = { send: (path, options) => (options.method ? writer : reader).send(path, options) }
    expect(await isForgotten({ proxy, origin }, { read: '/r', write: '/r' })).toBe(true)
  })
})
