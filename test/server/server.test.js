// A worker has no port, so it emits `listening` itself. This is what that relies on in Node.
import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../support/client.js'

/** Hands a connection to a server without a port, and sends it half of a head. */
async function sendHalfOfHead(prepare) {
  const server = http.createServer({ headersTimeout: 10, requestTimeout: 0, connectionsCheckingInterval: 5 })
  prepare(server)
  const primary = net.createServer((socket) => server.emit('connection', socket))
  await once(primary.listen(0, '127.0.0.1'), 'listening')
  const client = connect(`http://127.0.0.1:${primary.address().port}`)
  onTestFinished(() => {
    client.socket.destroy()
    primary.close()
    server.close()
  })
  client.write('GET / HTTP/1.1\r\n')
  return client
}

test("Node's server times a slow head only after `listening`, which it takes from anyone", async () => {
  const untimed = await sendHalfOfHead(() => {})
  // Two in a row, so that the first connection is long overdue.
  for (const _ of [1, 2]) {
    const timed = await sendHalfOfHead((server) => server.emit('listening'))
    expect(await timed.closed).toMatch(/^HTTP\/1\.1 408 /)
  }
  expect(untimed.received).toBe('')
})
