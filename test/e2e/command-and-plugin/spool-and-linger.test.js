// `spoolLimit` and `linger`.
import { createHash, hash, randomBytes } from 'node:crypto'
import { mkdirSync, readdirSync, readlinkSync, rmSync, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { adviceOf } from '../../support/advice.js'
import { headers, IS_PLUGIN, setup, startCommand, startProxy, texts, times } from '../../support/setup.js'
import { folderWith } from '../../support/tools.js'

const MIB = 2 ** 20
const FILE = randomBytes(40 * MIB)
const WHOLE = hash('sha1', FILE)
const start = (settings, how) => setup({ spoolLimit: '1GiB', spoolDir: folderWith(), ...settings }, how)
const write = (res, from, to) => new Promise((resolve) => res.write(FILE.subarray(from * MIB, to * MIB), resolve))

/** Its `digest` is 'cut' for a response that was visibly broken. */
function download(proxy, options) {
  const [sum, state] = [createHash('sha1'), { size: 0 }]
  const onData = (chunk) => {
    sum.update(chunk)
    state.size += chunk.length
  }
  const exchange = proxy.send('/r', { onData, ...options })
  return Object.assign(exchange, {
    digest: exchange.then(({ error }) => (error ? 'cut' : sum.digest('hex'))),
    has: (mebibytes) => expect.poll(() => state.size).toBe(mebibytes * MIB),
  })
}

/** A first client has the first 30 MiB of a download whose origin waits for the test. */
async function underWay({ proxy, origin }, fields = {}) {
  const first = download(proxy)
  const { res } = await origin.next()
  await write(res.writeHead(200, fields), 0, 30)
  await first.has(30)
  return { first, res, finish: () => res.end(FILE.subarray(30 * MIB)) }
}

async function isAtRest(proxy) {
  await proxy.isAtRest()
  await proxy.reaches('spooled_bytes', 0)
}

/** Makes a method of every open file fail. */
async function breakFiles(method, replacement) {
  const handle = await open(import.meta.filename)
  const spy = vi.spyOn(Object.getPrototypeOf(handle), method).mockImplementation(replacement)
  onTestFinished(() => spy.mockRestore())
  await handle.close()
}

describe('the spool', () => {
  test('serves a late client and a stalled one from one fetch, in bounded memory, and holds nothing', async () => {
    const world = await start({ hold: '1m' })
    const { proxy, origin } = world
    const { first, finish } = await underWay(world, { 'content-length': FILE.length })
    const [late, stalled] = [download(proxy), download(proxy, { paused: true })]
    await Promise.all([late.has(30), stalled.response])
    expect(await proxy.metric('buffered_bytes')).toBeLessThan(9 * MIB)
    expect(await proxy.metric('spooled_bytes')).toBeGreaterThan(20 * MIB)
    finish()
    expect([await first.digest, await late.digest]).toEqual([WHOLE, WHOLE])
    ;(await stalled.response).resume()
    expect([await stalled.digest, origin.hits.length, await proxy.metric('held_bytes')]).toEqual([WHOLE, 1, 0])
    await isAtRest(proxy)
  })

  test('keeps a slow reader of a flight that a write has closed, and lets go when it leaves', async () => {
    const world = await start()
    const { proxy, origin } = world
    const { first, finish } = await underWay(world)
    const stalled = download(proxy, { paused: true })
    await stalled.response
    origin.handler = (hit) => hit.answer('new')
    await proxy.send('/r', { method: 'PUT' })
    finish()
    expect([await first.digest, (await proxy.send('/r')).text]).toEqual([WHOLE, 'new'])
    stalled.leave()
    await isAtRest(proxy)
  })

  test('under verify has the start for a late witness, whose own body is not spooled', async () => {
    const world = await start({ auto: true })
    const { first, finish } = await underWay(world)
    const spooled = await world.proxy.metric('spooled_bytes')
    const witness = download(world.proxy)
    const { res } = await world.origin.next()
    const follower = download(world.proxy)
    await write(res, 0, 30)
    await Promise.all([witness.has(30), follower.has(30)])
    expect(await world.proxy.metric('spooled_bytes')).toBeLessThan(spooled + 8 * MIB)
    finish()
    res.end(FILE.subarray(30 * MIB))
    expect([
      await Promise.all([first, witness, follower].map(({ digest }) => digest)),
      world.origin.hits.length,
    ]).toEqual([times(3, WHOLE), 2])
    await isAtRest(world.proxy)
  })

  test.each([
    ['full', { spoolLimit: '12MiB', bufferLimit: '1GiB' }, () => {}],
    ['open', {}, (folder) => rmSync(folder, { recursive: true })],
    ['write', {}, () => breakFiles('writev', () => Promise.reject(Object.assign(new Error(), { code: 'ENOSPC' })))],
    ['write', {}, () => breakFiles('writev', async () => ({ bytesWritten: 1 }))],
  ])(
    'after a failure called %s, all get their bytes and a late client its own fetch',
    async (reason, settings, harm) => {
      const spoolDir = join(folderWith(), 'spool')
      mkdirSync(spoolDir)
      const { proxy, origin } = await start({ spoolDir, ...settings })
      await harm(spoolDir)
      const [fast, stalled] = [download(proxy), download(proxy, { paused: true })]
      await proxy.reaches('waiters', 2)
      const { res } = await origin.next()
      await write(res, 0, 30)
      await proxy.reaches('spool_failures_total', 1, reason)
      await write(res, 30, 31)
      await fast.has(31)
      origin.handler = (hit) => hit.answer(FILE)
      const late = await download(proxy).digest
      res.end(FILE.subarray(31 * MIB))
      ;(await stalled.response).resume()
      expect([late, await fast.digest, await stalled.digest, origin.hits.length]).toEqual([WHOLE, WHOLE, WHOLE, 2])
      await isAtRest(proxy)
    },
  )

  test.each([
    ['fails', () => Promise.reject(new Error('EIO'))],
    ['comes back short', async (buffer) => ({ buffer, bytesRead: 1 })],
  ])('a read that %s breaks off that reader alone, visibly', async (_, read) => {
    const world = await start()
    const { first, finish } = await underWay(world)
    await breakFiles('read', read)
    const { error, status } = await world.proxy.send('/r')
    // The plugin has not sent a head by then, and can still answer with an error.
    expect(error !== undefined || (IS_PLUGIN && status >= 500)).toBe(true)
    finish()
    expect([await first.digest, await world.proxy.metric('cut_offs_total', 'spool')]).toEqual([WHOLE, 1])
    await isAtRest(world.proxy)
  })

  test('an origin that breaks off breaks off the readers of the file too', async () => {
    const world = await start()
    const { first, res } = await underWay(world)
    const stalled = download(world.proxy, { paused: true })
    await stalled.response
    res.destroy()
    expect(await first.digest).toBe('cut')
    ;(await stalled.response).resume()
    expect(await stalled.digest).toBe('cut')
    await isAtRest(world.proxy)
  })

  test('a folder that cannot be used stops start-up', async () => {
    await expect(startProxy({ upstream: 'http://a.test', spoolLimit: '1GiB', spoolDir: '/no/such' })).rejects.toThrow(
      /spoolDir.*ENOENT/,
    )
  })

  test.skipIf(IS_PLUGIN)('its file is private and has no name, and the drain waits for its readers', async () => {
    const spoolDir = folderWith()
    const world = await start({ spoolDir, shutdownTimeout: '1m' }, startCommand)
    const { proxy } = world
    const { first, finish } = await underWay(world)
    const stalled = download(proxy, { paused: true })
    await stalled.response
    const descriptors = readdirSync(`/proc/${proxy.child.pid}/fd`).map((fd) => `/proc/${proxy.child.pid}/fd/${fd}`)
    const { mode, nlink } = statSync(
      descriptors.find(
        (path) => statSync(path, { throwIfNoEntry: false })?.isFile() && readlinkSync(path).startsWith(spoolDir),
      ),
    )
    expect([mode & 0o777, nlink, readdirSync(spoolDir)]).toEqual([0o600, 0, []])
    proxy.child.kill('SIGTERM')
    finish()
    await first
    ;(await stalled.response).resume()
    expect([await stalled.digest, await proxy.exited]).toEqual([WHOLE, 0])
  })
})

describe('linger', () => {
  /** A fetch whose only client has left. */
  async function deserted(settings, options) {
    const world = await setup({ linger: '1m', ...settings })
    const first = world.proxy.send('/r', options)
    const hit = await world.origin.next()
    first.leave()
    await world.proxy.reaches('requests_total', 1, 'abandoned')
    return { ...world, hit }
  }

  test.each([{}, { auto: true }])(
    'with %j a client that gives up twice gets the fetch that it began',
    async (settings) => {
      const { proxy, origin, hit } = await deserted(settings)
      ;(await proxy.gather(1, '/r')).each[0].leave()
      await proxy.reaches('requests_total', 2, 'abandoned')
      const { all } = await proxy.gather(1, '/r')
      hit.answer('report')
      expect([texts(await all), origin.hits.length]).toEqual([['report'], 1])
      await proxy.isAtRest()
    },
  )

  test("under verify only one client like the leader takes the leader's place", async () => {
    const { proxy, origin, hit } = await deserted({ verify: true }, headers({ 'user-agent': 'a' }))
    const each = []
    for (const agent of 'baaa') each.push(...(await proxy.gather(1, '/r', () => headers({ 'user-agent': agent }))).each)
    origin.handler = (next) => next.answer(`ticket ${next.n}`)
    for (const waiting of [hit, await origin.next()]) origin.handler(waiting)
    expect(texts(await Promise.all(each))).toEqual(['ticket 2', 'ticket 1', ...times(2, expect.stringMatching(/[34]/))])
  })

  test('fills hold', async () => {
    const { proxy, origin, hit } = await deserted({ hold: '1m' })
    hit.answer('report')
    await proxy.reaches('flights_active', 0)
    expect([(await proxy.send('/r')).text, origin.hits.length]).toEqual(['report', 1])
  })

  test.each([
    ['its time is up', { linger: '20ms' }, () => {}],
    ['a write comes', {}, (proxy) => proxy.send('/r', { method: 'PUT' })],
    [
      'another fetch needs its slot',
      { maxUpstreamRequests: 1, maxQueued: 0 },
      async (proxy) => expect((await proxy.send('/other')).status).toBe(200),
    ],
    ['the proxy stops', {}, (proxy) => proxy.close()],
  ])('ends when %s', async (_, settings, act) => {
    const { proxy, origin, hit } = await deserted(settings)
    origin.handler = (next) => next.answer()
    await act(proxy)
    await hit.aborted()
  })

  test.each([
    ['under strict freshness', { freshness: 'strict' }, undefined],
    ['for a long poll', {}, headers({ prefer: 'wait=30' })],
  ])('does not begin %s', async (_, settings, options) => {
    const { hit, proxy } = await deserted(settings, options)
    await hit.aborted()
    expect(await proxy.metric('flights_active')).toBe(0)
  })

  test('ends when the response turns out to be a stream of no stated length', async () => {
    const { hit, proxy } = await deserted()
    hit.res.write('a line of a log\n')
    await hit.aborted()
    expect(await proxy.metric('flights_active')).toBe(0)
  })

  test('does not begin while others queue, and keeps its slot once a client is back', async () => {
    const world = await deserted({ maxUpstreamRequests: 1 })
    const { each } = await world.proxy.gather(1, '/r')
    const other = world.proxy.send('/other')
    await world.proxy.reaches('queued', 1)
    expect(world.hit.req.socket.destroyed).toBe(false)
    each[0].leave()
    await world.hit.aborted()
    ;(await world.origin.next()).answer()
    expect((await other).status).toBe(200)
  })
})

describe.skipIf(IS_PLUGIN)('advice points', () => {
  const warnings = async (proxy) => (await adviceOf(proxy)).map(({ summary, risk }) => `${summary} ${risk}`).join('\n')

  test('to spoolLimit after a download was fetched again, or a reader was cut off', async () => {
    const { proxy, origin } = await setup({ maxSharedBody: '1MiB', bufferLimit: '1MiB' })
    const [fast] = [download(proxy), download(proxy, { paused: true })]
    await proxy.reaches('waiters', 2)
    const { res } = await origin.next()
    await write(res, 0, 30)
    origin.handler = (hit) => hit.answer()
    await proxy.send('/r')
    res.end()
    await fast
    expect(await warnings(proxy)).toMatch(/fetched again.*spoolLimit/)
    expect(await warnings(proxy)).toMatch(/cut off.*spoolLimit/)
  })
})
