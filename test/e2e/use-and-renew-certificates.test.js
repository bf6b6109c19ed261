import { X509Certificate } from 'node:crypto'
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import https from 'node:https'
import net from 'node:net'
import { expect, test } from 'vitest'
import { fakeIntervals, membersOf, mounted, pemsOf, servedName } from '../support/edge.js'
import { startApp } from '../support/plugin.js'
import { setup, startOrigin, startProxy } from '../support/setup.js'
import { describeWith, makeCertificate, run } from '../support/tools.js'

const named = (...names) => Promise.all(names.map((name, i) => makeCertificate(undefined, name, i + 1)))
const expiryOf = ({ cert }) => Date.parse(new X509Certificate(readFileSync(cert)).validTo) / 1000
const shown = ({ cert, key }) => ({ upstreamCert: cert, upstreamKey: key })

/** It answers with the name in the client's certificate, and keeps no connection. */
async function demandingOrigin(clients, options) {
  const own = await makeCertificate()
  const ca = clients.map(({ cert }) => readFileSync(cert))
  const origin = await startOrigin({
    server: https.createServer({ ...pemsOf(own), ca, requestCert: true, ...options }),
  })
  origin.handler = (hit) =>
    hit.answer(hit.req.socket.getPeerCertificate().subject.CN, hit.url === '/close' ? { connection: 'close' } : {})
  return { upstream: `https://127.0.0.1:${origin.port}`, upstreamCa: own.cert }
}

describeWith(['openssl'], "the listener's certificate", () => {
  test('follows a swapped symlink, also after a reload, and so does its metric', async () => {
    const [first, second] = await named('first', 'second')
    const [files, read] = [mounted(first), fakeIntervals()]
    const tls = { tlsCert: files.cert, tlsKey: files.key }
    const { proxy, origin } = await setup(tls)
    const state = async () => [
      await servedName(proxy.url),
      await proxy.metric('certificate_expiry_timestamp_seconds', 'tlsCert'),
    ]
    expect(await state()).toEqual(['first', expiryOf(first)])
    files.renew(second)
    read(2)
    expect(await state()).toEqual(['second', expiryOf(second)])
    await proxy.reload({ upstream: origin.url, ...tls })
    files.renew(first)
    read(2)
    expect(await state()).toEqual(['first', expiryOf(first)])
  })

  test('stays while its files are half written', async () => {
    const [files, next] = await named('old', 'new')
    const read = fakeIntervals()
    const { proxy } = await setup({ tlsCert: files.cert, tlsKey: files.key })
    const steps = [
      () => rmSync(files.cert),
      () => writeFileSync(files.cert, readFileSync(next.cert).subarray(0, 200)),
      () => copyFileSync(next.cert, files.cert),
      () => run('openssl', ['genpkey', '-algorithm', 'ed25519', '-out', files.key]),
      () => copyFileSync(next.key, files.key),
    ]
    const served = []
    for (const step of steps) {
      await step()
      read(3)
      served.push(await servedName(proxy.url))
    }
    expect(served).toEqual(['old', 'old', 'old', 'old', 'new'])
  })
})

describeWith(['openssl'], 'a client certificate', () => {
  test('belongs to its route, with its connections and held answers', async () => {
    const [a, b] = await named('a', 'b')
    const routes = [{ name: 'b', hostname: 'b.test', ...shown(b) }]
    const proxy = await startProxy({ ...(await demandingOrigin([a, b])), ...shown(a), hold: '1m', routes })
    for (const name of ['a', 'b', 'a', 'b'])
      expect((await proxy.send('/', { headers: { host: `${name}.test` } })).text).toBe(name)
  })

  test('is renewed from its files, and no TLS session goes on under the old one', async () => {
    const [a, b] = await named('a', 'b')
    const [files, read] = [mounted(a), fakeIntervals()]
    const proxy = await startProxy({ ...(await demandingOrigin([a, b])), ...shown(files) })
    expect((await proxy.send('/close')).text).toBe('a')
    files.renew(b)
    read(2)
    expect([
      (await proxy.send('/close')).text,
      await proxy.metric('certificate_expiry_timestamp_seconds', 'upstreamCert'),
    ]).toEqual(['b', expiryOf(b)])
  })

  test('changes with a reload, unless its key does not fit', async () => {
    const [a, b] = await named('a', 'b')
    const place = await demandingOrigin([a, b])
    const proxy = await startProxy({ ...place, ...shown(a) })
    await expect(proxy.reload({ ...place, ...shown({ ...b, key: a.key }) })).rejects.toThrow(/^upstreamKey: /)
    expect((await proxy.send('/')).text).toBe('a')
    await proxy.reload({ ...place, ...shown(b) })
    expect((await proxy.send('/')).text).toBe('b')
  })

  test('goes with health checks, which say when it is missing', async () => {
    const [a] = await named('a')
    const routes = [{ name: 'with', prefix: '/with', ...shown(a) }]
    const proxy = await startProxy({
      ...(await demandingOrigin([a])),
      healthPath: '/',
      healthInterval: '300ms',
      routes,
    })
    await expect
      .poll(async () => [...(await membersOf(proxy, 0)), ...(await membersOf(proxy, 1))])
      .toMatchObject([{ isUp: true }, { problem: expect.stringContaining('certificate required') }])
  })

  test("is given to the plugin in undici's options", async () => {
    const [a] = await named('a')
    const { upstream, upstreamCa } = await demandingOrigin([a])
    const app = await startApp((_app, register) =>
      register({ upstream, undici: { connect: { ...pemsOf(a), ca: readFileSync(upstreamCa) } } }),
    )
    expect((await app.send('/')).text).toBe('a')
  })
})

describeWith(['openssl'], 'a failed handshake says what failed', () => {
  const httpsAt = async (options) => ({ upstream: (await startOrigin(options)).url.replace('http', 'https') })
  const hangingUp = () =>
    Object.assign(
      net.createServer((socket) => socket.resume().end()),
      { closeAllConnections() {} },
    )
  test.each([
    ['no client certificate', () => demandingOrigin([]), /tls_alert_received; details=".*: certificate required\./],
    [
      'the same in TLS 1.2',
      () => demandingOrigin([], { maxVersion: 'TLSv1.2' }),
      /tls_alert_received; details=".*: handshake failure\./,
    ],
    [
      'an unknown authority',
      async () => ({ ...(await demandingOrigin([])), upstreamCa: null }),
      /tls_certificate_error; details=".*self signed/,
    ],
    ['a plain port', () => httpsAt(), /tls_protocol_error; details=".*does not speak TLS/],
    [
      'an origin that hangs up',
      () => httpsAt({ server: hangingUp() }),
      /tls_protocol_error; details=".*during the TLS handshake/,
    ],
  ])('%s', async (_, place, status) => {
    const proxy = await startProxy(await place())
    for (const method of ['GET', 'POST'])
      expect((await proxy.send('/', { method })).headers['proxy-status']).toMatch(status)
  })
})
