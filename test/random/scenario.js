// Puts the fickle origin, real proxy processes and the crowd together.
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { spawnProxy } from '../support/command.js'
import { runCrowd } from './crowd.js'
import { startFickleOrigin } from './origin.js'

const PLUGIN = fileURLToPath(new URL('plugin.js', import.meta.url))
const BASE = { timeout: '1500ms', bufferLimit: '128KiB' }
const GATEWAY = {
  prefixes: ['', '/strict', '/held', '/guarded', '/hasty', '/graphql'],
  graphql: '/graphql',
  settings: {
    ...BASE,
    memoryLimit: '4MiB',
    routes: [
      { name: 'strict', prefix: '/strict', freshness: 'strict' },
      { name: 'held', prefix: '/held', hold: '100ms', staleWhileRevalidate: '200ms', staleIfError: '1s' },
      {
        name: 'guarded',
        prefix: '/guarded',
        maxUpstreamRequests: 8,
        maxQueued: 12,
        breakerFailures: 2,
        breakerCooldown: '30ms',
      },
      {
        name: 'hasty',
        prefix: '/hasty',
        forgetAfter: '20ms',
        waitTimeout: '120ms',
        maxWaiters: 4,
        retries: 2,
        retryStatuses: [503],
      },
      { name: 'graphql', prefix: '/graphql', graphql: true, hold: '30ms' },
    ],
  },
}

export const SCENARIOS = {
  plain: { prefixes: [''], settings: BASE },
  gateway: GATEWAY,
  workers: { ...GATEWAY, settings: { ...GATEWAY.settings, workers: 2, plugins: PLUGIN } },
  fleet: { ...GATEWAY, replicas: 2, settings: { ...GATEWAY.settings, workers: 2 } },
}

/** Xorshift. The seed fixes the draws, though not the order in which sockets take them. */
function generator(seed) {
  let state = Math.imul(seed, 2654435761) || 1
  return (limit) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) % limit
  }
}

async function gaugesAtRest(proxies) {
  const read = async () => {
    const names = ['flights_active', 'waiters', 'buffered_bytes', 'held_bytes', 'queued']
    const totals = await Promise.all(names.map((name) => Promise.all(proxies.map((proxy) => proxy.metric(name)))))
    return names.flatMap((name, i) => (totals[i].some(Boolean) ? [{ broken: `${name} stayed at ${totals[i]}` }] : []))
  }
  for (let tries = 0; tries < 100 && (await read()).length > 0; tries++) await sleep(50)
  return read()
}

/** `use` gets a function that sends so many requests and checks the state afterwards, and the proxies. */
export async function withScenario(name, { seed, redisUrl, nodeOptions }, use) {
  const { settings, replicas = 1, ...crowd } = SCENARIOS[name]
  const random = generator(seed)
  const origin = await startFickleOrigin(random)
  const proxies = []
  try {
    const all = { ...settings, upstream: origin.url, ...(redisUrl && { redisUrl }) }
    for (let i = 0; i < replicas; i++) proxies.push(await spawnProxy(all, { nodeOptions }))
    const play = async (requests, concurrency) => {
      const { counts, violations } = await runCrowd({ ...crowd, proxies, origin, random, requests, concurrency })
      const bugs = proxies.flatMap(({ logs }) => logs.filter(({ level }) => level === 'error'))
      return {
        counts: { ...counts, upstream: origin.requests },
        violations: [...violations, ...bugs, ...(await gaugesAtRest(proxies))],
      }
    }
    return await use(play, proxies)
  } finally {
    await Promise.all(proxies.map((proxy) => proxy.stop()))
    origin.close()
  }
}
