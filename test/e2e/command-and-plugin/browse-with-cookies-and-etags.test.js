// What browsers, gateways and SDKs really send: preflights, cookies and validators.
import { describe, expect, test } from 'vitest'
import { flight, headers, setup, statuses, texts, times } from '../../support/setup.js'

test('preflights share a fetch where they ask the same', async () => {
  const { proxy, origin } = await setup()
  const { all } = await proxy.gather(6, '/r', (i) => ({
    method: 'OPTIONS',
    headers: { origin: `https://${i % 2}.test`, 'access-control-request-method': 'PUT' },
  }))
  for (const hit of await origin.take(2)) hit.answer('', { 'access-control-allow-origin': hit.headers.origin }, 204)
  expect((await all).map((result) => result.headers['access-control-allow-origin'][8]).join('')).toBe('010101')
})

describe('cookies', () => {
  const cookies = (i) => headers({ cookie: `_ga=${i}; sid=${i % 2};_ga_X=${i}` })

  test.each([{ dropCookies: ['_ga', '_ga_*'] }, { keepCookies: ['sid'] }])(
    'under %j neither the key nor the origin sees the others',
    async (options) => {
      const { proxy, origin } = await setup(options)
      const { all } = await proxy.gather(4, '/r', cookies)
      for (const hit of await origin.take(2)) hit.answer(hit.headers.cookie, { vary: 'Cookie' })
      expect(texts(await all)).toEqual(['sid=0', 'sid=1', 'sid=0', 'sid=1'])
      expect(origin.hits).toHaveLength(2)
    },
  )

  test('a client with none left shares with one that had none, from hold too', async () => {
    const { proxy, origin } = await setup({ dropCookies: ['_ga'], hold: '10s' })
    origin.handler = (hit) => hit.answer(`${hit.n} ${hit.headers.cookie}`)
    const results = [await proxy.send('/r', headers({ cookie: '_ga=1' })), await proxy.send('/r')]
    expect(texts(results)).toEqual(times(2, '1 undefined'))
  })

  test('writes keep them', async () => {
    const { proxy, origin } = await setup({ keepCookies: [], graphql: true })
    origin.handler = (hit) => hit.answer(hit.headers.cookie)
    const fields = { cookie: 'a=1;b=2', 'content-type': 'application/json' }
    const write = (method) => proxy.send('/r', { method, headers: fields, body: '{"query":"mutation { a }"}' })
    expect(texts([await write('PUT'), await write('POST')])).toEqual(times(2, 'a=1;b=2'))
  })

  test('the others keep their bytes', async () => {
    const { proxy, origin } = await setup({ dropCookies: ['_ga'] })
    origin.handler = (hit) => hit.answer()
    const city = Buffer.from('city=Città').toString('latin1')
    await proxy.send('/r', headers({ cookie: `${city}; _ga=1; \xa0_ga=2; ${city}` }))
    expect(origin.hits[0].headers.cookie).toBe(`${city}; \xa0_ga=2; ${city}`)
  })

  test('names are compared with their case', async () => {
    const { proxy, origin } = await setup({ dropCookies: ['id'] })
    origin.handler = (hit) => hit.answer(hit.headers.cookie)
    expect((await proxy.send('/r', headers({ cookie: 'ID=1; id=2; x=id=3; id' }))).text).toBe('ID=1; x=id=3; id')
  })
})

describe('revalidation', () => {
  const tagged = (tag) => headers(tag ? { 'if-none-match': tag } : {})
  const [EARLIER, LATER] = ['Mon, 01 Jan 2024 00:00:00 GMT', 'Tue, 02 Jan 2024 00:00:00 GMT']
  const CURRENT = { etag: 'W/"2"', 'last-modified': LATER, 'content-type': 'text/plain', 'cache-control': 'max-age=5' }
  const respond = (hit) =>
    hit.headers['if-none-match'] === 'W/"2"' ? hit.answer('', { etag: 'W/"2"' }, 304) : hit.answer('two', CURRENT)

  test('a lone request goes as it was sent, and those with its validators share the 304', async () => {
    const world = await setup()
    const { hit, all } = await flight(world, 3, () => tagged('W/"2"'))
    respond(hit)
    expect(statuses(await all)).toEqual(times(4, 304))
    expect(world.origin.hits).toHaveLength(1)
  })

  test('a burst with many validators costs two fetches, and a plain request never gets a 304', async () => {
    const world = await setup()
    const tags = ['W/"2"', '"1"', undefined, '"0", "2"', 'W/"2"', '"22"']
    const { hit, all } = await flight(world, 5, (i) => tagged(tags[i]))
    const plain = await world.origin.next()
    expect(plain.headers['if-none-match']).toBeUndefined()
    for (const each of [hit, plain]) respond(each)
    expect((await all).map(({ status, text }) => `${status}${text}`).join()).toBe('304,200two,200two,304,304,200two')
    expect(world.origin.hits).toHaveLength(2)
  })

  test.each([
    [{ 'if-none-match': '"2"' }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': '"1"', 'if-modified-since': LATER }, 200],
    [{ 'if-modified-since': LATER }, 200],
    [{ 'if-modified-since': EARLIER }, 200],
    [{ 'if-modified-since': '3000' }, 200],
  ])('%j gets %i from a shared 200 and from a held one', async (conditions, status) => {
    const world = await setup({ hold: '5s' })
    const { hit, followers } = await flight(world, 1, (i) => headers(i ? conditions : {}))
    respond(hit)
    for (const result of [...(await followers), await world.proxy.send('/r', headers(conditions))]) {
      expect(result).toMatchObject({ status, text: status === 200 ? 'two' : '', headers: { etag: 'W/"2"' } })
      expect('content-type' in result.headers).toBe(status === 200)
    }
    expect(world.origin.hits).toHaveLength(1)
  })

  test('only a 200 becomes a 304', async () => {
    const { hit, followers } = await flight(await setup(), 1, (i) => tagged(i && '"2"'))
    hit.answer('gone', CURRENT, 404)
    expect(statuses(await followers)).toEqual([404])
  })

  test('a held 304 answers only the same validators', async () => {
    const { proxy, origin } = await setup({ hold: '5s' })
    origin.handler = respond
    const results = []
    for (const tag of ['W/"2"', 'W/"2"', '"1"']) results.push(await proxy.send('/r', tagged(tag)))
    expect([statuses(results), origin.hits.length]).toEqual([[304, 304, 200], 2])
  })

  test('a follower that is sent back takes its own validators', async () => {
    const world = await setup()
    const { hit, followers } = await flight(world, 1, (i) => tagged(i && 'W/"2"'))
    world.origin.handler = respond
    hit.answer('mine', { ...CURRENT, 'cache-control': 'private' })
    expect([statuses(await followers), world.origin.hits[1].headers['if-none-match']]).toEqual([[304], 'W/"2"'])
  })

  test('under forgetAfter a newer 304 does not answer those who wait with other validators', async () => {
    const { proxy, origin, skipTime } = await setup({ forgetAfter: '10s' })
    // Once a key is known to be unshareable, requests with different validators each send their own.
    const earlier = proxy.send('/r')
    ;(await origin.next()).answer('mine', { 'cache-control': 'private' })
    await earlier
    const behind = proxy.send('/r', headers({ 'if-none-match': '"1"' }))
    const slow = await origin.next()
    skipTime(11_000)
    const current = proxy.send('/r', headers({ 'if-none-match': '"2"' }))
    ;(await origin.next()).answer('', { etag: '"2"' }, 304)
    await current
    slow.answer('second', { etag: '"2"' })
    expect(statuses([await current, await behind])).toEqual([304, 200])
  })

  test.each(['range', 'if-match', 'a-im'])('with %s the validators stay in the key', async (name) => {
    const { proxy, origin } = await setup()
    await proxy.gather(3, '/r', (i) => headers({ [name]: 'bytes=0-1', 'if-none-match': `"${i}"` }))
    expect((await origin.take(3)).map((hit) => hit.headers['if-none-match']).sort()).toEqual(['"0"', '"1"', '"2"'])
  })

  const cursors = ['"1"', '"2"', '"3"', undefined, '"2"']
  test.each([{}, { 'cache-control': 'no-store' }])(
    'a long poll that varies on If-None-Match, and has %j, answers each cursor',
    async (more) => {
      const world = await setup({ hold: '5s' })
      const { hit, all } = await flight(world, 4, (i) => tagged(cursors[i]))
      const plain = await world.origin.next()
      world.origin.handler = (each) =>
        each.answer(`after ${each.headers['if-none-match']}`, { vary: 'If-None-Match', etag: '"2"', ...more })
      for (const each of [hit, plain]) world.origin.handler(each)
      const expected = cursors.map((cursor) => `after ${cursor}`)
      expect(texts(await all)).toEqual(expected)
      expect(texts(await Promise.all(cursors.map((each) => world.proxy.send('/r', tagged(each)))))).toEqual(expected)
    },
  )

  test.each([[[EARLIER, LATER, undefined]], [[undefined, EARLIER, LATER]]])(
    'an API that filters by If-Modified-Since answers each of %j, from hold too',
    async (dates) => {
      const { proxy, origin } = await setup({ hold: '5s' })
      const since = (date) => headers(date ? { 'if-modified-since': date } : {})
      const waiting = []
      for (const date of [...dates, ...dates]) waiting.push((await proxy.gather(1, '/r', () => since(date))).each[0])
      origin.handler = (hit) => hit.answer(`since ${hit.headers['if-modified-since']}`)
      for (const hit of origin.hits) origin.handler(hit)
      const expected = dates.map((date) => `since ${date}`)
      expect(texts(await Promise.all(waiting))).toEqual([...expected, ...expected])
      expect(origin.hits).toHaveLength(3)
      for (const date of dates) expect((await proxy.send('/r', since(date))).text).toBe(`since ${date}`)
    },
  )

  test.each([
    ['/r', { authorization: 'AWS4-HMAC-SHA256 Credential=a, SignedHeaders=cookie;host;if-none-match, Signature=0' }],
    ['/r?X-Amz-SignedHeaders=cookie%3Bhost%3Bif-none-match', {}],
    ['/r', { 'signature-input': 'sig=("@path" "cookie" "if-none-match");created=1' }],
    ['/r', { signature: 'keyId="a",headers="(request-target) cookie if-none-match"' }],
  ])('nothing is taken out of %s with %j', async (target, signature) => {
    const { proxy, origin } = await setup({ dropCookies: '_ga' })
    const sent = ['"0" _ga=0', '"1" _ga=0', '"1" _ga=1'].map((text) => text.split(' '))
    await proxy.gather(3, target, (i) => headers({ ...signature, 'if-none-match': sent[i][0], cookie: sent[i][1] }))
    expect((await origin.take(3)).map((hit) => [hit.headers['if-none-match'], hit.headers.cookie]).sort()).toEqual(sent)
  })

  test("Azure's shared key signs validators, and a signature that covers no cookie lets it be dropped", async () => {
    const { proxy, origin } = await setup({ dropCookies: '_ga' })
    await proxy.gather(3, '/r', (i) =>
      headers({ authorization: 'SharedKey a:b', 'if-none-match': `"${i}"`, cookie: '_ga=1' }),
    )
    expect((await origin.take(3)).map((hit) => hit.headers['if-none-match'] + hit.headers.cookie).sort()).toEqual(
      [0, 1, 2].map((i) => `"${i}"undefined`),
    )
  })

  test('a client that needs no body does not keep a stream from ending', async () => {
    const world = await setup()
    const { hit, leader, followers } = await flight(world, 1, (i) => tagged(i && '"2"'))
    hit.res.writeHead(200, CURRENT).write('t')
    expect(statuses(await followers)).toEqual([304])
    leader.leave()
    await hit.aborted()
    await world.proxy.isAtRest()
  })
})
