import { once } from 'node:events'
import { createServer } from 'node:net'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../support/client.js'
import { setup, startProxy } from '../support/setup.js'

const SPLICES = [
  '\r\n',
  '\0',
  '\xff',
  ' ',
  ':',
  '%',
  '..',
  '"',
  ',',
  '-1',
  '99999999999999999999',
  '__proto__: 1\r\n',
  'Connection: host, content-length\r\n',
  'Transfer-Encoding: chunked\r\n',
  'Upgrade: websocket\r\n',
  'Content-Length: 3\r\n',
  'Trailer: a\r\n',
]

/** One of the messages, with a few pieces cut out or put in, often at the start of a line. */
function damaged(messages, seed) {
  const edit = fc.tuple(fc.nat(), fc.boolean(), fc.nat(2), fc.constantFrom(...SPLICES))
  const apply = (text, [position, isAtLine, cut, splice]) => {
    const at = isAtLine ? text.indexOf('\n', position % text.length) + 1 : position % text.length
    return text.slice(0, at) + splice + text.slice(at + (isAtLine ? 0 : cut))
  }
  return fc
    .sample(fc.tuple(fc.constantFrom(...messages), fc.array(edit, { maxLength: 2 })), { seed, numRuns: 600 })
    .map(([text, edits]) => edits.reduce(apply, text))
}

test('no damaged request crashes the proxy or leaves anything behind', async () => {
  const { proxy, origin } = await setup({
    graphql: true,
    sortQuery: true,
    trustProxy: '127.0.0.1',
    routes: [{ name: 'a', prefix: '/a', stripPrefix: true }],
  })
  origin.handler = (hit) => hit.answer('ok', { location: hit.url })
  const requests = [
    'GET /a/b?c=1&d HTTP/1.1\r\nHost: a\r\nForwarded: for="a";host=b\r\nCache-Control: no-cache\r\n\r\n',
    'POST http://a/g HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\nContent-Length: 15\r\n\r\n{"query":"{a}"}',
    'PUT /a HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nA: b\r\n\r\n',
    'GET /ws HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n',
    'HEAD / HTTP/1.0\r\n\r\n',
  ]
  for (const request of damaged(requests, 8)) {
    const client = connect(proxy.url)
    client.socket.end(request, 'latin1')
    await client.closed
  }
  expect((await proxy.send('/')).status).toBe(200)
  await proxy.isAtRest()
})

test('no damaged response crashes the proxy or leaves a client waiting', async () => {
  let response
  const origin = createServer((socket) =>
    socket.on('error', () => {}).once('data', () => socket.end(response, 'latin1')),
  )
  await once(origin.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => origin.close())
  const proxy = await startProxy({ upstream: `127.0.0.1:${origin.address().port}`, retries: 0, hold: '1m' })
  const responses = [
    'HTTP/1.1 200 OK\r\nConnection: close\r\nVary: user-agent\r\nAge: 1\r\nLocation: //a/b\r\nContent-Length: 2\r\n\r\nok',
    'HTTP/1.1 200 OK\r\nConnection: close\r\nSet-Cookie: a=1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nA: b\r\n\r\n',
    'HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 304 Same\r\nConnection: close\r\nETag: "a"\r\n\r\n',
  ]
  for (const [i, text] of damaged(responses, 9).entries()) {
    response = text
    await Promise.all(['GET', 'GET', i % 2 ? 'HEAD' : 'PUT'].map((method) => proxy.send(`/${i}`, { method })))
  }
  expect([await proxy.metric('requests_total'), await proxy.metric('rejections_total')]).toEqual([1800, 0])
  await proxy.isAtRest()
})
