// `protocols`: JSON-RPC, searches and git.
import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { connect } from '../../support/client.js'
import { flight, IS_PLUGIN, setup, statuses, texts, times } from '../../support/setup.js'

const JSON_TYPE = { 'content-type': 'application/json' }
const post = (body, headers) => ({ method: 'POST', headers: { ...JSON_TYPE, ...headers }, body: JSON.stringify(body) })
const call = (id, method = 'eth_blockNumber') => post({ jsonrpc: '2.0', id, method })
const replyTo = (hit, result = 'r') => JSON.stringify({ jsonrpc: '2.0', id: JSON.parse(hit.body).id, result })
const node = (result) => (hit) => hit.answer(replyTo(hit, result), JSON_TYPE)
const idsOf = (results) => texts(results).map((text) => JSON.parse(text).id)
const start = (settings) => setup({ protocols: 'json-rpc', ...settings })

/** Lets the URL show that it speaks the protocol. */
async function proven(world) {
  const first = world.proxy.send('/r', call(0))
  node()(await world.origin.next())
  await first
  return world
}

describe('JSON-RPC', () => {
  test.each([10, 20_000, 300_000])(
    'a compressed result of %i bytes reaches each caller with its id, and no stale header',
    async (size) => {
      const world = await start()
      const { hit, all } = await flight(world, 3, (i) => call(10 ** i))
      hit.answer(gzipSync(replyTo(hit, 'x'.repeat(size))), {
        ...JSON_TYPE,
        'content-encoding': 'gzip',
        etag: '"1"',
        'repr-digest': 'a',
      })
      const results = await all
      expect(texts(results).map(JSON.parse)).toEqual(
        [1, 10, 100, 1000].map((id) => ({ jsonrpc: '2.0', id, result: 'x'.repeat(size) })),
      )
      for (const { headers, bytes } of results) {
        expect(Object.keys(headers).join()).not.toMatch(/etag|digest|content-encoding/)
        expect(Number(headers['content-length'])).toBe(bytes.length)
      }
      await world.proxy.isAtRest()
    },
  )

  test("a lone call gets the origin's own bytes, and nobody joins it after that", async () => {
    const { proxy, origin } = await proven(await start())
    const lone = proxy.send('/r', call(1))
    const { res } = await origin.next()
    res.writeHead(200, { ...JSON_TYPE, etag: '"1"' }).write('{"jsonrpc":"2.0","id":1,')
    await lone.response
    const late = proxy.send('/r', call(2))
    node()(await origin.next())
    res.end('"result":1}')
    expect([idsOf([await lone, await late]), (await lone).headers.etag]).toEqual([[1, 2], '"1"'])
  })

  test("held and stale answers have their callers' ids, until a write", async () => {
    const { proxy, origin, skipTime } = await start({ hold: '1m', staleIfError: '1h', retries: 0 })
    origin.handler = node()
    const results = [await proxy.send('/r', call(1)), await proxy.send('/r', call('two'))]
    skipTime(120_000)
    origin.handler = (hit) => hit.answer('down', {}, 503)
    results.push(await proxy.send('/r', call(3)))
    expect([idsOf(results), origin.hits.length]).toEqual([[1, 'two', 3], 2])
    origin.handler = (hit) => hit.answer('down', {}, hit.n === 3 ? 200 : 503)
    await proxy.send('/r', call(4, 'eth_sendRawTransaction'))
    expect((await proxy.send('/r', call(5))).status).toBe(503)
    expect(await proxy.metric('bypasses_total', 'json-rpc')).toBe(1)
  })

  test('a witness agrees although its id is another', async () => {
    const { proxy, origin } = await start({ auto: true })
    const { all } = await proxy.gather(6, '/r', (i) => call(i))
    for (const hit of await origin.take(2)) node()(hit)
    expect([idsOf(await all), origin.hits.length]).toEqual([[0, 1, 2, 3, 4, 5], 2])
  })

  test.each([
    ['is too large to splice', (hit) => hit.answer(replyTo(hit, 'x'.repeat(5000)), JSON_TYPE)],
    [
      'unpacks to too much',
      (hit) => hit.answer(gzipSync(replyTo(hit, 'x'.repeat(5000))), { ...JSON_TYPE, 'content-encoding': 'gzip' }),
    ],
    ['is an event stream', (hit) => hit.answer(`data: ${replyTo(hit)}\n\n`, { 'content-type': 'text/event-stream' })],
    ['is an error page with an id in it', (hit) => hit.answer(`<p>${hit.body}`, {}, 500)],
    ['quotes its id', (hit) => hit.answer('{"jsonrpc":"2.0","id":0,"error":{"message":"call 0 failed"}}', JSON_TYPE)],
    ['names no call', (hit) => hit.answer('{"jsonrpc":"2.0","id":null,"error":{}}', JSON_TYPE)],
  ])('an answer that %s is not shared', async (_, answer) => {
    const world = await proven(await start({ bufferLimit: '4KiB' }))
    const { hit, followers } = await flight(world, 2, (i) => call(i))
    world.origin.handler = node()
    answer(hit)
    expect([idsOf(await followers), texts(await followers).join()]).toEqual([
      [1, 2],
      expect.not.stringContaining('error'),
    ])
    await world.proxy.isAtRest()
  })

  test("a balancer's error page is shared, and a body that is cut is tried again", async () => {
    const world = await proven(await start())
    const { hit, all } = await flight(world, 2, (i) => call(i))
    hit.res.writeHead(200, JSON_TYPE).write('{', () => hit.reset())
    ;(await world.origin.next()).answer('Bad gateway', {}, 502)
    expect([statuses(await all), world.origin.hits.length]).toEqual([times(3, 502), 3])
    await world.proxy.isAtRest()
  })
})

describe('a POST that only looks like a read', () => {
  const saved = () => post({ query: '{ a }' }, { cookie: '_ga=1' })

  test.each([
    [200, { saved: true }],
    [200, { data: { saved: true } }],
    [201, { data: { id: 1 } }],
    [503, {}],
  ])('is sent once for each caller, as a write, after a %i with %j', async (status, body) => {
    const world = await setup({ protocols: 'graphql', dropCookies: '_ga' })
    const reader = world.proxy.send('/r')
    const read = await world.origin.next()
    const { hit, all } = await flight(world, 3, saved)
    world.origin.handler = (next) => next.answer(JSON.stringify(body), JSON_TYPE, status)
    world.origin.handler(hit)
    expect(statuses(await all)).toEqual(times(4, status))
    expect(world.origin.hits.slice(2).map(({ headers }) => headers.cookie)).toEqual(times(3, '_ga=1'))
    expect([await world.proxy.metric('bypasses_total', 'graphql'), await world.proxy.metric('requests_total')]).toEqual(
      [3, 4],
    )
    expect((await world.proxy.send('/r')).status).toBe(status)
    read.answer()
    await reader
    await world.proxy.isAtRest()
  })

  test('is not retried until its URL has answered in shape, and counts as a write if it fails', async () => {
    const { proxy, origin } = await setup({ protocols: 'graphql', hold: '1m' })
    origin.handler = (hit) => (hit.method === 'GET' ? hit.answer(`${hit.n}`) : hit.reset())
    await proxy.send('/r')
    await proxy.send('/r', saved())
    expect([origin.hits.length, (await proxy.send('/r')).text]).toEqual([2, '3'])
    origin.handler = (hit) => (hit.n === 5 ? hit.reset() : hit.answer('{"errors":[]}', JSON_TYPE))
    expect(statuses([await proxy.send('/r', saved()), await proxy.send('/r', saved())])).toEqual([200, 200])
  })

  test.skipIf(IS_PLUGIN).each(['application/octet-stream', 'application/json'])(
    'goes on streaming as %s',
    async (type) => {
      const { proxy, origin } = await setup({ auto: true })
      const arrived = new Promise((resolve) => origin.server.once('request', resolve))
      const client = connect(proxy.url)
      client.write(
        `POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Type: ${type}\r\nContent-Length: 4\r\n\r\n[1`,
      )
      await arrived
      client.write('2]')
      const hit = await origin.next()
      hit.answer()
      expect([String(hit.body), await client.closed]).toEqual(['[12]', expect.stringContaining('200 OK')])
    },
  )
})

test.each([
  [
    '/api/v1/query',
    'query=up',
    'application/x-www-form-urlencoded',
    { status: 'success', data: { resultType: 'vector' } },
  ],
  ['/logs/_search', '{}', 'application/json', { took: 1, _shards: {}, hits: {} }],
  ['/v1/embeddings', '{"model":"m","input":"a"}', 'application/json', { data: [{ embedding: [1] }] }],
])('%s shares from its first burst on', async (path, body, type, answer) => {
  const { proxy, origin } = await setup({ auto: true })
  const { all } = await proxy.gather(5, path, () => ({ method: 'POST', headers: { 'content-type': type }, body }))
  for (const hit of await origin.take(2)) hit.answer(JSON.stringify(answer), JSON_TYPE)
  expect([texts(await all), origin.hits.length]).toEqual([times(5, JSON.stringify(answer)), 2])
})

test('a search that timed out is not held', async () => {
  const { proxy, origin } = await setup({ protocols: 'elasticsearch', hold: '1m' })
  origin.handler = (hit) => hit.answer(JSON.stringify({ timed_out: hit.n === 1, _shards: {} }), JSON_TYPE)
  for (const _ of [1, 2, 3]) await proxy.send('/_search', post({}))
  expect(origin.hits).toHaveLength(2)
})

test('git needs no witness, and a fetch after a push sees it', async () => {
  const world = await setup({ auto: true })
  const typed = (service, end) => ({ 'content-type': `application/x-git-${service}-pack-${end}` })
  const ask = (service) => ({ method: 'POST', headers: typed(service, 'request'), body: '0000' })
  const { hit, all } = await flight(world, 3, () => ask('upload'), '/a.git/git-upload-pack')
  world.origin.handler = (next) => next.answer('new', typed('upload', 'result'))
  await world.proxy.send('/a.git/git-receive-pack', ask('receive'))
  expect((await world.proxy.send('/a.git/git-upload-pack', ask('upload'))).text).toBe('new')
  hit.answer('old', typed('upload', 'result'))
  expect([texts(await all), world.origin.hits.length]).toEqual([times(4, 'old'), 3])
})

test('two persisted-query misses that agree say nothing of the answers after them', async () => {
  const { proxy, origin } = await setup({ auto: true })
  const path = '/graphql?extensions=%7B%7D'
  const misses = await proxy.gather(3, path)
  for (const hit of await origin.take(2)) hit.answer('{"errors":[]}', JSON_TYPE)
  await misses.all
  const { all } = await proxy.gather(4, path)
  origin.handler = (hit) => hit.answer(`{"data":${hit.n}}`, JSON_TYPE)
  origin.handler(await origin.next())
  expect(new Set(texts(await all)).size).toBe(4)
})
