import { PassThrough } from 'node:stream'
import fc from 'fast-check'
import { Client } from 'undici'
import { expect, onTestFinished, test } from 'vitest'
import { dropInterimResponses } from '../../src/upstream/interim-filter.ts'
import { setup } from '../support/setup.js'

const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok'
const heads = ['103 Hints\nLink: </a>\n\n', '103 Hints\r\nLink: </a>\r\n\n', '100 Continue\n\r\n', '102\n\n']

test('interim responses are taken out however the bytes are split, and nothing else is', () => {
  const interim = fc.constantFrom('HTTP/1.1 100 Continue\r\n\r\n', 'HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n')
  const final = fc.constantFrom(
    'HTTP/1.1 200 OK\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n',
    'HTTP/1.1 101 OK\r\n\r\nx',
    'no',
  )
  const property = fc.property(fc.array(interim), final, fc.integer({ min: 1, max: 40 }), (before, response, size) => {
    const socket = new PassThrough()
    dropInterimResponses(socket, { awaitsHead: true })
    const bytes = Buffer.from(before.join('') + response)
    for (let at = 0; at < bytes.length; at += size) socket.push(bytes.subarray(at, at + size))
    expect(String(socket.read(response.length))).toBe(response)
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})

test('an interim response with bare line feeds is found when it comes byte by byte', () => {
  const socket = new PassThrough()
  dropInterimResponses(socket, { awaitsHead: true })
  for (const byte of heads.map((head) => `HTTP/1.1 ${head}`).join('') + OK) socket.push(Buffer.from(byte))
  expect(String(socket.read(OK.length))).toBe(OK)
})

// If undici comes to accept it, the filter can go. If Node stops calling `push`, the proxy fails as undici does.
test('undici alone fails on a 100 Continue that it did not ask for, and the proxy does not', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.raw(`HTTP/1.1 100 Continue\r\n\r\n${OK}`)
  const client = new Client(origin.url)
  onTestFinished(() => client.destroy())
  await expect(client.request({ method: 'GET', path: '/' })).rejects.toThrow('bad response')
  expect(await proxy.send('/')).toMatchObject({ status: 200, text: 'ok' })
})
