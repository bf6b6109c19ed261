import { once } from 'node:events'
import http2 from 'node:http2'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../support/client.js'
import { setup, statuses, times } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

const closings = async (proxy) => ({
  idle: await proxy.metric('connections_closed_total', 'idle'),
  refused: await proxy.metric('connections_closed_total', 'refused'),
})

async function ask({ origin }, connection) {
  connection.received = ''
  connection.write('GET /page HTTP/1.1\r\nhost: a.test\r\n\r\n')
  ;(await origin.next()).answer('page', { 'content-length': 4 })
  await expect.poll(() => connection.received).toMatch(/page$/)
}

test('at maxConnections the connection that has been idle longest makes way', async () => {
  const world = await setup({ maxConnections: 2 })
  const [first, second] = [connect(world.proxy.url), connect(world.proxy.url)]
  for (const connection of [first, second, first]) await ask(world, connection)
  await ask(world, connect(world.proxy.url))
  await second.closed
  await ask(world, first)
  expect(await closings(world.proxy)).toEqual({ idle: 1, refused: 0 })
})

test('where all are busy the new one is closed, and the admin port still answers', async () => {
  const { proxy, origin } = await setup({ maxConnections: 3 })
  const { all } = await proxy.gather(3, '/r')
  expect((await proxy.send('/r')).error).toBeDefined()
  expect(await closings(proxy)).toEqual({ idle: 0, refused: 1 })
  ;(await origin.next()).answer()
  expect(statuses(await all)).toEqual(times(3, 200))
})

test('a connection that has sent nothing keeps its place for a second', async () => {
  const world = await setup({ maxConnections: 1 })
  const silent = connect(world.proxy.url)
  await once(silent.socket, 'connect')
  await connect(world.proxy.url).closed
  world.skipTime(1100)
  await ask(world, connect(world.proxy.url))
  await silent.closed
  expect(await closings(world.proxy)).toEqual({ idle: 1, refused: 1 })
})

describeWith(['openssl'], 'with TLS', () => {
  test('an HTTP/2 connection stays while it has a request open, and then gets GOAWAY', async () => {
    const { cert: tlsCert, key: tlsKey } = await makeCertificate()
    const { proxy, origin, skipTime } = await setup({ maxConnections: 1, tlsCert, tlsKey })
    const session = http2.connect(proxy.url, { rejectUnauthorized: false })
    onTestFinished(() => session.destroy())
    const stream = session.request({ ':path': '/r' }).resume()
    const hit = await origin.next()
    skipTime(5000)
    await connect(proxy.url).closed
    hit.answer()
    await once(stream, 'close')
    await proxy.isAtRest()
    connect(proxy.url)
    await once(session, 'goaway')
    expect(await closings(proxy)).toEqual({ idle: 1, refused: 1 })
  })
})
