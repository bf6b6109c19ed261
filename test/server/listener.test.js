// The PROXY header on real connections.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import net from 'node:net'
import { Duplex } from 'node:stream'
import { text } from 'node:stream/consumers'
import tls from 'node:tls'
import { expect, test } from 'vitest'
import { connect, sendRaw } from '../support/client.js'
import { binaryHeader } from '../support/edge.js'
import { fakeTimers, setup, setupWithShortHeadTimeout } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

const BEHIND = { proxyProtocol: true, trustProxy: ['127.0.0.1', '10.0.0.0/8'] }
const from = (address) => `PROXY TCP4 ${address} 192.0.2.1 5555 443\r\n`
const GET = 'GET /r HTTP/1.1\r\nHost: a.test\r\nX-Forwarded-For: 198.51.100.1\r\nConnection: close\r\n\r\n'

async function echoing(options) {
  const world = await setup({ ...BEHIND, ...options })
  world.origin.handler = (hit) => hit.answer(`<${hit.headers['x-forwarded-for']}>`)
  return world
}

test.each([
  ['a visitor', from('203.0.113.7'), '203.0.113.7'],
  ['a trusted proxy', from('10.1.1.1'), '198.51.100.1, 10.1.1.1'],
  ['IPv4 inside IPv6', 'PROXY TCP6 ::ffff:203.0.113.7 ::1 1 2\r\n', '203.0.113.7'],
  ['nobody', 'PROXY UNKNOWN\r\n', '127.0.0.1'],
  ['the balancer itself', binaryHeader(0x20, 0, Buffer.alloc(0)).toString('latin1'), '127.0.0.1'],
])('a header that announces %s decides whose X-Forwarded-For is believed', async (_, header, chain) => {
  const { proxy } = await echoing()
  expect(await sendRaw(proxy.url, header + GET)).toContain(`<${chain}>`)
})

test('a peer outside trustProxy speaks plain HTTP, and cannot announce an address', async () => {
  const { proxy } = await echoing({ trustProxy: ['10.0.0.0/8'] })
  expect(await sendRaw(proxy.url, GET)).toContain('<127.0.0.1>')
  expect(await sendRaw(proxy.url, from('203.0.113.7') + GET)).toMatch(/^HTTP\/1.1 400/)
})

test('a second header is not read', async () => {
  const { proxy } = await echoing()
  expect(await sendRaw(proxy.url, from('10.1.1.1') + from('203.0.113.7') + GET)).toMatch(/^HTTP\/1.1 400/)
})

test('a header may come in pieces, and no byte of a large upload behind it is lost', async () => {
  const { proxy, origin } = await echoing()
  const [header, body] = [from('203.0.113.7'), randomBytes(1e6)]
  const client = connect(proxy.url)
  client.write(header.slice(0, 9))
  await sendRaw(proxy.url, header + GET)
  client.write(
    `${header.slice(9)}PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\n${body.toString('latin1')}${GET}`,
  )
  expect((await client.closed).match(/<203.0.113.7>/g)).toHaveLength(2)
  expect(origin.hits[1].body.equals(body)).toBe(true)
})

test('a bad header closes its connection and is counted, and a mere check of the port is not', async () => {
  const advance = fakeTimers()
  const { proxy, origin } = await echoing()
  const [slow, cut, probe] = [connect(proxy.url), connect(proxy.url), connect(proxy.url)]
  slow.write('PROXY TCP4')
  cut.socket.end('PROXY TCP4')
  probe.socket.end()
  const answers = await Promise.all([
    cut.closed,
    probe.closed,
    sendRaw(proxy.url, GET),
    sendRaw(proxy.url, 'PROXY '.padEnd(200, 'x')),
  ])
  advance(10_000)
  const count = (reason) => proxy.metric('proxy_protocol_errors_total', reason)
  expect([...answers, await slow.closed].join('')).toBe('')
  expect({ malformed: await count('malformed'), long: await count('too-long'), slow: await count('too-slow') }).toEqual(
    { malformed: 2, long: 1, slow: 1 },
  )
  expect(origin.hits).toEqual([])
})

test('a connection that still owes its header does not hold up the shutdown', async () => {
  const { proxy } = await echoing()
  const silent = connect(proxy.url)
  await sendRaw(proxy.url, from('203.0.113.7') + GET)
  await proxy.close()
  expect(await silent.closed).toBe('')
})

test('a connection may be silent before its header for keepAliveTimeout, and that is no error', async () => {
  const advance = fakeTimers()
  const { proxy } = await echoing()
  const [used, unused] = [connect(proxy.url), connect(proxy.url)]
  await sendRaw(proxy.url, from('203.0.113.7') + GET)
  advance(30_000)
  used.write(from('203.0.113.8') + GET)
  expect(await used.closed).toContain('<203.0.113.8>')
  advance(45_000)
  expect([await unused.closed, await proxy.metric('proxy_protocol_errors_total')]).toEqual(['', 0])
})

test('a connection may be silent after its header for longer than a head may take', async () => {
  const { proxy, origin } = await setupWithShortHeadTimeout(BEHIND)
  origin.handler = (hit) => hit.answer()
  const early = connect(proxy.url)
  await new Promise((written) => early.socket.write(from('203.0.113.7'), written))
  expect(await sendRaw(proxy.url, `${from('203.0.113.8')}GET / HTTP/1.1\r\nX-Slow`)).toMatch(/^HTTP\/1.1 408/)
  early.write(GET)
  expect(await early.closed).toMatch(/^HTTP\/1.1 200/)
})

test("under always, every peer must send a header, and a visitor's own headers are not believed", async () => {
  const { proxy } = await echoing({ proxyProtocol: 'always', trustProxy: [] })
  expect(await sendRaw(proxy.url, from('203.0.113.7') + GET)).toContain('<203.0.113.7>')
  expect(await sendRaw(proxy.url, GET)).toBe('')
})

test.each([
  ['used TLS', [0x04, 0, 1, 0, 0x20, 0, 5, 1, 0, 0, 0, 0], 'https'],
  ['used none', [0x20, 0, 5, 0, 0, 0, 0, 0], 'http'],
  ['did something else, in the same bytes', [0x04, 0, 8, 0x20, 0, 5, 1, 0, 0, 0, 0], 'http'],
])('a header that says that the client %s gives X-Forwarded-Proto', async (_, fields, protocol) => {
  const { proxy, origin } = await echoing()
  const header = binaryHeader(0x21, 0x11, Buffer.from([203, 0, 113, 7, 192, 0, 2, 1, 0, 1, 0, 2, ...fields]))
  await sendRaw(proxy.url, header.toString('latin1') + GET)
  expect(origin.hits[0].headers['x-forwarded-proto']).toBe(protocol)
})

test.each([
  [BEHIND, '200'],
  [{ proxyProtocol: 'always', trustProxy: [] }, '200'],
  [{ trustProxy: ['10.0.0.0/8'] }, '400'],
  [{ proxyProtocol: false }, '400'],
])('under %j the admin port needs no header, and answers one with %s', async (settings, status) => {
  const { proxy } = await echoing(settings)
  const silent = connect(proxy.adminUrl)
  const statusAfter = async (start) =>
    (await sendRaw(proxy.adminUrl, `${start} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n`)).split(' ')[1]
  expect(await statusAfter(`${from('203.0.113.7')}GET /readyz`)).toBe(status)
  expect([await statusAfter('GET /readyz'), await statusAfter('PROPFIND /none')]).toEqual(['200', '404'])
  await proxy.close()
  expect(await silent.closed).toBe('')
})

test('plugins see the announced address, and keyHeaders keeps two apart', async () => {
  const plugins = [async (app) => app.addHook('onRequest', async ({ ip }, reply) => void reply.header('x-ip', ip))]
  const { proxy } = await echoing({ plugins, hold: '1m', keyHeaders: ['x-forwarded-for'] })
  for (const address of ['203.0.113.7', '203.0.113.8'])
    expect(await sendRaw(proxy.url, from(address) + GET)).toMatch(new RegExp(`x-ip: ${address}.*<${address}>`, 's'))
})

describeWith(['openssl'], 'before TLS', () => {
  test('the header and the handshake may come in one packet', async () => {
    const { cert, key } = await makeCertificate()
    const { proxy } = await echoing({ tlsCert: cert, tlsKey: key })
    const tcp = net.connect(new URL(proxy.url).port, '127.0.0.1')
    let header = from('203.0.113.7')
    const socket = new Duplex({
      read() {},
      write(chunk, _encoding, done) {
        tcp.write(Buffer.concat([Buffer.from(header), chunk]), () => done())
        header = ''
      },
    })
    tcp.on('data', (chunk) => socket.push(chunk)).on('close', () => socket.push(null))
    const client = tls.connect({ socket, rejectUnauthorized: false })
    await once(client, 'secureConnect')
    client.write(GET)
    expect(await text(client)).toContain('<203.0.113.7>')
  })
})
