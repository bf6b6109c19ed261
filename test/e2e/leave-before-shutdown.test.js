// What clients are told during shutdownDelay.
import { once } from 'node:events'
import http2 from 'node:http2'
import { expect, onTestFinished, test } from 'vitest'
import { setup, startCommand } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

test.each([1, 2])('with %i worker(s), answers say Connection: close while the port is still open', async (workers) => {
  const { proxy, origin } = await setup({ workers, shutdownDelay: '4s' }, startCommand)
  origin.handler = (hit) => hit.answer()
  const persistence = async () => (await proxy.send('/w', { method: 'POST' })).headers.connection
  expect(await persistence()).not.toBe('close')
  proxy.child.kill('SIGTERM')
  await expect.poll(persistence).toBe('close')
  expect([await persistence(), await persistence()]).toEqual(['close', 'close'])
})

describeWith(['openssl'], 'over HTTP/2', () => {
  test('an idle client gets GOAWAY, and a busy one gets it before its answer', async () => {
    const { cert, key } = await makeCertificate()
    const { proxy, origin } = await setup({ tlsCert: cert, tlsKey: key, shutdownDelay: '8s' }, startCommand)
    const open = () => {
      const session = http2.connect(proxy.url, { rejectUnauthorized: false }).on('error', () => {})
      onTestFinished(() => session.destroy())
      return session
    }
    const [idle, busy] = [open(), open()]
    const stream = busy.request({ ':path': '/r' })
    const hit = await origin.next()
    proxy.child.kill('SIGTERM')
    expect((await once(idle, 'goaway'))[0]).toBe(http2.constants.NGHTTP2_NO_ERROR)

    const events = []
    busy.once('goaway', () => events.push('goaway'))
    stream.once('response', () => events.push('response'))
    hit.answer('whole')
    expect([`${await stream.toArray()}`, events]).toEqual(['whole', ['goaway', 'response']])
    // The port is still open, and a newcomer is served once.
    origin.handler = (next) => next.answer('late')
    expect(`${await open().request({ ':path': '/r' }).toArray()}`).toBe('late')
  })
})
