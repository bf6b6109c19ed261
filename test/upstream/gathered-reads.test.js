// Gathering relies on Node handing each read to the socket's `push`, and on undici parsing only what was pushed.
import { randomBytes } from 'node:crypto'
import { buildConnector } from 'undici'
import { expect, onTestFinished, test } from 'vitest'
import { atEndOfTurn } from '../../src/singleflight/turn.ts'
import { UpstreamConnection } from '../../src/upstream/connection.ts'
import { setup, startOrigin } from '../support/setup.js'

test.each([
  [true, ['end of turn', 'parsed']],
  [false, ['parsed', 'end of turn']],
])('with mayGather %s, a read is followed by %j', async (mayGather, expected) => {
  const origin = await startOrigin()
  origin.handler = (hit) => hit.answer('ok', { 'content-length': 2 })
  const events = []
  let socket
  const connect = (options, callback) => {
    socket = buildConnector({})(options, callback)
  }
  const connection = new UpstreamConnection(origin.url, connect, 0, () => {})
  onTestFinished(() => connection.destroy())
  const onRequestStart = () => {
    connection.mayGather = mayGather
    const { push } = socket
    socket.push = (chunk) => {
      atEndOfTurn(() => events.push('end of turn'))
      return push(chunk)
    }
  }
  const onResponseStart = () => events.push('parsed')
  connection.client.dispatch({ method: 'GET', path: '/' }, { onRequestStart, onResponseStart, onResponseError() {} })
  await expect.poll(() => events).toEqual(expected)
})

test('a socket whose read had to wait reads on, even if that read was all interim response', async () => {
  const { proxy, origin } = await setup()
  const body = randomBytes(300_000)
  const each = Array.from({ length: 80 }, (_, i) => proxy.send(`/${i}`))
  const hits = await origin.take(80)
  for (const { res } of hits) res.writeEarlyHints({ link: `</${'a'.repeat(30_000)}>; rel=preload` })
  await proxy.admin('/healthz')
  for (const hit of hits) hit.answer(body)
  expect((await Promise.all(each)).filter(({ bytes }) => bytes.equals(body))).toHaveLength(80)
})
