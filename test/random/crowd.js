// Many users who read, write, leave and stall, and check every answer against the proxy's promises.
import { hash } from 'node:crypto'
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { BANNED, MUTATION, tagOf, whoIs } from './origin.js'
import { brokenPromise } from './promises.js'
import { composeRpc, RPC } from './rpc.js'
import { CROSSING, readsAfterLogout, TEAM_PATHS, TEAM_USERS } from './teams.js'
import { markOf, UNMARKED_PATHS } from './unmarked.js'

const USERS = [
  {},
  { authorization: 'Bearer a' },
  { authorization: 'Bearer b' },
  { cookie: 'sid=c' },
  { 'x-tenant': 'd' },
]
const PATHS = ['/plain/1', '/plain/2', '/vary/1', '/personal/1', '/vary/personal', '/limited', '/moved', '/poll']
const SESSION = '/session?EIO=4&transport=polling'
const ADDRESSES = [BANNED, '192.0.2.1', '192.0.2.2', '10.0.0.1', '10.0.0.2']
const PATIENCE = 15_000
/** No id comes twice: the origin may apply a write after its client has left, and keeps that under the id. */
let serial = 0

/** Gives counts of what happened, and the promises that were broken. */
export async function runCrowd({ proxies, origin, random, requests, concurrency, prefixes, graphql, verifies, chaos }) {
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
    overload: 0,
    shed: 0,
    queuedOut: 0,
    notModified: 0,
    revalidated: 0,
    crossed: 0,
    witnesses: 0,
    differs: 0,
    spliced: 0,
    /** Keys from the endpoint that begins to hand them out halfway. */
    lateKeys: 0,
  }
  const violations = []
  /** The marks of clients that have left. Under `verify` one client may take the place of each, and have its answer. */
  const deserted = new Set()

  function anyKey() {
    const prefix = pick(prefixes)
    const mayCross = CROSSING.test(`${prefix}/`)
    const path = prefix + pick(mayCross ? TEAM_PATHS : verifies?.test(prefix) && random(2) ? UNMARKED_PATHS : PATHS)
    return { prefix, mayCross, path, user: pick(mayCross ? [...USERS, ...TEAM_USERS] : USERS) }
  }
  let hot = anyKey()

  function compose(id) {
    // Under verify only the third request of a key can share, so a third of all come in bursts.
    if (random(40) === 0) hot = anyKey()
    const { prefix, mayCross, path, user } = random(3) === 0 ? hot : anyKey()
    const headers = {
      ...user,
      ...(mayCross && random(8) === 0 && { 'singleflight-scope': pick(['red', 'blue']) }),
      'x-request-id': id,
      'user-agent': `app-${random(2)}`,
      'x-forwarded-for': pick(ADDRESSES),
      referer: `https://app.test/from?page=${random(3)}`,
    }
    const luck = random(100)
    if (luck < 4) headers['cache-control'] = 'no-cache'
    // Each visitor has an analytics cookie of its own, and may have seen some version before.
    if (prefixes.length > 1 && random(2)) headers.cookie = [`_ga=${id}`, headers.cookie ?? []].flat().join('; ')
    if (random(6) === 0)
      headers['if-none-match'] = tagOf(
        headers,
        origin.versionOf(path) - random(3),
        mayCross && pick(['anyone', 'red', undefined]),
      )
    if (random(12) === 0) headers['if-modified-since'] = new Date(random(2) * 1000).toUTCString()
    const query = pick(['', '', '', '', '', '', '?view=2', '?utm_source=mail', '?utm_source=ad'])
    if (luck === 50 && !mayCross) return { path: `${prefix}/session`, target: prefix + SESSION, method: 'GET', headers }
    const request = { path, target: path + query, method: 'GET', headers, isWrite: luck >= 96 }
    if (RPC.test(path)) return composeRpc(request, random)
    if (graphql && path.startsWith(graphql)) {
      headers['content-type'] = 'application/json'
      const query = request.isWrite ? MUTATION : `{ field${random(2)} }`
      const extensions = { persistedQuery: { sha256Hash: hash('sha256', query) } }
      return {
        ...request,
        method: 'POST',
        body: JSON.stringify(pick([{ query }, { query, extensions }, { extensions }])),
      }
    }
    if (request.isWrite) return { ...request, method: 'PUT', body: 'new' }
    return random(10) ? request : { ...request, method: 'QUERY', body: `q${random(2)}` }
  }

  async function visit(id) {
    if (prefixes.includes('/teams') && random(200) === 0) {
      if (await readsAfterLogout(pick(proxies), id, agent)) violations.push({ broken: 'a read after a logout', id })
      return
    }
    if (counts.sent >= requests / 2) origin.turnedAt ??= performance.now()
    const request = compose(id)
    const { path, target, method, headers, body } = request
    const proxy = pick(proxies)
    const sentAt = performance.now()
    // A change behind the proxy's back, which only a fresh read is sure to see.
    if (random(50) === 0) origin.change(path)
    const isFresh = headers['cache-control'] || path.startsWith('/strict')
    const floorBy = (name) =>
      isFresh ? origin.versionOf(path) : Math.max(...['all', proxy].map((at) => written.get(at).get(name) ?? 0))
    const [floor, floorInOutage] = [floorBy(path), floorBy(`well ${path}`)]
    const habit = random(100)
    const exchange = proxy.send(target, { method, headers, body, agent, paused: habit < 3 })
    if (habit < 3) exchange.response.then((response) => sleep(random(200)).then(() => response.resume()))
    const leave = () => {
      if (verifies?.test(path)) deserted.add(markOf(id))
      exchange.leave()
    }
    const leaving = habit >= 96 && setTimeout(leave, random(15))
    const watchdog = setTimeout(() => {
      violations.push({ broken: 'a request never ended', id, method, target })
      exchange.leave()
    }, PATIENCE)
    const result = await exchange
    clearTimeout(leaving)
    clearTimeout(watchdog)

    // After a 504 the origin may apply a write at any time, so nothing is promised of it. A 429 says that it did not.
    if (result.status && result.status !== 504 && result.status !== 429 && origin.applied.has(id)) {
      // While Redis is away, a write is seen by its own replica alone.
      const versions = written.get(sentAt > (chaos?.calmSince ?? 0) ? 'all' : proxy)
      // After a write that got a 5xx, an older copy may still stand in for an error.
      for (const name of result.status < 500 ? [path, `well ${path}`] : [path])
        versions.set(name, Math.max(versions.get(name) ?? 0, origin.applied.get(id)))
      counts.writes++
    }
    origin.applied.delete(id)
    const isOverload = path.startsWith('/overloaded')
    if (isOverload) counts.overload++
    // On a busy machine this route's few slots do not keep up with the crowd, and its queue is right to turn some away.
    if (path.startsWith('/spooled') && /connection_limit_reached/.test(result.headers['proxy-status']))
      return counts.queuedOut++
    if (result.headers['proxy-status']) return counts[isOverload ? 'shed' : 'errors']++
    counts[!result.error ? 'whole' : leaving ? 'left' : 'cut']++
    const cacheStatus = result.headers['cache-status']
    if (/collapsed$/.test(cacheStatus)) counts.shared++
    if (result.status === 304) counts.notModified++
    if (/"audience"/.test(result.text) && !result.text.includes(whoIs(headers))) counts.crossed++
    if (/hit/.test(cacheStatus)) counts.held++
    if (RPC.test(path) && /collapsed$|hit/.test(cacheStatus)) counts.spliced++
    if (/fwd-status=304/.test(cacheStatus)) counts.revalidated++
    if (/witness/.test(cacheStatus)) counts.witnesses++
    if (/differs/.test(cacheStatus)) counts.differs++
    const [, mark] = /"(?:only|own)":"(\w{12})"/.exec(result.text) ?? []
    if (deserted.delete(mark)) result.text = result.text.replace(mark, markOf(id))
    const broken = brokenPromise(request, result, /stale-if-error/.test(cacheStatus) ? floorInOutage : floor)
    if (mark && path.endsWith('/late-key')) counts.lateKeys++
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

  origin.turnedAt = undefined
  const user = async () => {
    while (counts.sent < requests && violations.length < 10) {
      counts.sent++
      await origin.hasAccepted()
      await visit(`request-${++serial}-x`)
    }
  }
  await Promise.all(Array.from({ length: concurrency }, user))
  agent.destroy()
  if (counts.errors > 0.05 * (counts.sent - counts.overload))
    violations.push({ broken: `outside overload, ${counts.errors} answers were the proxy's own errors` })
  return { counts, violations }
}
