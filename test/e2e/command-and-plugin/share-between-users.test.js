// `sharePublic` and `scopePath`.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import express from 'express'
import { describe, expect, onTestFinished, test } from 'vitest'
import { adviceOf, each, overlap } from '../../support/advice.js'
import {
  flight,
  headers,
  IS_PLUGIN,
  setup,
  startCommand,
  startProxy,
  statuses,
  texts,
  times,
} from '../../support/setup.js'

const PUBLIC = { 'cache-control': 'public, max-age=5' }
const SCOPED = { vary: 'Singleflight-Scope' }
const user = (i, more) => headers({ authorization: `u${i}`, ...more })
const own = (fields) => (hit) => hit.answer(hit.headers.authorization ?? 'nobody', fields)

describe('sharePublic', () => {
  const CREDENTIALS = [{ authorization: 'a' }, { cookie: 'sid=b' }, { 'x-api-key': 'c' }, {}]

  test('a public response crosses every kind of credential, but no other header', async () => {
    const world = await setup({ sharePublic: true })
    const { hit, all } = await flight(world, 3, (i) => headers(CREDENTIALS[i]))
    for (const name of ['origin', 'x-tenant']) world.proxy.send('/r', headers({ [name]: 'other' }))
    await world.origin.take(2)
    hit.answer('news', PUBLIC)
    expect(texts(await all)).toEqual(times(4, 'news'))
  })

  test('an unmarked response stays with its user, and the next burst does not wait to be told', async () => {
    const world = await setup({ sharePublic: true })
    const { hit, all } = await flight(world, 3, (i) => user(i % 2))
    own()(hit)
    own()(await world.origin.next())
    expect(texts(await all)).toEqual(['u0', 'u1', 'u0', 'u1'])
    await world.proxy.gather(3, '/r', user)
    await world.origin.take(3)
  })

  test('a response that varies on a scope stays with its user, since nobody looks scopes up', async () => {
    const world = await setup({ sharePublic: true })
    const { hit, all } = await flight(world, 2, user)
    world.origin.handler = own({ ...PUBLIC, ...SCOPED })
    world.origin.handler(hit)
    expect(texts(await all)).toEqual(['u0', 'u1', 'u2'])
  })

  test.each([{ sharePublic: true }, { ignoreHeaders: 'authorization' }])(
    "under %j one user's second 429 does not reach another at the same address",
    async (options) => {
      const world = await setup(options)
      const { hit, all } = await flight(world, 1, () => user(0))
      const limit = (each) => each.answer('', PUBLIC, each.headers.authorization === 'u0' ? 429 : 200)
      limit(hit)
      await world.origin.next()
      await world.proxy.reaches('waiters', 1)
      const other = await world.proxy.gather(1, '/r', () => user(1))
      world.origin.handler = limit
      for (const each of world.origin.hits.slice(1)) limit(each)
      expect(statuses([...(await all), ...(await other.all)])).toEqual([429, 429, 200])
    },
  )

  test.each([401, 403, 500])("one user's %i neither reaches the others nor splits them", async (status) => {
    const world = await setup({ sharePublic: true })
    const { hit, all } = await flight(world, 4, user)
    hit.answer('expired', status === 500 ? {} : PUBLIC, status)
    ;(await world.origin.next()).answer('news', PUBLIC)
    expect(texts(await all)).toEqual(['expired', ...times(4, 'news')])
  })

  test('where everyone is refused, each gets a refusal of their own', async () => {
    const world = await setup({ sharePublic: true })
    const { hit, all } = await flight(world, 5, user)
    world.origin.handler = (next) => next.answer(next.headers.authorization, PUBLIC, 401)
    world.origin.handler(hit)
    expect(texts(await all)).toEqual(each(6, (i) => `u${i}`))
  })

  test("a failure of one user's fetch costs the others one more flight", async () => {
    const world = await setup({ sharePublic: true, retries: 0 })
    const { hit, followers } = await flight(world, 3, user)
    hit.raw('HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n'.slice(0, 20))
    ;(await world.origin.next()).answer('news', PUBLIC)
    expect(texts(await followers)).toEqual(times(3, 'news'))
  })

  test('a late joiner of a personal stream gets a stream of its own', async () => {
    const { proxy, origin } = await setup({ sharePublic: true })
    const first = proxy.send('/r', user(0))
    const hit = await origin.next()
    hit.res.write('u0')
    await first.response
    origin.handler = own()
    expect((await proxy.send('/r', user(1))).text).toBe('u1')
  })

  test("under forgetAfter a newer personal response does not answer the older flight's users", async () => {
    const world = await setup({ sharePublic: true, forgetAfter: '10s' })
    const { hit, leader } = await flight(world, 0, user)
    world.skipTime(11_000)
    world.origin.handler = own()
    expect((await world.proxy.send('/r', user(1))).text).toBe('u1')
    own()(hit)
    expect((await leader).text).toBe('u0')
  })

  test('held and stale responses keep to the rules when a path turns personal', async () => {
    const { proxy, origin, skipTime } = await setup({ sharePublic: true, hold: '10s', staleIfError: '1m' })
    const read = async (i) => (await proxy.send('/r', user(i))).text
    origin.handler = own(PUBLIC)
    expect([await read(0), await read(1)]).toEqual(['u0', 'u0'])
    skipTime(11_000)
    origin.handler = own()
    expect([await read(1), await read(2), await read(1), origin.hits.length]).toEqual(['u1', 'u2', 'u1', 3])
    skipTime(11_000)
    origin.handler = (hit) => hit.answer('down', {}, 503)
    expect([await read(1), await read(3)]).toEqual(['u1', 'down'])
  })

  test("a personal 200 does not become another user's 304", async () => {
    const world = await setup({ sharePublic: true })
    const { hit, followers } = await flight(world, 1, (i) => user(i, i && { 'if-none-match': '"1"' }))
    world.origin.handler = own()
    own({ etag: '"1"' })(hit)
    expect(texts(await followers)).toEqual(['u1'])
  })
})

describe('scopePath', () => {
  /** Even users are in one team, and odd ones in another. Lookups are answered at once, and reports by the test. */
  async function teams(options, lookup = { 'cache-control': 'private, max-age=30' }, start = undefined) {
    const world = await setup({ scopePath: '/scope', ...options }, start)
    const hitsOn = (url) => world.origin.hits.filter((hit) => hit.url === url)
    const report = (hit) => hit.answer(hit.headers['singleflight-scope'] ?? 'no scope', SCOPED)
    const state = {
      lookup: (hit) =>
        hit.answer('', { 'singleflight-scope': `hush${hit.headers.authorization[1] % 2}`, ...lookup }, 204),
      report,
    }
    world.origin.handler = (hit) => (hit.url === '/scope' ? state.lookup(hit) : state.report?.(hit))
    const burst = async (count, request = user) => {
      const [answer, before] = [state.report, hitsOn('/r').length]
      state.report = undefined
      const { all } = await world.proxy.gather(count, '/r', request)
      state.report = answer
      for (const hit of hitsOn('/r').slice(before)) answer(hit)
      return all
    }
    return { ...world, hitsOn, state, burst }
  }

  test.each([{}, { sharePublic: true }])(
    'with %j there is one fetch a team, and lookups are counted apart',
    async (options) => {
      const { proxy, hitsOn, burst } = await teams(options)
      expect(texts(await burst(8))).toEqual(each(8, (i) => `hush${i % 2}`))
      expect(hitsOn('/r')).toHaveLength(2)
      await proxy.send('/r', user(0))
      expect({
        found: await proxy.metric('scope_lookups_total', 'found'),
        held: await proxy.metric('scope_lookups_total', 'held'),
        requests: await proxy.metric('requests_total'),
        fetches: await proxy.metric('upstream_requests_total'),
      }).toEqual({ found: 8, held: 1, requests: 9, fetches: 3 })
      await proxy.isAtRest()
    },
  )

  test.each([
    ['is unmarked', {}],
    ['names another scope', { ...SCOPED, 'singleflight-scope': 'moved' }],
    ['is public, without sharePublic', PUBLIC],
  ])('a response that %s stays with its user', async (_, fields) => {
    const { state, burst } = await teams()
    state.report = own(fields)
    expect(texts(await burst(4))).toEqual(['u0', 'u1', 'u2', 'u3'])
  })

  test.each([
    ['refuses', (hit) => hit.answer('', { 'singleflight-scope': 'a' }, 401)],
    ['redirects', (hit) => hit.answer('', { 'singleflight-scope': 'a', location: '/login' }, 302)],
    ['names no scope', (hit) => hit.answer()],
    ['names two', (hit) => hit.answer('', { 'singleflight-scope': ['a', 'a'] })],
    ['names a long one', (hit) => hit.answer('', { 'singleflight-scope': 'a'.repeat(257) })],
    ['is down', (hit) => hit.answer('', {}, 503)],
    ['breaks', (hit) => hit.reset()],
    ['is silent', () => {}],
  ])('a lookup that %s costs sharing, and no answer', async (_, lookup) => {
    const { state, burst, hitsOn } = await teams({ sharePublic: true, breakerFailures: 1 })
    Object.assign(state, { lookup, report: own(SCOPED) })
    expect(texts(await burst(3))).toEqual(['u0', 'u1', 'u2'])
    expect(hitsOn('/r').map((hit) => hit.headers['singleflight-scope'])).toEqual(times(3, undefined))
  })

  test("a client's own scope is dropped from reads, writes and lookups", async () => {
    const { proxy, origin, state } = await teams()
    const forged = { 'Singleflight-Scope': 'forged', singleflight_scope: 'forged' }
    state.report = (hit) => hit.answer()
    for (const options of [headers(forged), user(1, forged), { ...user(1, forged), method: 'PUT' }])
      await proxy.send('/r', options)
    expect(origin.hits).toHaveLength(4)
    expect(origin.hits.flatMap(({ req }) => req.rawHeaders)).not.toContain('forged')
  })

  test('clients see no scope, and a Vary on their own kind of credential', async () => {
    const { state, burst, proxy } = await teams()
    state.lookup = (hit) => hit.answer('', { 'singleflight-scope': 'hush' })
    state.report = (hit) => hit.answer('report', { vary: 'Accept, singleflight-scope', 'singleflight-scope': 'hush' })
    const results = [
      ...(await burst(2, (i) => (i ? headers({ 'private-token': 'x' }) : user(0)))),
      await proxy.send('/r', { method: 'PUT' }),
    ]
    const common = 'Accept, Authorization, Cookie, X-API-Key'
    expect(results.map((result) => result.headers.vary)).toEqual([common, `${common}, private-token`, common])
    expect(results.flatMap(({ rawHeaders }) => rawHeaders)).not.toContain('hush')
  })

  test('equal credentials share a lookup, which has the headers that say who asks and no others', async () => {
    const { proxy, origin, state, hitsOn } = await teams({ dropCookies: ['_ga'] })
    const answer = state.lookup
    state.lookup = () => {}
    const request = (i) => user(0, { cookie: `_ga=${i}`, 'x-tenant': 't', accept: `text/${i}`, range: 'bytes=0-' })
    const all = Promise.all(each(3, (i) => proxy.send(`/r?${i}`, request(i))))
    const hit = await origin.next()
    state.lookup = answer
    answer(hit)
    await all
    expect(hitsOn('/scope')).toHaveLength(1)
    expect(['x-tenant', 'cookie', 'accept', 'range'].filter((name) => name in hit.headers)).toEqual(['x-tenant'])
  })

  test.each([
    ['max-age=30', 20_000, 1],
    ['max-age=30', 31_000, 2],
    ['max-age=3600', 61_000, 2],
    ['no-store, max-age=30', 0, 2],
    ['private', 0, 2],
  ])('under %s, two reads %i ms apart make %i lookups', async (control, pause, lookups) => {
    const { proxy, hitsOn, skipTime } = await teams({ hold: '5m' }, { 'cache-control': control, 'set-cookie': 'a=1' })
    await proxy.send('/r', user(0))
    skipTime(pause)
    expect((await proxy.send('/r', user(0))).headers['set-cookie']).toBeUndefined()
    expect(hitsOn('/scope')).toHaveLength(lookups)
  })

  test("a write drops its sender's lookup alone, and a revoked user is not served from hold", async () => {
    const { proxy, state } = await teams({ hold: '1m', dropCookies: ['_ga'] })
    for (const i of [0, 2]) await proxy.send('/r', user(i))
    await proxy.send('/logout', { ...user(0, { cookie: '_ga=1' }), method: 'POST' })
    state.lookup = state.report = (hit) => hit.answer('', {}, 401)
    expect(statuses([await proxy.send('/r', user(0)), await proxy.send('/r', user(2))])).toEqual([401, 200])
  })

  test.each([
    [{ cookie: 'lang=en; refresh=9; sid=1' }, 2],
    [{ cookie: 'sid=1; lang=en', 'x-auth-token': 'refresh' }, 2],
    [{ cookie: 'lang=en; sid=2' }, 1],
  ])('a write with %j between two reads leaves them %i lookup(s)', async (credentials, lookups) => {
    const { proxy, state, hitsOn } = await teams()
    state.lookup = (hit) => hit.answer('', { 'singleflight-scope': 'team', 'cache-control': 'max-age=60' })
    const read = () => proxy.send('/r', headers({ cookie: 'sid=1; lang=en' }))
    await read()
    await proxy.send('/logout', { method: 'POST', headers: credentials })
    await read()
    expect(hitsOn('/scope')).toHaveLength(lookups)
  })

  test.each(['accept-profile', 'content-profile', 'accept-tenant'])('each %s has a scope of its own', async (name) => {
    const { proxy, state } = await teams()
    state.lookup = (hit) => hit.answer('', { 'singleflight-scope': hit.headers[name], 'cache-control': 'max-age=60' })
    const read = (tenant) => proxy.send('/r', user(0, { [name]: tenant }))
    expect(texts([await read('home'), await read('acme')])).toEqual(['home', 'acme'])
  })

  test('a client that leaves during its lookup leaves nothing behind', async () => {
    const { proxy, origin, state } = await teams()
    state.lookup = () => {}
    const request = proxy.send('/r', user(0))
    const hit = await origin.next()
    request.leave()
    await hit.aborted()
    await proxy.reaches('requests_total', 1, 'abandoned')
    expect(origin.hits).toHaveLength(1)
  })

  describe.skipIf(IS_PLUGIN)('in the command', () => {
    test('a write on another route reaches the lookups of every worker, and no page or log shows a scope', async () => {
      const routes = [{ name: 'account', prefix: '/account', scopePath: 'none' }]
      const options = { workers: 2, routes, accessLog: true, logLevel: 'debug' }
      const { proxy, origin, state, burst } = await teams(options, undefined, startCommand)
      expect(texts(await burst(8, (i) => user(i % 4)))).toEqual(each(8, (i) => `hush${i % 2}`))
      await proxy.send('/account/team', { ...user(0, { 'singleflight-scope': 'forged' }), method: 'PUT' })
      expect(origin.hits.at(-1).headers['singleflight-scope']).toBeUndefined()
      state.lookup = (hit) => hit.answer('', { 'singleflight-scope': 'hush-new' })
      expect(texts(await burst(4, () => user(0)))).toEqual(times(4, 'hush-new'))
      const pages = await Promise.all(
        ['/metrics', '/flights', '/advice', '/advice.yaml'].map((path) => proxy.admin(path)),
      )
      expect(JSON.stringify([texts(pages), proxy.logs])).not.toContain('hush')
    })

    test('a reload that turns sharing off ends it at once', async () => {
      const { proxy, origin, state } = await teams({ hold: '1m' })
      await proxy.send('/r', user(0))
      await proxy.reload({ upstream: origin.url, hold: '1m' })
      state.report = own(SCOPED)
      expect((await proxy.send('/r', user(2))).text).toBe('u2')
    })

    test('a write that outlasts a reload does not keep its sender from held lookups afterwards', async () => {
      const { proxy, origin, state, hitsOn } = await teams()
      state.report = () => {}
      const writing = proxy.send('/r', { ...user(0), method: 'POST' })
      const hit = await origin.next()
      await proxy.reload({ upstream: origin.url })
      hit.answer()
      await writing
      await proxy.reload({ upstream: origin.url, scopePath: '/scope' })
      state.lookup = (hit) => hit.answer('', { 'singleflight-scope': 'team', 'cache-control': 'max-age=60' })
      state.report = own(SCOPED)
      for (let i = 0; i < 2; i++) await proxy.send('/r', user(0))
      expect(hitsOn('/scope')).toHaveLength(1)
    })

    test('each stripped prefix has a scope of its own', async () => {
      const { proxy, state } = await teams({ routes: [{ name: 'tenants', prefix: '/t/:tenant', stripPrefix: true }] })
      state.lookup = (hit) =>
        hit.answer('', { 'singleflight-scope': hit.headers['x-forwarded-prefix'], 'cache-control': 'max-age=60' })
      const read = (tenant) => proxy.send(`/t/${tenant}/r`, user(0))
      expect(texts([await read('home'), await read('acme')])).toEqual(['/t/home', '/t/acme'])
    })

    test('the lookup goes below the base path, whatever prefix is stripped', async () => {
      const { origin } = await setup()
      const routes = [
        { name: 'api', prefix: '/api', stripPrefix: true, upstream: `${origin.url}/v1`, scopePath: '/scope' },
      ]
      ;(await startProxy({ routes })).send('/api/r', user(0))
      expect((await origin.next()).url).toBe('/v1/scope')
    })
  })

  test("the documented Express endpoint gives each team its report, and a mover's to nobody else", async () => {
    const teamOf = { u0: 'red', u1: 'blue', u2: 'red', u3: 'blue' }
    const app = express().use((req, _res, next) => {
      req.user = req.headers.authorization in teamOf && { team: teamOf[req.headers.authorization] }
      next()
    })
    const pending = []
    const reportFor = (team) => new Promise((resolve) => pending.push(() => resolve(team)))
    const [, code] = /```js\n(.*?)```/s.exec(readFileSync(new URL('../../../docs/users.md', import.meta.url), 'utf8'))
    new Function('app', 'reportFor', code)(app, reportFor)
    const server = app.listen(0, '127.0.0.1')
    onTestFinished(() => server.close().closeAllConnections())
    await once(server, 'listening')
    const proxy = await startProxy({ upstream: `http://127.0.0.1:${server.address().port}`, scopePath: '/scope' })
    const release = async (count) => {
      await expect.poll(() => pending.length).toBe(count)
      for (const resolve of pending.splice(0)) resolve()
    }

    const { all } = await proxy.gather(4, '/report', user)
    expect((await proxy.send('/report', user(9, { 'singleflight-scope': 'red' }))).status).toBe(401)
    await release(2)
    expect(texts(await all)).toEqual(['"red"', '"blue"', '"red"', '"blue"'])

    teamOf.u0 = 'blue'
    const [mover, other] = [
      await proxy.gather(1, '/report', () => user(0)),
      await proxy.gather(1, '/report', () => user(2)),
    ]
    await release(1)
    await release(1)
    expect(texts([...(await mover.all), ...(await other.all)])).toEqual(['"blue"', '"red"'])
  })
})

describe.skipIf(IS_PLUGIN)('advice', () => {
  const users = (path) => each(6, (i) => [path, headers({ authorization: `hush${i}`, cookie: `sid=hush${i}` })])

  test('explains the two ways where identical responses were unmarked', async () => {
    const world = await setup()
    await overlap(world, users('/report'))
    expect((await adviceOf(world.proxy))[0]).toMatchObject({
      setting: null,
      risk: expect.stringMatching(/sharePublic.*scopePath/),
    })
  })
})
