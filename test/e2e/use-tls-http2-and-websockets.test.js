import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { copyFileSync, readFileSync } from 'node:fs'
import http2 from 'node:http2'
import https from 'node:https'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { send, sumOf } from '../support/client.js'
import { setup, startOrigin, startProxy } from '../support/setup.js'
import { describeWith, makeCertificate, run } from '../support/tools.js'

async function secureSetup(options) {
  const { cert, key } = await makeCertificate()
  const { proxy, origin } = await setup({ tlsCert: cert, tlsKey: key, ...options })
  const session = http2
    .connect(proxy.url, { ca: readFileSync(cert), maxSendHeaderBlockLength: 1 << 18 })
    .on('error', () => {})
  onTestFinished(() => session.destroy())
  const request = (headers = {}, options = {}) => {
    const stream = session.request({ ':path': '/r', ...headers }, options)
    const result = { chunks: [] }
    for (const event of ['response', 'trailers', 'error'])
      stream.on(event, (value) => Object.assign(result, { [event]: value }))
    stream.on('data', (chunk) => result.chunks.push(chunk))
    const done = new Promise((resolve) =>
      stream.on('close', () => resolve({ ...result, bytes: Buffer.concat(result.chunks) })),
    )
    return Object.assign(done, { stream })
  }
  const curl = (...args) =>
    run('curl', ['-q', '-s', '--noproxy', '*', '--cacert', cert, '-H', 'accept:', ...args, `${proxy.url}/r`])
  return { proxy, origin, session, request, curl, cert, key }
}

describeWith(['openssl', 'curl'], 'the TLS listener', () => {
  test('HTTP/2 and HTTP/1.1 clients share one flight', async () => {
    const { proxy, origin, request, curl } = await secureSetup()
    const viaNode = request({ cookie: ['a=1', 'b=2'] })
    const hit = await origin.next()
    const viaCurl = ['--http2', '--http1.1'].map((version) => curl(version, '-b', 'a=1; b=2', '-w', ' %{http_version}'))
    await proxy.reaches('waiters', 3)
    expect(hit.headers).toMatchObject({ cookie: 'a=1; b=2', 'x-forwarded-proto': 'https' })
    hit.res
      .writeHead(200, ['etag', '"1"', 'etag', '"2"', 'keep-alive', 'timeout=5', 'x-name', 'caf\xe9'])
      .end(Buffer.from('one'))
    expect((await viaNode).response).toMatchObject({ ':status': 200, etag: '"1", "2"', 'x-name': 'caf\xe9' })
    expect((await Promise.all(viaCurl)).map(({ stdout }) => stdout)).toEqual(['one 2', 'one 1.1'])
  })

  test('users who share an HTTP/2 connection get their own answers, with 64 KB of headers', async () => {
    const { origin, request } = await secureSetup()
    const users = ['a', 'b', 'a'].map((user) => request({ authorization: user, 'x-large': 'x'.repeat(64_000) }))
    origin.handler = (hit) => hit.answer(hit.headers.authorization)
    expect((await Promise.all(users)).map(({ bytes }) => String(bytes))).toEqual(['a', 'b', 'a'])
  })

  test('an upload, a large response, cookies and trailers pass over HTTP/2', async () => {
    const { origin, request } = await secureSetup()
    const body = randomBytes(2e6)
    origin.handler = ({ res, body: received }) => {
      res.writeHead(201, { 'set-cookie': ['a=1', 'b=2'] }).write(received)
      res.addTrailers({ 'x-sum': '7' })
      res.end()
    }
    const upload = request({ ':method': 'POST' })
    upload.stream.end(body)
    expect(await upload).toMatchObject({
      response: { ':status': 201, 'set-cookie': ['a=1', 'b=2'] },
      trailers: { 'x-sum': '7' },
    })
    expect((await upload).bytes.equals(body)).toBe(true)
  })

  test('a cut body resets the stream', async () => {
    const { origin, request } = await secureSetup()
    const reading = request()
    const hit = await origin.next()
    hit.res.write('half')
    await once(reading.stream, 'data')
    hit.reset()
    expect((await reading).error.message).toContain('NGHTTP2_INTERNAL_ERROR')
  })

  test('an upload that is reset never looks complete to the origin', async () => {
    const { origin, request } = await secureSetup()
    const arrived = once(origin.server, 'request')
    const leaving = new AbortController()
    request({ ':method': 'POST' }, { signal: leaving.signal }).stream.write('half')
    await arrived
    leaving.abort()
    expect((await origin.next()).req.complete).toBe(false)
  })

  test.each(['GET', 'HEAD'])('a %s that is cancelled leaves its flight', async (method) => {
    const { proxy, origin, request } = await secureSetup()
    const { stream } = request({ ':method': method })
    const hit = await origin.next()
    stream.close(http2.constants.NGHTTP2_CANCEL)
    await hit.aborted()
    await proxy.isAtRest()
  })

  test('what HTTP/2 can say and HTTP/1.1 cannot is refused, and the other way round', async () => {
    const { origin, request } = await secureSetup()
    origin.handler = (hit) => hit.answer('', {}, 888)
    const results = await Promise.all([
      request({ ':method': 'ODD' }, { endStream: true }),
      request({ ':authority': 'a', host: 'b' }),
      request(),
    ])
    expect(results.map(({ response }) => response[':status'])).toEqual([501, 400, 502])
  })

  test('a drain finishes HTTP/2 streams and closes the session', async () => {
    const { proxy, origin, session, request } = await secureSetup({ shutdownTimeout: '1m' })
    const waiting = request()
    const hit = await origin.next()
    const closed = proxy.close()
    await once(session, 'goaway')
    hit.answer('whole')
    expect(String((await waiting).bytes)).toBe('whole')
    await closed
  })

  test('a reload takes a renewed certificate', async () => {
    const { proxy, origin, curl, cert, key } = await secureSetup()
    origin.handler = (hit) => hit.answer()
    const renewed = await makeCertificate()
    copyFileSync(renewed.cert, cert)
    copyFileSync(renewed.key, key)
    expect((await curl()).stdout).toBe('')
    await proxy.reload({ upstream: origin.url })
    expect((await curl()).stdout).toBe('ok')
  })

  test('WebSockets pass over TLS', async () => {
    const { proxy, origin, cert } = await secureSetup()
    new WebSocketServer({ server: origin.server }).on('connection', (socket) => socket.close(4000))
    expect((await once(new WebSocket(proxy.url, { ca: readFileSync(cert) }), 'close'))[0]).toBe(4000)
  })
})

describeWith(['openssl'], 'an https upstream', () => {
  async function secureOrigin(names) {
    const { cert, key } = await makeCertificate(names)
    const origin = await startOrigin({
      server: https.createServer({ cert: readFileSync(cert), key: readFileSync(key) }),
    })
    origin.handler = (hit) => hit.answer(`${hit.req.socket.servername}`)
    return { cert, port: origin.port }
  }

  test.each([
    ['localhost', 'localhost'],
    ['127.0.0.1', 'false'],
  ])('at %s is verified by its own name, whatever Host says', async (host, sentName) => {
    const { cert, port } = await secureOrigin()
    const proxy = await startProxy({ upstream: `https://${host}:${port}`, upstreamCa: cert, preserveHost: true })
    expect((await proxy.send('/')).text).toBe(sentName)
  })

  test.each(['GET', 'POST'])('is refused for a %s when its issuer is unknown or its name is wrong', async (method) => {
    const [unknown, misnamed] = [await secureOrigin(), await secureOrigin('DNS:api.test')]
    for (const options of [
      { upstream: `https://127.0.0.1:${unknown.port}` },
      { upstream: `https://127.0.0.1:${misnamed.port}`, upstreamCa: misnamed.cert },
    ]) {
      const proxy = await startProxy({ ...options, preserveHost: true })
      expect((await proxy.send('/', { method })).headers['proxy-status']).toContain('tls_certificate_error')
    }
  })
})

describe('WebSockets', () => {
  async function echoing(options) {
    const t = await setup(options)
    const verifyClient = ({ req }, decide) =>
      decide(req.headers.authorization === 'Bearer a', 401, 'who?', { 'WWW-Authenticate': 'Bearer' })
    const server = new WebSocketServer({
      server: t.origin.server,
      verifyClient,
      handleProtocols: (offered) => [...offered].at(-1),
    })
    server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)))
    return {
      ...t,
      open: () => new WebSocket(t.proxy.url, ['first', 'second'], { headers: { authorization: 'Bearer a' } }),
    }
  }

  test("bytes, credentials and the origin's subprotocol pass", async () => {
    const { proxy, open } = await echoing()
    const socket = open()
    await once(socket, 'open')
    const message = randomBytes(3e6)
    socket.send(message)
    expect([(await once(socket, 'message'))[0].equals(message), socket.protocol]).toEqual([true, 'second'])
    const page = (await send(proxy.adminUrl, '/metrics')).text
    expect([sumOf(page, 'tunnels'), sumOf(page, 'bypasses_total', 'upgrade')]).toEqual([1, 1])
    socket.close()
    await proxy.reaches('tunnels', 0)
  })

  test("the origin's refusal is the client's answer", async () => {
    const { proxy } = await echoing()
    const [, response] = await once(new WebSocket(proxy.url), 'unexpected-response')
    expect([response.statusCode, response.headers['www-authenticate'], String(await response.toArray())]).toEqual([
      401,
      'Bearer',
      'who?',
    ])
  })

  test('a dead origin gives 502', async () => {
    const { origin, open } = await echoing()
    origin.close()
    expect((await once(open(), 'unexpected-response'))[1].statusCode).toBe(502)
  })

  test('a silent tunnel closes after idleTimeout', async () => {
    const { open } = await echoing({ idleTimeout: '200ms' })
    expect((await once(open(), 'close'))[0]).toBe(1006)
  })
})
