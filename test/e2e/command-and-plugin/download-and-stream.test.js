import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { connect } from '../../support/client.js'
import { IS_PLUGIN, setup, texts, times } from '../../support/setup.js'

// Well above what the kernel's socket buffers hide.
const LARGE = randomBytes(48 * 2 ** 20)
const pausedFirst = (i) => ({ paused: i === 0 })

test('a slow body streams, and a late joiner replays it', async () => {
  const { proxy, origin } = await setup()
  const early = proxy.send('/r')
  const { res } = await origin.next()
  res.write('one ')
  await expect.poll(early.received).toBe('one ')
  const late = proxy.send('/r')
  await expect.poll(late.received).toBe('one ')
  res.end('two')
  expect([texts([await early, await late]), origin.hits.length]).toEqual([['one two', 'one two'], 1])
  expect(await proxy.metric('flights_total', 'shared="true"')).toBe(1)
  await proxy.isAtRest()
})

test.each([{ bufferLimit: 8 }, { memoryLimit: 8 }])(
  'past %j the flight is forgotten, and its readers go on',
  async (options) => {
    const { proxy, origin } = await setup(options)
    const early = proxy.send('/r')
    const { res } = await origin.next()
    // A body of up to 8 KiB is not subject to memoryLimit.
    const start = 'x'.repeat(9000)
    res.write(start)
    await expect.poll(early.received).toBe(start)
    const late = proxy.send('/r')
    ;(await origin.next()).answer('own')
    res.end('!')
    expect(texts([await early, await late])).toEqual([`${start}!`, 'own'])
    expect(await proxy.metric('forgets_total', 'size')).toBeGreaterThan(0)
    await proxy.isAtRest()
  },
)

test('a reader that pauses holds nobody up, loses nothing, and costs one copy', async () => {
  const { proxy, origin } = await setup()
  const { each } = await proxy.gather(4, '/r', (i) => ({ paused: i < 3 }))
  ;(await origin.next()).answer(LARGE)
  expect((await each[3]).bytes.equals(LARGE)).toBe(true)
  expect(await proxy.metric('buffered_bytes')).toBeLessThan(LARGE.length * 1.1)
  for (const slow of each.slice(0, 3)) {
    ;(await slow.response).resume()
    expect((await slow).bytes.equals(LARGE)).toBe(true)
  }
  await proxy.isAtRest()
})

test('a reader that falls maxSharedBody behind is cut off', async () => {
  const { proxy, origin } = await setup({ maxSharedBody: '2MiB', bufferLimit: '1MiB' })
  const {
    each: [slow, fast],
  } = await proxy.gather(2, '/r', pausedFirst)
  const { res } = await origin.next()
  res.write(LARGE)
  res.end()
  expect((await fast).bytes.equals(LARGE)).toBe(true)
  ;(await slow.response).resume()
  expect([(await slow).error?.code, await proxy.metric('cut_offs_total', 'behind')]).toEqual(['ECONNRESET', 1])
})

test('at memoryLimit the slowest reader sets the pace', async () => {
  const { proxy, origin } = await setup({ memoryLimit: '2MiB' })
  const { each, all } = await proxy.gather(2, '/r', pausedFirst)
  ;(await origin.next()).answer(LARGE)
  await expect.poll(() => proxy.metric('buffered_bytes')).toBeGreaterThanOrEqual(2 * 2 ** 20)
  for (let i = 0; i < 20; i++) expect(await proxy.metric('buffered_bytes')).toBeLessThan(3 * 2 ** 20)
  ;(await each[0].response).resume()
  expect((await all).map(({ bytes }) => bytes.equals(LARGE))).toEqual([true, true])
  await proxy.isAtRest()
})

test.each(['GET', 'POST'])(
  'the only reader of a %s holds the origin back, and is cut off after idleTimeout',
  async (method) => {
    const { proxy, origin } = await setup({ idleTimeout: '500ms', bufferLimit: '1MiB' })
    proxy.send('/r', { method, paused: true })
    const { req, res } = await origin.next()
    res.write(LARGE)
    let peak = 0
    await expect
      .poll(async () => {
        peak = Math.max(peak, await proxy.metric('buffered_bytes'))
        return req.socket.destroyed
      })
      .toBe(true)
    // For a moment the first MiB is charged twice: for late clients, and as advice's sample.
    expect(peak).toBeLessThan(3 * 2 ** 20)
    expect(await proxy.metric('cut_offs_total', 'idle')).toBe(1)
    await proxy.isAtRest()
  },
)

test('an origin that stands still is cut off after idleTimeout', async () => {
  const { proxy, origin } = await setup({ idleTimeout: '300ms' })
  origin.handler = ({ res }) => res.write('half')
  expect(await proxy.send('/r')).toMatchObject({ text: 'half', error: { code: 'ECONNRESET' } })
})

test.each([
  ['GET', 'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n', 'end'],
  ['GET', 'Content-Length: 9\r\n\r\nhalf', 'end'],
  ['POST', 'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n', 'end'],
  // The plugin cannot see the socket beneath the app's dispatcher.
  ...(IS_PLUGIN ? [] : ['GET', 'POST'].map((method) => [method, '\r\nhalf', 'resetAndDestroy'])),
])('a %s whose body %j is cut by %s never looks whole', async (method, rest, cut) => {
  const { proxy, origin } = await setup()
  const request = proxy.send('/r', { method })
  const { socket } = (await origin.next()).req
  socket.write(`HTTP/1.1 200 OK\r\n${rest}`)
  await expect.poll(request.received).toBe('half')
  socket[cut]()
  expect([(await request).error?.code, origin.hits.length]).toEqual(['ECONNRESET', 1])
  await proxy.isAtRest()
})

test('an HTTP/1.0 client sees a cut as a reset', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write('GET /r HTTP/1.0\r\n\r\n')
  const hit = await origin.next()
  hit.res.write('half')
  await expect.poll(() => client.received).toContain('half')
  hit.reset()
  await client.closed
  expect(client.error?.code).toBe('ECONNRESET')
})

test('an event stream ends at the origin when its client leaves', async () => {
  const { proxy, origin } = await setup()
  const events = proxy.send('/events')
  const hit = await origin.next()
  hit.res.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders()
  // Fastify sends a stream's head with its first bytes.
  if (!IS_PLUGIN) await events.response
  hit.res.write('data: 1\n\n')
  await expect.poll(events.received).toBe('data: 1\n\n')
  events.leave()
  await hit.aborted()
  await proxy.isAtRest()
})

test('a cookie in the trailers reaches no follower', async () => {
  const { proxy, origin } = await setup()
  const { all } = await proxy.gather(2, '/r')
  const { res } = await origin.next()
  res.write('body')
  res.addTrailers({ 'set-cookie': 'a=1', 'x-sum': '7' })
  res.end()
  expect((await all).map(({ trailers }) => ({ ...trailers }))).toEqual(times(2, IS_PLUGIN ? {} : { 'x-sum': '7' }))
})
