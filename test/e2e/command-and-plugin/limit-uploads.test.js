import { expect, test } from 'vitest'
import { connect } from '../../support/client.js'
import { sendHttp2 } from '../../support/edge.js'
import { startApp } from '../../support/plugin.js'
import { IS_PLUGIN, setup, statuses } from '../../support/setup.js'
import { describeWith, makeCertificate } from '../../support/tools.js'

const TYPE = { 'content-type': 'application/octet-stream' }
const CHUNKED = { ...TYPE, 'transfer-encoding': 'chunked' }
const START = 'POST /up HTTP/1.1\r\nHost: a\r\nContent-Type: application/octet-stream\r\n'

test.each([
  ['a write with a length', 'POST', TYPE],
  ['a write in chunks', 'POST', CHUNKED],
  ['a read with a length', 'QUERY', TYPE],
  ['a read in chunks', 'QUERY', CHUNKED],
])('%s may be as large as maxRequestBody, and no larger', async (_, method, headers) => {
  const { proxy, origin } = await setup({ maxRequestBody: '2KiB', hold: '1m', breakerFailures: 1 })
  origin.handler = (hit) => hit.answer()
  const results = []
  for (const size of [2049, 3e6, 2048])
    results.push(await proxy.send('/up', { method, headers, body: 'x'.repeat(size) }))
  expect(statuses(results)).toEqual([413, 413, 200])
  expect(origin.hits.filter(({ req }) => req.complete).map(({ body }) => body.length)).toEqual([2048])
  expect({
    rejected: await proxy.metric('requests_total', 'rejected'),
    down: await proxy.metric('members_down'),
  }).toEqual({ rejected: 2, down: 0 })
  await proxy.isAtRest()
})

test('a declared length is refused before the body comes', async () => {
  const { proxy, origin } = await setup({ maxRequestBody: '2KiB' })
  const client = connect(proxy.url)
  client.write(`${START}Content-Length: 2049\r\n\r\n`)
  await expect.poll(() => client.received).toMatch(/^HTTP\/1.1 413/)
  client.socket.destroy()
  expect(origin.hits).toEqual([])
})

test('an origin that has the start of an upload never sees its end', async () => {
  const { proxy, origin } = await setup({ maxRequestBody: '2KiB' })
  const client = connect(proxy.url)
  const chunk = `800\r\n${'x'.repeat(2048)}\r\n`
  const begun = new Promise((resolve) => origin.server.once('request', resolve))
  client.write(`${START}Transfer-Encoding: chunked\r\n\r\n${chunk}`)
  await begun
  client.write(`${chunk}0\r\n\r\n`)
  await expect.poll(() => client.received).toMatch(/^HTTP\/1.1 413/)
  client.socket.destroy()
  expect((await origin.next()).req.complete).toBe(false)
})

describeWith(['openssl'], 'each way in', () => {
  test.skipIf(IS_PLUGIN)('an HTTP/2 upload is counted too', async () => {
    const { cert, key } = await makeCertificate()
    const { proxy, origin } = await setup({ maxRequestBody: '2KiB', tlsCert: cert, tlsKey: key })
    origin.handler = (hit) => hit.answer()
    const upload = async (size) =>
      (await sendHttp2(proxy.url, { ':method': 'PUT', ':path': '/' }, Buffer.alloc(size)))[':status']
    expect([await upload(2048), await upload(2049), await upload(1e6)]).toEqual([200, 413, 413])
  })

  test.runIf(IS_PLUGIN)(
    'a registration that cannot enforce the limit does not start, and what it names does',
    async () => {
      const options = { upstream: 'http://127.0.0.1:1', http: {} }
      const start = (more, server) => startApp((_app, register) => register({ ...options, ...more }), server)
      await expect(start({ singleflight: { maxRequestBody: 10 } })).rejects.toThrow('bodyLimit')
      const app = await start({ proxyPayloads: false }, { bodyLimit: 10 })
      expect(
        (await app.send('/', { method: 'POST', headers: { 'content-type': 'text/plain' }, body: 'x'.repeat(11) }))
          .status,
      ).toBe(413)
    },
  )
})
