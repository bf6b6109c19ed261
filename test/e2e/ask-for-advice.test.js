import { join } from 'node:path'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { adviceOf, advisedConfigOf, each, overlap } from '../support/advice.js'
import { runCommand } from '../support/command.js'
import { headers, setup, startCommand, startProxy, texts } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

const by = (name, path = '/r') => each(6, (i) => [path, headers({ [name]: `hush-${i}` })])
const withCookie = (cookie) => each(6, (i) => ['/r', headers({ cookie: cookie(i) })])
const posts = (path, body, type = 'application/json') =>
  each(6, () => [path, { method: 'POST', body, headers: { 'content-type': type } }])
const differently = (hit) => hit.answer(`${hit.n}`)

async function adviceAfter(requests, respond, options) {
  const world = await setup(options)
  await overlap(world, requests, respond)
  return adviceOf(world.proxy)
}

describe('what splits a key', () => {
  test('a header under which responses are identical is named, with its cost and the exact setting', async () => {
    expect(await adviceAfter(by('x-device-id'), undefined, { ignoreHeaders: ['x-old'] })).toMatchObject([
      {
        route: 'default',
        names: ['x-device-id'],
        fetches: 5,
        responses: 'identical',
        setting: 'ignoreHeaders: ["x-old", "x-device-id"]',
        confirm: null,
      },
    ])
  })

  const ORDERS = ['a=1&b=1&c=1', 'a=1&c=1&b=1', 'b=1&a=1&c=1', 'b=1&c=1&a=1', 'c=1&a=1&b=1', 'c=1&b=1&a=1']
  test.each([
    ['a cache buster', each(6, (i) => [`/r?id=hush&_=${i}`]), 'ignoreQuery: ["_"]'],
    ['the order of parameters', ORDERS.map((query) => [`/r?${query}`]), 'sortQuery: true'],
    ['a parameter that is all name', each(6, (i) => [`/r?hush${i}`]), null],
    ['a token in the URL', each(6, (i) => [`/r?access_token=hush${i}`]), null],
    ...['authorization', 'x-tenant', 'accept-encoding', 'x-*'].map((name) => [name, by(name), null]),
    ['an analytics cookie', withCookie((i) => `sid=hush; _ga_A1=${i}`), 'dropCookies: ["_ga_*"]'],
    ['an unknown cookie', withCookie((i) => `sid=hush; visits=${i}`), 'dropCookies: ["visits"]'],
    ...['PHPSESSID', 'connect.sid', 'cart', 'wordpress_logged_in_1'].map((name) => [
      name,
      withCookie((i) => `${name}=hush${i}`),
      null,
    ]),
  ])('%s', async (_, requests, setting) => expect(await adviceAfter(requests)).toMatchObject([{ setting }]))

  test('an analytics cookie needs no comparison', async () => {
    const requests = withCookie((i) => `_fbp=${i}`)
    expect(await adviceAfter(requests, (hit) => hit.answer('', {}, 204))).toMatchObject([
      { responses: 'unknown', setting: 'dropCookies: ["_fbp"]' },
    ])
  })

  test('an unknown cookie that looks like a session comes with a question', async () => {
    const [{ confirm }] = await adviceAfter(withCookie((i) => `shop=hush-0123456789abcdef-${i}`))
    expect(confirm).toContain('without the cookie shop')
  })

  test('a header under which responses differed once is never advised, even after a reload', async () => {
    const world = await setup()
    await overlap(world, by('x-region').slice(0, 2), differently)
    await adviceOf(world.proxy)
    await world.proxy.reload({ upstream: world.origin.url, timeout: '9s' })
    await overlap(world, by('x-region'))
    expect(await adviceOf(world.proxy)).toMatchObject([{ responses: 'different', setting: null }])
  })

  test('nor are two headers that differed only together', async () => {
    const world = await setup()
    await overlap(world, by('x-a'))
    await overlap(world, by('x-b'))
    await overlap(
      world,
      each(2, (i) => ['/r', headers({ 'x-a': i, 'x-b': i })]),
      differently,
    )
    expect((await adviceOf(world.proxy)).map(({ setting }) => setting)).toEqual([null, null])
  })

  test('identical errors are no evidence', async () => {
    const requests = each(6, (i) => [`/r?id=${i}`])
    expect(await adviceAfter(requests, (hit) => hit.answer('none', {}, 404))).toMatchObject([
      { responses: 'unknown', setting: null },
    ])
  })

  test('the dearest cause comes first, and fetches past the sampling budget still count', async () => {
    const world = await setup()
    await overlap(world, by('x-cheap'))
    await overlap(
      world,
      each(200, (i) => ['/r', headers({ 'x-dear': i })]),
    )
    expect((await adviceOf(world.proxy)).map(({ names, fetches }) => [names[0], fetches])).toEqual([
      ['x-dear', 199],
      ['x-cheap', 5],
    ])
  })
})

test.each([
  [{ 'cache-control': 'no-store, private' }, 'shareDespite: ["private", "no-store"]'],
  [{ 'set-cookie': 'AWSALB=hush' }, 'leaderOnlyCookies: ["AWSALB"]'],
  [{ 'set-cookie': 'JSESSIONID=hush' }, null],
  [{ 'x-csrf-token': 'hush-0123456789' }, null],
  [{ vary: '*' }, null],
])('followers sent back by %j lead to %s', async (fields, setting) => {
  const [first] = await adviceAfter(
    each(6, () => ['/r']),
    (hit) => hit.answer('the same', fields),
  )
  expect(first).toMatchObject({ fetches: 5, setting })
})

describe('requests that bypass', () => {
  test('identical POSTs are offered for their path alone, with a question', async () => {
    const world = await setup()
    await overlap(world, posts('/search', 'q=hush', 'application/x-www-form-urlencoded'))
    expect(await adviceOf(world.proxy)).toMatchObject([
      { reason: 'method', fetches: 5, path: '/search', confirm: expect.stringContaining('POST to /search a read') },
    ])
    expect((await advisedConfigOf(world.proxy, false)).config.routes ?? []).toEqual([])

    await world.proxy.reload((await advisedConfigOf(world.proxy)).config)
    expect((await overlap(world, posts('/search', 'q'))).fetches).toBe(1)
    expect((await overlap(world, posts('/search/save', 'q'))).fetches).toBe(6)
  })

  test.each([
    ['got different answers', posts('/orders', '{}'), differently],
    ['were created', posts('/orders', '{}'), (hit) => hit.answer('made', {}, 201)],
    ['are JSON-RPC', posts('/api', '{"jsonrpc":"2.0","method":"hush","id":1}')],
    ['are mutations', posts('/api', '{"query":"mutation { hush }"}')],
    ['are unknown hashes', posts('/api', `{"extensions":{"persistedQuery":{"sha256Hash":"${'a'.repeat(64)}"}}}`)],
  ])('POSTs that %s are offered nothing', async (_, requests, respond) => {
    expect((await adviceAfter(requests, respond)).filter(({ setting }) => setting)).toEqual([])
  })

  test('with coalescing off it tells what would be saved, and where answers differed', async () => {
    const requests = [...each(6, () => ['/same']), ...each(6, () => ['/dice'])]
    const respond = (hit) => hit.answer(hit.url === '/dice' ? `${hit.n}` : 'the same')
    const advice = await adviceAfter(requests, respond, { coalesce: false })
    expect(Object.fromEntries(advice.map(({ example, ...item }) => [example, item]))).toMatchObject({
      '/same': { fetches: 5, responses: 'identical', setting: 'coalesce: true' },
      '/dice': { responses: 'different', setting: null },
    })
  })
})

describe('preserveHost', () => {
  test.each([
    ['a redirect to the upstream', {}, (hit) => hit.answer('', { location: `http://${hit.headers.host}/in` }, 302)],
    [
      '403 to a same-site write',
      { method: 'POST', headers: { origin: 'http://api.test' } },
      (hit) => hit.answer('CSRF', {}, 403),
    ],
  ])('is offered after %s, and logged once', async (_, options, respond) => {
    const { proxy, origin } = await setup({}, startCommand)
    origin.handler = respond
    for (const _ of [1, 2]) {
      await proxy.send('/login', options)
      expect(await adviceOf(proxy)).toMatchObject([{ setting: 'preserveHost: true', example: '/login' }])
    }
    await expect.poll(() => proxy.logged(/preserveHost/)).toHaveLength(1)
  })

  test('is not offered for a write from another site', async () => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.answer('CSRF', {}, 403)
    await proxy.send('/login', { method: 'POST', headers: { origin: 'http://other.test' } })
    expect(await adviceOf(proxy)).toEqual([])
  })
})

describe('the printed config', () => {
  test('lifts all that blocks a route in one round, across workers, and holds no secret', async () => {
    const world = await setup({ workers: 2, adminToken: 'hush-0123456789abcdef' }, startCommand)
    const { proxy, origin } = world
    const admin = proxy.admin
    proxy.admin = (path) => admin(path, headers({ authorization: 'Bearer hush-0123456789abcdef' }))
    const requests = each(8, (i) => [
      `/graphql?utm_source=hush${i}`,
      {
        method: 'POST',
        body: '{"query":"{ hush }"}',
        headers: { 'content-type': 'application/json', cookie: `_ga=hush${i}`, 'x-screen': `hush${i}` },
      },
    ])
    const respond = (hit) => hit.answer('{"data":1}', { 'cache-control': 'no-store', 'set-cookie': 'AWSALB=hush' })
    expect((await overlap(world, requests, respond)).fetches).toBe(8)

    const { stdout } = await runCommand(['advice', '--yaml', '--all', `--admin-port=${new URL(proxy.adminUrl).port}`], {
      env: { SFP_ADMIN_TOKEN: 'hush-0123456789abcdef' },
    })
    expect(stdout).toContain('# Risk: ')
    expect(stdout).not.toContain('hush')
    const config = join(folderWith({ 'advised.yaml': stdout }), 'advised.yaml')
    expect((await overlap({ origin, proxy: await startCommand({ config }) }, requests, respond)).fetches).toBe(1)
  })

  test('keeps the routes and policy that are in effect', async () => {
    const routes = [{ name: 'api', prefix: '/api', stripPrefix: true, hold: '2s' }]
    const world = await setup({ routes, ignoreQuery: ['ref'] })
    await overlap(world, by('x-screen', '/api/r'))
    expect((await advisedConfigOf(world.proxy)).config).toEqual({
      upstream: expect.anything(),
      ignoreQuery: ['ref'],
      routes: [{ ...routes[0], ignoreHeaders: ['x-screen'] }],
    })
  })

  test("takes a client's path as text", async () => {
    const world = await setup()
    for (const path of ['/a%0A:"#', "/'{b}:", '/*c', `/$\{HOME}`, '/plain']) await overlap(world, posts(path, 'q'))
    const { config } = await advisedConfigOf(world.proxy)
    expect(Object.keys(config).sort()).toEqual(['routes', 'upstream'])
    expect(config.routes.map(({ path }) => path)).toEqual(['/plain'])
    await world.proxy.reload(config)
  })

  const PARTS = ['h:x-a', 'h:x-b', 'h:accept-language', 'c:theme', 'c:_ga', 'c:tz', 'q:v', 'q:utm_id', 'q:_']
  const PATHS = ['/a', '/b', '/c', '/d']
  const requestOf = ({ path, values }) => {
    const of = (kind) => PARTS.flatMap((part, i) => (part[0] === kind && values[i] ? [[part.slice(2), values[i]]] : []))
    const join = (kind, by) =>
      of(kind)
        .map((pair) => pair.join('='))
        .join(by)
    return [`${path}?${join('q', '&')}`, headers({ ...Object.fromEntries(of('h')), cookie: `z=1; ${join('c', '; ')}` })]
  }
  const valueIn = ({ url, headers }, part) => {
    const text = part[0] === 'c' ? headers.cookie?.replaceAll('; ', '&') : url.split('?')[1]
    return Number((part[0] === 'h' ? headers[part.slice(2)] : new URLSearchParams(text).get(part.slice(2))) ?? 0)
  }

  test('never merges requests that were seen to differ, whatever decides the answer', { timeout: 90_000 }, async () => {
    const world = fc.record({
      // For each path, the parts on which its answer depends.
      hidden: fc.array(fc.subarray(PARTS, { maxLength: 2 }), { minLength: 4, maxLength: 4 }),
      // With `&` a part matters only in the presence of another.
      combine: fc.constantFrom('list', '&'),
      varying: fc.subarray(PARTS, { minLength: 1, maxLength: 4 }),
      clients: fc.array(fc.tuple(fc.constantFrom(...PATHS), fc.array(fc.nat(2), { minLength: 9, maxLength: 9 })), {
        minLength: 16,
        maxLength: 32,
      }),
    })
    let saved = 0
    const property = fc.asyncProperty(world, async ({ hidden, combine, varying, clients }) => {
      const requests = clients.map(([path, values]) =>
        requestOf({ path, values: values.map((value, i) => (varying.includes(PARTS[i]) ? value : 0)) }),
      )
      const respond = (hit) => {
        const values = hidden[PATHS.indexOf(hit.url.split('?')[0])].map((part) => valueIn(hit, part))
        hit.answer(`answer ${combine === 'list' ? values : values.every(Boolean)}`, { 'x-fetch': hit.n })
      }
      const { proxy, origin } = await setup()
      const before = await overlap({ proxy, origin }, requests, respond)
      const advised = await startProxy((await advisedConfigOf(proxy)).config)
      const after = await overlap({ proxy: advised, origin }, requests, respond)
      for (const [i, first] of texts(before).entries()) {
        const merged = requests.filter(
          ([path], j) =>
            path[1] === requests[i][0][1] &&
            before[j].text !== first &&
            after[j].headers['x-fetch'] === after[i].headers['x-fetch'],
        )
        expect(merged).toEqual([])
      }
      saved += before.fetches - after.fetches
      await Promise.all([proxy.close(), advised.close()])
    })
    await fc.assert(property, { seed: 12, numRuns: 40 })
    // Advice that offered nothing would pass too.
    expect(saved).toBeGreaterThan(100)
  })
})
