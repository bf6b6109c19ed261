// Clients that write and read versioned registers on several paths, and keep a history of what they saw.
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { notLinearizable, readsBehindWrites } from './history.js'

export const REGISTER = /^(.*)\/registers\/(\w+)\/(\d+)/
const [CLIENTS, TABS] = [6, 3]
/** A PUT of the item changes what the list shows, and only its sender's rule covers the last two. */
const [ITEM, LIST, SUMMARY, ACTION] = ['list/#/item', 'list/#', 'summary/#', 'action/#']

/** A write commits at any time before its response's last byte. A read sends what it saw on arrival. */
export function serveRegisters(random) {
  const versions = new Map()
  return async (req, res) => {
    const [, prefix, , number] = REGISTER.exec(req.url)
    const register = `${prefix} ${number}`
    const commit = () => versions.set(register, (versions.get(register) ?? 0) + 1).get(register)
    const isLate = req.method !== 'GET' && random(3) === 0
    const version = req.method === 'GET' ? (versions.get(register) ?? 0) : isLate ? undefined : commit()
    await sleep(random(req.method === 'GET' ? 40 : 15))
    if (random(40) === 0) return random(2) ? req.socket.resetAndDestroy() : res.writeHead(503).end()
    // On these routes only a tag ties the paths together, for all clients.
    const tags =
      req.method === 'GET'
        ? { 'cache-control': 's-maxage=1', 'cache-tag': register }
        : { 'cache-group-invalidation': `"${register}"` }
    res.writeHead(200, {
      ...(prefix.endsWith('cached') && tags),
      ...(random(2) && { 'content-length': 10 }),
      ...(prefix === '/public' && { 'cache-control': 's-maxage=1' }),
    })
    if (isLate) await sleep(random(30), res.flushHeaders())
    res.end(`${version ?? commit()}`.padStart(10))
  }
}

/** Goes on until `stop`, which gives the number of operations and the promises that were broken. */
export function keepHistory({ proxies, prefixes, random, chaos }) {
  const agent = new Agent({ keepAlive: true })
  const pick = (list) => list[random(list.length)]
  const usable = prefixes.filter((prefix) => !/overloaded|tenants/.test(prefix))
  const history = []
  let isStopped = false

  async function operate(client, prefix, isWrite) {
    const path = pick(isWrite ? [ITEM, ACTION] : [ITEM, LIST, SUMMARY])
    const isAnonymous = client % 2 === 0
    // Some sign only their writes.
    const hasCookie = !isAnonymous || (isWrite && client % 4 === 0)
    const cookie = [`sid=r${client}`, ...(isWrite ? ['csrf=1'] : [])].join('; ')
    const headers = { 'x-forwarded-for': `198.51.100.${client}`, ...(hasCookie && { cookie }) }
    const [proxy, from] = [pick(proxies), performance.now()]
    const method = isWrite ? (path === ITEM ? 'PUT' : 'POST') : 'GET'
    const result = await proxy.send(`${prefix}/registers/${path.replace('#', 1)}`, { method, headers, agent })
    if (result.status !== 200 || result.error) return
    // While Redis is away, a write is seen by its own replica alone.
    const era = from > (chaos?.calmSince ?? 0) ? chaos?.calmSince : `${proxy.url} ${chaos.calmSince}`
    // A visitor's write to an unrelated path does not empty the cache.
    const isExempt = isAnonymous && !prefix.endsWith('cached') && /hit/.test(result.headers['cache-status'])
    const seen = { version: Number(result.text), from, to: performance.now() }
    history.push({ client, register: prefix, path, isWrite, era, isExempt, ...seen })
  }

  // All stay on one route for a while, so that their requests overlap.
  const prefixNow = () => usable[Math.floor(performance.now() / 400) % usable.length]
  const tab = async (client, isWriter) => {
    while (!isStopped) {
      const prefix = prefixNow()
      if (isWriter && random(3) === 0) await operate(client, prefix, true)
      await operate(client, prefix, false)
      await sleep(random(20))
    }
  }
  const tabs = Array.from({ length: CLIENTS * TABS }, (_, i) => tab(i % CLIENTS, i < CLIENTS))
  return {
    async stop() {
      isStopped = true
      await Promise.all(tabs)
      agent.destroy()
      const own = history.filter(({ isExempt }) => !isExempt)
      const byPath = history.filter(({ path }) => path === ITEM || path === LIST)
      const violations = [
        ...readsBehindWrites(own, ({ client, era }) => `${client} ${era}`, 'a read behind its own write'),
        ...readsBehindWrites(byPath, ({ era }) => era, 'a read behind a write to its path or item'),
        ...notLinearizable(history.filter(({ register }) => register === '/strict')),
      ]
      return { operations: history.length, violations }
    },
  }
}
