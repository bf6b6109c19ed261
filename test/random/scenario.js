// Puts the fickle origin, real proxy processes and the crowd together.
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { spawnProxy } from '../support/command.js'
import { startChaos, startRedisPair } from './chaos.js'
import { runCrowd } from './crowd.js'
import { startFickleOrigin } from './origin.js'

const PLUGIN = fileURLToPath(new URL('plugin.js', import.meta.url))
/** Between them they keep bodies, timers and tables in each of the ways that could leak. The simulator judges their rules. */
const ROUTES = {
  // Long enough to be met on a busy machine too.
  held: { hold: '100ms', staleWhileRevalidate: '2s', staleIfError: '3s' },
  cached: { cache: '2s' },
  hasty: { forgetAfter: '20ms', retries: 2, retryStatuses: [503], healthPath: '/healthz', healthInterval: '50ms' },
  scoped: { scopePath: '/scope', forgetAfter: 'auto' },
  spooled: { bufferLimit: '1MiB', linger: '20ms', maxUpstreamRequests: 16, hold: '30ms' },
  auto: { auto: true, bufferLimit: '1MiB', linger: '20ms' },
}
const GATEWAY = {
  prefixes: ['', ...Object.keys(ROUTES).map((name) => `/${name}`)],
  settings: {
    timeout: '3s',
    keepAliveTimeout: '20s',
    trustProxy: '127.0.0.1',
    bufferLimit: '128KiB',
    memoryLimit: '4MiB',
    spoolLimit: '600KiB',
    routes: Object.entries(ROUTES).map(([name, policy]) => ({ name, prefix: `/${name}`, ...policy })),
  },
}

export const SCENARIOS = {
  gateway: GATEWAY,
  spool: { ...GATEWAY, prefixes: ['/spooled', '/auto'], largeOneIn: 8 },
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
    const names = ['flights_active', 'waiters', 'buffered_bytes', 'held_bytes', 'spooled_bytes', 'queued']
    const totals = await Promise.all(names.map((name) => Promise.all(proxies.map((proxy) => proxy.metric(name)))))
    return names.flatMap((name, i) => (totals[i].some(Boolean) ? [{ broken: `${name} stayed at ${totals[i]}` }] : []))
  }
  for (let tries = 0; tries < 100 && (await read()).length > 0; tries++) await sleep(50)
  return read()
}

/** `use` gets a function that sends so many requests and checks the state afterwards, and the proxies. */
export async function withScenario(name, { seed, nodeOptions, pauseBetweenFaults = 0 }, use) {
  const { settings, replicas = 1, largeOneIn, prefixes } = SCENARIOS[name]
  const random = generator(seed)
  const origin = await startFickleOrigin(random, largeOneIn)
  const redis = replicas > 1 ? await startRedisPair() : undefined
  const proxies = []
  try {
    const all = { ...settings, upstream: origin.url, ...(redis && { redisUrl: redis.url }) }
    for (let i = 0; i < replicas; i++) proxies.push(await spawnProxy(all, { nodeOptions }))
    const play = async (requests, concurrency) => {
      const chaos = redis && startChaos({ proxies, redis, random, pause: pauseBetweenFaults })
      const { counts, violations } = await runCrowd({ prefixes, proxies, origin, random, requests, concurrency, chaos })
      const faults = await chaos?.stop()
      const isBug = ({ level, signal }) => level === 'error' && !(chaos && signal === 'SIGKILL')
      return {
        counts: {
          ...counts,
          spoolFull: await proxies[0].metric('spool_failures_total'),
          upstream: origin.requests,
          ...faults,
        },
        violations: [
          ...violations,
          ...proxies.flatMap(({ logs }) => logs.filter(isBug)),
          ...(await gaugesAtRest(proxies)),
        ],
      }
    }
    return await use(play, proxies)
  } finally {
    await Promise.all([redis, ...proxies].map((program) => program?.stop()))
    origin.close()
  }
}
