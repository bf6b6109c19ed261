// `verify` and `auto`.
import { LRUCache } from 'lru-cache'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { fakeTimers, headers, IS_PLUGIN, setup, statuses, texts, times } from '../../support/setup.js'

const start = (settings) => setup({ verify: true, ...(!IS_PLUGIN && { trustProxy: '127.0.0.1' }), ...settings })
const from = (address, more) => headers({ 'x-forwarded-for': address, ...more })
const visitor = (i, more) => from(`203.0.${i >> 8}.${i & 255}`, more)
const addressOf = (hit) => hit.headers['x-forwarded-for'].split(',')[0]
const details = (results) =>
  results
    .map((result) => /detail=(\w+)|collapsed$|hit|$/.exec(result.headers['cache-status']))
    .map(([all, detail]) => detail ?? all)
const tally = (words) =>
  Object.fromEntries([...new Set(words)].map((word) => [word, words.filter((each) => each === word).length]))

/** A leader that is at the origin and its followers, in order of arrival for the first few. */
async function crowd({ proxy }, count, options = () => ({}), path = () => '/r') {
  const each = []
  for (let i = 0; i < Math.min(count, 6); i++) each.push(...(await proxy.gather(1, path(i), () => options(i))).each)
  const before = await proxy.metric('waiters')
  for (let i = 6; i < count; i++) each.push(proxy.send(path(i), options(i)))
  await proxy.reaches('waiters', before + Math.max(0, count - 6))
  return { each, all: Promise.all(each) }
}

/** Gathers a crowd, lets the origin answer from then on, and gives the results and the number of fetches. */
async function burst(world, count, answer, options, path) {
  const { origin } = world
  const before = origin.hits.length
  origin.handler = undefined
  const { all } = await crowd(world, count, options, path)
  origin.handler = answer
  for (const hit of origin.hits.slice(before)) answer(hit)
  const results = await all
  await world.proxy.reaches('flights_active', 0)
  return { results, fetches: origin.hits.length - before }
}

const same = (hit) => hit.answer('same')
const HTML = { 'content-type': 'text/html' }
const ticket = (hit) => hit.answer(`{"ticket":${hit.n}}`)
const distinct = ({ results }) => new Set(texts(results)).size

describe('an endpoint that agrees', () => {
  test('has one witness, whose request is sent at once, and then none for a minute', async () => {
    const world = await start()
    const { all } = await crowd(world, 10, visitor)
    const [leader, witness] = await world.origin.take(2)
    leader.answer('{"took":1}')
    await world.proxy.reaches('waiters', 9)
    witness.answer('{"took":2}')
    const results = await all
    expect(texts(results)).toEqual(['{"took":1}', '{"took":2}', ...times(8, '{"took":1}')])
    expect(details(results)).toEqual(['', 'witness', ...times(8, 'collapsed')])
    await world.proxy.reaches('flights_total', 1, 'shared="true"')
    await world.proxy.reaches('requests_total', 1, 'witness')
    await world.proxy.reaches('verifications_total', 1, 'agreed')

    expect((await burst(world, 10, (hit) => hit.answer('{"took":3}'), visitor)).fetches).toBe(1)
    world.skipTime(61_000)
    expect(distinct(await burst(world, 10, ticket, visitor))).toBe(10)
    await world.proxy.isAtRest()
  })

  test('says nothing of another key, variant or status', async () => {
    const world = await start()
    const varying = (hit) => hit.answer(hit.headers['user-agent'] === 'a' ? 'same' : `${hit.n}`, { vary: 'User-Agent' })
    await burst(world, 4, varying, () => headers({ 'user-agent': 'a' }))
    expect(distinct(await burst(world, 4, varying, () => headers({ 'user-agent': 'b' })))).toBe(4)
    await burst(world, 4, same, undefined, () => '/s')
    expect(distinct(await burst(world, 4, ticket, undefined, () => '/s?page=2'))).toBe(4)
    expect(
      distinct(
        await burst(
          world,
          4,
          (hit) => hit.answer(`${hit.n}`, {}, 201),
          undefined,
          () => '/s',
        ),
      ),
    ).toBe(4)
  })

  test('has one more witness for each thing in which a follower is the first to differ, and four at most', async () => {
    const world = await start({ ignoreHeaders: 'x-*' })
    const { results, fetches } = await burst(world, 8, same, (i) =>
      headers(i < 7 ? { [`x-${i}`]: '1' } : { 'x-0': '2' }),
    )
    expect([details(results), fetches]).toEqual([['', ...times(6, 'witness'), 'collapsed'], 7])
  })

  test('needs no new witness when its visitors come back with an ETag, but two 304s say nothing of a 200', async () => {
    const world = await start()
    const [known, notModified] = [() => headers({ 'if-none-match': '"1"' }), (hit) => hit.answer('', {}, 304)]
    await burst(world, 4, same)
    expect((await burst(world, 4, notModified, known)).fetches).toBe(1)
    expect((await burst(world, 4, notModified, known, () => '/s')).fetches).toBe(2)
    expect(distinct(await burst(world, 4, ticket, known, () => '/s'))).toBe(4)
  })

  test('answers a crowd with many ETags', async () => {
    const world = await start()
    const tagged = (hit) => hit.answer('same', { etag: '"1"' })
    const { results, fetches } = await burst(world, 8, tagged, (i) =>
      headers(i ? { 'if-none-match': `"${i % 2}"` } : {}),
    )
    expect([statuses(results), fetches]).toEqual([[200, 304, 200, 304, 200, 304, 200, 304], 2])
  })
})

describe('an answer that the origin gave once', () => {
  const fixed = (text, fields) => (hit) => hit.answer(text, fields)

  test.each([
    ['by itself', {}],
    ['under hold and the stale settings', { hold: '1ms', staleIfError: '1m' }],
    ['under linger', { linger: '1s' }],
  ])('goes to one client although the key has just agreed, %s', async (_, settings) => {
    const world = await start(settings)
    await burst(world, 6, same, visitor)
    world.skipTime(10)
    expect(distinct(await burst(world, 12, ticket, visitor))).toBe(12)
    await world.proxy.isAtRest()
  })

  test('goes to one worker of a queue that was empty, and is empty again', async () => {
    const world = await start()
    await burst(world, 6, fixed('none'))
    const jobs = ['job']
    const { results, fetches } = await burst(world, 6, (hit) => hit.answer(jobs.shift() ?? 'none'))
    expect([tally(texts(results)), fetches]).toEqual([{ job: 1, none: 5 }, 4])
  })

  test('goes to one follower like the leader, if the leader has left', async () => {
    const world = await start()
    const { each } = await crowd(world, 5, (i) => visitor(i === 2 ? 1 : 0))
    const [hit] = await world.origin.take(3)
    each[0].leave()
    await world.proxy.reaches('requests_total', 1, 'abandoned')
    world.origin.handler = fixed('none')
    hit.answer('job')
    for (const witness of world.origin.hits.slice(1, 3)) witness.answer('none')
    expect(texts(await Promise.all(each.slice(1)))).toEqual(['none', 'none', 'job', 'none'])
  })

  test.each([
    ['only its witness is left', '/jobs', 2],
    ['it is a long poll', '/jobs?wait=20', 4],
  ])('is not fetched for a leader who has left, if %s', async (_, path, count) => {
    const world = await start()
    const { each } = await crowd(world, count, visitor, () => path)
    const [hit] = await world.origin.take(2)
    each[0].leave()
    await hit.aborted()
    world.origin.handler = ticket
    for (const open of world.origin.hits.slice(1)) ticket(open)
    expect(new Set(texts(await Promise.all(each.slice(1)))).size).toBe(count - 1)
    await world.proxy.isAtRest()
  })

  test("is not what a long poll's subscribers get, since each round has its witness at once", async () => {
    const world = await start()
    for (const message of ['A', 'B']) {
      const { all } = await crowd(world, 6, visitor, () => '/news?wait=30')
      for (const hit of await world.origin.take(2)) hit.answer(message)
      expect(texts(await all)).toEqual(times(6, message))
    }
  })

  test('goes to one caller of a JSON-RPC method', async () => {
    const world = await start({ protocols: 'json-rpc', rpcReads: 'next' })
    const type = { 'content-type': 'application/json' }
    const call = (id) => ({
      method: 'POST',
      headers: type,
      body: JSON.stringify({ jsonrpc: '2.0', id, method: 'next' }),
    })
    const reply = (result) => (hit) =>
      hit.answer(JSON.stringify({ jsonrpc: '2.0', id: JSON.parse(hit.body).id, result: result(hit) }), type)
    const resultsOf = async (answer) =>
      texts((await burst(world, 6, answer, call)).results).map((text) => JSON.parse(text).result)
    await resultsOf(reply(() => 0))
    expect(new Set(await resultsOf(reply(({ n }) => n))).size).toBe(6)
  })

  test('costs one more fetch after a change, whose witness is sent at once while the data goes on changing', async () => {
    const world = await start()
    const counts = []
    for (const text of ['1', '1', '2']) counts.push((await burst(world, 8, fixed(text), visitor)).fetches)
    world.origin.handler = undefined
    const { all } = await crowd(world, 8, visitor)
    for (const hit of (await world.origin.take(7)).slice(5)) hit.answer('3')
    await all
    for (const text of ['3', '3']) counts.push((await burst(world, 8, fixed(text), visitor)).fetches)
    expect(counts).toEqual([2, 1, 2, 2, 1])
  })

  test('is not a body that differs only in what is excused, although the pair was equal byte for byte', async () => {
    const world = await start()
    await burst(world, 4, fixed('{"took":1}'))
    expect((await burst(world, 4, fixed('{"took":2}'))).fetches).toBe(1)
  })

  test('is not served from hold, and a refresh that brings a new body fetches again at once', async () => {
    const world = await start({ hold: '1s', staleWhileRevalidate: '1m' })
    await burst(world, 3, fixed('old'))
    for (const [answer, expected] of [
      [fixed('new'), ['new', 'hit']],
      [ticket, ['{"ticket":7}', '']],
    ]) {
      const before = world.origin.hits.length
      world.origin.handler = answer
      world.skipTime(2000)
      await world.proxy.send('/r')
      await expect.poll(() => world.origin.hits.length).toBe(before + 2)
      await world.proxy.isAtRest()
      const result = await world.proxy.send('/r')
      expect([result.text, ...details([result])]).toEqual(expected)
    }
  })

  test('is told by the first MiB of a large body, with a buffer that is smaller', async () => {
    const world = await start({ bufferLimit: '64KiB' })
    const large = (fill) => (hit) => hit.answer(Buffer.alloc(2 ** 21, fill(hit)))
    await burst(
      world,
      6,
      large(() => 'a'),
    )
    expect(
      (
        await burst(
          world,
          6,
          large(() => 'a'),
        )
      ).fetches,
    ).toBe(1)
    expect(
      distinct(
        await burst(
          world,
          6,
          large(({ n }) => `${n} `),
        ),
      ),
    ).toBe(6)
    await world.proxy.isAtRest()
  })

  test('keeps nobody waiting for more than 5 s, where a body that was quick has become slow', async () => {
    const world = await start()
    await burst(world, 3, same)
    world.origin.handler = undefined
    const { each, all } = await crowd(world, 3)
    const advance = fakeTimers()
    const { res } = (await world.origin.take(3))[2]
    res.write('sa')
    await each[0].response
    world.origin.handler = same
    advance(5000)
    expect(details(await Promise.all(each.slice(1)))).toEqual(['unverified', 'unverified'])
    res.end('me')
    await all
  })

  test.each(['multipart/mixed; boundary=-', 'application/x-ndjson'])(
    '%s sends its followers away at its head',
    async (type) => {
      const world = await start()
      const { each } = await crowd(world, 4)
      const open = (hit) => hit.res.writeHead(200, { 'content-type': type }).write('first')
      for (const hit of await world.origin.take(2)) open(hit)
      for (const hit of await world.origin.take(2)) open(hit)
      await Promise.all(each.map(({ response }) => response))
      for (const { res } of world.origin.hits) res.end()
      expect(texts(await Promise.all(each))).toEqual(times(4, 'first'))
    },
  )
})

describe('an endpoint that differs', () => {
  test.each([
    ['repeats it', (campaign) => `<a href="?utm_source=${campaign}">`],
    ['does not repeat it', (campaign) => `offer ${campaign.length}`],
  ])('by campaign in a page that %s comes to be shared within each', async (_, pageFor) => {
    const world = await start({ auto: true })
    const campaignOf = (i) => ['mail', 'radio', 'search'][i % 3]
    const answer = (hit) => hit.answer(pageFor(hit.url.split('=')[1]), HTML)
    const run = () => burst(world, 30, answer, visitor, (i) => `/r?utm_source=${campaignOf(i)}`)
    const runs = [await run(), await run()]
    for (const { results } of runs) expect(texts(results)).toEqual(results.map((_, i) => pageFor(campaignOf(i))))
    expect(runs[1].fetches).toBeLessThanOrEqual(6)
    expect(await world.proxy.metric('differing_endpoints')).toBe(0)
  })

  test('by whether there is a campaign is found out although two campaigns agree', async () => {
    const targets = ['/r?utm_source=mail', '/r?utm_source=ad', '/r']
    const answer = (hit) => hit.answer(hit.url.includes('?') ? 'offer' : 'plain', HTML)
    const { results } = await burst(
      await start({ auto: true }),
      3,
      answer,
      () => ({}),
      (i) => targets[i],
    )
    expect(texts(results)).toEqual(['offer', 'offer', 'plain'])
  })

  test.each([
    ['system', 'user-agent', ['(Windows NT) 1', '(Windows NT) 2', '(Macintosh) 3'], /\(\w/],
    ['referring site', 'referer', ['https://a.test/1', 'https://a.test/2', 'https://b.test/'], /\/\/\w/],
  ])('by %s is found out although two with the same one agree', async (_, name, values, part) => {
    const answer = (hit) => hit.answer(part.exec(hit.headers[name])[0])
    const { results } = await burst(await start(), 3, answer, (i) => headers({ [name]: values[i] }))
    expect(texts(results)).toEqual(values.map((value) => part.exec(value)[0]))
  })

  test.each([
    ['renderTime', 'verifyIgnore: [renderTime]'],
    ['view_count', 'verifyIgnore: [view_count]'],
    ...['uploadKey', 'accessToken', 'token_expires_at', 'position'].map((name) => [name, 'coalesce: false']),
  ])('in the member %s is reported with %s', async (member, setting) => {
    const world = await start()
    await burst(world, 6, (hit) => hit.answer(`{"${member}":${hit.n}}`))
    await world.proxy.reaches('differing_endpoints', 1, `setting="${setting}"`)
  })

  test('gives each their own, is reported, makes nobody wait, and recovers after three pairs', async () => {
    const world = await start()
    const first = await burst(world, 10, ticket, undefined, () => '/orders/17')
    expect([distinct(first), tally(details(first.results))]).toEqual([
      10,
      { '': 1, witness: 2, unverified: 1, differs: 6 },
    ])
    await world.proxy.reaches('differing_endpoints', 1, 'path="/orders/:id"')
    await world.proxy.reaches('differing_endpoints', 1, 'setting="coalesce: false"')

    world.origin.handler = undefined
    const { all } = await world.proxy.gather(6, '/orders/17')
    for (const hit of (await world.origin.take(16)).slice(10)) same(hit)
    await all
    await world.proxy.reaches('verifications_total', 3, 'agreed')
    expect((await burst(world, 10, same, undefined, () => '/orders/17')).fetches).toBe(1)
  })

  test('is tried again once no pair has disagreed for a minute', async () => {
    const world = await start()
    await burst(world, 6, ticket)
    world.skipTime(61_000)
    expect((await burst(world, 10, same)).fetches).toBe(2)
  })

  test('is shared where verifyIgnore names the member', async () => {
    expect((await burst(await start({ verifyIgnore: 'ticket' }), 10, ticket)).fetches).toBe(2)
  })

  test.each([
    ['address', (i) => visitor(i), addressOf],
    [
      'platform address',
      (i) => headers({ 'cf-connecting-ip': `203.0.0.${i}` }),
      (hit) => hit.headers['cf-connecting-ip'],
    ],
    ['user agent', (i) => headers({ 'user-agent': `203.0.0.${i}` }), (hit) => hit.headers['user-agent']],
    ['referer', (i) => headers({ referer: `203.0.0.${i}` }), (hit) => hit.headers.referer],
  ])('by %s comes to be shared among those who have the same one', async (_, options, echo) => {
    const world = await start()
    const run = () =>
      burst(
        world,
        12,
        (hit) => hit.answer(echo(hit)),
        (i) => options(i % 4),
      )
    await burst(
      world,
      4,
      (hit) => hit.answer(echo(hit)),
      () => options(0),
    )
    const runs = [await run(), await run(), await run(), await run()]
    for (const { results } of runs) expect(texts(results)).toEqual(results.map((_, i) => `203.0.0.${i % 4}`))
    expect(runs.at(-1).fetches).toBe(4)
  })

  test('by a cookie that only the witness gets is not shared', async () => {
    const world = await start({ auto: true })
    const landing = (hit) => hit.answer('same', hit.url.includes('gclid') ? { 'set-cookie': `s=${hit.n}` } : {})
    const { results } = await burst(world, 8, landing, undefined, (i) => (i ? `/r?gclid=${i}` : '/r'))
    expect(results.filter((result) => result.headers['set-cookie'])).toHaveLength(7)
  })

  test('between phones and desktops is found out although two desktops agree', async () => {
    const page = (hit) => hit.answer(String(hit.headers['user-agent'].includes('Mobile')))
    const agent = (i) => headers({ 'user-agent': i < 3 ? `Desktop ${i}` : 'Mobile' })
    expect(texts((await burst(await start(), 6, page, agent)).results)).toEqual([
      ...times(3, 'false'),
      ...times(3, 'true'),
    ])
  })

  test('in the length that it gives a HEAD is not shared', async () => {
    const answer = (hit) => hit.answer('', { 'content-length': hit.n })
    expect((await burst(await start(), 6, answer, () => ({ method: 'HEAD' }))).fetches).toBe(6)
  })

  test("by a 500 for the leader's campaign parameter answers the others", async () => {
    const answer = (hit) => hit.answer('', {}, hit.url.includes('?') ? 500 : 200)
    const { results } = await burst(await start({ auto: true }), 8, answer, undefined, (i) =>
      i ? '/r' : '/r?utm_id=a',
    )
    expect(statuses(results)).toEqual([500, ...times(7, 200)])
  })

  test('by a 403 keeps addresses apart at once', async () => {
    const world = await start()
    const guarded = (hit) => hit.answer('', {}, addressOf(hit).endsWith('.0') ? 200 : 403)
    const { results } = await burst(world, 8, guarded, (i) => visitor(i % 2))
    expect(statuses(results)).toEqual([200, 403, 200, 403, 200, 403, 200, 403])
    expect(await world.proxy.metric('unshared_total', 'differs')).toBe(0)
  })

  test('between users is found out although it says that it is public', async () => {
    const world = await start({ sharePublic: true })
    const personal = (hit) => hit.answer(hit.headers.authorization, { 'cache-control': 's-maxage=1' })
    await burst(world, 3, personal, () => headers({ authorization: '0' }))
    const { results } = await burst(world, 8, personal, (i) => headers({ authorization: `${i}` }))
    expect(texts(results)).toEqual(results.map((_, i) => `${i}`))
  })
})

describe('a crowd of 1,000 never passes', () => {
  const CROWD = 1000

  test('because the data changed once', async () => {
    const world = await start()
    const { fetches } = await burst(world, CROWD, (hit) => hit.answer(hit.n === 1 ? 'old' : 'new'), visitor)
    expect(fetches).toBe(4)
  })

  test('because of one disagreement now and one before it came', async () => {
    const world = await start()
    await burst(world, 2, ticket)
    expect((await burst(world, CROWD, (hit) => hit.answer(hit.n === 3 ? 'old' : 'new'))).fetches).toBe(4)
  })

  test('because the origin fails, each time with another page', async () => {
    const { results, fetches } = await burst(await start(), CROWD, (hit) => hit.answer(`${hit.n}`, {}, 503), visitor)
    expect([tally(statuses(results)), fetches]).toEqual([{ 503: CROWD }, 2])
  })

  test.each([429, 503])('because every witness gets %i while its flight lasts', async (status) => {
    const world = await start()
    const answer = (hit) => (hit.n === 1 || hit.n > 5 ? same(hit) : hit.answer('', {}, status))
    const { results, fetches } = await burst(world, CROWD, answer)
    expect([tally(statuses(results)), fetches]).toEqual([{ 200: CROWD - 4, [status]: 4 }, 6])
  })

  test('because the origin answers 500 to visitors who each have a campaign of their own', async () => {
    const answer = (hit) => hit.answer('', {}, 500)
    expect((await burst(await start({ auto: true }), CROWD, answer, visitor, (i) => `/r?gclid=${i}`)).fetches).toBe(4)
  })

  test('because its witness hangs', async () => {
    const world = await start()
    const { each } = await crowd(world, CROWD)
    const [leader] = await world.origin.take(2)
    world.origin.handler = same
    // The next witness must follow within the length of the leader's fetch, however slow the machine is.
    world.skipTime(10_000)
    const advance = fakeTimers()
    same(leader)
    await each[0]
    advance(55_000)
    expect([tally(texts(await Promise.all(each.slice(2)))), world.origin.hits.length]).toEqual([{ same: CROWD - 2 }, 3])
  })

  test('because its witness leaves', async () => {
    const world = await start()
    const { each, all } = await crowd(world, CROWD)
    const [leader, witness] = await world.origin.take(2)
    each[1].leave()
    await witness.aborted()
    world.origin.handler = same
    same(leader)
    expect([tally(texts(await all)), world.origin.hits.length]).toEqual([{ same: CROWD - 1, '': 1 }, 3])
  })

  test('because the queue has no room for a witness, which is then answered as a follower', async () => {
    const { results, fetches } = await burst(await start({ maxUpstreamRequests: 1, maxQueued: 0 }), CROWD, same)
    expect([tally(texts(results)), fetches]).toEqual([{ same: CROWD }, 2])
  })

  test('because the memory of keys is so full that a disagreement is pushed out at once', async () => {
    const world = await start()
    // It keeps nothing until the second flight and its witness are at the origin.
    const spy = vi.spyOn(LRUCache.prototype, 'set').mockReturnThis()
    onTestFinished(() => spy.mockRestore())
    const { all } = await crowd(world, CROWD)
    for (const hit of await world.origin.take(2)) hit.answer(hit.n === 1 ? 'old' : 'new')
    const second = await world.origin.take(2)
    expect(spy).toHaveBeenCalled()
    spy.mockRestore()
    world.origin.handler = (hit) => hit.answer('new')
    for (const hit of second) hit.answer('new')
    await all
    expect(world.origin.hits).toHaveLength(4)
  })

  test('because memory is full', async () => {
    const world = await start({ memoryLimit: '1KiB' })
    const { results, fetches } = await burst(world, CROWD, (hit) => hit.answer('x'.repeat(9000)))
    expect([tally(statuses(results)), fetches]).toEqual([{ 200: CROWD }, 3])
    await world.proxy.isAtRest()
  })
})

describe('streams', () => {
  const MIB = 2 ** 20

  test('a large body is shared once its first MiB agrees, and a late joiner can be the witness', async () => {
    const { proxy, origin } = await start()
    const leader = proxy.send('/r')
    const { res } = await origin.next()
    res.write(Buffer.alloc(2 * MIB))
    await leader.response
    const { all, each } = await proxy.gather(4, '/r')
    const witness = await origin.next()
    witness.res.write(Buffer.alloc(2 * MIB))
    await Promise.all(each.map(({ response }) => response))
    for (const stream of [res, witness.res]) stream.end('end')
    expect([(await all).map(({ bytes }) => bytes.length), origin.hits.length]).toEqual([times(4, 2 * MIB + 3), 2])
    await proxy.isAtRest()
  })

  test('a body that outgrows the buffer before its witness is heard goes to the others by the next flight', async () => {
    const world = await start({ bufferLimit: '64KiB' })
    const { results, fetches } = await burst(world, 6, (hit) => hit.answer(Buffer.alloc(3 * MIB)))
    expect([results.map(({ bytes }) => bytes.length), fetches]).toEqual([times(6, 3 * MIB), 3])
    await world.proxy.isAtRest()
  })

  test('followers share the failure of a body that is cut while they wait for the witness', async () => {
    const world = await start({ retries: 0 })
    const { each, all } = await crowd(world, 4)
    const [leader, witness] = await world.origin.take(2)
    leader.res.write('part')
    await each[0].response
    leader.reset()
    await world.proxy.reaches('waiters', 1)
    same(witness)
    expect(statuses(await all).map((status) => status >= 500)).toEqual([false, false, true, true])
    await world.proxy.isAtRest()
  })

  test('followers fetch alone when both bodies are too slow to compare, and the next burst does not wait', async () => {
    const world = await start()
    const { each, all } = await crowd(world, 4)
    const slow = await world.origin.take(2)
    const advance = fakeTimers()
    for (const { res } of slow) res.write('slow')
    await Promise.all([each[0].response, each[1].response])
    advance(5000)
    for (const hit of await world.origin.take(2)) hit.answer('own')
    for (const { res } of slow) res.end()
    expect(details(await all)).toEqual(['', 'witness', 'unverified', 'unverified'])
    await world.proxy.gather(6, '/r')
    expect(await world.origin.take(6)).toHaveLength(6)
  })
})

describe('hold', () => {
  const inTurn = async ({ proxy }, list) => {
    const results = []
    for (const options of list) results.push(await proxy.send('/r', options))
    return results
  }

  test('serves nothing until two answers in a row agree, and then only what they vouch for', async () => {
    const world = await start({ hold: '1m' })
    world.origin.handler = ticket
    expect(details(await inTurn(world, times(3, {})))).toEqual(['', '', ''])
    world.origin.handler = (hit) => hit.answer(addressOf(hit))
    const results = await inTurn(
      world,
      [0, 0, 0, 1, 0].map((i) => visitor(i)),
    )
    expect([
      details(results),
      texts(results)
        .map((text) => text.at(-1))
        .join(''),
    ]).toEqual([['', '', 'hit', '', ''], '00010'])
    expect(await world.proxy.metric('verifications_total', 'differed')).toBe(0)
  })

  test("serves a leader's response once its witness agrees", async () => {
    const world = await start({ hold: '1m' })
    await burst(world, 3, same, visitor)
    expect(details(await inTurn(world, [visitor(9)]))).toEqual(['hit'])
  })
})

describe('auto', () => {
  const noStore = (hit) => hit.answer('same', { 'cache-control': 'no-store' })

  test('joins visitors with analytics cookies and campaign links, but no two sessions', async () => {
    const world = await start({ auto: true })
    const options = (i) => visitor(i, { cookie: `_ga=${i}${i > 7 ? `; sid=${i}` : ''}` })
    const answer = (hit) => hit.answer(hit.headers.cookie ?? 'guest', HTML)
    const { results, fetches } = await burst(world, 10, answer, options, (i) => `/r?utm_source=${i}`)
    expect([texts(results), fetches]).toEqual([[...times(8, 'guest'), 'sid=8', 'sid=9'], 4])
  })

  test.each([
    ['services', (i) => from(`10.0.0.${i}`), 2],
    ['one visitor', () => visitor(1), 2],
    ['visitors', (i) => visitor(i), 8],
    ["visitors behind a platform's header", (i) => from('10.0.0.1', { 'cf-connecting-ip': `203.0.113.${i}` }), 8],
    ['services with credentials of their own', (i) => from('10.0.0.1', { authorization: `${i}` }), 8],
  ])('shares no-store as it should among %s', async (_, options, expected) => {
    const world = await start({ auto: true, sharePublic: true, hold: '1m' })
    expect((await burst(world, 8, noStore, options)).fetches).toBe(expected)
    expect(await world.proxy.metric('held_bytes')).toBe(0)
  })

  test.each([
    ['services without credentials', (i) => from(`10.0.0.${i}`), 8],
    ['services with only an analytics cookie', (i) => from(`10.0.0.${i}`, { cookie: '_ga=1' }), 8],
    ['one service', () => from('10.0.0.1'), 2],
    ['services with one token', (i) => from(`10.0.0.${i}`, { authorization: 'a' }), 2],
  ])('shares private as it should among %s', async (_, options, expected) => {
    const answer = (hit) => hit.answer('same', { 'cache-control': 'private, no-store' })
    expect((await burst(await start({ auto: true }), 8, answer, options)).fetches).toBe(expected)
  })

  test.skipIf(IS_PLUGIN)(
    'takes no address behind a balancer that is not trusted for private, or for equal',
    async () => {
      expect((await burst(await setup({ auto: true }), 6, noStore, () => from('10.0.0.1'))).fetches).toBe(6)
    },
  )

  test.each([
    ['JSON', { 'content-type': 'application/json' }, 200, {}, 6],
    ['a 404', HTML, 404, {}, 6],
    ['a page', HTML, 200, {}, 2],
    ['JSON, where the operator has named the parameter', {}, 200, { ignoreQuery: 'utm_*' }, 2],
  ])('between campaigns, %s', async (_, fields, status, settings, expected) => {
    const world = await start({ auto: true, hold: '1m', ...settings })
    const { fetches } = await burst(
      world,
      6,
      (hit) => hit.answer('0', fields, status),
      undefined,
      (i) => `/r?utm_id=${i}`,
    )
    expect(fetches).toBe(expected)
    expect(details([await world.proxy.send('/r?utm_id=new')])).toEqual([expected === 2 ? 'hit' : ''])
  })

  test.each([429, 500, 503])('keeps a private %i, which nothing verifies, with its own client', async (status) => {
    const refusal = (hit) => hit.answer(`for ${hit.n}`, { 'cache-control': 'private' }, status)
    expect(distinct(await burst(await start({ auto: true }), 4, refusal))).toBe(4)
  })

  test('shares no no-store without verify', async () => {
    expect((await burst(await start({ auto: true, verify: false }), 4, noStore)).fetches).toBe(4)
  })

  test('shares no no-store between two users of one scope', async () => {
    const world = await start({ auto: true, scopePath: '/scope' })
    const answer = (hit) =>
      hit.answer('same', { 'singleflight-scope': 'team', vary: 'Singleflight-Scope', 'cache-control': 'no-store' })
    world.origin.handler = (hit) => hit.url === '/scope' && answer(hit)
    const all = Promise.all([0, 1, 2, 3].map((i) => world.proxy.send('/r', headers({ authorization: `${i}` }))))
    await world.proxy.reaches('scope_lookups_total', 4)
    const waiting = world.origin.hits.filter(({ url }) => url === '/r')
    world.origin.handler = answer
    for (const hit of waiting) answer(hit)
    expect(details(await all)).not.toContain('collapsed')
  })
})

test.skipIf(IS_PLUGIN)('a reload that changes the policy verifies anew', async () => {
  const world = await start()
  await burst(world, 4, same)
  await world.proxy.reload({ upstream: world.origin.url, verify: true, timeout: '9s' })
  expect(distinct(await burst(world, 4, ticket))).toBe(4)
})
