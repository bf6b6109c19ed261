import { once } from 'node:events'
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import { createHandler } from 'graphql-http/lib/use/http'
import { describe, expect, onTestFinished, test } from 'vitest'
import { connect } from '../../support/client.js'
import { setup, startProxy, texts, times } from '../../support/setup.js'

// The copy that the server loads. Vite would import the package's other build.
const { buildSchema } = createRequire(import.meta.url)('graphql')

const BINARY = { 'content-type': 'application/octet-stream' }

test.each([
  ['QUERY', {}],
  ['POST', { methods: ['post'] }],
])('%s is keyed on its body, however it is framed', async (method, options) => {
  const { proxy, origin } = await setup(options)
  const { all } = await proxy.gather(6, '/r', (i) => ({
    method,
    body: `q${i % 2}`,
    headers: i < 3 ? BINARY : { ...BINARY, 'transfer-encoding': 'chunked' },
  }))
  expect(await proxy.metric('buffered_bytes')).toBe(12)
  for (const hit of await origin.take(2)) hit.answer(hit.body)
  expect(texts(await all)).toEqual(['q0', 'q1', 'q0', 'q1', 'q0', 'q1'])
  await proxy.isAtRest()
})

test('a retry and a refetch send the body again', async () => {
  const { proxy, origin } = await setup()
  const { all } = await proxy.gather(2, '/r', () => ({ method: 'QUERY', headers: BINARY, body: 'q' }))
  ;(await origin.next()).reset()
  origin.handler = (hit) => hit.answer(hit.body, { 'cache-control': 'private' })
  expect([texts(await all), origin.hits.length]).toEqual([['q', 'q'], 3])
})

test.each([
  [{ maxKeyedBody: '100KiB' }, {}],
  [{ maxKeyedBody: '100KiB' }, { 'transfer-encoding': 'chunked' }],
  [{ memoryLimit: '100KiB' }, {}],
])('past %j a body with %j bypasses whole', async (options, headers) => {
  const { proxy, origin } = await setup(options)
  const body = Array.from({ length: 80_000 }, (_, i) => i).join()
  origin.handler = (hit) => hit.answer(String(String(hit.body) === body))
  expect(await proxy.send('/r', { method: 'QUERY', headers: { ...BINARY, ...headers }, body })).toMatchObject({
    text: 'true',
    headers: { 'cache-status': 'singleflight; fwd=bypass' },
  })
  await proxy.isAtRest()
})

test('a client that leaves in the middle of its body gives the memory back', async () => {
  const { proxy } = await setup()
  const client = connect(proxy.url)
  client.write('QUERY / HTTP/1.1\r\nHost: a\r\nContent-Type: a/b\r\nContent-Length: 9\r\n\r\nhalf')
  await expect.poll(() => proxy.metric('buffered_bytes')).toBeGreaterThan(0)
  client.socket.destroy()
  await proxy.reaches('requests_total', 1, 'abandoned')
  await proxy.isAtRest()
})

describe('GraphQL', () => {
  const post = (body, type = 'application/json') => ({
    method: 'POST',
    headers: { 'content-type': type },
    body: typeof body === 'string' ? body : JSON.stringify(body),
  })

  test('before a real server, queries share a fetch and every mutation runs', async () => {
    let [likes, reads, open] = [0, 0]
    const gate = new Promise((resolve) => {
      open = resolve
    })
    const rootValue = { likes: () => ++reads && gate.then(() => likes), like: () => ++likes }
    const server = createServer(
      createHandler({ schema: buildSchema('type Query { likes: Int } type Mutation { like: Int }'), rootValue }),
    )
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close().closeAllConnections())
    const proxy = await startProxy({ upstream: `http://127.0.0.1:${server.address().port}`, graphql: true, hold: '1m' })
    const ask = (operationName) => post({ query: 'query Read { likes } mutation Write { like }', operationName })

    const { all } = await proxy.gather(5, '/graphql', () => ask('Read'))
    open()
    expect([texts(await all), reads]).toEqual([times(5, '{"data":{"likes":0}}'), 1])
    await Promise.all(times(5, 'Write').map((name) => proxy.send('/graphql', ask(name))))
    expect((await proxy.send('/graphql', ask('Read'))).text).toBe('{"data":{"likes":5}}')
  })

  test.each(
    [
      [true, 'a bare selection', post({ query: '{ mutation }', variables: {} })],
      [true, 'a batch of queries', post([{ query: '{ a }' }, { query: 'query B { b }' }])],
      [true, 'a document as the body', post('{ a }', 'application/graphql')],
      [false, 'a subscription', post({ query: 'subscription { a }' })],
      [false, 'a batch with a mutation', post([{ query: '{ a }' }, { query: 'mutation { b }' }])],
      [false, 'two operations and no name', post({ query: 'query A { a } mutation B { b }' })],
      [false, 'two operations of one name', post({ query: 'query A { a } mutation A { b }', operationName: 'A' })],
      [false, 'a bare persisted hash', post({ extensions: { persistedQuery: { sha256Hash: 'abc' } } })],
      [false, 'a persisted id beside a query', post({ query: '{ a }', documentId: 'abc' })],
      [
        false,
        'an operation named in the URL',
        post({ query: 'query A { a } mutation B { b }', operationName: 'A' }),
        '?operationName=B',
      ],
      [false, 'broken JSON', post('{')],
      [false, 'a broken document', post({ query: '{ a' })],
      [false, 'too many tokens', post({ query: `{ ${'a '.repeat(11_000)} }` })],
      [false, 'deep nesting', post({ query: '{ a '.repeat(100_000) })],
      [false, 'a form', post('query={a}', 'application/x-www-form-urlencoded')],
    ].map(([isQuery, name, request, query = '']) => [isQuery, name, request, query]),
  )('coalesces: %s, for %s', async (isQuery, _, request, query) => {
    const { proxy, origin } = await setup({ graphql: true, methods: ['GET', 'POST'] })
    origin.handler = (hit) => hit.answer(hit.body)
    const result = await proxy.send(`/graphql${query}`, request)
    expect([result.headers['cache-status'], result.text]).toEqual([
      `singleflight; fwd=${isQuery ? 'miss' : 'bypass'}`,
      request.body,
    ])
  })
})
