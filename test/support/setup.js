// A gated origin with a proxy before it. The origin answers nothing until the test says so.
import { once } from 'node:events'
import http from 'node:http'
import { expect, inject, onTestFinished, vi } from 'vitest'
import { createProxy } from '../../src/index.ts'
import { handleOn } from './client.js'
import { spawnProxy } from './command.js'
import { startPlugin } from './plugin.js'

/** Whether this run goes through the Fastify plugin. The tests in e2e/command-and-plugin/ go both ways. */
export const IS_PLUGIN = inject('wayIn') === 'plugin'

/**
 * The headers for `answer`. A response with a length takes another path through the proxy than one in chunks, so the
 * core tests run with each. A test that sets either header itself gets that framing in both runs.
 */
function framed(headers, body, status) {
  if (inject('framing') === 'chunked' || status === 204 || status === 304) return headers
  const list = Array.isArray(headers) ? headers : Object.entries(headers).flat()
  const hasFraming = list.some((name, i) => i % 2 === 0 && /^(content-length|transfer-encoding)$/i.test(name))
  return hasFraming ? headers : [...list, 'content-length', Buffer.byteLength(body)]
}

export async function startOrigin({
  server = http.createServer({ maxHeaderSize: 1 << 18 }),
  listen = { port: 0, host: '127.0.0.1' },
} = {}) {
  const hits = []
  let taken = 0
  const origin = {
    server,
    hits,
    /** Set this to answer each request as it comes. */
    handler: undefined,
    /** The next `count` requests that the test has not taken yet. */
    async take(count) {
      await expect.poll(() => hits.length).toBeGreaterThanOrEqual(taken + count)
      taken += count
      return hits.slice(taken - count, taken)
    },
    next: async () => (await origin.take(1))[0],
    close: () => server.close().closeAllConnections(),
  }
  server.on('request', async (req, res) => {
    const body = Buffer.concat(await req.toArray().catch(() => []))
    const hit = {
      ...{ req, res, body, method: req.method, url: req.url, headers: req.headers },
      answer: (text = 'ok', headers = {}, status = 200) =>
        res.writeHead(status, framed(headers, text, status)).end(text),
      raw: (text) => req.socket.end(text, 'latin1'),
      reset: () => req.socket.resetAndDestroy(),
      aborted: () => expect.poll(() => req.socket.destroyed && !res.writableFinished).toBe(true),
    }
    hit.n = hits.push(hit)
    origin.handler?.(hit)
  })
  await once(server.listen(listen), 'listening')
  onTestFinished(origin.close)
  return Object.assign(origin, { port: server.address().port, url: `http://127.0.0.1:${server.address().port}` })
}

const realNow = performance.now.bind(performance)

/** Moves the clock of a proxy in this process forward, until the test ends. Timers are not affected. */
function skipTime(milliseconds) {
  const offset = performance.now() - realNow() + milliseconds
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => realNow() + offset)
  onTestFinished(() => clock.mockRestore())
}

/**
 * Fakes the timers that are set from now until the test ends. They still run in real time, and the function that this
 * returns moves them forward.
 */
export function fakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true, advanceTimeDelta: 5 })
  onTestFinished(() => vi.useRealTimers())
  return (milliseconds) => void vi.advanceTimersByTime(milliseconds)
}

export function withGates(proxy) {
  const reaches = (name, value, labels) => expect.poll(() => proxy.metric(name, labels)).toBe(value)
  return Object.assign(proxy, {
    reaches,
    skipTime,
    /** Sends `count` requests and resolves once they all wait. Their results are in `.all`. */
    async gather(count, path, options = () => ({})) {
      const before = await proxy.metric('waiters')
      const each = Array.from({ length: count }, (_, i) => proxy.send(path, options(i)))
      await reaches('waiters', before + count)
      return { each, all: Promise.all(each) }
    },
    async isAtRest() {
      for (const gauge of ['flights_active', 'waiters', 'buffered_bytes', 'queued']) await reaches(gauge, 0)
    },
  })
}

export async function startProxy(options) {
  if (IS_PLUGIN) return withGates(await startPlugin(options))
  const base = { port: 0, adminPort: 0, logLevel: 'silent', shutdownTimeout: '0s' }
  const running = await createProxy({ ...base, ...options })
  onTestFinished(running.close)
  return withGates({
    ...handleOn(running),
    close: running.close,
    reload: (next) => running.reload({ ...base, ...next }),
  })
}

export async function startCommand(settings, options) {
  const proxy = await spawnProxy(settings, options)
  onTestFinished(proxy.stop)
  return withGates(proxy)
}

export async function setup(options = {}, start = startProxy) {
  const origin = await startOrigin()
  return { origin, proxy: await start({ upstream: origin.url, ...options }), skipTime }
}

/** Node times a request's head by a clock that cannot be faked. So this checks the proxy's limit, and then lowers it. */
export async function setupWithShortHeadTimeout(options) {
  const createServer = vi.spyOn(http, 'createServer')
  onTestFinished(() => createServer.mockRestore())
  const world = await setup(options)
  const port = Number(new URL(world.proxy.url).port)
  const server = createServer.mock.results.map(({ value }) => value).find((each) => each.address().port === port)
  expect(server.headersTimeout).toBe(10_000)
  server.headersTimeout = 200
  return world
}

/** A leader that is at the origin, and followers that wait behind it. */
export async function flight({ proxy, origin }, count, options = () => ({}), path = '/r') {
  const leader = proxy.send(path, options(0))
  const hit = await origin.next()
  const followers = await proxy.gather(count, path, (i) => options(i + 1))
  return { hit, leader, followers: followers.all, all: Promise.all([leader, ...followers.each]) }
}

export const texts = (results) => results.map(({ text }) => text)
export const statuses = (results) => results.map(({ status }) => status)
export const times = (count, value) => Array(count).fill(value)
export const headers = (values) => ({ headers: values })
