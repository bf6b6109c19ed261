// What real balancers, origins and tracers do at the edges of HTTP.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import http2 from 'node:http2'
import { describe, expect, onTestFinished, test } from 'vitest'
import { connect, sendRaw } from '../support/client.js'
import { setup, setupWithShortHeadTimeout, startCommand, startOrigin, startProxy } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

const GET = 'GET /r HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n'
const WRITE = { method: 'POST', body: '{}' }

describe('an origin that closes idle connections without notice', () => {
  async function silent() {
    const origin = await startOrigin({ server: createServer({ keepAliveTimeout: 0 }) })
    origin.handler = (hit) => hit.answer()
    const proxy = await startProxy({ upstream: origin.url })
    const socketOf = async (options) => (await proxy.send('/', options)) && origin.hits.at(-1).req.socket
    return { ...proxy, socketOf }
  }

  test('gets a write on a new connection after a second of rest, and a read on the old one', async () => {
    const { socketOf, skipTime } = await silent()
    const first = await socketOf(WRITE)
    expect(await socketOf(WRITE)).toBe(first)
    skipTime(1100)
    expect(await socketOf()).toBe(first)
    skipTime(1100)
    expect(await socketOf(WRITE)).not.toBe(first)
  })

  test('is given less rest once it has closed one sooner', async () => {
    const { socketOf, skipTime } = await silent()
    await once((await socketOf(WRITE)).end(), 'close')
    const second = await socketOf(WRITE)
    skipTime(800)
    expect(await socketOf(WRITE)).not.toBe(second)
  })
})

describe('interim responses', () => {
  test.each([{}, WRITE])('are passed over for %j, on a connection that is used again', async (options) => {
    const { proxy, origin } = await setup()
    origin.handler = ({ res }) => {
      res.writeContinue()
      res.writeEarlyHints({ link: '</a>; rel=preload' })
      res.writeContinue()
      res.writeHead(201).end('HTTP/1.1 100 Continue\r\n\r\n')
    }
    for (const _ of [1, 2])
      expect(await proxy.send('/', options)).toMatchObject({ status: 201, text: 'HTTP/1.1 100 Continue\r\n\r\n' })
    expect(origin.hits[0].req.socket).toBe(origin.hits[1].req.socket)
  })
})

test.each([
  ['HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok', 'http_protocol_error'],
  ['HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n', 'http_protocol_error'],
  ['HTTP/1.1 200 OK\r\nBad Name: 1\r\n\r\n', 'http_protocol_error'],
  ['HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nno size\r\n', 'http_protocol_error'],
  ['HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n', 'http_protocol_error'],
  ['SSH-2.0-OpenSSH\r\n', 'http_protocol_error'],
  ['HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf', 'http_response_incomplete'],
  ['', 'connection_terminated'],
])('the response %j is called %s', async (response, error) => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.raw(response)
  expect((await proxy.send('/')).headers['proxy-status']).toBe(`singleflight; error=${error}`)
})

test.each(['GET', 'POST'])('a 426 to a %s keeps its Upgrade', async (method) => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer('', { upgrade: 'websocket', connection: 'Upgrade' }, 426)
  expect((await proxy.send('/', { method })).headers).toMatchObject({
    upgrade: 'websocket',
    connection: 'Upgrade, keep-alive',
  })
})

test('a connection that was opened ahead of need outlasts the limit for a head', async () => {
  const { proxy, origin } = await setupWithShortHeadTimeout()
  origin.handler = (hit) => hit.answer()
  const early = connect(proxy.url)
  await once(early.socket, 'connect')
  expect(await sendRaw(proxy.url, 'GET / HTTP/1.1\r\nX-Slow')).toMatch(/^HTTP\/1.1 408/)
  early.write(GET)
  expect(await early.closed).toMatch(/^HTTP\/1.1 200/)
})

test.each([1, 2])(
  'with %i worker(s) keepAliveTimeout closes idle connections, used or not, and no busy one',
  async (workers) => {
    const { proxy, origin } = await setup({ workers, keepAliveTimeout: '500ms' }, startCommand)
    const used = connect(proxy.url)
    used.write('GET /r HTTP/1.1\r\nHost: a\r\n\r\n')
    const hit = await origin.next()
    expect(await connect(proxy.url).closed).toBe('')
    hit.answer()
    expect(await used.closed).toMatch(/^HTTP\/1.1 200/)
  },
)

test('pipelined requests do not overtake a write, nor a write the reads before it', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write(`GET /r HTTP/1.1\r\nHost: a\r\n\r\nPUT /r HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nnew${GET}`)
  for (const [i, method] of ['GET', 'PUT', 'GET'].entries()) {
    const hit = await origin.next()
    expect([hit.method, await proxy.metric('waiters'), origin.hits.length]).toEqual([
      method,
      Number(method === 'GET'),
      i + 1,
    ])
    hit.answer(`answer ${i}`)
  }
  expect(await client.closed).toMatch(/answer 0.*answer 1.*answer 2/s)
})

test('a tracer sees the status that each client got', async () => {
  const { proxy, origin } = await setup()
  const seen = []
  const onFinish = ({ request, response }) =>
    request.headers.host === 'api.test' && seen.push(`${request.url} ${response.statusCode}`)
  subscribe('http.server.response.finish', onFinish)
  onTestFinished(() => unsubscribe('http.server.response.finish', onFinish))
  const { all } = await proxy.gather(2, '/r?q')
  ;(await origin.next()).answer('', {}, 500)
  await all
  await expect.poll(() => seen).toEqual(['/r?q 500', '/r?q 500'])
})

test('event-loop lag leaves out the interval at which it is sampled', async () => {
  const { proxy } = await setup()
  const lag = async () =>
    Number(/^nodejs_eventloop_lag_min_seconds (.*)/m.exec((await proxy.admin('/metrics')).text)[1])
  await expect.poll(lag, { interval: 200 }).toBeLessThan(0.04)
})

describeWith(['openssl'], 'an HTTP/2 connection', () => {
  async function session() {
    const { cert, key } = await makeCertificate()
    const t = await setup({ tlsCert: cert, tlsKey: key })
    const client = http2.connect(t.proxy.url, { ca: readFileSync(cert) }).on('error', () => {})
    onTestFinished(() => client.destroy())
    return { ...t, client }
  }

  test('gets a large window for a few uploads, and a small one for many', async () => {
    const { client } = await session()
    const upload = () => client.request({ ':method': 'POST', ':path': '/' }).on('error', () => {})
    upload()
    await expect.poll(() => client.remoteSettings.initialWindowSize).toBe(4 * 2 ** 20)
    await expect.poll(() => client.state.remoteWindowSize).toBe(16 * 2 ** 20)
    for (let i = 0; i < 40; i++) upload()
    await expect.poll(() => client.remoteSettings.initialWindowSize).toBe(65_535)
  })

  // Older versions of Node cannot raise nghttp2's limit.
  test.runIf(Number.parseInt(process.versions.node, 10) >= 24)('outlives 2,000 cancelled streams', async () => {
    const { proxy, origin, client } = await session()
    const waiting = client.request({ ':path': '/r' })
    for (let round = 0; round < 4; round++) {
      const streams = Array.from({ length: 500 }, () => client.request({ ':path': '/r' }))
      await proxy.reaches('waiters', 501)
      for (const stream of streams) stream.close(http2.constants.NGHTTP2_CANCEL)
      await proxy.reaches('waiters', 1)
    }
    ;(await origin.next()).answer('still')
    expect(String(await waiting.toArray())).toBe('still')
  })
})
