// What a write, a purge, an expiry or an admin page costs beside much else, at the usual size and at ten times it.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '../test/support/client.js'
import { makeCertificate } from './certificate.js'
import { startWatched } from './pauses.js'
import { ALL_CORES, scratch, settle, waitFor } from './processes.js'
import { printTable } from './table.js'
import { walk } from './walk.js'

const KEEP = { 'cache-control': 'max-age=3600' }
const CACHE = { cache: '1h', staleIfError: '1m', memoryLimit: '2GiB' }
const list = (count, each) => Array.from({ length: count }, (_, i) => each(i))
const forget = (proxy, what) => proxy.admin('/forget', { method: 'POST', body: JSON.stringify(what) })

async function repeat(count, action) {
  for (let i = 0; i < count; i++) await action(i)
}

function openMany(proxy, count, requestOf) {
  return list(count, (i) => {
    const connection = connect(proxy.url)
    connection.write(`GET ${requestOf(i)}\r\nhost: api.test\r\n\r\n`)
    return connection.socket
  })
}

const pages = (headersOf) => (req, res) => res.writeHead(req.method === 'GET' ? 200 : 503, headersOf()).end('x')
const fill = (proxy, count) => walk(proxy, count, (i) => [`/products/${i % 100}/reviews/${i}`])
const isEmpty = (proxy) => waitFor('an empty cache', async () => (await proxy.metric('held_bytes')) === 0)

function withRoutes(count, times, act, settings) {
  const config = `${scratch}/routes-${count}.yaml`
  const route = (i) => `  - name: r${i}\n    prefix: /r${i}\n    hold: 1s\n    timeout: 10s\n`
  writeFileSync(config, `auto: true\nroutes:\n${list(count, route).join('')}`)
  return {
    settings: { config, ...settings },
    answer: pages(() => ({})),
    prepare: (proxy) => repeat(12, () => Promise.all([sleep(1000), walk(proxy, count, (i) => [`/r${i}/a`])])),
    act: (proxy) => repeat(times, () => act(proxy)),
    times,
  }
}

async function reload({ program }) {
  program.output = ''
  program.signal('SIGHUP')
  await program.waitFor('the reload', () => program.output.includes('"reloaded"'))
}

/**
 * Each takes 1 or 10. It gives the settings, the origin's handler, what to `prepare`, and what is measured: `act`, which
 * does its thing so many `times`.
 */
const LOADS = {
  '6 ranges that find a stale copy of 4 MB': (n) => {
    let isDown = false
    const body = Buffer.alloc(4e6)
    return {
      settings: { hold: '100ms', staleIfError: '10m' },
      answer: (req, res) =>
        isDown
          ? setTimeout(() => req.socket.destroy(), 300)
          : res.writeHead(200, { 'accept-ranges': 'bytes' }).end(body),
      async prepare(proxy) {
        await proxy.send('/file')
        isDown = true
      },
      act: (proxy) =>
        walk(proxy, 6 * n, (i) => ['/file', { headers: { range: 'bytes=0-', 'user-agent': `player ${i}` } }], 6 * n),
      times: 6 * n,
    }
  },
  '50 paused players of a held video of 8 MB': (n) => ({
    settings: { cache: '1h' },
    answer: (_req, res) => res.writeHead(200, { ...KEEP, 'accept-ranges': 'bytes' }).end(Buffer.alloc(8e6)),
    prepare: (proxy) => proxy.send('/video'),
    async act(proxy) {
      for (const socket of openMany(proxy, 50 * n, () => '/video HTTP/1.1\r\nrange: bytes=0-')) socket.pause()
      await waitFor('the players', async () => (await proxy.metric('held_answers_total')) === 50 * n)
    },
    times: 50 * n,
  }),
  'writes that get 503, to a list with 3,000 held pages': (n) => ({
    settings: CACHE,
    answer: pages(() => KEEP),
    prepare: (proxy) => walk(proxy, 3000 * n, (i) => [`/products?page=${i}`]),
    act: (proxy) => walk(proxy, 20_000, (i) => [`/products/${i}`, { method: 'PUT' }]),
    times: 20_000,
  }),
  'writes that purge another tag, beside 200 tagged streams': (n) => ({
    settings: CACHE,
    answer: (req, res) =>
      req.method === 'GET'
        ? res.writeHead(200, { 'surrogate-key': list(10, (i) => `product-${i}`).join(' ') }).write('x')
        : res.writeHead(200, { 'cache-group-invalidation': '"other"' }).end(),
    async prepare(proxy) {
      openMany(proxy, 200 * n, (i) => `/stream/${i} HTTP/1.1`)
      await waitFor('the streams', async () => (await proxy.metric('requests_total', 'leader')) === 200 * n)
    },
    act: (proxy) => walk(proxy, 20_000, (i) => [`/w/${i}`, { method: 'POST' }]),
    times: 20_000,
  }),
  '9,000 entries that expire together': (n) => {
    let expiresAt
    return {
      settings: { ...CACHE, staleIfError: 'none' },
      answer: pages(() => ({ expires: new Date(expiresAt).toUTCString() })),
      async prepare(proxy) {
        expiresAt = Date.now() + 6000 + 3000 * n
        await fill(proxy, 9000 * n)
        await sleep(expiresAt - Date.now() - 2000)
      },
      act: (proxy) => sleep(4000).then(() => isEmpty(proxy)),
      times: 9000 * n,
    }
  },
  '9,000 entries that one tag purges': (n) => ({
    settings: CACHE,
    answer: pages(() => ({ ...KEEP, 'surrogate-key': 'all' })),
    prepare: (proxy) => fill(proxy, 9000 * n),
    act: (proxy) => forget(proxy, { tag: 'all' }).then(() => isEmpty(proxy)),
    times: 9000 * n,
  }),
  'a prefix that matches none of 9,000 entries': (n) => ({
    settings: CACHE,
    answer: pages(() => KEEP),
    prepare: (proxy) => fill(proxy, 9000 * n),
    act: (proxy) => repeat(3000, () => forget(proxy, { prefix: '/products/7/photos' })),
    times: 3000,
  }),
  '/status with 50 routes': (n) => withRoutes(50 * n, 20, (proxy) => proxy.admin('/status')),
  '/metrics with 50 routes': (n) => withRoutes(50 * n, 20, (proxy) => proxy.admin('/metrics')),
  'the same with two workers': (n) => withRoutes(50 * n, 20, (proxy) => proxy.admin('/metrics'), { workers: 2 }),
  'a reload of 50 routes': (n) => withRoutes(50 * n, 5, reload),
  '200 connections to two workers that close before their TLS handshake': (n) => ({
    settings: { workers: 2, ...makeCertificate() },
    async act(proxy) {
      await repeat(200 * n, () => {
        const { socket, closed } = connect(proxy.url)
        socket.end(() => socket.destroy())
        return closed
      })
      await settle()
    },
    times: 200 * n,
  }),
}

async function measure(name, { settings, answer, prepare, act, times }, commit) {
  const server = createServer(answer)
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }), 'listening')
  const proxy = await startWatched(server.address(), settings, {
    command: commit?.command,
    ...(settings.workers && { cores: ALL_CORES }),
  })
  const { program } = proxy
  await proxy.metric('waiters')
  await prepare?.(proxy)
  await settle()
  await proxy.longestPause()
  const [cpuSeconds, descriptors] = [program.cpuSeconds(), program.descriptors()]
  await act(proxy)
  const cpuMicros = (1e6 * (program.cpuSeconds() - cpuSeconds)) / times
  const pause = await proxy.longestPause()
  const charged = ((await proxy.metric('buffered_bytes')) + (await proxy.metric('held_bytes'))) / 1e6
  const row = { name, pause, cpuMicros, charged, descriptors: program.descriptors() - descriptors }
  await program.stop()
  server.close().closeAllConnections()
  return row
}

export async function sizes({ only, commit }) {
  const rows = []
  for (const [name, load] of Object.entries(LOADS).filter(([name]) => new RegExp(only).test(name))) {
    console.error(`measuring ${name}`)
    rows.push(await measure(name, load(1), commit), await measure('ten times that', load(10), commit))
  }
  printTable('production sizes', rows)
}
