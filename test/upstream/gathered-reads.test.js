// Gathering relies on Node handing each read to the socket's `push`, and on undici parsing only what was pushed.
import { buildConnector } from 'undici'
import { expect, onTestFinished, test } from 'vitest'
import { atEndOfTurn } from '../../src/singleflight/turn.ts'
import { UpstreamConnection } from '../../src/upstream/connection.ts'
import { startOrigin } from '../support/setup.js'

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
