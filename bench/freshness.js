// What seeing one's own writes gives and costs, and what a spare fetch does for a crowd's slowest answers.
import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { send } from '../test/support/client.js'
import { arrive } from './open-loop.js'
import { staleLists } from './savings/todos.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const [USERS, PAGES, SECONDS] = [200, 5, 15]

async function startOrigin(handle) {
  const server = createServer(handle)
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 65_535 }), 'listening')
  const { port } = server.address()
  return { port, url: `http://127.0.0.1:${port}`, close: () => server.close().closeAllConnections() }
}

/** Each user reads public pages that take 100 ms, with pauses of up to 200 ms, and one request in 20 is a write. */
async function savedWith(settings) {
  const counts = { reads: 0, fetches: 0, wrong: 0, ms: 0 }
  let version = 0
  const origin = await startOrigin(({ method }, res) => {
    const seen = method === 'GET' ? version : ++version
    if (method === 'GET') counts.fetches++
    setTimeout(() => res.writeHead(200, { 'cache-control': 's-maxage=1' }).end(`${seen}`), method === 'GET' ? 100 : 20)
  })
  const proxy = await startOurs(origin, { sharePublic: true, ...settings })
  const [agent, end] = [new Agent({ keepAlive: true }), performance.now() + 1000 * SECONDS]
  const user = async (_, i) => {
    const options = { agent, headers: { cookie: `sid=${i}` } }
    for (let own = 0, n = i; performance.now() < end; n++) {
      await sleep(200 * Math.random())
      const start = performance.now()
      if (n % 20 === 0) own = Number((await send(proxy.url, '/orders', { ...options, method: 'POST' })).text)
      else {
        const { text } = await send(proxy.url, `/page${Math.floor(PAGES * Math.random())}`, options)
        counts.reads++
        counts.ms += performance.now() - start
        if (Number(text) < own) counts.wrong++
      }
    }
  }
  await Promise.all(Array.from({ length: USERS }, user))
  await proxy.program.stop()
  agent.destroy()
  origin.close()
  return { saved: 100 * (1 - counts.fetches / counts.reads), latency: counts.ms / counts.reads, stale: counts.wrong }
}

/** 500 requests a second for ten keys. Every hundredth fetch takes 5 s instead of 100 ms. */
async function tailWith(settings) {
  let fetches = 0
  const origin = await startOrigin(({ url }, res) => setTimeout(() => res.end(url), ++fetches % 100 === 0 ? 5000 : 100))
  const target = settings ? await startOurs(origin, settings) : origin
  const results = await arrive(target.url, { rate: 500, seconds: 2 * SECONDS, targetOf: (i) => `/keys/${i % 10}` })
  await target.program?.stop()
  origin.close()
  const times = results.map(({ ms }) => ms).sort((a, b) => a - b)
  const [p50, p99, p999] = [0.5, 0.99, 0.999].map((share) => times[Math.floor(share * times.length)])
  return { p50, p99, p999, fetches, wrong: results.filter(({ isOk, isWrong }) => isWrong || !isOk).length }
}

async function tableOf(title, measure, variants) {
  const rows = []
  for (const [name, settings] of Object.entries(variants)) rows.push({ name, ...(await measure(settings)) })
  printTable(title, rows)
}

export async function freshness() {
  const loose = { freshness: 'loose' }
  const lists = {
    'by default': {},
    '`auto`': { auto: true },
    '`hold: 2s`': { hold: '2s' },
    '`freshness: loose`': loose,
  }
  await tableOf('json-server and TanStack Query', staleLists, lists)
  await tableOf(`${USERS} users, 1 write in 20 requests`, savedWith, { 'by default': {}, '`freshness: loose`': loose })
  const tails = {
    direct: undefined,
    'by default': {},
    '`forgetAfter: auto`': { forgetAfter: 'auto' },
    '`auto`': { auto: true },
  }
  await tableOf('1 fetch in 100 takes 5 s', tailWith, tails)
}
