// Building a request's headers late, for the sake of speed, must never change a result.
import { once } from 'node:events'
import http from 'node:http'
import { isProxy } from 'node:util/types'
import { expect, onTestFinished, test } from 'vitest'
import { LeanRequest } from '../../src/server/incoming-request.ts'
import { sendRaw } from '../support/client.js'

test.each([
  ['reads', ({ headers: h }) => [h.host, h.expect, h.absent, h.cookie, h['x-twice'], h['user-agent'], h.Host]],
  ['lists', ({ headers }) => [Object.entries(headers), { ...headers }, 'cookie' in headers, 'absent' in headers]],
  ['writes', (request) => [Object.assign(request.headers, { host: 'new', added: '1' }).host, request.headers]],
  ['deletes', (request) => [delete request.headers.host, request.headers.host, request.headers]],
  ['replaces', (request) => Object.assign(request, { headers: { only: '1' } }).headers],
])("a tracer that %s a request's headers finds what Node would have given it", async (_, use) => {
  const fields = ['hOsT: a', 'Cookie: a=1', 'cookie: b=2', 'X-Twice: 1', 'x-twice: 2', 'User-Agent: 1', 'User-Agent: 2']
  const seen = []
  for (const IncomingMessage of [http.IncomingMessage, LeanRequest]) {
    const server = http.createServer({ IncomingMessage }, (request, response) => {
      seen.push(JSON.stringify(use(request)))
      response.end()
    })
    onTestFinished(() => server.close())
    await once(server.listen(0, '127.0.0.1'), 'listening')
    const url = `http://127.0.0.1:${server.address().port}`
    await sendRaw(url, `GET / HTTP/1.1\r\n${fields.join('\r\n')}\r\nConnection: close\r\n\r\n`)
  }
  expect(seen).toEqual([expect.any(String), seen[0]])
})

// If this fails, the stand-in no longer saves anything.
test("Node's server asks for `headers`, and for nothing that makes it build them", async () => {
  const wasStandIn = []
  class Watched extends LeanRequest {
    get headers() {
      wasStandIn.push(isProxy(super.headers))
      return super.headers
    }
  }
  const server = http.createServer({ IncomingMessage: Watched }, (request, response) => {
    response.end(`asked: ${wasStandIn.includes(true)}, built: ${!isProxy(request.headers)}`)
  })
  onTestFinished(() => server.close())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const head = 'GET / HTTP/1.1\r\nHost: a\r\nAccept: */*\r\nCookie: a=1\r\nConnection: close\r\n\r\n'
  expect(await sendRaw(`http://127.0.0.1:${server.address().port}`, head)).toContain('asked: true, built: false')
})
