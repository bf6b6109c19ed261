import { randomUUID } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { adviceOf, advisedConfigOf, each, overlap } from '../support/advice.js'
import { headers, setup, startCommand, startProxy, texts } from '../support/setup.js'

const reportOf = async (proxy) => JSON.parse((await proxy.admin('/advice')).text)
const settingsOf = (advice) => advice.flatMap(({ setting }) => setting ?? [])

/** Sends requests one after another, `gap` apart by the proxy's clock, and gives the number of fetches. */
async function steadily({ proxy, origin }, count, request = () => ['/rates'], gap = 100) {
  const before = origin.hits.length
  for (let i = 0; i < count; i++) {
    await proxy.send(...request(i))
    if (gap) proxy.skipTime(gap)
  }
  return origin.hits.length - before
}

async function adviceAfter(respond, request, options) {
  const world = await setup(options)
  world.origin.handler = respond
  await steadily(world, 40, request)
  return adviceOf(world.proxy)
}

describe('hold', () => {
  test('is a question for one path, with verify, and saves what was foretold', async () => {
    const world = await setup({ coalesce: false })
    world.origin.handler = (hit) => hit.answer('the rates'.padEnd(20_000))
    const request = (i) => [`/rates/${i % 2}`]
    await steadily(world, 100, request)
    const { advice, total, forecasts } = await reportOf(world.proxy)
    expect(advice[0]).toMatchObject({
      reason: 'repeat',
      summary: expect.stringMatching(
        /^GET \/rates\/:id: hold: 2s would save \d\d% of its fetches and 2 MB\. 0% of those answers would have been out of date\.$/,
      ),
      confirm: 'May the answer to GET /rates/:id be two seconds old?',
    })
    expect(forecasts[0].savings.map(({ setting }) => setting)).toEqual([
      'cache: 10m',
      ...[1, 2, 5, 10].map((seconds) => `hold: ${seconds}s`),
    ])
    expect((await advisedConfigOf(world.proxy, false)).config.routes).toBeNull()
    const { config } = await advisedConfigOf(world.proxy)
    expect(config.routes).toEqual([{ name: 'rates', path: '/rates/:id', verify: true, hold: '2s' }])
    const fetches = await steadily({ ...world, proxy: await startProxy(config) }, 100, request)
    expect(Math.abs(100 - fetches - total.savedWithQuestions)).toBeLessThanOrEqual(5)
  })

  test.each([
    ['never stay', (hit) => hit.answer(`ticket ${hit.n}`)],
    ['would often be out of date', (hit) => hit.answer(`price ${Math.floor(hit.n / 4)}`)],
    ['only acknowledge', (hit) => hit.answer('{"ok":true}')],
    ['are of an empty queue', (hit) => hit.answer('{"pollMs":500,"emails":[]}')],
    ['may be private to an address', (hit) => hit.answer('the rates', { 'cache-control': 'private' })],
    ['are for a session', undefined, () => ['/me', headers({ cookie: 'sid=1' })]],
    [
      'follow a session, although most visitors have none',
      (hit) => hit.answer(`hello ${hit.headers.cookie ? 'ann' : 'stranger'}`),
      (i) => ['/home', headers(i === 5 ? { cookie: 'sid=1' } : {})],
    ],
    ['are for a caller whose writes are not known', undefined, () => ['/sums', headers({ 'x-user-id': 1 })]],
    ['follow a cursor', undefined, () => ['/feed?since=0']],
    [
      "once followed a stranger's own write",
      (hit) => hit.answer(hit.n > 38 ? 'one order' : 'no orders'),
      (i) => (i === 38 ? ['/orders', { method: 'POST' }] : ['/sums']),
    ],
    ['are a pixel', (hit) => hit.answer('GIF89a\x01\x00\x01\x00')],
    ['set a cookie', (hit) => hit.answer('the rates', { 'set-cookie': 'sid=1' })],
    ['are errors', (hit) => hit.answer('not now, sorry', {}, 503)],
    ['are to a long poll', undefined, () => ['/rates?wait=30']],
    ['tell of health', undefined, () => ['/api/healthz']],
    ['may be a lock', undefined, () => ['/files/7/lock']],
    ['are asked for fresh', undefined, () => ['/rates', headers({ 'cache-control': 'no-cache' })]],
    ['are each for another user', undefined, (i) => ['/rates', headers({ authorization: `Bearer ${i}` })]],
    ['follow writes', undefined, (i) => ['/rates', { method: i % 2 ? 'GET' : 'PUT' }]],
    [
      "follow their reader's writes elsewhere",
      undefined,
      (i) => [i % 2 ? '/rates' : '/orders', { method: i % 2 ? 'GET' : 'POST', headers: { authorization: 'Bearer 1' } }],
    ],
  ])('is not asked about where the answers %s', async (_, respond = (hit) => hit.answer('the rates'), request) => {
    expect(settingsOf(await adviceAfter(respond, request))).toEqual([])
  })

  test('comes with all that it needs, and the question tells of the mark', async () => {
    const world = await setup({ cache: '1m' })
    world.origin.handler = (hit) => hit.answer('the rates', { 'cache-control': 'private' })
    const request = (i) => ['/rates', headers({ authorization: 'Bearer 1', cookie: `_ga=${i}` })]
    await steadily(world, 40, request)
    expect(await adviceOf(world.proxy)).toMatchObject([
      {
        setting: expect.stringMatching(/^hold: \ds\nshareDespite: \["private"\]\ncache: none$/),
        confirm: expect.stringContaining('although it is marked private'),
      },
      { setting: 'auto: true' },
      { reason: 'not-kept', summary: 'GET /rates: Responses were not kept, because they were marked private.' },
    ])
    const proxy = await startProxy((await advisedConfigOf(world.proxy)).config)
    expect(await steadily({ ...world, proxy }, 8, request)).toBe(2)
  })

  test.each([
    ['stays too', () => 'the newest', [/That covers \/tags\/latest too\.$/, /\/tags\/latest/]],
    ['changes', (hit) => `number ${hit.n}`, []],
  ])('for a pattern that covers a word whose answer %s', async (_, latest, expected) => {
    const respond = (hit) => hit.answer(hit.url.endsWith('7') ? 'the seventh' : latest(hit))
    const advice = await adviceAfter(respond, (i) => [i % 2 ? '/tags/7' : '/tags/latest'])
    const questions = advice
      .toSorted((a, b) => a.example.localeCompare(b.example))
      .flatMap(({ confirm }) => confirm ?? [])
    expect(questions).toEqual(expected.map((pattern) => expect.stringMatching(pattern)))
  })

  test("sees a key's repeats in all workers", async () => {
    const world = await setup({ workers: 2 }, startCommand)
    world.origin.handler = (hit) => hit.answer('the rates')
    await steadily(world, 14, undefined, 0)
    // Each worker alone has seen too few.
    await expect.poll(async () => settingsOf(await adviceOf(world.proxy))).toEqual([expect.stringMatching(/^hold/)])
  })
})

describe('cache', () => {
  const lasting = (body) => (hit) => hit.answer(body, { 'cache-control': 'max-age=600' })

  test('is valued at the hits that it gives, and no question is asked beside it', async () => {
    const advice = await adviceAfter(lasting('a file'), (i) => [`/files/${i % 4}`])
    expect(advice).toMatchObject([{ setting: 'cache: 10m', fetches: 36, confirm: null }])
  })

  test('comes with a bufferLimit that fits large bodies', async () => {
    const world = await setup({ bufferLimit: '1MiB' })
    world.origin.handler = lasting(Buffer.alloc(4 * 2 ** 20))
    await steadily(world, 3)
    await expect.poll(async () => settingsOf(await adviceOf(world.proxy))).toEqual(['cache: 10m', 'bufferLimit: 5MiB'])
  })

  test("does not take the place of a route's own hold", async () => {
    const world = await setup({ routes: [{ name: 'news', prefix: '/news', hold: '50ms' }] })
    world.origin.handler = lasting('a file')
    await steadily(world, 8, (i) => [i % 2 ? '/news' : '/files'])
    expect((await advisedConfigOf(world.proxy, false)).config).toMatchObject({
      cache: '10m',
      routes: [{ name: 'news', hold: '50ms', cache: 'none' }],
    })
  })
})

describe("a request's id in the body", () => {
  const items = each(50, (id) => ({ id, name: `item ${id}` }))
  const crowd = each(6, () => ['/r'])
  const withId = (rest) => (hit) => hit.answer(JSON.stringify({ request_id: randomUUID(), ...rest }))

  test('is asked about in a catalogue, which a yes then shares', async () => {
    const world = await setup({ auto: true })
    await overlap(world, crowd, withId({ items }))
    await expect.poll(async () => settingsOf(await adviceOf(world.proxy))).toEqual(['verifyIgnore: ["request_id"]'])
    const proxy = await startProxy((await advisedConfigOf(world.proxy)).config)
    expect(new Set(texts(await overlap({ ...world, proxy }, crowd, withId({ items })))).size).toBe(2)
  })

  test.each([
    ['a receipt', { status: 'queued' }],
    ['a receipt that lists what was asked for', { status: 'queued', items }],
  ])('is not in %s', async (_, rest) => {
    const world = await setup({ auto: true })
    await overlap(world, crowd, withId(rest))
    expect(await adviceOf(world.proxy)).toEqual([])
  })
})

test('data that merely changes gets no warning in a trial', async () => {
  const world = await setup({ coalesce: false })
  await overlap(
    world,
    each(12, () => ['/stock']),
    (hit) => hit.answer(hit.n < 10 ? 'nine left' : 'eight left'),
  )
  expect((await adviceOf(world.proxy)).map(({ reason }) => reason)).toEqual(['route'])
})
