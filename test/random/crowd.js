// Many users who read, write, leave and stall, and check every answer against the proxy's promises.
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { tagOf } from './origin.js'
import { brokenPromise } from './promises.js'
import { composeRpc, RPC } from './rpc.js'

const USERS = [{}, { authorization: 'Bearer a' }, { authorization: 'Bearer b' }, { cookie: 'sid=c' }]
const PATHS = ['/plain/1', '/plain/2', '/vary/1', '/personal/1']
const ADDRESSES = ['192.0.2.1', '192.0.2.2', '10.0.0.1']
const PATIENCE = 15_000
/** No id comes twice: the origin may apply a write after its client has left, and keeps that under the id. */
let serial = 0

/** Gives counts of what happened, and the promises that were broken. */
export async function runCrowd({ proxies, origin, random, requests, concurrency, prefixes, chaos }) {
  const agent = new Agent({ keepAlive: true })
  const pick = (list) => list[random(list.length)]
  /** By path, the newest version whose writer has been answered: as all replicas must know it, and as each must. */
  const written = new Map(['all', ...proxies].map((where) => [where, new Map()]))
  const counts = {
    sent: 0,
    whole: 0,
    shared: 0,
    held: 0,
    cut: 0,
    left: 0,
    writes: 0,
    errors: 0,
    queuedOut: 0,
    notModified: 0,
    spliced: 0,
  }
  const violations = []

  function anyKey() {
    const prefix = pick(prefixes)
    return { path: prefix + (prefix === '/auto' && random(2) ? '/rpc' : pick(PATHS)), user: pick(USERS) }
  }
  let hot = anyKey()

  function compose(id) {
    // Under verify only the third request of a key can share, so a third of all come in bursts.
    if (random(40) === 0) hot = anyKey()
    const { path, user } = random(3) === 0 ? hot : anyKey()
    const headers = {
      ...user,
      'x-request-id': id,
      'user-agent': `app-${random(2)}`,
      'x-forwarded-for': pick(ADDRESSES),
    }
    if (random(6) === 0) headers['if-none-match'] = tagOf(headers, origin.versionOf(path) - random(3))
    // Some keys never come again, so that the soak fills the proxy's tables.
    const query = pick(['', '', '', '', '', '', '?view=2', `?once=${serial}`])
    const request = { path, target: path + query, method: 'GET', headers, isWrite: random(25) === 0 }
    if (RPC.test(path)) return composeRpc(request, random)
    if (request.isWrite) return { ...request, method: 'PUT', body: 'new' }
    return random(10) ? request : { ...request, method: 'QUERY', body: `q${random(2)}` }
  }

  async function visit(id) {
    const request = compose(id)
    const { path, target, method, headers, body } = request
    const proxy = pick(proxies)
    const sentAt = performance.now()
    const floorBy = (name) => Math.max(...['all', proxy].map((at) => written.get(at).get(name) ?? 0))
    const [floor, floorInOutage] = [floorBy(path), floorBy(`well ${path}`)]
    const habit = random(100)
    const exchange = proxy.send(target, { method, headers, body, agent, paused: habit < 3 })
    if (habit < 3) exchange.response.then((response) => sleep(random(200)).then(() => response.resume()))
    const leaving = habit >= 96 && setTimeout(exchange.leave, random(15))
    const watchdog = setTimeout(() => {
      violations.push({ broken: 'a request never ended', id, method, target })
      exchange.leave()
    }, PATIENCE)
    const result = await exchange
    clearTimeout(leaving)
    clearTimeout(watchdog)

    // After a 504 the origin may apply a write at any time, so nothing is promised of it.
    if (result.status && result.status !== 504 && origin.applied.has(id)) {
      // While Redis is away, a write is seen by its own replica alone.
      const versions = written.get(sentAt > (chaos?.calmSince ?? 0) ? 'all' : proxy)
      // After a write that got a 5xx, an older copy may still stand in for an error.
      for (const name of result.status < 500 ? [path, `well ${path}`] : [path])
        versions.set(name, Math.max(versions.get(name) ?? 0, origin.applied.get(id)))
      counts.writes++
    }
    origin.applied.delete(id)
    // On a busy machine this route's few slots do not keep up with the crowd, and its queue is right to turn some away.
    if (path.startsWith('/spooled') && /connection_limit_reached/.test(result.headers['proxy-status']))
      return counts.queuedOut++
    if (result.headers['proxy-status']) return counts.errors++
    counts[!result.error ? 'whole' : leaving ? 'left' : 'cut']++
    const cacheStatus = result.headers['cache-status']
    if (/collapsed$/.test(cacheStatus)) counts.shared++
    if (result.status === 304) counts.notModified++
    if (/hit/.test(cacheStatus)) counts.held++
    if (RPC.test(path) && /collapsed$|hit/.test(cacheStatus)) counts.spliced++
    const broken = brokenPromise(request, result, /stale-if-error/.test(cacheStatus) ? floorInOutage : floor)
    if (broken)
      violations.push({
        broken,
        id,
        method,
        target,
        cacheStatus,
        status: result.status,
        got: result.text.slice(0, 200),
      })
  }

  const user = async () => {
    while (counts.sent < requests && violations.length < 10) {
      counts.sent++
      await origin.hasAccepted()
      await visit(`request-${++serial}-x`)
    }
  }
  await Promise.all(Array.from({ length: concurrency }, user))
  agent.destroy()
  if (counts.errors > 0.05 * counts.sent)
    violations.push({ broken: `${counts.errors} answers were the proxy's own errors` })
  return { counts, violations }
}
