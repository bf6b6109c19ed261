import { describe, expect, test } from 'vitest'
import { denialOf } from '../src/admin/guard.ts'
import { headers, setup, statuses, texts } from './support/setup.js'

const forget = (target, more) => ({ method: 'POST', body: JSON.stringify(target), headers: more })

test('/flights shows what is in the air, and no value', async () => {
  const { proxy } = await setup()
  await proxy.gather(3, '/report;sid=hush?token=hush', () => headers({ cookie: 'hush' }))
  expect(JSON.parse((await proxy.admin('/flights')).text)).toEqual({
    flights: [{ route: 'default', method: 'GET', path: '/report', waiters: 3, ageMs: expect.any(Number) }],
  })
})

test('/forget takes a path, or a prefix by whole segments', async () => {
  const { proxy, origin } = await setup()
  const early = ['/a', '/a/1?x', '/a/2', '/ab'].map((path) => proxy.send(path))
  const hits = await origin.take(4)
  expect(
    texts([
      await proxy.admin('/forget', forget({ path: '/a/1' })),
      await proxy.admin('/forget', forget({ prefix: '/a/' })),
    ]),
  ).toEqual(['{"forgotten":1}', '{"forgotten":2}'])
  for (const hit of hits) hit.answer()
  expect(statuses(await Promise.all(early))).toEqual([200, 200, 200, 200])
})

test.each(['', '{', '{}', '{"path":"a"}', '{"path":"/a","prefix":"/a"}'])('/forget refuses %j', async (body) => {
  const { proxy } = await setup()
  expect(
    (await proxy.admin('/forget', { method: 'POST', body, headers: { 'content-type': 'application/json' } })).status,
  ).toBe(400)
})

describe('the guard', () => {
  const statusesWith = async (proxy, fields) => {
    const reads = ['/metrics', '/healthz', '/readyz', '/', '/flights', '/%61dvice'].map((path) =>
      proxy.admin(path, headers(fields)),
    )
    return statuses(await Promise.all([...reads, proxy.admin('/forget', forget({ path: '/' }, fields))])).join(' ')
  }

  test('with a token, all but metrics and probes need it', async () => {
    const { proxy } = await setup({ adminToken: 'a-long-token' })
    expect(await statusesWith(proxy, { authorization: 'Bearer a-long-toke' })).toBe('200 200 200 401 401 401 401')
    expect(await statusesWith(proxy, { authorization: 'bearer a-long-token', host: 'admin.test' })).toBe(
      '200 200 200 200 200 200 200',
    )
  })

  test.each([
    { origin: 'https://other.test' },
    { origin: 'null' },
    { 'sec-fetch-site': 'same-site' },
    { host: 'rebound.test:9464' },
  ])("without one, another site's page with %j is refused", async (fields) =>
    expect(await statusesWith((await setup()).proxy, fields)).toBe('200 200 200 403 403 403 403'),
  )

  test('without one, only a loopback listener serves them', () => {
    const request = { method: 'GET', url: '/flights', headers: { host: 'localhost:9464' } }
    expect(
      ['0.0.0.0', '::', '192.0.2.1', '::1'].map((address) => denialOf(request, undefined, address)?.status),
    ).toEqual([403, 403, 403, undefined])
  })
})

describe('advice', () => {
  async function advising(options) {
    const { proxy, origin } = await setup(options)
    /** `request(i)` gives a path and headers, and `respond` answers each fetch. */
    const burst = async (request, respond = (hit) => hit.answer('the same'), count = 6) => {
      const all = Promise.all(
        Array.from({ length: count }, (_, i) => proxy.send(request(i)[0], headers(request(i)[1]))),
      )
      await proxy.reaches('waiters', count)
      origin.handler = respond
      for (const hit of origin.hits) if (!hit.res.headersSent) respond(hit)
      await all
      origin.handler = undefined
      const { text } = await proxy.admin('/advice')
      expect(text).not.toContain('hush')
      return JSON.parse(text).advice
    }
    return burst
  }
  const by = (name) => (i) => ['/r', { [name]: `hush-${i}` }]
  const differently = (hit) => hit.answer(`${hit.n}`)

  test('a header that splits identical responses is named, with its cost and the exact setting', async () => {
    const burst = await advising({ ignoreHeaders: ['x-old'] })
    expect(await burst(by('x-device-id'))).toMatchObject([
      {
        route: 'default',
        names: ['x-device-id'],
        fetches: 5,
        responses: 'identical',
        setting: 'ignoreHeaders: ["x-old", "x-device-id"]',
      },
    ])
  })

  test.each([
    [(i) => [`/r?id=hush&_=${i}`], 'ignoreQuery: ["_"]'],
    [
      (i) => [`/r?${['a=1&b=1&c=1', 'a=1&c=1&b=1', 'b=1&a=1&c=1', 'b=1&c=1&a=1', 'c=1&a=1&b=1', 'c=1&b=1&a=1'][i]}`],
      'sortQuery: true',
    ],
    [(i) => [`/r?hush${i}`], null],
    [(i) => [`/r?access_token=hush${i}`], null],
    [by('authorization'), null],
    [by('x-tenant'), null],
    [by('accept-encoding'), null],
    [by('x-*'), null],
  ])('requests like %s lead to %s', async (request, setting) => {
    expect(await (await advising())(request)).toMatchObject([{ setting }])
  })

  test('a header under which responses differed once is never advised', async () => {
    const burst = await advising()
    await burst(by('x-region'), differently, 2)
    expect(await burst(by('x-region'))).toMatchObject([{ responses: 'different', setting: null }])
  })

  test('nor are two headers that differed only together', async () => {
    const burst = await advising()
    await burst(by('x-a'))
    await burst(by('x-b'))
    const advice = await burst((i) => ['/r', { 'x-a': i, 'x-b': i }], differently, 2)
    expect(advice.map(({ setting }) => setting)).toEqual([null, null, null])
  })

  test('identical errors are no evidence', async () => {
    expect(
      await (await advising())(
        (i) => [`/r?id=${i}`],
        (hit) => hit.answer('none', {}, 404),
      ),
    ).toMatchObject([{ responses: 'unknown', setting: null }])
  })

  test.each([
    [{ 'cache-control': 'no-store, private' }, 'shareDespite: ["no-store", "private"]'],
    [{ 'set-cookie': 'AWSALB=hush' }, 'leaderOnlyCookies: ["AWSALB"]'],
    [{ 'set-cookie': 'JSESSIONID=hush' }, null],
    [{ vary: '*' }, null],
  ])('followers sent back by %j lead to %s', async (fields, setting) => {
    expect(
      await (await advising())(
        () => ['/r'],
        (hit) => hit.answer('the same', fields),
      ),
    ).toMatchObject([{ fetches: 5, setting }])
  })

  test('the dearest cause comes first, and fetches past the sampling budget still count', async () => {
    const burst = await advising()
    await burst(by('x-cheap'))
    expect((await burst(by('x-dear'), undefined, 200)).map(({ names, fetches }) => [names[0], fetches])).toEqual([
      ['x-dear', 199],
      ['x-cheap', 5],
    ])
  })
})
