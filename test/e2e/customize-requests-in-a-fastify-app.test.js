// The plugin sends what the app asked for, and gives the app what undici would.
import { Stream } from 'node:stream'
import { Agent, getGlobalDispatcher, setGlobalDispatcher } from 'undici'
import { expect, onTestFinished, test } from 'vitest'
import { startApp } from '../support/plugin.js'
import { headers, startOrigin, statuses, texts, withGates } from '../support/setup.js'

async function setup(options) {
  const origin = await startOrigin()
  const given = typeof options === 'function' ? options(origin) : options
  return {
    origin,
    proxy: withGates(await startApp((_, register) => void register({ upstream: origin.url, ...given }))),
  }
}

const { buffer } = Uint8Array.from([1, 2, 3, 4, 5, 6, 7, 8])

test.each([
  ['an ArrayBuffer', buffer, '0102030405060708'],
  ['a DataView', new DataView(buffer, 1, 3), '020304'],
  ['a Uint16Array', new Uint16Array(buffer, 2, 2), '03040506'],
  ['a Float64Array', new Float64Array(buffer), '0102030405060708'],
  ['an empty view', new DataView(buffer, 4, 0), ''],
  ['a string', 'à', 'c3a0'],
])('%s goes upstream as its bytes', async (_, body, hex) => {
  const { proxy, origin } = await setup({ replyOptions: { body, contentType: 'application/octet-stream' } })
  origin.handler = (hit) => hit.answer(hit.body.toString('hex'))
  expect(await proxy.send('/', { method: 'POST' })).toMatchObject({ status: 200, text: hex })
})

test("a stream of Node's first kind, as form-data makes, goes upstream", async () => {
  const { proxy, origin } = await setup({
    preHandler: async (request) => {
      const stream = new Stream()
      setImmediate(() => stream.emit('data', Buffer.from('old')) && stream.emit('end'))
      request.body = stream
    },
  })
  origin.handler = (hit) => hit.answer(hit.body)
  const chunked = { 'transfer-encoding': 'chunked', 'content-type': 'application/octet-stream' }
  expect(await proxy.send('/', { method: 'POST', body: 'new', headers: chunked })).toMatchObject({ text: 'old' })
})

test.each([
  ['a stream', {}],
  ['a body of the app', { body: 'data', contentType: 'text/plain' }],
])('Content-Length and Host may be in capitals for %s', async (_, options) => {
  const rewriteRequestHeaders = (request, { host, 'content-length': length, ...rest }) => ({
    ...rest,
    ...(request.url === '/beside' && { host, 'content-length': length }),
    'Content-Length': 4,
    HOST: 'chosen.test',
  })
  const { proxy, origin } = await setup({ replyOptions: { ...options, rewriteRequestHeaders } })
  origin.handler = (hit) => hit.answer(`${hit.headers.host} ${hit.headers['content-length']} ${hit.body}`)
  const post = { method: 'POST', headers: { 'content-type': 'a/b' }, body: 'data' }
  for (const path of ['/instead', '/beside']) expect((await proxy.send(path, post)).text).toBe('chosen.test 4 data')
})

test("a request's own timeout ends no fetch but those with the same", async () => {
  const handler = (request, reply) => reply.from('/r', { timeout: Number(request.query.timeout) })
  const { proxy, origin } = await setup({ handler })
  const hasty = proxy.send('/?timeout=500')
  await origin.next()
  const patient = Promise.all([proxy.send('/?timeout=20000'), proxy.send('/?timeout=20000')])
  const hit = await origin.next()
  expect((await hasty).status).toBe(504)
  await proxy.reaches('waiters', 2)
  hit.answer('late')
  expect({ texts: texts(await patient), fetches: origin.hits.length }).toEqual({ texts: ['late', 'late'], fetches: 2 })
})

test("under globalAgent the undici option's timeouts decide", async () => {
  const [before, agent] = [getGlobalDispatcher(), new Agent()]
  setGlobalDispatcher(agent)
  onTestFinished(() => setGlobalDispatcher(before) ?? agent.destroy())
  const { proxy, origin } = await setup({ globalAgent: true, undici: { headersTimeout: 500, bodyTimeout: 500 } })
  origin.handler = (hit) => hit.url === '/stalls' && hit.res.write('start')
  const results = await Promise.all([proxy.send('/silent'), proxy.send('/stalls')])
  expect(statuses(results)).toEqual([504, 200])
  expect(results[1].error).toBeDefined()
})

test.each([
  ['body', (stream) => new Response(stream.body).text(), 'hello'],
  [
    'body, asked for twice',
    async (stream) => `${new Set([stream.body, stream.body]).size} ${await stream.text()}`,
    '1 hello',
  ],
  ['bodyUsed', async (stream) => `${stream.bodyUsed} ${await stream.text()} ${stream.bodyUsed}`, 'false hello true'],
  ['blob', async (stream) => (await stream.blob()).type, 'text/plain'],
  ['bytes', async (stream) => String(await stream.bytes()), '104,101,108,108,111'],
])("onResponse has undici's %s", async (_, read, expected) => {
  const onResponse = async (_request, reply, { stream }) =>
    reply.removeHeader('content-length').send(await read(stream))
  const { proxy, origin } = await setup({ replyOptions: { onResponse } })
  origin.handler = (hit) => hit.answer('hello', { 'content-type': 'text/plain' })
  for (const method of ['GET', 'POST']) expect((await proxy.send('/', { method })).text).toBe(expected)
  await proxy.isAtRest()
})

const scoped = (hit) =>
  hit.answer(hit.headers['singleflight-scope'], { 'singleflight-scope': hit.url, 'cache-control': 'max-age=60' })

test("a scope is looked up below the upstream's base path", async () => {
  const { proxy, origin } = await setup(({ url }) => ({
    upstream: `${url}/base/`,
    prefix: '/api',
    singleflight: { scopePath: '/scope' },
  }))
  origin.handler = scoped
  await proxy.send('/api/r', headers({ authorization: 'ann' }))
  await proxy.send('/api/r', { method: 'PUT' })
  expect(origin.hits.map(({ url }) => url)).toEqual(['/base/scope', '/base/r', '/base/r'])
})

test('a scope is looked up below each base path that getUpstream chooses', async () => {
  const { proxy, origin } = await setup(({ url }) => ({
    upstream: '',
    replyOptions: { getUpstream: (request) => `${url}/${request.url.split('/')[1]}` },
    singleflight: { scopePath: '/scope' },
  }))
  origin.handler = scoped
  for (const tenant of ['acme', 'other', 'acme'])
    expect((await proxy.send(`/${tenant}/r`, headers({ authorization: 'ann' }))).text).toBe(`/${tenant}/scope`)
})
