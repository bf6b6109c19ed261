import { describe, expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup, texts, times } from '../../support/setup.js'

const ANN = { cookie: 'sid=ann; lang=de' }
const BOB = { cookie: 'sid=bob' }
const at = (address) => ({ 'x-forwarded-for': address })

async function write({ proxy, origin }, [method, path, sent, status = 200, fields = {}]) {
  const writing = proxy.send(path, { method, headers: sent })
  ;(await origin.next()).answer('', fields, status)
  await writing
}

/** What a read gets that follows the write, while a poll from before the write is still under way. */
async function readAfter(what, reader, settings, path = '/todos') {
  const world = await setup({ ...(!IS_PLUGIN && { trustProxy: '127.0.0.1' }), ...settings })
  const poll = world.proxy.send(path, headers(reader))
  const old = await world.origin.next()
  await write(world, what)
  const { all } = await world.proxy.gather(2, path, () => headers(reader))
  world.origin.handler = (hit) => hit.answer('new')
  for (const hit of world.origin.hits.slice(2)) hit.answer('new')
  old.answer('old')
  const [first, second] = texts(await all)
  expect([(await poll).text, second, world.origin.hits.length]).toEqual(['old', first, first === 'new' ? 3 : 2])
  return first
}

async function heldReadAfter(what, reader, { fields = {}, ...settings } = {}) {
  const world = await setup({ hold: '1m', ...settings })
  const first = world.proxy.send('/todos', headers(reader))
  ;(await world.origin.next()).answer('old', fields)
  await first
  await write(world, what)
  world.origin.handler = (hit) => hit.answer('new')
  return (await world.proxy.send('/todos', headers(reader))).text
}

const CASES = [
  // What happened, the write, the reader, and what the reader gets from a flight and from hold.
  ['the same cookies', ['POST', '/orders', ANN], ANN, 'new', 'new'],
  ['one cookie in common', ['POST', '/orders', { cookie: 'csrf=1; sid=ann' }], ANN, 'new', 'new'],
  ['the same token', ['POST', '/orders', { authorization: 'a', cookie: 'b=1' }], { authorization: 'a' }, 'new', 'new'],
  [
    'a cookie that its response set',
    ['POST', '/in', { cookie: 'a=1' }, 200, { 'set-cookie': 'sid=ann; Path=/' }],
    ANN,
    'new',
    'new',
  ],
  ['a failure', ['POST', '/orders', ANN, 500], ANN, 'new', 'new'],
  ['a denial of the reader', ['POST', '/orders', ANN, 403], ANN, 'new', 'new'],
  ['another user', ['POST', '/orders', BOB], ANN, 'old', 'old'],
  ['no credentials', ['POST', '/beacon', {}], {}, 'new', 'old'],
  ['credentials that the read lacks', ['POST', '/likes', { authorization: 'a' }], {}, 'new', 'old'],
  ['an analytics cookie alone', ['POST', '/beacon', { cookie: '_ga=1' }], { cookie: '_ga=1' }, 'new', 'old'],
  ...['PUT', 'PATCH', 'DELETE'].map((method) => [
    `another's ${method} of an item`,
    [method, '/Todos/8/', ANN],
    BOB,
    'new',
    'new',
  ]),
  ["another's POST to an item", ['POST', '/todos/8', ANN], BOB, 'old', 'old'],
  ["another's PUT further down", ['PUT', '/todos/8/tags', ANN], BOB, 'old', 'old'],
  ...[401, 403, 405, 429].map((status) => [
    `a stranger's ${status}`,
    ['PUT', '/todos', ANN, status],
    BOB,
    'old',
    'old',
  ]),
  ["a stranger's 403 for an item", ['PUT', '/todos/8', ANN, 403], BOB, 'old', 'old'],
]

test.each(CASES)('a read after a write with %s', async (_, what, reader, fromFlight, fromHold) => {
  expect([await readAfter(what, reader), await heldReadAfter(what, reader)]).toEqual([fromFlight, fromHold])
})

test.each([
  [['POST', '/orders', ANN], 'old'],
  [['PUT', '/todos/8', ANN], 'old'],
  [['PUT', '/todos', {}], 'new'],
])('under freshness: loose, a read after %j is %s', async (what, expected) => {
  const loose = { freshness: 'loose' }
  expect([await readAfter(what, ANN, loose), await heldReadAfter(what, ANN, loose)]).toEqual(times(2, expected))
})

test('a change to a top-level item leaves / alone', async () => {
  expect(await readAfter(['PUT', '/8', ANN], BOB, {}, '/')).toBe('old')
})

test('a cookie that reads lose still names their sender', async () => {
  expect(await heldReadAfter(['POST', '/comments', ANN], ANN, { keepCookies: ['none'] })).toBe('new')
})

test("a lifetime that the origin stated outlasts its reader's write elsewhere", async () => {
  const after = (control) => heldReadAfter(['POST', '/orders', ANN], ANN, { fields: { 'cache-control': control } })
  expect([await after('max-age=60'), await after('max-age=0')]).toEqual(['old', 'new'])
})

describe.skipIf(IS_PLUGIN)('with routes and addresses', () => {
  test.each([{}, ANN])('a read without credentials goes by its address, after a write with %j', async (sent) => {
    const from = (address) => readAfter(['POST', '/sign', { ...sent, ...at(address) }], at('192.0.2.1'))
    expect([await from('192.0.2.1'), await from('192.0.2.2')]).toEqual(['new', 'old'])
  })

  test('a write counts through any route to the same upstream, and for no other', async () => {
    const [one, other] = [await setup(), await setup()]
    const routes = [
      { name: 'same', prefix: '/same', upstream: `${one.origin.url}/v2` },
      { name: 'other', prefix: '/other', upstream: other.origin.url },
    ]
    await one.proxy.reload({ upstream: one.origin.url, hold: '1m', routes })
    for (const { origin } of [one, other]) origin.handler = (hit) => hit.answer(`${hit.n}`)
    const seen = []
    for (const path of ['/other', '/other', '/same']) {
      await one.proxy.send(path, { method: 'POST', headers: ANN })
      seen.push((await one.proxy.send('/r', headers(ANN))).text)
    }
    expect(seen).toEqual(['1', '1', '3'])
  })

  test.each([
    [1, 'written'],
    [20, null],
  ])('with %i read(s) after each write, /endpoints gives the reason %s', async (reads, reason) => {
    const { proxy, origin } = await setup({ hold: '1m' })
    origin.handler = (hit) => hit.answer()
    for (const _ of [1, 2, 3]) {
      await proxy.send('/orders', { method: 'POST', headers: ANN })
      for (let i = 0; i < reads; i++) await proxy.send('/summary', headers(ANN))
    }
    const { endpoints } = JSON.parse((await proxy.admin('/endpoints')).text)
    expect(endpoints.find(({ path }) => path === '/summary')).toMatchObject({ reason, fetches: 3 })
  })
})

test('while a write is under way, reads of its path share nothing that began before them', async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  const writing = proxy.send('/board', { method: 'PUT', headers: ANN })
  const applying = await origin.next()
  origin.handler = (hit) => hit.answer(`${hit.n}`)
  const read = async () => (await proxy.send('/board')).text
  const during = [await read(), await read()]
  applying.answer()
  await writing
  expect([...during, await read(), await read()]).toEqual(['2', '3', '4', '4'])
})

test('a write that sends its head and length first is seen once its body has ended', async () => {
  const { proxy, origin } = await setup({ hold: '1m' })
  const writing = proxy.send('/doc', { method: 'PUT', headers: ANN })
  const { res } = await origin.next()
  res.writeHead(200, { 'content-length': 2 }).write('o')
  await writing.response
  const poll = proxy.send('/doc')
  const old = await origin.next()
  res.end('k')
  expect((await writing).text).toBe('ok')
  origin.handler = (hit) => hit.answer('new')
  expect((await proxy.send('/doc')).text).toBe('new')
  old.answer('old')
  expect(texts([await poll, await proxy.send('/doc')])).toEqual(['old', 'new'])
})

test.each([
  ['elsewhere', '/votes', 1],
  ['to the page itself', '/results', 2],
])('writers who each write %s and read back let no herd through', async (_, path, atOnce) => {
  const { proxy, origin } = await setup()
  const reads = () => origin.hits.filter(({ method }) => method === 'GET')
  let votes = 0
  origin.handler = (hit) => (hit.method === 'GET' ? Object.assign(hit, { votes }) : hit.answer(`${++votes}`))
  const results = []
  for (let i = 0; i < 30; i++) {
    await proxy.send(path, { method: 'POST' })
    results.push(...(await proxy.gather(1, '/results')).each)
  }
  await expect.poll(() => reads().length).toBe(atOnce)
  origin.handler = (hit) => hit.answer(`${votes}`)
  for (const hit of reads()) hit.answer(`${hit.votes}`)
  expect(texts(await Promise.all(results)).filter((text, i) => Number(text) <= i)).toEqual([])
  expect(reads()).toHaveLength(atOnce + 1)
})

test('a long poll after a write does not wait for the poll before it', async () => {
  const world = await setup()
  const first = world.proxy.send('/events?wait=30', headers(ANN))
  const hanging = await world.origin.next()
  await write(world, ['POST', '/typing', ANN])
  const second = world.proxy.send('/events?wait=30', headers(ANN))
  for (const hit of [await world.origin.next(), hanging]) hit.answer('event')
  expect(texts([await first, await second])).toEqual(['event', 'event'])
})
