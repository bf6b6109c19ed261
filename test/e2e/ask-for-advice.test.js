import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { resolveOptions } from '../../src/config/resolve.ts'
import { adviceOf, advisedConfigOf, each, overlap } from '../support/advice.js'
import { runCommand } from '../support/command.js'
import { headers, setup, startCommand, startProxy, texts } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

const by = (name, path = '/r') => each(6, (i) => [path, headers({ [name]: `hush-${i}` })])
const withCookie = (cookie) => each(6, (i) => ['/r', headers({ cookie: cookie(i) })])
const posts = (path, body, type = 'application/json') =>
  each(6, (i) => [path, { method: 'POST', body: body.replace('ID', i), headers: { 'content-type': type } }])
const differently = (hit) => hit.answer(`answer ${hit.n}`)
const offers = (advice) =>
  advice
    .filter(({ setting }) => setting)
    .map(({ setting, path, confirm }) => (confirm ? `? ${path} ${setting}` : setting))
const totalOf = async (proxy) => JSON.parse((await proxy.admin('/advice')).text).total

async function adviceAfter(requests, respond, options) {
  const world = await setup(options)
  await overlap(world, requests, respond)
  return adviceOf(world.proxy)
}

describe('what is offered', () => {
  test.each([
    ['an analytics cookie', withCookie((i) => `sid=hush; _ga_A1B2C3D4E5=${i}`), ['auto: true']],
    ['a campaign in a call to an API', each(6, (i) => [`/r?utm_id=hush${i}`]), []],
    ['GraphQL queries', posts('/r', '{"query":"{ hush }"}'), ['auto: true']],
    [
      'JSON-RPC reads with ids of their own',
      posts('/r', '{"jsonrpc":"2.0","method":"eth_chainId","id":ID}'),
      ['auto: true'],
    ],
    ['a header', by('x-app-build'), ['? /r ignoreHeaders: ["x-app-build"]']],
    ['a cache buster', each(6, (i) => [`/r?id=hush&_=${i}`]), ['? /r ignoreQuery: ["_"]']],
    ['an unknown cookie', withCookie((i) => `sid=hush; visits=${i}`), []],
    ['a long opaque value', each(6, (i) => ['/r', headers({ 'x-trace': `hush${i}CfDJ8kq0Zx1vT9wLr` })]), []],
    ['a pattern that covers a word', [...by('x-app-build', '/users/17'), ['/users/me']], []],
    ['an answer that is no list', posts('/r', 'hush'), []],
    ...['hush', 'access_token=hush', 'q=hush', 'id=hush', 'license=hush', 'sku=hush', 't=hush'].map((text) => [
      text,
      each(6, (i) => [`/r?${text}${i}`]),
      [],
    ]),
    ...[
      'authorization',
      'x-tenant',
      'x-device-id',
      'x-cart-id',
      'x-store',
      'x-app-version',
      'x-auth-request',
      'accept',
      'accept-language',
      'accept-encoding',
      'x-*',
    ].map((name) => [name, by(name), []]),
    ...['PHPSESSID', 'connect.sid', 'cart', 'wordpress_logged_in_1'].map((name) => [
      name,
      withCookie((i) => `${name}=hush${i}`),
      [],
    ]),
    ['SQL in a body', posts('/r', 'INSERT INTO hush VALUES (1)', 'text/plain'), []],
    ['SQL in the URL', posts('/r?query=select+1', '1', 'text/plain'), []],
    ['a JSON-RPC write', posts('/r', '{"jsonrpc":"2.0","method":"hush","id":1}'), []],
    ['a push', posts('/shop.git/git-receive-pack', '0000', 'application/x-git-receive-pack-request'), []],
    ['a mutation', posts('/r', '{"query":"mutation { hush }"}'), []],
    ['an unknown hash', posts('/r', `{"extensions":{"persistedQuery":{"sha256Hash":"${'a'.repeat(64)}"}}}`), []],
    ['a path that is all values', by('x-app-build', '/17'), []],
  ])('for %s', async (_, requests, expected) => {
    const respond = (hit) => hit.answer(hit.body.toString() === 'hush' ? 'the same' : '[1]')
    expect(offers(await adviceAfter(requests, respond))).toEqual(expected)
  })

  test.each([
    ['{"hits":[{"id":1}]}', ['? /r methods: ["GET", "HEAD", "OPTIONS", "QUERY", "POST"]']],
    ['{"ok":true}', []],
    ['{"ok":true,"errors":[],"messages":["thanks"]}', []],
  ])('for equal POSTs that get %s', async (text, expected) => {
    expect(offers(await adviceAfter(posts('/r', 'hush'), (hit) => hit.answer(text)))).toEqual(expected)
  })

  test('is auto for a page that is asked for with campaigns', async () => {
    const page = (hit) => hit.answer('the same', { 'content-type': 'text/html' })
    expect(
      offers(
        await adviceAfter(
          each(6, (i) => [`/r?utm_id=hush${i}`]),
          page,
        ),
      ),
    ).toEqual(['auto: true'])
  })

  test('is never a header whose values got different answers one after another', async () => {
    const world = await setup()
    await overlap(world, by('x-build'))
    await overlap(world, [['/r', headers({ 'x-build': 'de' })]], differently)
    expect(offers(await adviceOf(world.proxy))).toEqual([])
  })

  test.each([
    ['differ', differently],
    ['are empty', (hit) => hit.answer('')],
    ['are empty lists', (hit) => hit.answer('[]')],
    ['are errors', (hit) => hit.answer('none', {}, 404)],
    ['say that something was made', (hit) => hit.answer('made', {}, 201)],
  ])('is nothing where the answers %s', async (_, respond) => {
    expect(offers(await adviceAfter([...by('x-app-build'), ...posts('/s', 'hush')], respond))).toEqual([])
  })

  test.each([
    [{ 'cache-control': 'no-store' }, '10.0.0', ['auto: true']],
    [{ 'cache-control': 'no-store, private' }, '10.0.0', ['? /r shareDespite: ["private", "no-store"]']],
    [{ 'cache-control': 'no-store, private' }, '203.0.113', ['? /r shareDespite: ["private", "no-store"]']],
    [{ 'set-cookie': 'AWSALB=hush' }, '10.0.0', []],
    [{ 'x-csrf-token': 'hush-0123456789' }, '10.0.0', []],
    [{ vary: '*' }, '10.0.0', []],
  ])('for followers that %j sent back, in %s', async (fields, network, expected) => {
    const requests = each(6, (i) => ['/r', headers({ 'x-forwarded-for': `${network}.${i}` })])
    const advice = await adviceAfter(requests, (hit) => hit.answer('the same', fields), { trustProxy: '127.0.0.1' })
    expect([advice[0].fetches, offers(advice)]).toEqual([5, expected])
  })

  test.each([
    ['with one credential', { authorization: 'Bearer hush' }, (i) => `10.0.0.${i}`, '127.0.0.1', true],
    ['at one address', {}, () => '203.0.113.1', '127.0.0.1', true],
    ['without credentials', {}, (i) => `10.0.0.${i}`, '127.0.0.1', false],
    ['behind a balancer that is not trusted', { authorization: 'Bearer hush' }, (i) => `10.0.0.${i}`, [], false],
  ])('is auto only if that shares a private page among clients %s', async (_, own, addressOf, trustProxy, shares) => {
    const requests = each(12, (i) => ['/r', headers({ ...own, 'x-forwarded-for': addressOf(i) })])
    const respond = (hit) => hit.answer('the same', { 'cache-control': 'private' })
    const isOffered = offers(await adviceAfter(requests, respond, { trustProxy })).includes('auto: true')
    const world = await setup({ trustProxy, auto: true })
    await overlap(world, requests, respond)
    expect([isOffered, world.origin.hits.length < requests.length]).toEqual([shares, shares])
  })

  test('is never a header for which two values got different answers on any path, even after a reload', async () => {
    const world = await setup()
    await overlap(world, by('x-build', '/other').slice(0, 2), differently)
    await adviceOf(world.proxy)
    await world.proxy.reload({ upstream: world.origin.url, timeout: '9s' })
    await overlap(world, by('x-build'))
    expect(await adviceOf(world.proxy)).toMatchObject([
      { setting: null, risk: expect.stringContaining('different answers') },
    ])
  })

  test('is never a parameter whose values got different answers one after another', async () => {
    const world = await setup()
    await overlap(
      world,
      each(6, (i) => [`/r?cb=${i}`]),
    )
    await overlap(world, [['/r?cb=full']], differently)
    expect(offers(await adviceOf(world.proxy))).toEqual([])
  })

  test("is no route that would take another's requests", async () => {
    const routes = [{ name: 'special', prefix: '/items/special', upstream: 'other.test:80' }]
    expect(offers(await adviceAfter(by('x-app-build', '/items/17'), undefined, { routes }))).toEqual([])
  })

  test('is bufferLimit, at the size that was seen, where a client came too late', async () => {
    const { proxy, origin } = await setup({ bufferLimit: '1MiB' })
    const first = proxy.send('/r')
    const { res } = await origin.next()
    res.write(Buffer.alloc(4 * 2 ** 20))
    await proxy.reaches('forgets_total', 1, 'size')
    origin.handler = (hit) => hit.answer(Buffer.alloc(4 * 2 ** 20))
    await proxy.send('/r')
    res.end()
    await first
    // A large body's sample is finished after its response.
    await expect.poll(async () => offers(await adviceOf(proxy))).toEqual(['bufferLimit: 5MiB'])
  })
})

describe('the report', () => {
  test('has the total, and then one item for each cause and one question for each pattern, largest first', async () => {
    const world = await setup()
    for (const id of [17, 18, 19]) await overlap(world, by('x-app-build', `/products/${id}`))
    await overlap(
      world,
      withCookie((i) => `_ga=${i}; _fbp=${i}`),
    )
    await overlap(
      world,
      each(6, () => ['/shared']),
    )
    expect(await totalOf(world.proxy)).toEqual({
      requests: 30,
      saved: 5,
      // Each of the four bursts will have a witness.
      savedWithLiveLines: 9,
      savedWithQuestions: 21,
    })
    expect(await adviceOf(world.proxy)).toMatchObject([
      { fetches: 15, path: '/products/:id', confirm: 'Does GET /products/:id ignore the header x-app-build?' },
      { fetches: 5, names: ['_fbp', '_ga'], setting: 'auto: true', confirm: null },
    ])
  })

  test('counts the fetches that are past the sampling budget', async () => {
    expect((await adviceAfter(each(200, (i) => ['/r', headers({ 'x-dear': i })])))[0].fetches).toBe(199)
  })

  test('in a trial, tells what would be saved and warns where equal requests got different answers', async () => {
    const requests = ['/same', '/dice', '/clock'].flatMap((path) => each(6, () => [path]))
    const bodies = { '/same': () => 'the same', '/dice': ({ n }) => `${n}`, '/clock': ({ n }) => `{"took":${n}}` }
    const advice = await adviceAfter(requests, (hit) => hit.answer(bodies[hit.url](hit)), { coalesce: false })
    expect(advice).toMatchObject([
      { reason: 'route', fetches: 10, responses: 'identical', setting: 'auto: true' },
      { reason: 'differs', example: '/dice', responses: 'different', setting: null },
    ])
  })
})

test('advice does not call answers different on which verify would agree', async () => {
  const respond = (hit) => hit.answer(gzipSync(`{"shard":${hit.n},"hits":[1]}`), { 'content-encoding': 'gzip' })
  for (const [verifyIgnore, expected] of [
    [['shard'], { reason: 'route', fetches: 5, responses: 'identical' }],
    [[], { reason: 'differs' }],
  ]) {
    const world = await setup({ coalesce: false, verifyIgnore })
    await overlap(
      world,
      each(6, () => ['/r']),
      respond,
    )
    await expect.poll(async () => (await adviceOf(world.proxy)).at(-1)).toMatchObject(expected)
  }
})

describe('preserveHost', () => {
  test.each([
    ['a redirect to the upstream', {}, (hit) => hit.answer('', { location: `http://${hit.headers.host}/in` }, 302)],
    [
      '403 to a same-site write',
      { method: 'POST', headers: { origin: 'http://api.test' } },
      (hit) => hit.answer('CSRF', {}, 403),
    ],
  ])('is named after %s, and logged once', async (_, options, respond) => {
    const { proxy, origin } = await setup({}, startCommand)
    origin.handler = respond
    for (const _ of [1, 2]) {
      await proxy.send('/login', options)
      expect(await adviceOf(proxy)).toMatchObject([
        { reason: 'host', setting: null, risk: expect.stringContaining('preserveHost'), example: '/login' },
      ])
    }
    await expect.poll(() => proxy.logged(/preserveHost/)).toHaveLength(1)
  })

  test('is not named for a write from another site', async () => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.answer('CSRF', {}, 403)
    await proxy.send('/login', { method: 'POST', headers: { origin: 'http://other.test' } })
    expect(await adviceOf(proxy)).toEqual([])
  })
})

describe('the printed config', () => {
  test('lifts all that blocks a route in one round, across workers, and holds no secret', async () => {
    const env = { SFP_ADMIN_TOKEN: 'hush-0123456789abcdef' }
    const world = await setup({ workers: 2, adminToken: env.SFP_ADMIN_TOKEN }, startCommand)
    const { proxy, origin } = world
    const requests = each(8, (i) => [
      '/graphql',
      {
        method: 'POST',
        body: '{"query":"{ hush }"}',
        headers: { 'content-type': 'application/json', cookie: `_ga=hush${i}`, 'x-screen': `hush${i}` },
      },
    ])
    const respond = (hit) =>
      hit.answer('{"data":1}', { 'cache-control': 'no-store', 'content-type': 'application/json' })
    expect((await overlap(world, requests, respond)).fetches).toBe(8)

    const { stdout } = await runCommand(['advice', '--yaml', '--all', `--admin-port=${new URL(proxy.adminUrl).port}`], {
      env,
    })
    expect(stdout).not.toContain('hush')
    const config = join(folderWith({ 'advised.yaml': stdout }), 'advised.yaml')
    expect((await runCommand(['check', '--config', config])).stderr).toContain('SFP_ADMIN_TOKEN is not set')
    const advised = await startCommand({ config, workers: 1 }, { env })
    expect((await overlap({ origin, proxy: advised }, requests, respond)).fetches).toBe(2)
  })

  test("after a trial keeps all that was given but the trial, and a new route repeats its parent's settings", async () => {
    const routes = [
      { name: 'api', prefix: '/api', stripPrefix: true, hold: '2s' },
      { name: 'tokens', prefix: '/oauth', coalesce: false },
    ]
    const world = await setup({ coalesce: false, routes, ignoreHeaders: ['x-old'], plugins: [async () => {}] })
    await overlap(world, [...by('x-screen', '/api/r/1'), ...by('x-screen', '/oauth')])
    const { text, config } = await advisedConfigOf(world.proxy, false)
    const given = { port: 0, adminPort: 0, logLevel: 'silent', shutdownTimeout: 0, upstream: [world.origin.url] }
    expect(config).toEqual({ ...given, ignoreHeaders: ['x-old'], plugins: `$\{SFP_PLUGINS}`, auto: true, routes })
    const all = (await advisedConfigOf(world.proxy)).config
    const asked = {
      ...routes[0],
      name: 'api-r',
      path: '/api/r/:id',
      verify: true,
      ignoreHeaders: ['x-old', 'x-screen'],
    }
    expect(all).toEqual({ ...config, routes: [...routes, asked] })
    // Taking the marks away says yes.
    expect(parse(text.replace(/^ {2}# (?=- | {2})/gm, '  '))).toEqual(all)
  })

  test("takes a client's path as text", async () => {
    const world = await setup()
    for (const path of ['/a%0A:"#', "/'{b}:", '/*c', `/$\{HOME}`, '/plain'])
      await overlap(world, posts(path, 'q'), (hit) => hit.answer('[1]'))
    const { config } = await advisedConfigOf(world.proxy)
    expect(resolveOptions(config).routes.map(({ path }) => path)).toEqual(['/plain'])
  })

  const PARTS = ['h:x-build', 'h:accept-language', 'c:theme', 'c:_ga', 'q:cb', 'q:utm_id']
  const requestOf = (values) => {
    const of = (kind) => PARTS.flatMap((part, i) => (part[0] === kind ? [[part.slice(2), values[i]]] : []))
    const joined = (kind, by) =>
      of(kind)
        .map((pair) => pair.join('='))
        .join(by)
    return [`/r?${joined('q', '&')}`, headers({ ...Object.fromEntries(of('h')), cookie: joined('c', '; ') })]
  }

  test('has live lines that give no wrong answer, whatever the samples suggested', { timeout: 90_000 }, async () => {
    const clients = (max) =>
      fc.array(fc.array(fc.nat(max), { minLength: 6, maxLength: 6 }), { minLength: 10, maxLength: 10 })
    const parts = fc.subarray(PARTS.filter((part) => part !== 'c:_ga'))
    const property = fc.asyncProperty(clients(1), clients(3), parts, async (seen, later, deciding) => {
      const answerFor = (url, { cookie, ...sent }) => {
        const values = {
          h: sent,
          q: Object.fromEntries(new URLSearchParams(url.slice(2))),
          c: Object.fromEntries(new URLSearchParams(cookie.replaceAll('; ', '&'))),
        }
        return `answer ${deciding.map((part) => values[part[0]][part.slice(2)])}`
      }
      const { proxy, origin } = await setup({ coalesce: false })
      await overlap({ proxy, origin }, seen.map(requestOf))
      const advised = await startProxy((await advisedConfigOf(proxy, false)).config)
      const requests = later.map(requestOf)
      const results = await overlap({ proxy: advised, origin }, requests, (hit) =>
        hit.answer(answerFor(hit.url, hit.headers)),
      )
      expect(texts(results)).toEqual(requests.map(([url, options]) => answerFor(url, options.headers)))
      await Promise.all([proxy.close(), advised.close()])
    })
    await fc.assert(property, { seed: 12, numRuns: 20 })
  })
})
