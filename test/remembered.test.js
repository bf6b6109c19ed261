// What is remembered or put off for the sake of speed must never change a result.
import { once } from 'node:events'
import http from 'node:http'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { NameTable } from '../src/http/name-table.ts'
import { keyText, textOf } from '../src/key/key-text.ts'
import { LeanRequest } from '../src/server/incoming-request.ts'
import { sendRaw } from './support/client.js'

test('keys that look alike keep their own texts, however often they come', () => {
  // They differ only where the fingerprint does not look, so they all fight for one slot.
  const keys = ['ann', 'bob'].flatMap((user) =>
    ['a', 'b'].map((path) => [[`/${path}/the-same-ending`], ['authorization', `${user}-the-same-ending`]]),
  )
  const runs = fc.array(fc.tuple(fc.constantFrom(...keys), fc.integer({ min: 1, max: 200 })))
  const holds = (list) =>
    list.every(([[own, fields], count]) =>
      Array.from({ length: count }).every(() => keyText([...own], [...fields]) === textOf([...own, ...fields])),
    )
  fc.assert(fc.property(runs, holds), { seed: 1 })
})

test('a table of names gives each its own value, beyond its limits too', () => {
  const table = new NameTable((name) => name.toUpperCase())
  const names = ['', 'a', 'x'.repeat(100), ...Array.from({ length: 3000 }, (_, i) => `x-${i}-id`)]
  for (const _round of [1, 2]) expect(names.map((name) => table.get(name))).toEqual(names.map((n) => n.toUpperCase()))
})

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
