import { Agent } from 'node:http'
import { describe, expect, test } from 'vitest'
import { flight, headers, setup, statuses, texts, times } from '../../support/setup.js'

test('one fetch answers more waiters than one slice holds, and the metrics agree', async () => {
  const t = await setup()
  const { hit, all } = await flight(t, 599)
  hit.answer('shared', { 'cache-status': 'origin; hit' })
  const results = await all
  expect(texts(results)).toEqual(times(600, 'shared'))
  expect(results.map((result) => result.headers['cache-status'])).toEqual([
    'origin; hit, singleflight; fwd=miss',
    ...times(599, 'origin; hit, singleflight; fwd=miss; collapsed'),
  ])
  const counts = [
    ['requests_total'],
    ['duplicates_total'],
    ['flights_total', 'shared="true"'],
    ['upstream_requests_total'],
    ['flight_size_sum'],
  ]
  expect(await Promise.all(counts.map((count) => t.proxy.metric(...count)))).toEqual([600, 599, 1, 1, 600])
  await t.proxy.isAtRest()
})

test('after a crowd has been answered, each of its connections serves the next request', async () => {
  const { proxy, origin } = await setup()
  const agents = Array.from({ length: 1100 }, () => new Agent({ keepAlive: true, maxSockets: 1 }))
  const { each } = await proxy.gather(agents.length, '/r', (i) => ({ agent: agents[i] }))
  const hit = await origin.next()
  origin.handler = (next) => next.answer(next.url)
  hit.answer('first')
  const pairs = each.map(async (first, i) => texts([await first, await proxy.send(`/${i % 7}`, { agent: agents[i] })]))
  expect(await Promise.all(pairs)).toEqual(agents.map((_, i) => ['first', `/${i % 7}`]))
})

test('nothing outlives its flight', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer(`${hit.n}`, { 'cache-control': 'max-age=600' })
  expect(texts([await proxy.send('/r'), await proxy.send('/r')])).toEqual(['1', '2'])
})

test('users who take turns on one connection keep their own keys', async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  origin.handler = (hit) => hit.answer(`${hit.headers.authorization} ${hit.url}`)
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  for (const [user, path] of [
    ['a', '/1'],
    ['a', '/1'],
    ['b', '/1'],
    ['b', '/2'],
    ['a', '/2'],
  ]) {
    expect((await proxy.send(path, { agent, headers: { authorization: user } })).text).toBe(`${user} ${path}`)
  }
})

test.each([
  [404, {}],
  [500, {}],
  [200, { 'cache-control': 'no-cache' }],
  [302, { location: '/elsewhere' }],
])('a %i with %j is shared', async (status, fields) => {
  const t = await setup()
  const { hit, all } = await flight(t, 2)
  hit.answer('one', fields, status)
  expect([statuses(await all), t.origin.hits.length]).toEqual([times(3, status), 1])
})

test.each([
  ['set-cookie', { 'set-cookie': 'sid=1' }],
  ['set-cookie', { 'set-cookie': ['LB=1', 'sid=1'] }],
  ['set-cookie', { 'set-cookie': 'sid=1', connection: 'set-cookie' }],
  ['private', { 'cache-control': ['max-age=1', 'PRIVATE="x-user"'] }],
  ['no-store', { 'cache-control': 'no-cache,no-store' }],
  ['vary-star', { vary: 'accept, *' }],
  ['event-stream', { 'content-type': 'text/event-stream; charset=utf-8' }],
  ['too-large', { 'content-length': 7 }],
])('followers refetch all at once for %s: %j', async (reason, fields) => {
  const t = await setup({ maxSharedBody: 6, leaderOnlyCookies: ['LB'] })
  const { hit, leader, followers } = await flight(t, 3)
  hit.answer('leaders', fields)
  for (const refetch of await t.origin.take(3)) refetch.answer(`${refetch.n}`)
  expect((await leader).text).toBe('leaders')
  expect(texts(await followers).sort()).toEqual(['2', '3', '4'])
  for (const follower of await followers) {
    expect(follower.headers['cache-status']).toBe(`singleflight; fwd=miss; collapsed=?0; detail=${reason}`)
    expect(follower.headers['set-cookie']).toBeUndefined()
  }
  expect(await t.proxy.metric('unshared_total', `reason="${reason}"`)).toBe(3)
})

test('a personal response whose leader has left goes to nobody, and its fetch is aborted', async () => {
  const t = await setup()
  const { hit, leader, followers } = await flight(t, 1)
  leader.leave()
  await t.proxy.reaches('waiters', 1)
  hit.res.writeHead(200, { 'cache-control': 'private' }).write('secret')
  ;(await t.origin.next()).answer('own')
  expect(texts(await followers)).toEqual(['own'])
  await hit.aborted()
})

test('an unshareable key is remembered until one response is shareable', async () => {
  const t = await setup()
  const first = t.proxy.send('/r')
  // With a length, a lone response is not judged and leaves nothing to remember.
  ;(await t.origin.next()).answer('', { 'cache-control': 'private', 'transfer-encoding': 'chunked' })
  await first
  const burst = await t.proxy.gather(3, '/r')
  for (const hit of await t.origin.take(3)) hit.answer('public again')
  await burst.all
  const { hit, all } = await flight(t, 2)
  hit.answer('shared')
  expect(texts(await all)).toEqual(times(3, 'shared'))
})

test('shareDespite and leaderOnlyCookies share the body but never the cookie', async () => {
  const t = await setup({ shareDespite: ['private'], leaderOnlyCookies: ['LB*'] })
  const { hit, all } = await flight(t, 2)
  hit.answer('one', { 'cache-control': 'private', 'set-cookie': 'LBNODE=7' })
  expect((await all).map((result) => [result.text, result.headers['set-cookie']])).toEqual([
    ['one', ['LBNODE=7']],
    ['one', undefined],
    ['one', undefined],
  ])
})

describe('Vary', () => {
  const agents = (i) => headers({ 'user-agent': `app-${i % 3}` })
  const byAgent = (hit) => hit.answer(hit.headers['user-agent'], { vary: 'User-Agent' })
  const expected = (count) => Array.from({ length: count }, (_, i) => `app-${i % 3}`)

  test('followers regroup into one flight a variant, and the next burst starts that way', async () => {
    const t = await setup()
    const { hit, all } = await flight(t, 8, agents)
    byAgent(hit)
    for (const variant of await t.origin.take(2)) byAgent(variant)
    expect(texts(await all)).toEqual(expected(9))
    const burst = await t.proxy.gather(9, '/r', agents)
    for (const variant of await t.origin.take(3)) byAgent(variant)
    expect([texts(await burst.all), t.origin.hits.length]).toEqual([expected(9), 6])
  })

  test('an origin that varies on something new each time cannot keep a follower going round', async () => {
    const t = await setup({ ignoreHeaders: ['x-n*'] })
    const own = (i) => headers(Object.fromEntries([0, 1, 2, 3, 4, 5].map((bit) => [`x-n${bit}`, `${(i >> bit) & 1}`])))
    const { hit, all } = await flight(t, 63, own)
    const answer = (each) => {
      const name = `x-n${each.n % 6}`
      each.answer(`${name}=${each.headers[name]}`, { vary: name })
    }
    t.origin.handler = answer
    answer(hit)
    for (const [i, { text }] of (await all).entries()) expect(text.slice(5)).toBe(own(i).headers[text.slice(0, 4)])
  })

  test('a late joiner of a stream is screened too', async () => {
    const { proxy, origin } = await setup()
    const leader = proxy.send('/r', agents(0))
    const hit = await origin.next()
    hit.res.writeHead(200, { vary: 'user-agent' }).write('app-')
    await leader.response
    const [alike, unlike] = [proxy.send('/r', agents(0)), proxy.send('/r', agents(1))]
    byAgent(await origin.next())
    await alike.response
    hit.res.end('0')
    expect(texts([await leader, await alike, await unlike])).toEqual(['app-0', 'app-0', 'app-1'])
  })
})

describe('echoes', () => {
  test('each follower gets its own id, or none', async () => {
    const t = await setup()
    const trace = 'a'.repeat(32)
    const sent = [
      { 'x-request-id': 'id-leader', traceparent: `00-${trace}-${'b'.repeat(16)}-01` },
      { 'x-request-id': 'id-follower' },
      {},
    ]
    const { hit, followers } = await flight(t, 2, (i) => headers(sent[i]))
    hit.answer('', {
      'x-request-id': 'id-leader',
      'x-correlation-id': 'id-leader',
      traceresponse: `00-${trace}-${'c'.repeat(16)}-01`,
    })
    const ids = (await followers).map((result) =>
      ['x-request-id', 'x-correlation-id', 'traceresponse'].map((name) => result.headers[name]),
    )
    expect(ids).toEqual([['id-follower', 'id-follower', undefined], times(3, undefined)])
  })

  test('a leader cannot take a header from its followers by imitating its value', async () => {
    const t = await setup()
    const { hit, followers } = await flight(t, 1, (i) => headers(i === 0 ? { 'x-request-id': 'DENY' } : {}))
    t.origin.handler = (each) => each.answer('', { 'x-frame-options': 'DENY' })
    t.origin.handler(hit)
    expect((await followers)[0].headers['x-frame-options']).toBe('DENY')
  })

  test("a redirect to the leader's referer is not given to others", async () => {
    const t = await setup()
    const { hit, all } = await flight(t, 1, (i) => headers({ referer: `http://site.test/${i}` }))
    t.origin.handler = (each) => each.answer('', { location: `${each.headers.referer}?back` }, 302)
    t.origin.handler(hit)
    expect((await all).map((result) => result.headers.location)).toEqual([
      'http://site.test/0?back',
      'http://site.test/1?back',
    ])
  })
})

test.each([400, 403, 429, 431])(
  'after a %i a different client leads one second flight, whose answer is shared',
  async (status) => {
    const t = await setup()
    const { hit, leader, followers } = await flight(t, 4, (i) =>
      headers({ 'user-agent': i === 3 ? 'other' : 'blocked' }),
    )
    hit.answer('first', {}, status)
    const second = await t.origin.next()
    expect(second.headers['user-agent']).toBe('other')
    second.answer('second', {}, status)
    expect([(await leader).text, texts(await followers), t.origin.hits.length]).toEqual([
      'first',
      times(4, 'second'),
      2,
    ])
  },
)

test('the fetch outlives its leader, and ends with its last waiter', async () => {
  const t = await setup()
  const kept = await flight(t, 1)
  kept.leader.leave()
  await t.proxy.reaches('requests_total', 1, 'abandoned')
  kept.hit.answer('still')
  expect(texts(await kept.followers)).toEqual(['still'])

  const { each } = await t.proxy.gather(3, '/r')
  const hit = await t.origin.next()
  for (const request of each) request.leave()
  await hit.aborted()
  await t.proxy.isAtRest()
})
