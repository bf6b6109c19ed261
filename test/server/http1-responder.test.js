// A small response goes past Node's writer, and the responder emits `finish` itself. This is what Node must then do.
import diagnostics from 'node:diagnostics_channel'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../support/client.js'
import { setup } from '../support/setup.js'

const get = (path) => `GET ${path} HTTP/1.1\r\nHost: api.test\r\n\r\n`

test('after a synthetic `finish` Node tells tracers, closes the response and serves the next request', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer(`<${hit.url}>`, { 'content-length': 4 })
  const finished = []
  const onFinish = ({ request, response, socket }) => {
    if (socket.localPort !== Number(new URL(proxy.url).port)) return
    const entry = { url: request.url, status: response.statusCode, usedNodesWriter: response.headersSent }
    finished.push(entry)
    response.on('close', () => Object.assign(entry, { isClosed: true }))
  }
  diagnostics.subscribe('http.server.response.finish', onFinish)
  onTestFinished(() => diagnostics.unsubscribe('http.server.response.finish', onFinish))
  const client = connect(proxy.url)
  onTestFinished(() => client.socket.destroy())

  client.write(get('/a'))
  await expect.poll(() => finished).toMatchObject([{ isClosed: true }])
  client.write(get('/b') + get('/c'))
  await expect.poll(() => client.received.match(/<.*?>/g)).toEqual(['</a>', '</b>', '</c>'])
  const prepared = { status: 200, usedNodesWriter: false, isClosed: true }
  // A pipelined response uses Node's writer if it is ready before it has the socket.
  const last = { ...prepared, url: '/c', usedNodesWriter: expect.any(Boolean) }
  await expect.poll(() => finished).toEqual([{ ...prepared, url: '/a' }, { ...prepared, url: '/b' }, last])
})
