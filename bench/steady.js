// What is saved on steady traffic whose data keeps changing. Visitors with mixed devices come at random times.
import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { seeded } from '../test/simulator/random.js'
import { send } from '../test/support/client.js'
import { zipf } from './open-loop.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const FETCH_TIME = 300
const SECONDS = 60
const RATE = 100
const DEVICES = ['Windows NT 10.0', 'Macintosh', 'iPhone; Mobile', 'Linux; Android 14; Mobile']

/** So many requests arrive for each key during one fetch. The keys are independent, and only steady the figures. */
const overlapOf = (overlap) => {
  const keys = Math.round((RATE * FETCH_TIME) / 1000 / overlap)
  return (random) => () => `/${random.between(1, keys)}`
}
const ROWS = [
  ['changes every second, overlap 1', 1000, overlapOf(1)],
  ['changes every second, overlap 3', 1000, overlapOf(3)],
  ['changes every second, overlap 10', 1000, overlapOf(10)],
  ['changes every 5 s, overlap 1', 5000, overlapOf(1)],
  ['changes every 5 s, overlap 3', 5000, overlapOf(3)],
  ['changes every second, 1,000 keys by Zipf', 1000, () => zipf(1000, 1)],
  ['changes every 5 s, 1,000 keys by Zipf', 5000, () => zipf(1000, 1)],
]

/** Each key changes at moments of its own. */
const versionOf = (target, period, time) => Math.floor((time + 377 * target.slice(1)) / period)

async function startOrigin(period) {
  const server = createServer(({ url }, res) => {
    const body = `${url} ${versionOf(url, period, performance.now())}`
    origin.count++
    setTimeout(() => res.writeHead(200, { 'content-type': 'text/html' }).end(body), FETCH_TIME)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  const origin = { port, url: `http://127.0.0.1:${port}`, count: 0, close: () => server.close().closeAllConnections() }
  return origin
}

/** Every target gets the same visits. An answer is wrong if it is another key's, or older than a fetch that was open. */
async function visit(url, period, keysOf) {
  const [random, agent, start] = [seeded(1), new Agent({ keepAlive: true }), performance.now()]
  const nextTarget = keysOf(random)
  const ask = async (target, headers) => {
    const sentAt = performance.now()
    const [key, version] = (await send(url, target, { agent, headers })).text.split(' ')
    const isRight = key === target && Number(version) >= versionOf(target, period, sentAt - 3 * FETCH_TIME)
    return { ms: performance.now() - sentAt, isRight }
  }
  const all = []
  for (let at = 0; at < 1000 * SECONDS; at += (1000 / RATE) * -Math.log(1 - random.next())) {
    await sleep(Math.max(0, start + at - performance.now()))
    const agentName = `Mozilla/5.0 (${random.pick(DEVICES)}) Browser/${random.between(1, 5)}`
    all.push(ask(nextTarget(), { 'user-agent': agentName, 'x-forwarded-for': `203.0.113.${random.between(1, 250)}` }))
  }
  const results = await Promise.all(all)
  agent.destroy()
  return results
}

async function measure(period, keysOf, settings) {
  const origin = await startOrigin(period)
  const target = settings ? await startOurs(origin, { trustProxy: '127.0.0.1', ...settings }) : origin
  const results = await visit(target.url, period, keysOf)
  await target.program?.stop()
  origin.close()
  const times = results.map(({ ms }) => ms).sort((a, b) => a - b)
  return {
    saved: 100 * (1 - origin.count / results.length),
    mean: times.reduce((sum, ms) => sum + ms) / times.length,
    p99: times[Math.floor(0.99 * times.length)],
    wrong: results.filter(({ isRight }) => !isRight).length,
  }
}

export async function steady({ only }) {
  const rows = []
  for (const [name, period, keysOf] of ROWS.filter(([name]) => name.includes(only))) {
    const all = [undefined, {}, { auto: true }].map((settings) => measure(period, keysOf, settings))
    const [direct, plain, auto] = await Promise.all(all)
    const waits = { meanToDirect: auto.mean / direct.mean, p99ToDirect: auto.p99 / direct.p99 }
    rows.push({ name, withoutAuto: plain.saved, underAuto: auto.saved, ...waits, wrong: plain.wrong + auto.wrong })
  }
  printTable(`fetches saved at ${RATE} requests a second for ${SECONDS} s, with fetches of ${FETCH_TIME} ms`, rows)
}
