import { expect, test } from 'vitest'
import { connect, sendRaw } from './support/client.js'
import { setup } from './support/setup.js'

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
  const { proxy } = await setup()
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
