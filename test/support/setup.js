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
      answer: (text = 'ok', headers = {}, status = 200) => res.writeHead(status, headers).end(text),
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
