// Puts the fickle origin, real proxy processes and the crowd together.
import { hash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { spawnProxy } from '../support/command.js'
import { startChaos, startRedisPair } from './chaos.js'
import { runCrowd } from './crowd.js'
import { startFickleOrigin } from './origin.js'
import { keepHistory } from './registers.js'

const PLUGIN = fileURLToPath(new URL('plugin.js', import.meta.url))
const BASE = { timeout: '3s', bufferLimit: '128KiB', trustProxy: '127.0.0.1', keepAliveTimeout: '20s' }
const ROUTES = {
  strict: { freshness: 'strict' },
  // Long enough to be met on a busy machine too.
  held: { keepCookies: ['sid'], hold: '100ms', staleWhileRevalidate: '2s', staleIfError: '3s' },
  guarded: { maxUpstreamRequests: 32, breakerFailures: 8, breakerCooldown: '30ms' },
  hasty: { forgetAfter: '20ms', hold: '30ms', retries: 2, retryStatuses: [503] },
  graphql: { graphql: true, persistedQueries: [hash('sha256', '{ field0 }')], hold: '30ms' },
  users: { sharePublic: true, scopePath: '/scope', hold: '30ms', staleWhileRevalidate: '50ms', staleIfError: '1s' },
  teams: { scopePath: '/scope', forgetAfter: '20ms' },
  public: { sharePublic: true, via: false, forgetAfter: 'auto' },
  spooled: { bufferLimit: '1MiB', linger: '20ms', maxUpstreamRequests: 16, hold: '30ms' },
  auto: { auto: true, bufferLimit: '1MiB', linger: '20ms' },
  'auto-held': { auto: true, hold: '100ms', staleWhileRevalidate: '200ms', forgetAfter: '50ms' },
  cached: { cache: '2s', staleIfError: '500ms', keepCookies: ['sid'] },
  'auto-cached': { auto: true, cache: '2s', hold: '30ms' },
  edge: {
    requestHeaders: { 'x-edge-key': 'ours', 'x-forwarded-host': null },
    responseHeaders: { 'x-edge': 'yes', 'cache-control': null, vary: null },
    maxRequestBody: '1MiB',
    healthPath: '/healthz',
    healthInterval: '50ms',
    hold: '30ms',
  },
  // Only here are the proxy's own errors expected.
  overloaded: {
    maxUpstreamRequests: 2,
    maxQueued: 12,
    maxWaiters: 4,
    waitTimeout: '120ms',
    breakerFailures: 2,
    breakerCooldown: '30ms',
  },
}
const GATEWAY = {
  prefixes: ['', ...Object.keys(ROUTES).map((name) => `/${name}`)],
  graphql: '/graphql',
  verifies: /^\/auto/,
  settings: {
    ...BASE,
    memoryLimit: '4MiB',
    spoolLimit: '600KiB',
    ignoreQuery: 'utm_*',
    dropCookies: '_ga',
    routes: Object.entries(ROUTES)
      .map(([name, policy]) => ({ name, prefix: `/${name}`, ...policy }))
      .concat({ name: 'off', prefix: '/held/:kind/personal', coalesce: false })
      .concat({ name: 'tenants', prefix: '/tenants/:tenant', stripPrefix: true, scopePath: '/scope' }),
  },
}

export const SCENARIOS = {
  plain: { prefixes: [''], settings: BASE },
  /** It promises less, so its histories must fail. */
  loose: { prefixes: [''], settings: { ...BASE, freshness: 'loose' } },
  gateway: GATEWAY,
  auto: { ...GATEWAY, verifies: /^/, settings: { ...GATEWAY.settings, auto: true } },
  verify: { ...GATEWAY, prefixes: ['/auto', '/auto-held', '/auto-cached'] },
  spool: { ...GATEWAY, prefixes: ['/spooled', '/auto'], largeOneIn: 8 },
  users: { ...GATEWAY, prefixes: ['/users', '/users', '/teams', '/public', '/tenants/home', '/tenants/acme'] },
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
  const { settings, replicas = 1, largeOneIn, ...crowd } = SCENARIOS[name]
  const random = generator(seed)
  const origin = await startFickleOrigin(random, largeOneIn)
  const redis = replicas > 1 ? await startRedisPair() : undefined
  const proxies = []
  try {
    const all = { ...settings, upstream: origin.url, ...(redis && { redisUrl: redis.url }) }
    for (let i = 0; i < replicas; i++) proxies.push(await spawnProxy(all, { nodeOptions }))
    const play = async (requests, concurrency) => {
      const chaos = redis && startChaos({ proxies, redis, random, pause: pauseBetweenFaults })
      const recorder = keepHistory({ ...crowd, proxies, random, chaos })
      const { counts, violations } = await runCrowd({ ...crowd, proxies, origin, random, requests, concurrency, chaos })
      const history = await recorder.stop()
      const faults = await chaos?.stop()
      const isBug = ({ level, signal }) => level === 'error' && !(chaos && signal === 'SIGKILL')
      return {
        counts: {
          ...counts,
          spoolFull: await proxies[0].metric('spool_failures_total'),
          upstream: origin.requests,
          history: history.operations,
          ...faults,
        },
        violations: [
          ...violations,
          ...history.violations,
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
