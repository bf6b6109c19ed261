// Many users who read, write, leave and stall, and check every answer against the proxy's promises.
import { Agent } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { END, whoIs } from './origin.js'

const USERS = [
  {},
  { authorization: 'Bearer a' },
  { authorization: 'Bearer b' },
  { cookie: 'sid=c' },
  { 'x-tenant': 'd' },
]
const PATHS = ['/plain/1', '/plain/2', '/vary/1', '/personal/1', '/vary/personal']
const PATIENCE = 15_000

/** Gives counts of what happened, and the promises that were broken. */
export async function runCrowd({ proxies, origin, random, requests, concurrency, prefixes, graphql }) {
  const agent = new Agent({ keepAlive: true })
  const pick = (list) => list[random(list.length)]
  /** By path, the newest version whose writer has been answered. */
  const written = new Map()
  const counts = { sent: 0, whole: 0, shared: 0, held: 0, cut: 0, left: 0, errors: 0, writes: 0 }
  const violations = []

  function compose(id) {
    const path = pick(prefixes) + pick(PATHS)
    const headers = { ...pick(USERS), 'x-request-id': id, 'user-agent': `app-${random(2)}` }
    const luck = random(100)
    if (luck < 4) headers['cache-control'] = 'no-cache'
    const request = {
      path,
      target: `${path}${random(8) ? '' : '?view=2'}`,
      method: 'GET',
      headers,
      isWrite: luck >= 96,
    }
    if (graphql && path.startsWith(graphql)) {
      headers['content-type'] = 'application/json'
      return {
        ...request,
        method: 'POST',
        body: JSON.stringify({ query: request.isWrite ? 'mutation { a }' : `{ field${random(2)} }` }),
      }
    }
    if (request.isWrite) return { ...request, method: 'PUT', body: 'new' }
    return random(10) ? request : { ...request, method: 'QUERY', body: `q${random(2)}` }
  }

  function brokenPromise({ target, headers, body = '' }, result, floor) {
    const id = headers['x-request-id']
    if ([undefined, id].every((own) => result.headers['x-request-id'] !== own)) return "another's request id"
    if ((result.headers['x-hooked-for'] ?? id) !== id) return "a header from another's hook"
    if (result.headers['set-cookie']?.some((cookie) => cookie !== `for=${id}`)) return "another's cookie"
    const [line, rest] = result.text.split('\n')
    if (!result.error && !result.text.endsWith(END)) return 'a cut body looked whole'
    if (rest === undefined) return undefined
    const stamp = JSON.parse(line)
    if (!result.error && rest.length !== stamp.filler + END.length) return 'a body lost or gained bytes'
    const isOwn = stamp.who === whoIs(headers) && stamp.url === target && stamp.asked === body
    if (!isOwn || (stamp.only ?? id) !== id || (stamp.agent ?? headers['user-agent']) !== headers['user-agent'])
      return "another's answer"
    return stamp.version < floor ? `an old answer: version ${stamp.version}, not ${floor}` : undefined
  }

  async function visit(id) {
    const request = compose(id)
    const { path, target, method, headers, body } = request
    // A change behind the proxy's back, which only a fresh read is sure to see.
    if (random(50) === 0) origin.change(path)
    const isFresh = headers['cache-control'] || path.startsWith('/strict')
    const floor = isFresh ? origin.versionOf(path) : (written.get(path) ?? 0)
    const habit = random(100)
    const exchange = pick(proxies).send(target, { method, headers, body, agent, paused: habit < 3 })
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
      written.set(path, Math.max(written.get(path) ?? 0, origin.applied.get(id)))
      counts.writes++
    }
    origin.applied.delete(id)
    if (result.headers['proxy-status']) return counts.errors++
    counts[!result.error ? 'whole' : leaving ? 'left' : 'cut']++
    if (/collapsed$/.test(result.headers['cache-status'])) counts.shared++
    if (/hit/.test(result.headers['cache-status'])) counts.held++
    const broken = brokenPromise(request, result, floor)
    if (broken)
      violations.push({
        broken,
        id,
        method,
        target,
        cacheStatus: result.headers['cache-status'],
        got: result.text.slice(0, 160),
      })
  }

  const user = async () => {
    while (counts.sent < requests && violations.length < 10) await visit(`request-${++counts.sent}-x`)
  }
  await Promise.all(Array.from({ length: concurrency }, user))
  agent.destroy()
  return { counts, violations }
}
