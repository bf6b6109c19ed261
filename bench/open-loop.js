// Load that arrives at a fixed rate whatever becomes of it, as users' does, and an origin with a fixed capacity.
import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { send } from '../test/support/client.js'

export const WORKERS = 8
export const SERVICE_TIME = 200
/** In requests a second. */
export const CAPACITY = (WORKERS * 1000) / SERVICE_TIME

/** A worker finishes what it has begun, even if the client has left. It skips a request whose client left before. */
export async function startLimitedOrigin() {
  const backlog = []
  let busy = 0
  const work = async () => {
    busy++
    for (let res = backlog.shift(); res; res = backlog.shift()) {
      if (res.destroyed) continue
      await sleep(SERVICE_TIME)
      res.end(res.req.url)
    }
    busy--
  }
  const server = createServer((_req, res) => {
    origin.count++
    backlog.push(res)
    if (busy < WORKERS) work()
  })
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 65_535 }).unref(), 'listening')
  const { port } = server.address()
  const origin = { port, url: `http://127.0.0.1:${port}`, count: 0, close: () => server.close().closeAllConnections() }
  return origin
}

/** The same sequence for every run. The key of rank n is asked for in proportion to n to the power of -exponent. */
export function zipf(keys, exponent) {
  const bounds = []
  for (let rank = 1; rank <= keys; rank++) bounds.push((bounds.at(-1) ?? 0) + rank ** -exponent)
  let state = 1
  return () => {
    state = (state * 48_271) % 2_147_483_647
    return `/${bounds.findIndex((bound) => bound >= (state / 2_147_483_647) * bounds.at(-1))}`
  }
}

/** Gives each request's time of arrival, its latency, and whether it got its own answer, another's, or none. */
export async function arrive(url, { rate, seconds, targetOf, patience }) {
  const agent = new Agent({ keepAlive: true })
  const start = performance.now()
  const ask = async (target, at) => {
    const exchange = send(url, target, { agent })
    const timer = patience && setTimeout(exchange.leave, patience)
    const { status, text } = await exchange
    clearTimeout(timer)
    const isOk = status === 200
    return { at, ms: performance.now() - start - at, isOk, isWrong: isOk && text !== target }
  }
  const all = []
  for (let i = 0; i < rate * seconds; i++) {
    const at = (i * 1000) / rate
    if (start + at > performance.now()) await sleep(start + at - performance.now())
    all.push(ask(targetOf(i), at))
  }
  const results = await Promise.all(all)
  agent.destroy()
  return results
}
