import { expect, test } from 'vitest'
import { connect, sendRaw } from '../support/client.js'
import { setup, setupWithShortHeadTimeout } from '../support/setup.js'

const head = (fields, line = 'POST / HTTP/1.1') => `${line}\r\nHost: a\r\n${fields}\r\n`

test.each([
  ['a repeated Host', head('Host: b\r\n'), 400],
  ['a Host with a path', 'GET / HTTP/1.1\r\nHost: a/b\r\n\r\n', 400],
  ['two lengths', head('Content-Length: 1\r\nContent-Length: 2\r\n'), 400],
  ['a length and chunks', head('Content-Length: 1\r\nTransfer-Encoding: chunked\r\n'), 400],
  ['an unknown coding', head('Transfer-Encoding: gzip, chunked\r\n'), 400],
  ['an oversized head', head(`X: ${'x'.repeat(200_000)}\r\n`), 431],
  ['too many fields', head(`${'X: 1\r\n'.repeat(2500)}Authorization: last\r\n`), 431],
  ['noise', '\x16\x03\x01\x02\0\x01', 400],
  ['CONNECT', head('', 'CONNECT a.test:443 HTTP/1.1'), 501],
  ['OPTIONS *', head('', 'OPTIONS * HTTP/1.1'), 501],
])('%s is refused, and the proxy lives on', async (_, request, status) => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer()
  const reply = await sendRaw(proxy.url, request)
  expect(reply).toMatch(new RegExp(`^HTTP/1.1 ${status} .*proxy-status: singleflight; error=http_request_error`, 's'))
  expect([(await proxy.send('/')).status, origin.hits.length]).toEqual([200, 1])
  expect(await proxy.metric('requests_total', 'rejected')).toBe(1)
})

test('64 KB of headers pass in both directions', async () => {
  const { proxy, origin } = await setup()
  const cookie = 'c'.repeat(64 * 1024)
  origin.handler = (hit) => hit.answer('', { 'x-large': hit.headers.cookie.toUpperCase() })
  expect((await proxy.send('/', { headers: { cookie } })).headers['x-large']).toBe(cookie.toUpperCase())
})

test('a head that never ends gets 408', async () => {
  const { proxy } = await setupWithShortHeadTimeout()
  expect(await sendRaw(proxy.url, 'GET / HTTP/1.1\r\nHost: a\r\nX-Slow')).toMatch(/^HTTP\/1.1 408/)
})

test.each(['POST', 'QUERY'])('a %s whose body stalls gets 408, and does not open the breaker', async (method) => {
  const { proxy } = await setup({ timeout: '1s', breakerFailures: 1 })
  expect(await sendRaw(proxy.url, `${head('Content-Length: 9\r\n', `${method} / HTTP/1.1`)}half`)).toMatch(
    /^HTTP\/1.1 408/,
  )
  expect(await proxy.metric('breaker_open')).toBe(0)
  await proxy.isAtRest()
})

test('an upload with a broken chunk never looks complete to the origin', async () => {
  const { proxy, origin } = await setup()
  const arrived = new Promise((resolve) => origin.server.once('request', resolve))
  const client = connect(proxy.url)
  client.write(`${head('Transfer-Encoding: chunked\r\n')}1\r\na\r\n`)
  await arrived
  client.write('not a size\r\n')
  expect(await client.closed).toMatch(/^HTTP\/1.1 400/)
  expect((await origin.next()).req.complete).toBe(false)
})

test('pipelined requests are answered in order', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write(head('', 'GET /1 HTTP/1.1') + head('Connection: close\r\n', 'GET /2 HTTP/1.1'))
  for (const hit of (await origin.take(2)).sort((a, b) => b.url.localeCompare(a.url))) hit.answer(`is ${hit.url}`)
  expect(await client.closed).toMatch(/is \/1.*is \/2/s)
})

test('pipelined waiters leave with their connection', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write(head('', 'GET /1 HTTP/1.1').repeat(5))
  await proxy.reaches('waiters', 5)
  const hit = await origin.next()
  client.socket.destroy()
  await hit.aborted()
  await proxy.isAtRest()
})

test('pipelining has a limit', async () => {
  const { proxy } = await setup()
  connect(proxy.url).write(head('', 'GET / HTTP/1.1').repeat(300))
  await expect.poll(() => proxy.metric('requests_total', 'rejected')).toBeGreaterThan(0)
  expect(await proxy.metric('waiters')).toBeLessThan(300)
})

const H2C = 'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n'
const LAST = head('Connection: close\r\n', 'GET /last HTTP/1.1')
const echo = (hit) => hit.answer(`<${hit.url} ${hit.body.length}>`)
const echoesIn = (text) => text.match(/<.*?>/g)

test('a request that is pipelined behind an offer of h2c is answered', async () => {
  const { proxy, origin } = await setup()
  origin.handler = echo
  const reply = await sendRaw(proxy.url, head(H2C, 'GET /offer HTTP/1.1') + LAST)
  expect(echoesIn(reply)).toEqual(['</offer 0>', '</last 0>'])
})

test('requests that are pipelined among offers of h2c are all answered, in order', async () => {
  const { proxy, origin } = await setup()
  origin.handler = echo
  const offer = head(`${H2C}X-City: Citt\xc3\xa0\r\n`, 'GET /offer HTTP/1.1')
  const upload = `${head('Content-Length: 40000\r\n', 'PUT /upload HTTP/1.1')}${'x'.repeat(40_000)}`
  const client = connect(proxy.url)
  client.write(upload + offer.repeat(20) + LAST.slice(0, 9))
  await origin.take(21)
  client.write(LAST.slice(9))
  expect(echoesIn(await client.closed)).toEqual(['</upload 40000>', ...Array(20).fill('</offer 0>'), '</last 0>'])
  expect(origin.hits[1].headers).toMatchObject({ 'x-city': 'Citt\xc3\xa0' })
  expect(origin.hits[1].req.rawHeaders.join()).not.toMatch(/h2c|http2/i)
})

test.each([
  ['a length', 'Content-Length: 4\r\n', 'data'],
  ['chunks', 'Transfer-Encoding: chunked\r\n', '4\r\ndata\r\n0\r\n\r\n'],
])('a request behind an offer with %s is answered, or its client is told to send it again', async (_, field, body) => {
  const { proxy, origin } = await setup()
  origin.handler = echo
  const reply = await sendRaw(proxy.url, head(H2C + field) + body + LAST)
  expect(echoesIn(reply)).toEqual(Number.parseInt(process.versions.node, 10) <= 24 ? ['</ 4>', '</last 0>'] : ['</ 4>'])
  expect(reply).toMatch(/connection: close/i)
})

test('an offer waits behind a large response that its client is slow to read', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write(head('', 'GET /large HTTP/1.1') + head(H2C, 'GET /offer HTTP/1.1') + LAST)
  const large = await origin.next()
  origin.handler = echo
  large.answer(`${'x'.repeat(2e7)}<large>`, { 'content-length': 2e7 + 7 })
  expect(echoesIn(await client.closed)).toEqual(['<large>', '</offer 0>', '</last 0>'])
})

test('a WebSocket handshake waits for the answer before it', async () => {
  const { proxy, origin } = await setup()
  const offer = 'Connection: Upgrade\r\nUpgrade: websocket\r\n'
  origin.handler = echo
  origin.server.on('upgrade', (_request, socket) => socket.end(`HTTP/1.1 101 OK\r\n${offer}\r\n<tunnel>`))
  const reply = await sendRaw(proxy.url, head('', 'GET /1 HTTP/1.1') + head(offer, 'GET /ws HTTP/1.1'))
  expect(echoesIn(reply)).toEqual(['</1 0>', '<tunnel>'])
})

test('a connection that was paused for its unread responses is read again after an offer', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.socket.pause()
  client.write(head('', 'GET /large HTTP/1.1') + head('', 'GET /queued HTTP/1.1'))
  const [large, queued] = (await origin.take(2)).sort((a, b) => a.url.localeCompare(b.url))
  queued.answer(`${'x'.repeat(100_000)}<queued>`, { 'content-length': 100_008 })
  await proxy.reaches('waiters', 1)
  origin.handler = echo
  client.write(head('', 'GET /pauses HTTP/1.1') + head(H2C, 'GET /offer HTTP/1.1'))
  await origin.next()
  large.answer('<large>')
  client.socket.resume()
  await origin.next()
  client.write(LAST)
  expect(echoesIn(await client.closed)).toEqual(['<large>', '<queued>', '</pauses 0>', '</offer 0>', '</last 0>'])
})
