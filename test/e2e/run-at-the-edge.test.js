// The command with two workers, between real balancers and origins, and under load.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import https from 'node:https'
import { join } from 'node:path'
import tls from 'node:tls'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { accepts, connect, freePort } from '../support/client.js'
import { membersOf, mounted } from '../support/edge.js'
import { spawnRedis } from '../support/redis.js'
import { headers, setup, startCommand, startOrigin, texts, times } from '../support/setup.js'
import { describeWith, folderWith, launch, makeCertificate, run } from '../support/tools.js'

/** Eight clients that each repeat `request`, up to a bound, until `stop`. */
function load(request) {
  const results = []
  let isOver = false
  const clients = Array.from({ length: 8 }, async () => {
    while (!isOver && results.length < 100_000) results.push(await request())
  })
  return {
    results,
    /** Resolves once so many results in a row, all from now on, have passed `test`. */
    async settles(count, test) {
      const from = results.length
      await expect.poll(() => results.length >= from + count && results.slice(-count).every(test)).toBe(true)
    },
    async stop() {
      isOver = true
      await Promise.all(clients)
    },
  }
}

/** On a connection of its own. It gives the status and the name in the certificate, or the error. */
function sendTls(url, options) {
  return new Promise((resolve) => {
    https
      .get(url, { agent: false, ...options }, (response) => {
        const result = {
          status: response.statusCode,
          name: response.socket.getPeerCertificate().subject.CN,
          headers: response.headers,
        }
        response
          .resume()
          .on('end', () => resolve(result))
          .on('error', (error) => resolve({ error }))
      })
      .on('error', (error) => resolve({ error }))
  })
}

describeWith(['haproxy', 'curl', 'openssl'], 'behind HAProxy in TCP mode', () => {
  test.each([
    ['send-proxy', 'https'],
    ['send-proxy-v2 proxy-v2-options crc32c', 'https'],
    ['send-proxy', 'http'],
    ['send-proxy-v2', 'http'],
  ])('with %s over %s, each visitor keeps its address', async (option, scheme) => {
    const { cert, key } = await makeCertificate()
    const settings = { workers: 2, proxyProtocol: true, trustProxy: '127.0.0.1', accessLog: true }
    const { proxy, origin } = await setup(
      { ...settings, keyHeaders: 'x-forwarded-for', ...(scheme === 'https' && { tlsCert: cert, tlsKey: key }) },
      startCommand,
    )
    origin.handler = (hit) => hit.answer(hit.headers['x-forwarded-for'])
    new WebSocketServer({ server: origin.server }).on('connection', (socket, { headers }) =>
      socket.send(headers['x-forwarded-for']),
    )
    const port = await freePort()
    const lines = [
      ...[
        'global',
        'maxconn 200',
        'defaults',
        'mode tcp',
        'timeout connect 10s',
        'timeout client 30s',
        'timeout server 30s',
      ],
      ...[
        'listen edge',
        `bind 127.0.0.1:${port}`,
        `server proxy ${new URL(proxy.url).host} ${option} check inter 100ms fall 50`,
        '',
      ],
    ]
    launch('haproxy', ['-db', '-f', join(folderWith({ cfg: lines.join('\n') }), 'cfg')])
    await expect.poll(() => accepts(port)).toBe(true)

    const url = `${scheme}://127.0.0.1:${port}/`
    const visitors = Array.from({ length: 12 }, (_, i) => [
      `127.0.0.${i + 2}`,
      i % 2 && scheme === 'https' ? '2' : '1.1',
    ])
    const curl = ([address, version]) =>
      run('curl', [
        '-q',
        '-s',
        '--noproxy',
        '*',
        '--cacert',
        cert,
        '--interface',
        address,
        `--http${version}`,
        '-H',
        'x-forwarded-for: 198.51.100.1',
        '-w',
        ' %{http_version}',
        url,
      ])
    expect((await Promise.all(visitors.map(curl))).map(({ stdout }) => stdout.split(' '))).toEqual(visitors)
    const socket = new WebSocket(url.replace('http', 'ws'), { ca: readFileSync(cert), localAddress: '127.0.0.99' })
    expect(String((await once(socket, 'message'))[0])).toBe('127.0.0.99')

    await expect
      .poll(() =>
        proxy
          .logged(/^request$/)
          .map(({ client }) => client)
          .sort(),
      )
      .toEqual([...visitors.map(([address]) => address), '127.0.0.99'].sort())
    socket.terminate()
    expect(new Set(proxy.logged(/^request$/).map(({ pid }) => pid)).size).toBe(2)
    expect(await proxy.metric('proxy_protocol_errors_total')).toBe(0)
  })
})

describeWith(['openssl'], 'with a certificate that is mounted as in Kubernetes', () => {
  test('a renewal under load fails no request', async () => {
    const [old, next] = [await makeCertificate(undefined, 'old'), await makeCertificate(undefined, 'new')]
    const files = mounted(old)
    const { proxy, origin } = await setup({ workers: 2, tlsCert: files.cert, tlsKey: files.key }, startCommand)
    origin.handler = (hit) => hit.answer()
    const ca = [old, next].map(({ cert }) => readFileSync(cert))
    const clients = load(() => sendTls(proxy.url, { ca }))
    await clients.settles(50, ({ name }) => name === 'old')
    files.renew(next)
    await expect.poll(() => proxy.logged(/renewed a certificate/)).toHaveLength(2)
    await clients.settles(50, ({ name }) => name === 'new')
    await clients.stop()
    expect(clients.results.filter(({ status }) => status !== 200)).toEqual([])
  })

  test("workers resume each other's TLS sessions, before and after a renewal, but not across it", async () => {
    const files = mounted(await makeCertificate(undefined, 'old'))
    const { proxy, origin } = await setup({ workers: 2, tlsCert: files.cert, tlsKey: files.key }, startCommand)
    origin.handler = (hit) => hit.answer()
    let session
    const resumes = async () => {
      const socket = tls.connect({
        port: new URL(proxy.url).port,
        host: '127.0.0.1',
        rejectUnauthorized: false,
        session,
      })
      socket.on('session', (ticket) => {
        session = ticket
      })
      await once(socket, 'secureConnect')
      const isResumed = socket.isSessionReused()
      socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
      await once(socket.resume(), 'close')
      return isResumed
    }
    expect([await resumes(), await resumes(), await resumes()]).toEqual([false, true, true])
    files.renew(await makeCertificate(undefined, 'new'))
    await expect.poll(() => proxy.logged(/renewed a certificate/)).toHaveLength(2)
    expect([await resumes(), await resumes(), await resumes()]).toEqual([false, true, true])
  })

  test('the example gateway starts, and keeps visitors from its third party', async () => {
    const [{ cert, key }, origin] = [await makeCertificate(), await startOrigin()]
    origin.handler = (hit) => hit.answer('', { 'set-cookie': 'theirs=1' })
    const example = readFileSync(fileURLToPath(new URL('../../config/gateway.yaml', import.meta.url)), 'utf8')
    const cwd = folderWith({ 'c.yaml': example.replace(/https?:\/\/[\w.-]+(:3000)?/g, origin.url) })
    const proxy = await startCommand(
      { config: 'c.yaml', host: '127.0.0.1', workers: 2, tlsCert: cert, tlsKey: key },
      { cwd, env: { RATES_TOKEN: 'hush' } },
    )
    const result = await sendTls(`${proxy.url}/rates/eur`, {
      ca: readFileSync(cert),
      headers: { cookie: 'session=1', authorization: 'mine' },
    })
    const hit = origin.hits.find(({ url }) => url === '/public/rates/eur')
    expect([hit.headers.authorization, Object.keys(hit.headers).sort()]).toEqual([
      'Bearer hush',
      ['authorization', 'connection', 'host', 'via'],
    ])
    expect([result.status, result.headers['strict-transport-security'], result.headers['set-cookie']]).toEqual([
      200,
      'max-age=31536000',
      undefined,
    ])
    expect(proxy.logs.filter(({ level }) => level !== 'info')).toEqual([])
  })
})

test.each([
  ['its answers', {}],
  ['its health check', { healthPath: '/healthz', healthInterval: '500ms' }],
])('under load, a member is skipped for %s and comes back', async (_, settings) => {
  const [a, b] = [await startOrigin(), await startOrigin()]
  let status = 200
  a.handler = (hit) => hit.answer('a', {}, status)
  b.handler = (hit) => hit.answer('b')
  const proxy = await startCommand({ workers: 2, upstream: [a.url, b.url], ...settings })
  const clients = load(() => proxy.send('/w', { method: 'POST' }))
  await clients.settles(100, (result) => result.status === 200)
  status = 503
  const sickSince = performance.now()
  await clients.settles(40, ({ text }) => text === 'b')
  await clients.settles(300, () => true)
  await expect
    .poll(() => membersOf(proxy))
    .toMatchObject([{ isUp: false, problem: expect.stringContaining('503') }, { isUp: true }])
  status = 200
  const sickFor = (performance.now() - sickSince) / 1000
  await proxy.reaches('members_down', 0)
  await expect.poll(() => texts(clients.results.slice(-100)).filter((text) => text === 'a').length).toBeGreaterThan(35)
  await clients.stop()
  // Each worker fails three, those that were under way, and one for each rest or check. Else half of all would fail.
  expect(clients.results.filter((result) => result.status !== 200).length).toBeLessThan(2 * (3 + 8 + 2 * sickFor))
})

describeWith(['nginx', 'openssl'], 'before an nginx that demands a client certificate', () => {
  test('ours is shown, and each kind of refusal can be told', async () => {
    const [own, ours, port, strictPort] = [
      await makeCertificate(),
      await makeCertificate(undefined, 'gateway'),
      await freePort(),
      await freePort(),
    ]
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
      .map((kind) => `${kind}_temp_path ${kind};`)
      .join(' ')
    const folder = folderWith({
      'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary}
        ssl_certificate ${own.cert}; ssl_certificate_key ${own.key}; ssl_protocols TLSv1.2 TLSv1.3;
        ssl_client_certificate ${ours.cert}; ssl_verify_client on;
        server { listen 127.0.0.1:${port} ssl; location / { return 200 $ssl_client_s_dn; } }
        server { listen 127.0.0.1:${strictPort} ssl; ssl_reject_handshake on; } }`,
    })
    launch('nginx', ['-e', 'stderr', '-p', folder, '-c', 'nginx.conf'])
    await expect.poll(() => accepts(port)).toBe(true)
    const routes = [
      { name: 'without', prefix: '/without', upstreamCert: null, upstreamKey: null },
      { name: 'rejected', prefix: '/rejected', upstream: `https://127.0.0.1:${strictPort}` },
    ]
    const proxy = await startCommand({
      workers: 2,
      upstream: `https://127.0.0.1:${port}`,
      upstreamCa: own.cert,
      upstreamCert: ours.cert,
      upstreamKey: ours.key,
      routes,
    })
    expect(texts([await proxy.send('/'), await proxy.send('/')])).toEqual(times(2, 'CN=gateway'))
    // nginx finishes the handshake, and refuses in HTTP.
    expect(await proxy.send('/without')).toMatchObject({
      status: 400,
      text: expect.stringContaining('No required SSL certificate'),
    })
    expect((await proxy.send('/rejected')).headers['proxy-status']).toMatch(
      /tls_alert_received; details=".*unrecognized name/,
    )
    await expect
      .poll(() => proxy.logged(/upstream request failed/)[0])
      .toMatchObject({ route: 'rejected', detail: expect.stringContaining('unrecognized name') })
  })
})

describeWith(['redis-server'], 'with Redis', () => {
  test('replicas share only under one key for the origin, which reaches neither Redis nor a log', async () => {
    const [redis, origin] = [await spawnRedis(), await startOrigin()]
    const monitor = connect(redis.url)
    monitor.write('MONITOR\r\n')
    const start = (key) =>
      startCommand({
        ...{
          upstream: origin.url,
          redisUrl: redis.url,
          accessLog: true,
          logLevel: 'debug',
          verify: false,
          maxRequestBody: '2KiB',
        },
        requestHeaders: { 'x-api-key': key, 'x-request-id': key },
        responseHeaders: { 'x-edge': 'yes' },
      })
    const proxies = await Promise.all(['hush-one', 'hush-one', 'hush-two'].map(start))
    for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
    const first = proxies[0].send('/r', headers({ 'x-api-key': 'a' }))
    await origin.next()
    const claims = () => monitor.received.match(/"eval(sha)?"/gi).length
    const before = claims()
    const others = proxies.slice(1).map((proxy) => proxy.send('/r', headers({ 'x-api-key': 'b' })))
    await origin.next()
    await proxies[1].reaches('waiters', 1)
    await expect.poll(claims).toBeGreaterThanOrEqual(before + 2)
    for (const hit of origin.hits) hit.answer(hit.headers['x-api-key'].slice(-3))
    expect(await Promise.all([first, ...others])).toMatchObject(
      ['one', 'one', 'two'].map((text) => ({ text, headers: { 'x-edge': 'yes' } })),
    )
    await expect
      .poll(() => proxies[1].logged(/^request$/))
      .toMatchObject([{ outcome: 'duplicate', upstream: origin.url }])
    const about = (await proxies[0].admin('/about')).text
    expect(monitor.received + about + JSON.stringify(proxies.map(({ logs }) => logs))).not.toContain('hush')
  })
})

test('the access log names the client, host, size and member of each kind of answer', async () => {
  const origin = await startOrigin()
  const routes = [{ name: 'api', hostname: 'api.test', upstream: origin.url, hold: '1m', maxRequestBody: '2KiB' }]
  const proxy = await startCommand({ accessLog: true, trustProxy: '127.0.0.1', routes })
  const from = (address, more) => ({ ...more, headers: { 'x-forwarded-for': address } })
  const { all } = await proxy.gather(2, '/r', () => from('203.0.113.1'))
  ;(await origin.next()).answer('12345')
  await all
  await proxy.send('/r', from('203.0.113.2'))
  const streamed = proxy.send('/w', from('203.0.113.3', { method: 'POST' }))
  const { res } = await origin.next()
  res.write('123')
  await streamed.response
  res.end('4567')
  await streamed
  const tooLarge = await proxy.send('/w', from('203.0.113.4', { method: 'POST', body: 'x'.repeat(3000) }))
  const unrouted = await proxy.send('/', headers({ host: 'other.test' }))
  const lines = () =>
    proxy
      .logged(/^request$/)
      .map(({ outcome, client, host, bytes, upstream }) => [outcome, client, host, bytes, upstream])
      .sort()
  await expect.poll(lines).toEqual([
    ['bypass', '203.0.113.3', 'api.test', 7, origin.url],
    ['duplicate', '203.0.113.1', 'api.test', 5, origin.url],
    ['held', '203.0.113.2', 'api.test', 5, origin.url],
    ['leader', '203.0.113.1', 'api.test', 5, origin.url],
    ['rejected', '127.0.0.1', 'other.test', unrouted.bytes.length, undefined],
    ['rejected', '203.0.113.4', 'api.test', tooLarge.bytes.length, undefined],
  ])
})
