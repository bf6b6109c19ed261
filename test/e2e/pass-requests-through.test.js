import { once } from 'node:events'
import http from 'node:http'
import { describe, expect, test } from 'vitest'
import { connect, freePort, sendRaw } from '../support/client.js'
import { setup, startOrigin, startProxy } from '../support/setup.js'

const raw = (line, ...fields) =>
  `${line} HTTP/1.1\r\n${['Host: api.test', 'Connection: close', ...fields].join('\r\n')}\r\n\r\n`

async function answering(options) {
  const t = await setup(options)
  t.origin.handler = (hit) => hit.answer()
  return t
}

// GET takes a flight, and DELETE bypasses.
describe.each(['GET', 'DELETE'])('%s', (method) => {
  test('targets arrive as they were sent', async () => {
    const { proxy, origin } = await answering()
    const targets = ['/%E9%zz', '/a/../b/./c', '//x//y/', '/a%2fb?c=%&d=+', '/{"x"}|^`?[]=1', '/a\\b;c=1?', '/readyz']
    for (const target of targets) await sendRaw(proxy.url, raw(`${method} ${target}`))
    expect(origin.hits.map((hit) => hit.url)).toEqual(targets)
  })

  test('headers keep their spelling, order and bytes, and hop-by-hop ones stop', async () => {
    const { proxy, origin } = await setup()
    const sent = [
      'X-b: 1',
      'x-A: caf\xe9',
      'X-B: 2',
      'Connection: x-hop',
      'X-Hop: 1',
      'TE: trailers',
      'Proxy-Authorization: secret',
    ]
    const reply = sendRaw(proxy.url, raw(`${method} /`, ...sent))
    const hit = await origin.next()
    expect(hit.req.rawHeaders.slice(4, 11)).toEqual(['X-b', '1', 'x-A', 'caf\xe9', 'X-B', '2', 'x-forwarded-for'])
    const kept = 'Location: /a\r\nlocation: /b\r\nContent-Disposition: r\xe9sum\xe9\r\n'
    hit.raw(
      `HTTP/1.1 299 Quite Fine\r\nContent-Length: 2\r\n${kept}Connection: close, x-back\r\nX-Back: 1\r\n\r\n\xff\0`,
    )
    expect(await reply).toContain(`HTTP/1.1 299 Quite Fine\r\n${kept}cache-status`)
    expect((await reply).endsWith('\r\n\r\n\xff\0')).toBe(true)
  })

  test('trailers come through', async () => {
    const { proxy, origin } = await setup()
    origin.handler = ({ res }) => {
      res.write('body')
      res.addTrailers({ 'x-sum': '7' })
      res.end()
    }
    expect(await proxy.send('/', { method })).toMatchObject({ text: 'body', trailers: { 'x-sum': '7' } })
  })

  test.each([
    ['304 Not Modified\r\nContent-Length: 9\r\n\r\n', { status: 304, headers: { 'content-length': '9' } }],
    ['204 No Content\r\nContent-Length: 9\r\n\r\n', { status: 204 }],
    ['888 Odd\r\nContent-Length: 0\r\n\r\n', { status: 888 }],
    ['200 Tr\xe8s bien\r\nTrailer: x\r\nContent-Length: 2\r\n\r\nok', { status: 200, text: 'ok' }],
    [
      '103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok',
      { status: 200, text: 'ok' },
    ],
    ['200 OK\r\n\r\nto the end', { status: 200, text: 'to the end' }],
    ['200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok', { status: 502 }],
    ['200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n', { status: 502 }],
    ['200 OK\r\nX-Bad: \x01\r\nContent-Length: 0\r\n\r\n', { status: 502 }],
    ['101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n', { status: 502 }],
    ['nonsense', { status: 502 }],
  ])('an origin that says %j', async (rest, expected) => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.raw(`HTTP/1.1 ${rest}`)
    expect(await proxy.send('/', { method })).toMatchObject({ ...expected, error: undefined })
    await proxy.isAtRest()
  })

  test('a dead origin gives a 502 that shows no address', async () => {
    const port = await freePort()
    const result = await (await startProxy({ upstream: `127.0.0.1:${port}` })).send('/', { method })
    expect(result.headers).toMatchObject({
      'proxy-status': 'singleflight; error=connection_refused',
      'content-type': 'application/problem+json',
    })
    expect(JSON.parse(result.text)).toEqual({
      title: 'Bad Gateway',
      status: 502,
      detail: 'The origin refused the connection.',
    })
  })

  test('a loop through two proxies is an error, and a chain of two is not', async () => {
    const [origin, port] = [await startOrigin(), await freePort()]
    const second = await startProxy({ upstream: `127.0.0.1:${port}` })
    const first = await startProxy({ upstream: second.url, port })
    expect((await first.send('/', { method })).headers['proxy-status']).toContain('proxy_loop_detected')
    origin.handler = (hit) => hit.answer()
    await second.reload({ upstream: origin.url })
    expect((await first.send('/', { method })).status).toBe(200)
  })
})

test.each([
  ['POST', { 'content-type': 'application/json' }, '{ broken'],
  ['PUT', { 'content-type': 'not a type', 'transfer-encoding': 'chunked' }, Buffer.alloc(3e6, 0xe9)],
  ['PROPFIND', {}, '<x/>'],
  ['GET', {}, 'a body'],
])('the body of a %s arrives byte for byte', async (method, headers, body) => {
  const { proxy, origin } = await answering()
  const result = await proxy.send('/', { method, headers, body })
  expect(result.headers['cache-status']).toBe(`singleflight; fwd=${method === 'GET' ? 'bypass' : 'method'}`)
  expect(origin.hits[0].body.equals(Buffer.from(body))).toBe(true)
})

test('a bypass streams both ways at once, and its head comes before any body', async () => {
  const server = http.createServer((req, res) => {
    res.writeHead(200).flushHeaders()
    req.pipe(res)
  })
  const proxy = await startProxy({ upstream: (await startOrigin({ server })).url })
  const request = http.request(proxy.url, { method: 'POST', agent: false, headers: { expect: '100-continue' } })
  await once(request, 'continue')
  request.write('ping')
  const [response] = await once(request, 'response')
  expect(String(await once(response, 'data'))).toBe('ping')
  request.end()
  await once(response.resume(), 'end')
})

test('an origin may refuse an upload before it has read it', async () => {
  const server = http.createServer((_req, res) => res.writeHead(413).end('too much'))
  const proxy = await startProxy({ upstream: (await startOrigin({ server })).url })
  const client = connect(proxy.url)
  client.write('PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 8\r\n\r\nhalf')
  await expect.poll(() => client.received).toContain('too much')
  client.write(`more${raw('GET /')}`)
  expect((await client.closed).match(/HTTP\/1.1 413/g)).toHaveLength(2)
})

test('a client that leaves a write aborts it at the origin', async () => {
  const { proxy, origin } = await setup()
  const write = proxy.send('/', { method: 'POST', body: 'x' })
  const hit = await origin.next()
  write.leave()
  await hit.aborted()
  await proxy.reaches('requests_total', 1, 'abandoned')
})

test('HEAD keeps its length', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer('', { 'content-length': 42 })
  expect((await proxy.send('/', { method: 'HEAD' })).headers['content-length']).toBe('42')
})

describe('forwarding headers', () => {
  const headers = {
    'x-forwarded-for': '192.0.2.1',
    'x-forwarded-host': 'edge.test',
    'x-forwarded-proto': 'https',
    forwarded: 'for=192.0.2.1',
    'x-real-ip': '192.0.2.1',
    x_forwarded_for: '192.0.2.1',
    'x-forwarded-user': 'admin',
  }

  test("a stranger's own are replaced", async () => {
    const { proxy, origin } = await answering({ trustProxy: ['192.0.2.0/24', '::1'] })
    await proxy.send('/', { headers })
    expect({ ...origin.hits[0].headers }).toEqual({
      host: `127.0.0.1:${origin.port}`,
      connection: 'keep-alive',
      'x-forwarded-for': '127.0.0.1',
      'x-forwarded-host': 'api.test',
      'x-forwarded-proto': 'http',
      via: expect.stringMatching(/^1\.1 singleflight-\w+$/),
    })
  })

  test("a trusted proxy's are kept, and preserveHost keeps Host", async () => {
    const { proxy, origin } = await answering({ trustProxy: '127.0.0.0/8', preserveHost: true })
    await proxy.send('/', { headers })
    expect(origin.hits[0].headers).toMatchObject({
      ...headers,
      host: 'api.test',
      'x-forwarded-for': '192.0.2.1, 127.0.0.1',
    })
  })
})

test('a target in absolute form goes to the upstream, not to the host that it names', async () => {
  const { proxy, origin } = await answering()
  await sendRaw(proxy.url, raw('GET http://named.test/a?b'))
  expect(origin.hits[0]).toMatchObject({ url: '/a?b', headers: { 'x-forwarded-host': 'named.test' } })
})

test('a connection that was authenticated as one user is not used again', async () => {
  const { proxy, origin } = await answering()
  for (const headers of [{}, { authorization: 'NTLM abc' }, {}]) await proxy.send('/', { headers })
  const [before, bound, after] = origin.hits.map((hit) => hit.req.socket)
  expect([before === bound, bound === after]).toEqual([true, false])
})

test.each([
  ['', 'GET'],
  ['data', 'POST'],
])('an offer of h2c with body %j is a plain request', async (body, method) => {
  const { proxy, origin } = await answering()
  const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAMAAABk' }
  expect((await proxy.send('/', { method, headers, body })).status).toBe(200)
  expect([origin.hits[0].headers.upgrade, String(origin.hits[0].body)]).toEqual([undefined, body])
})
