// Before an API with a quota: what several processes cost it, beside one nginx, and how much of its rate they use.
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { Agent, createServer } from 'node:http'
import net from 'node:net'
import { pipeline } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { parse, stringify } from 'yaml'
import { freePort, send } from '../test/support/client.js'
import { spawnRedis } from '../test/support/redis.js'
import { startNginx } from './origins.js'
import { ALL_CORES, scratch } from './processes.js'
import { installPackages } from './savings/packages.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const list = (count, each) => Array.from({ length: count }, (_, i) => each(i))
const guide = /## Before a rate-limited API.*?```yaml\n(.*?)```/s.exec(
  readFileSync(new URL('../docs/guides.md', import.meta.url), 'utf8'),
)[1]

/** It refuses a request if it has taken `limit` in the last second. Its answers have the headers of Stripe's. */
async function startApi(limit) {
  const api = { fetches: 0, refused: 0, taken: [] }
  const server = createServer((req, res) => {
    const now = performance.now()
    const isRefused = api.taken.at(-limit) > now - 1000
    const { pathname, searchParams } = new URL(req.url, 'http://api')
    const page = Number(searchParams.get('page') ?? 1)
    const next = pathname.endsWith('/issues') &&
      page < 3 && { link: `<${api.url}${pathname}?page=${page + 1}>; rel="next"` }
    const [status, body] = isRefused
      ? [429, { error: { type: 'rate_limit_error' } }]
      : req.headers.authorization
        ? [200, pathname.endsWith('/issues') ? [{ page }] : { id: pathname.split('/').at(-1) }]
        : [401, {}]
    api.fetches++
    if (isRefused) api.refused++
    else api.taken.push(now)
    const headers = {
      'content-type': 'application/json',
      'cache-control': 'no-cache, no-store',
      'request-id': `req_${api.fetches}`,
    }
    setTimeout(() => res.writeHead(status, { ...headers, ...next }).end(JSON.stringify(body)), 100)
    req.resume()
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const { port } = server.address()
  return Object.assign(api, { port, url: `http://127.0.0.1:${port}` })
}

/** Replicas share only what is asked for under one Host, so their clients reach them through one address. */
async function startBalancer(ports) {
  let turn = 0
  const server = net.createServer({ noDelay: true }, (client) => {
    const replica = net.connect({ port: ports[turn++ % ports.length], host: '127.0.0.1', noDelay: true })
    pipeline(client, replica, client, () => {})
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return server.address().port
}

async function startReplicas(api, count, settings = {}) {
  const redis = count > 1 ? await spawnRedis() : undefined
  const config = `${scratch}/quota.yaml`
  writeFileSync(config, stringify({ ...parse(guide), redisUrl: redis?.url ?? null, ...settings }))
  const replicas = []
  while (replicas.length < count) replicas.push(await startOurs(api, { config }, { cores: ALL_CORES }))
  return {
    port: await startBalancer(replicas.map(({ port }) => port)),
    stop: () => Promise.all([...replicas.map(({ program }) => program.stop()), redis?.stop()]),
  }
}

/** Its hits pass no limit, so the limit stands in a second server, between the cache and the API. */
async function startCachingNginx(api) {
  const [port, inner] = [await freePort(), await freePort()]
  const program = startNginx(
    ALL_CORES,
    `quota-${port}`,
    `proxy_cache_path ${scratch}/quota-${port}-cache keys_zone=cache:8m; limit_req_zone all zone=api:1m rate=9r/s;
     server { listen 127.0.0.1:${port}; location / { proxy_pass http://127.0.0.1:${inner}; proxy_cache cache;
       proxy_cache_key $http_authorization$request_uri; proxy_cache_lock on; proxy_cache_valid 200 10s; proxy_ignore_headers Cache-Control; } }
     server { listen 127.0.0.1:${inner}; location / { limit_req zone=api burst=1000; proxy_pass ${api.url}; } }`,
  )
  await program.listensOn(port)
  return { port, stop: program.stop }
}

/** So many calls, at a steady rate a second. Tells how many of them failed. */
async function callSteadily(count, rate, call) {
  const results = await Promise.allSettled(list(count, (i) => sleep((1000 * i) / rate).then(() => call(i))))
  return results.filter(({ status }) => status === 'rejected').length
}

/** Three services take turns. One call in 20 creates a customer, and the others read one of 20 prices. */
async function withStripe(name, start, { Stripe }) {
  const api = await startApi(10)
  const { port, stop } = await start(api)
  const options = () => ({ host: '127.0.0.1', port, protocol: 'http', httpAgent: new Agent({ keepAlive: true }) })
  const clients = list(3, () => new Stripe('sk_test_1', options()))
  let wrong = 0
  const failed = await callSteadily(400, 20, async (i) => {
    const id = `price_${(i + Math.floor(i / 20)) % 20}`
    if (i % 20 === 19) await clients[i % 3].customers.create({ name: `customer ${i}` })
    else if ((await clients[i % 3].prices.retrieve(id)).id !== id) wrong++
  })
  await stop()
  return { name, fetches: api.fetches, refused: api.refused, failed, wrong }
}

/** The proxy adds the token, so a page that is asked for around it gets 401. */
async function withOctokit({ Octokit, paginateRest }) {
  const api = await startApi(10)
  const requestHeaders = { ...parse(guide).requestHeaders, authorization: 'Bearer one' }
  const { port, stop } = await startReplicas(api, 3, { requestHeaders })
  const client = new (Octokit.plugin(paginateRest))({ baseUrl: `http://127.0.0.1:${port}` })
  let wrong = 0
  const failed = await callSteadily(60, 10, async (i) => {
    const issues = await client.paginate(`GET /repos/acme/app${i % 4}/issues`)
    if (issues.map(({ page }) => page).join() !== '1,2,3') wrong++
  })
  await stop()
  return { name: 'octokit pages through three replicas', fetches: api.fetches, refused: api.refused, failed, wrong }
}

const asService = (port, path) =>
  send(`http://127.0.0.1:${port}`, path, { headers: { host: 'api.test', authorization: 'Bearer one' } })

async function onHeldKeys(workers) {
  const api = await startApi(1000)
  const { port, stop } = await startReplicas(api, 1, { workers, hold: '2s', maxUpstreamRate: null })
  await callSteadily(6000, 300, (i) => asService(port, `/v1/prices/${i % 21}`))
  await stop()
  return { name: `${workers} worker(s)`, fetches: api.fetches }
}

/** Three times as many requests as the rate allows, of which no two are alike. */
async function underOverload(limit) {
  const api = await startApi(limit)
  const { port, stop } = await startReplicas(api, 3, { maxUpstreamRate: `${limit}/s`, timeout: '3s' })
  await callSteadily(3 * limit * 20, 3 * limit, (i) => asService(port, `/v1/prices/${i}`))
  await stop()
  // Any run of as many requests as the limit takes a second at the full rate.
  const seconds = (api.taken[19 * limit] - api.taken[limit]) / 1000
  return { name: `${limit} a second`, used: 18 / seconds, fetches: api.fetches, refused: api.refused }
}

export async function quota() {
  installPackages()
  const sdks = await import('./savings/sdks.js')
  printTable('400 calls of stripe-node, to an API that allows 10 a second', [
    await withStripe('direct', ({ port }) => ({ port, stop() {} }), sdks),
    await withStripe('three replicas with Redis', (api) => startReplicas(api, 3), sdks),
    await withStripe('one nginx', startCachingNginx, sdks),
    await withOctokit(sdks),
  ])
  printTable('21 keys that are held for 2 s, for 20 s', [await onHeldKeys(1), await onHeldKeys(4)])
  printTable('three replicas under overload', [await underOverload(10), await underOverload(100)])
}
