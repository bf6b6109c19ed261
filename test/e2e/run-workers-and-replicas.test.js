import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createServer as createTlsServer } from 'node:tls'
import { Redis } from 'ioredis'
import { describe, expect, onTestFinished, test } from 'vitest'
import { encode } from '../../src/fleet/messages.ts'
import { startRedisPair } from '../random/chaos.js'
import { connect, freePort } from '../support/client.js'
import { workersOf } from '../support/command.js'
import { spawnRedis } from '../support/redis.js'
import { startRelay } from '../support/relay.js'
import { headers, setup, startCommand, startOrigin, startProxy, statuses, texts, times } from '../support/setup.js'
import { describeWith, folderWith, makeCertificate } from '../support/tools.js'

const flightsOf = async (proxy) => JSON.parse((await proxy.admin('/flights')).text).flights

async function startRedis(options) {
  const redis = await spawnRedis(options)
  onTestFinished(redis.stop)
  return redis
}

function clientOf(url) {
  const client = new Redis(url).on('error', () => {})
  onTestFinished(() => client.disconnect())
  return client
}

/**
 * A follower dates another's fetch early by the time that its own claim took, which is 200 ms at most. A fetch that then
 * seems older than the follower's start may have missed a write, and is rightly not joined.
 */
const outliveStart = (proxy) => (proxy.skipTime ? proxy.skipTime(200) : sleep(200))

async function replicas(count, options = {}, start = startProxy) {
  const [redis, origin] = [await startRedis(), await startOrigin()]
  const proxies = []
  for (let i = 0; i < count; i++) proxies.push(await start({ upstream: origin.url, redisUrl: redis.url, ...options }))
  await outliveStart(proxies[0])
  const traffic = []
  const monitor = await clientOf(redis.url).monitor()
  onTestFinished(() => monitor.disconnect())
  monitor.on('error', () => {}).on('monitor', (_time, args) => traffic.push(args.join(' ')))
  const seen = (text) => traffic.filter((command) => command.includes(text)).length

  /** Requests at another replica, once that has told the owner that it waits. */
  const follow = async (proxy, waiters = 2, requestOptions = undefined) => {
    const before = seen('"type":"wait"')
    const gathered = await proxy.gather(waiters, '/r', requestOptions)
    await expect.poll(() => seen('"type":"wait"')).toBeGreaterThan(before)
    // A forget that all confirm shows that they have read every earlier message.
    await proxy.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    return gathered
  }
  const lead = async (requestOptions) => ({ leader: proxies[0].send('/r', requestOptions), hit: await origin.next() })
  return { redis, origin, proxies, traffic, seen, follow, lead }
}

describeWith(['redis-server', 'openssl'], 'replicas', () => {
  test.each([
    [{ 'cache-control': 's-maxage=1' }, 200, 'first'],
    [{}, 200, 'second'],
    [{ 'cache-control': 's-maxage=1' }, 401, 'second'],
  ])(
    'under sharePublic, %j with %i gives another user on another replica the %s fetch',
    async (fields, status, text) => {
      const { origin, proxies, traffic, follow, lead } = await replicas(2, { sharePublic: true })
      const { hit } = await lead(headers({ authorization: 'hush-a' }))
      const { all } = await follow(proxies[1], 2, () => headers({ authorization: 'hush-b' }))
      origin.handler = (next) => next.answer('second')
      hit.answer('first', fields, status)
      expect(texts(await all)).toEqual([text, text])
      expect(traffic.join()).not.toContain('hush')
    },
  )

  test.each([
    ['agrees', () => 'same', 2],
    ['differs', (hit) => `${hit.n}`, 5],
  ])(
    "under verify a replica compares another's response with a witness of its own, which %s",
    async (_, body, fetches) => {
      const { origin, proxies, traffic, follow, lead } = await replicas(2, { verify: true })
      const { leader, hit } = await lead(headers({ 'user-agent': 'hush' }))
      const { all } = await follow(proxies[1], 4)
      const witness = await origin.next()
      origin.handler = (next) => next.answer(body(next))
      for (const each of [hit, witness]) origin.handler(each)
      const answers = new Set(texts([await leader, ...(await all)]))
      expect([origin.hits.length, answers.size]).toEqual([fetches, fetches === 2 ? 1 : 5])
      expect(traffic.join()).not.toContain('hush')
    },
  )

  test('JSON-RPC callers on another replica get their own ids', async () => {
    const { origin, proxies, follow, lead } = await replicas(2, { protocols: 'json-rpc' })
    const type = { 'content-type': 'application/json' }
    const call = (id) => ({
      method: 'POST',
      headers: type,
      body: `{"jsonrpc":"2.0","id":${id},"method":"net_version"}`,
    })
    const reply = (id) => `{"jsonrpc":"2.0","id":${id},"result":"1"}`
    const { leader, hit } = await lead(call(77))
    const { all } = await follow(proxies[1], 2, call)
    hit.answer(reply(77), type)
    expect([texts([await leader, ...(await all)]), origin.hits.length]).toEqual([[77, 0, 1].map(reply), 1])
  })

  test('a cookie that the origin sets through one replica is passed on by another', async () => {
    const { proxies, origin } = await replicas(2, { auto: true })
    origin.handler = (hit) => hit.answer(hit.headers.cookie, { 'set-cookie': '_fbp=1' })
    await proxies[0].send('/consent', { method: 'POST' })
    expect((await proxies[1].send('/r', headers({ cookie: '_fbp=1; _ga=2' }))).text).toBe('_fbp=1')
  })

  test("a range that one replica holds is not served once another has seen the file's next version", async () => {
    const { proxies, origin } = await replicas(2, { hold: '1m' })
    origin.handler = (hit) => hit.answer(hit.n === 1 ? 'A' : 'B', { etag: hit.n === 1 ? '"A"' : '"B"' }, 206)
    const part = async (proxy, at) => (await proxy.send('/f', headers({ range: `bytes=${at}-${at}` }))).text
    await part(proxies[0], 0)
    await part(proxies[1], 1)
    await expect.poll(() => part(proxies[0], 0)).toBe('B')
  })

  test('nor is a range that it cuts from a whole response', async () => {
    const { proxies, origin } = await replicas(2, { hold: '1m' })
    origin.handler = (hit) =>
      hit.answer(hit.n === 1 ? 'AA' : 'BB', { etag: hit.n === 1 ? '"A"' : '"B"', 'accept-ranges': 'bytes' })
    const part = async () => (await proxies[0].send('/f', headers({ range: 'bytes=0-0' }))).text
    await proxies[0].send('/f')
    expect(await part()).toBe('A')
    const afterReload = () => proxies[1].send('/f', headers({ 'cache-control': 'no-cache' })).then(part)
    await expect.poll(afterReload).toBe('BB')
  })

  test("the cancellation of an MCP leader's call frees another replica's callers", async () => {
    const { proxies, origin, lead, follow } = await replicas(2, { protocols: 'json-rpc' })
    const type = { 'content-type': 'application/json' }
    const call = (id, method = 'tools/list') => ({
      method: 'POST',
      headers: { ...type, 'mcp-session-id': 's' },
      body: JSON.stringify({ jsonrpc: '2.0', id, method }),
    })
    await lead(call(1))
    const { all } = await follow(proxies[1], 1, () => call(2))
    origin.handler = (hit) => hit.answer('{"jsonrpc":"2.0","id":2,"result":{}}', type)
    await proxies[0].send('/r', call(undefined, 'notifications/cancelled'))
    expect(statuses(await all)).toEqual([200])
  })

  test('a fetch that lingers at one replica answers a client that tries again at another', async () => {
    const { origin, proxies, follow, lead } = await replicas(2, { linger: '1m' })
    const { leader, hit } = await lead()
    leader.leave()
    await proxies[0].reaches('requests_total', 1, 'abandoned')
    const { all } = await follow(proxies[1], 1)
    hit.answer('report')
    expect([texts(await all), origin.hits.length]).toEqual([['report'], 1])
  })

  test('three make one fetch, and Redis sees no key and keeps nothing', async () => {
    const { redis, origin, proxies, traffic, follow, lead } = await replicas(3, { leaderOnlyCookies: ['LB'] })
    const as = (id) => headers({ authorization: 'hush', 'x-request-id': id })
    const { leader, hit } = await lead(as('hush-id'))
    const others = [await follow(proxies[1], 2, () => as('own')), await follow(proxies[2], 2, () => as('own'))]
    const body = Buffer.alloc(200_000, '\xff\n\0', 'latin1')
    hit.answer(body, { 'set-cookie': 'LB=hush', 'x-request-id': 'hush-id' })
    expect((await leader).bytes.equals(body)).toBe(true)
    for (const result of (await Promise.all(others.map(({ all }) => all))).flat()) {
      expect([result.bytes.equals(body), result.headers['x-request-id'], result.headers['set-cookie']]).toEqual([
        true,
        'own',
        undefined,
      ])
    }
    expect([origin.hits.length, await clientOf(redis.url).dbsize()]).toEqual([1, 0])
    expect(traffic.join()).not.toMatch(/hush|\/r\b|api\.test/)
    expect(await proxies[0].metric('flights_total', 'shared="true"')).toBe(1)
  })

  test('a user sees their write through one replica at another, and Redis sees no credential', async () => {
    const { proxies, origin, lead, follow, traffic } = await replicas(3)
    const user = headers({ cookie: 'sid=hush' })
    const { leader, hit } = await lead(user)
    const writing = proxies[2].send('/orders', { method: 'POST', ...user })
    ;(await origin.next()).answer()
    await writing
    const { all } = await follow(proxies[1], 2, () => user)
    origin.handler = (next) => next.answer('new')
    hit.answer('old')
    expect([texts([await leader, ...(await all)]), origin.hits.length]).toEqual([['old', 'new', 'new'], 3])
    expect(traffic.join()).not.toContain('hush')
  })

  test('a replica whose waiters follow a hung fetch sends a spare one', async () => {
    const { proxies, origin, lead, follow } = await replicas(2, { forgetAfter: 'auto' })
    const known = proxies[1].send('/r')
    ;(await origin.next()).answer()
    await known
    const { leader, hit } = await lead()
    const { all } = await follow(proxies[1])
    ;(await origin.next()).answer('spare')
    expect(texts(await all)).toEqual(['spare', 'spare'])
    hit.answer('late')
    expect((await leader).text).toBe('late')
  })

  test('an expiry costs replicas one revalidation, and a tag is forgotten in all', async () => {
    const { proxies, origin, lead, follow } = await replicas(2, { cache: '1h' })
    const fields = { etag: '"a"', 'cache-tag': 'x' }
    for (const [text, control, status] of [
      ['tile', 'no-cache', 200],
      ['', 'max-age=60', 304],
    ]) {
      const { leader, hit } = await lead()
      const { all } = await follow(proxies[1])
      hit.answer(text, { ...fields, 'cache-control': control }, status)
      expect(texts([await leader, ...(await all)])).toEqual(times(3, 'tile'))
    }
    origin.handler = (hit) => hit.answer('new')
    expect((await proxies[1].send('/r')).text).toBe('tile')
    await proxies[0].admin('/forget', { method: 'POST', body: '{"tag":"x"}' })
    expect([(await proxies[1].send('/r')).text, origin.hits.length]).toEqual(['new', 3])
  })

  test('a purge reaches another replica while Redis is full, and says so if Redis is gone', async () => {
    const { proxies, origin, redis } = await replicas(2, { hold: '1m' })
    const purge = async () =>
      JSON.parse((await proxies[0].admin('/forget', { method: 'POST', body: '{"tag":"x"}' })).text)
    origin.handler = (hit) => hit.answer(`v${hit.n}`, { 'surrogate-key': 'x' })
    await redis.command('CONFIG SET maxmemory 1')
    for (const _ of [1, 2]) expect((await proxies[1].send('/r')).text).toBe('v1')
    expect(await purge()).toEqual({ forgotten: 0, replicasTold: true })
    expect((await proxies[1].send('/r')).text).toBe('v2')
    await redis.stop()
    expect(await purge()).toEqual({ forgotten: 0, replicasTold: false })
  })

  test('writes that end together are announced together, and another replica sees each', async () => {
    const { origin, proxies, seen } = await replicas(2, { hold: '1m' })
    const paths = ['/a', '/b', '/c', '/c']
    const readAll = () => Promise.all(paths.map((path) => proxies[1].send(path)))
    const writes = paths.map((path) => proxies[0].send(path, { method: 'PUT', body: '{}' }))
    const hits = await origin.take(paths.length)
    origin.handler = (hit) => hit.answer('old')
    await readAll()
    origin.handler = (hit) => hit.answer('new')
    for (const hit of hits) hit.answer('ok', { 'content-length': 2 })
    await Promise.all(writes)
    expect(texts(await readAll())).toEqual(times(4, 'new'))
    await expect.poll(() => seen('"type":"ack"')).toBe(1)
  })

  test('a lone read gives its lease back, and the next replica to ask fetches anew', async () => {
    const { redis, origin, proxies } = await replicas(2)
    origin.handler = (hit) => hit.answer(String(hit.n), { 'content-length': 1 })
    const results = []
    for (const proxy of [...proxies, ...proxies]) results.push(await proxy.send('/r'))
    expect(texts(results)).toEqual(['1', '2', '3', '4'])
    const client = clientOf(redis.url)
    await expect.poll(() => client.dbsize()).toBe(0)
    expect(await client.info('stats')).toMatch(/expired_keys:0/)
  })

  test('a body stays out of Redis when no other replica waits', async () => {
    const { seen, lead } = await replicas(2)
    const { leader, hit } = await lead()
    hit.answer('the-body')
    await leader
    await expect.poll(() => seen('DEL')).toBeGreaterThan(0)
    expect(seen('the-body')).toBe(0)
  })

  test.each([
    ['is personal', (hit) => hit.answer('secret', { 'set-cookie': 'a=1' }), 2],
    ['streams', (hit) => hit.res.write('secret'), 1],
    ['is a refusal', (hit) => hit.answer('secret', {}, 403), 1],
    ['varies', (hit) => hit.answer('for one agent', { vary: 'user-agent' }), 1],
  ])('when the response %s, the others fetch for themselves', async (_, respond, fetches) => {
    const { origin, proxies, seen, follow, lead } = await replicas(2)
    const { hit } = await lead(headers({ 'user-agent': 'leader' }))
    const { all } = await follow(proxies[1])
    respond(hit)
    for (const own of await origin.take(fetches)) own.answer('own')
    expect([texts(await all), seen('secret')]).toEqual([['own', 'own'], 0])
  })

  test("a refusal of one client's two requests does not reach another replica's client", async () => {
    const { origin, proxies, follow, lead } = await replicas(2)
    const banned = headers({ 'user-agent': 'banned' })
    const { hit } = await lead(banned)
    await proxies[0].gather(1, '/r', () => banned)
    hit.answer('', {}, 429)
    const second = await origin.next()
    const { all } = await follow(proxies[1])
    origin.handler = (each) => each.answer()
    second.answer('', {}, 429)
    expect(statuses(await all)).toEqual([200, 200])
  })

  test("a request that breaks the origin twice does not fail another replica's clients", async () => {
    const { origin, proxies, follow, lead } = await replicas(2)
    const { hit } = await lead(headers({ 'user-agent': 'poison' }))
    const { all } = await follow(proxies[1])
    origin.handler = (each) => (each.headers['user-agent'] ? each.reset() : each.answer())
    hit.reset()
    expect([statuses(await all), origin.hits.length]).toEqual([[200, 200], 3])
  })

  test('staleIfError covers an outage that is marked no-store, at a replica that follows', async () => {
    const { origin, proxies, follow, lead } = await replicas(2, { staleIfError: '1m' })
    const first = proxies[1].send('/r')
    ;(await origin.next()).answer('old')
    await first
    const { hit } = await lead()
    const { all } = await follow(proxies[1])
    hit.answer('', { 'cache-control': 'no-store' }, 503)
    expect([texts(await all), origin.hits.length]).toEqual([['old', 'old'], 2])
  })

  test('a large body on a slow link is no outage, and writes overtake it', async () => {
    const [redis, origin] = [await startRedis(), await startOrigin()]
    const stuck = []
    let isSlow = true
    const link = await startRelay(
      () => redis.port,
      (chunk, pass) => (isSlow && chunk.includes('LARGE') ? stuck.push(pass) : pass()),
    )
    onTestFinished(link.close)
    const start = (port) => startProxy({ upstream: origin.url, redisUrl: `redis://127.0.0.1:${port}` })
    const [owner, other] = [await start(link.port), await start(redis.port)]
    owner.send('/r')
    const hit = await origin.next()
    const { all } = await other.gather(1, '/r')
    const barrier = (proxy) => proxy.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    for (const _ of [1, 2]) await barrier(other)
    hit.answer('LARGE'.repeat(20_000))
    await expect.poll(() => stuck).toHaveLength(1)
    await barrier(owner)
    expect(await owner.metric('coordinator_errors_total')).toBe(0)
    isSlow = false
    stuck[0]()
    expect([(await all)[0].bytes.length, origin.hits.length]).toEqual([100_000, 1])
  })

  test.each([
    ['read', {}],
    ['write', { method: 'PUT' }],
  ])('a %s after a failover leads the replica to the new primary', async (_, options) => {
    const redis = await startRedisPair()
    onTestFinished(redis.stop)
    const { proxy, origin } = await setup({ redisUrl: redis.url })
    origin.handler = (hit) => hit.answer()
    await redis.failOver()
    expect([(await proxy.send('/r', options)).status, await proxy.metric('coordinator_errors_total')]).toEqual([200, 1])
    await proxy.reaches('coordinator_up', 1)
  })

  describe('when the name comes to lead to another server', () => {
    async function moving() {
      const [old, next, origin] = [await startRedis(), await startRedis(), await startOrigin()]
      let current = old
      const name = await startRelay(() => current.port)
      onTestFinished(name.close)
      const start = () => startProxy({ upstream: origin.url, redisUrl: `redis://127.0.0.1:${name.port}`, hold: '1m' })
      const proxies = [await start(), await start()]
      for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
      current = next
      return { old, next, origin, proxies }
    }

    async function expectAllMoved({ next, origin, proxies }) {
      const client = clientOf(next.url)
      // Four connections for each replica, and this one.
      await expect.poll(async () => (await client.client('LIST')).trim().split('\n')).toHaveLength(9)
      await expect.poll(() => client.pubsub('CHANNELS', 'singleflight:*')).toHaveLength(5)
      for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
      let version = 0
      origin.handler = (hit) => hit.answer(`${hit.method === 'PUT' ? ++version : version}`)
      for (const [writer, reader] of [proxies, proxies.toReversed()]) {
        await reader.send('/r')
        await writer.send('/r', { method: 'PUT' })
        expect((await reader.send('/r')).text).toBe(`${version}`)
      }
    }

    test('every connection leaves one that hangs', async () => {
      const t = await moving()
      t.old.child.kill('SIGSTOP')
      await expectAllMoved(t)
    })

    test.each([
      ['publishers', / sub=0 /],
      ['subscribers for messages', / sub=2 /],
      ['subscribers for bodies', / sub=1 /],
    ])('the other connections follow the %s', async (_, pattern) => {
      const t = await moving()
      const client = clientOf(t.old.url)
      await expect.poll(() => client.pubsub('CHANNELS', '*:bodies')).toHaveLength(2)
      const lines = (await client.client('LIST')).split('\n').filter((line) => pattern.test(line))
      await Promise.all(lines.map((line) => client.client('KILL', 'ID', /\d+/.exec(line)[0], 'SKIPME', 'yes')))
      await expectAllMoved(t)
    })

    test('subscribers leave a demoted one, although it passes messages on', async () => {
      const t = await moving()
      await t.next.command('CONFIG SET repl-diskless-sync-delay 0')
      await t.old.command(`REPLICAOF 127.0.0.1 ${t.next.port}`)
      await expect.poll(() => t.old.command('INFO replication')).toContain('master_link_status:up')
      await t.old.command('CLIENT KILL TYPE normal')
      await expect.poll(() => t.old.command('CLIENT LIST TYPE pubsub')).not.toContain('id=')
      await expect.poll(() => t.next.command('PUBSUB NUMSUB singleflight:0:inbox:all')).toContain(':2\r\n')
    })
  })

  test('a subscriber that Redis drops for its buffer limit is logged, and the body is fetched again', async () => {
    const { redis, origin, proxies, follow, lead } = await replicas(2, {}, startCommand)
    await redis.command('CONFIG SET client-output-buffer-limit "pubsub 64kb 0 0"')
    const { hit } = await lead()
    const { all } = await follow(proxies[1])
    origin.handler = (next) => next.answer('own')
    hit.answer('x'.repeat(200_000))
    expect(texts(await all)).toEqual(['own', 'own'])
    await expect.poll(() => proxies.map((proxy) => proxy.logged(/client-output-buffer-limit/).length)).toEqual([0, 1])
  })

  describe('a node of a cluster', () => {
    async function startNode(port) {
      const args = ['--cluster-enabled', 'yes', '--cluster-config-file', join(folderWith(), 'nodes.conf')]
      const more = ['--cluster-port', await freePort(), '--cluster-require-full-coverage', 'no']
      const node = await startRedis({ port, args: [...args, ...more] })
      await node.command('CLUSTER ADDSLOTSRANGE 0 16383')
      await expect.poll(() => node.command('CLUSTER INFO')).toContain('cluster_state:ok')
      return node
    }
    const causesOf = (proxy) => proxy.logged(/^coordinator/).map(({ cause }) => cause)

    test('works while it has all keys, and is given up in one line once it refuses one', async () => {
      const node = await startNode()
      const { proxy, origin } = await setup({ redisUrl: node.url }, startCommand)
      const client = clientOf(node.url)
      proxy.send('/r')
      await origin.next()
      const [lease] = await client.keys('*')
      await client.cluster('DELSLOTS', await client.cluster('KEYSLOT', lease))
      await expect
        .poll(async () => Number(/CLUSTERDOWN:count=(\d+)/.exec(await client.info('errorstats'))?.[1]))
        .toBeGreaterThan(3)
      expect(causesOf(proxy)).toEqual([expect.stringContaining('Redis Cluster')])
      expect(await proxy.metric('coordinator_up')).toBe(0)
    })

    test('is named as the cause even if the outage began with another', async () => {
      const port = await freePort()
      const { proxy } = await setup({ redisUrl: `redis://127.0.0.1:${port}` }, startCommand)
      await startNode(port)
      await expect
        .poll(() => causesOf(proxy).slice(0, 2))
        .toEqual([expect.stringContaining('ECONNREFUSED'), expect.stringContaining('Redis Cluster')])
    })
  })

  test("Redis's own timeout for idle clients does not close the connections", async () => {
    const redis = await startRedis({ args: ['--timeout', '1'] })
    const { proxy } = await setup({ redisUrl: redis.url })
    await connect(redis.url).closed
    await connect(redis.url).closed
    expect(await proxy.metric('coordinator_errors_total')).toBe(0)
  })

  test('the ACL in the docs allows all that replicas do', async () => {
    const [redis, origin] = [await startRedis(), await startOrigin()]
    const page = readFileSync(new URL('../../docs/scaling.md', import.meta.url), 'utf8')
    expect(await redis.command(/^ACL SETUSER[^`]*/m.exec(page)[0].replace(/\s+/g, ' '))).toMatch(/^\+OK/)
    const start = () =>
      startProxy({ upstream: origin.url, redisUrl: `redis://singleflight:PASSWORD@127.0.0.1:${redis.port}/2` })
    const [owner, other] = [await start(), await start()]
    await outliveStart(other)
    owner.send('/r')
    const hit = await origin.next()
    const { all } = await other.gather(1, '/r')
    for (const command of ['pexpire', 'ping'])
      await expect.poll(() => redis.command('INFO commandstats')).toContain(`cmdstat_${command}`)
    await other.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    hit.answer('x'.repeat(100_000))
    expect([(await all)[0].bytes.length, await redis.command('ACL LOG')]).toEqual([100_000, '*0\r\n+OK\r\n'])
  })

  test('rediss:// names its host to the server', async () => {
    const { cert, key } = await makeCertificate()
    const names = []
    const SNICallback = (name, done) => names.push(name) && done()
    const server = createTlsServer({ cert: readFileSync(cert), key: readFileSync(key), SNICallback })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close())
    await setup({ redisUrl: `rediss://localhost:${server.address().port}` })
    await expect.poll(() => names[0]).toBe('localhost')
  })

  test('a failure is shared, not multiplied', async () => {
    const { origin, proxies, follow, lead } = await replicas(2, { retries: 0 })
    const { hit } = await lead()
    const { all } = await follow(proxies[1])
    hit.reset()
    expect([statuses(await all), origin.hits.length]).toEqual([[502, 502], 1])
  })

  test("the fetch outlives the owner's own clients and its lease time, and ends with the last waiter anywhere", async () => {
    const { origin, proxies, seen, follow, lead } = await replicas(2)
    const { leader, hit } = await lead()
    const { each } = await follow(proxies[1])
    leader.leave()
    await expect.poll(() => seen('"type":"beat"')).toBeGreaterThan(5)
    expect([hit.req.socket.destroyed, origin.hits.length]).toEqual([false, 1])
    for (const request of each) request.leave()
    await hit.aborted()
  })

  test.each([
    ['a write', (proxy) => proxy.send('/r?x', { method: 'PUT' })],
    ['POST /forget', (proxy) => proxy.admin('/forget', { method: 'POST', body: '{"prefix":"/"}' })],
  ])("%s at one replica forgets another's flights and held answers", async (_, forget) => {
    const { origin, proxies, lead } = await replicas(2, { hold: '1m' })
    await lead(headers({ cookie: 'under way' }))
    origin.handler = (hit) => hit.answer('old')
    await proxies[0].send('/r')
    origin.handler = (hit) => hit.answer('new')
    await forget(proxies[1])
    expect(texts([await proxies[0].send('/r'), await proxies[0].send('/r', headers({ cookie: 'under way' }))])).toEqual(
      ['new', 'new'],
    )
  })

  test('fresh requests at two replicas take the next flight together', async () => {
    const { origin, proxies, traffic, follow, lead } = await replicas(3, { freshness: 'strict' })
    const { hit } = await lead()
    const fresh = [await follow(proxies[1]), await follow(proxies[2])]
    hit.answer('old')
    const next = await origin.next()
    // A replica that must first catch up on writes leaves the old flight and asks again, so only the flights are counted.
    const awaited = () =>
      new Set(traffic.flatMap((command) => /"type":"wait".*"to":"([^"]+)"/.exec(command)?.[1] ?? []))
    await expect.poll(() => awaited().size).toBe(2)
    await proxies[0].admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    next.answer('new')
    expect([texts((await Promise.all(fresh.map(({ all }) => all))).flat()), origin.hits.length]).toEqual([
      times(4, 'new'),
      2,
    ])
  })

  test.each([
    ['is broken', () => Buffer.from('{"v":2}\n')],
    [
      'breaks the sharing rules',
      ({ from, to }) => {
        const result = {
          kind: 'answer',
          status: 200,
          headers: ['cache-control', 'private'],
          size: 6,
          vary: [],
          variant: '',
          echoes: [],
          trace: {},
        }
        return encode({ type: 'result', from: to, to: [from], result }, [Buffer.from('forged')])
      },
    ],
  ])('a message that %s means fetching locally', async (_, compose) => {
    const { redis, origin, proxies, traffic, follow, lead } = await replicas(2)
    await lead()
    const { all } = await follow(proxies[1])
    const wait = JSON.parse(/\{.*\}/.exec(traffic.find((command) => command.includes('"type":"wait"')))[0])
    await clientOf(redis.url).publish(`singleflight:0:inbox:${wait.from.split('-')[0]}`, compose(wait))
    ;(await origin.next()).answer('own')
    expect(texts(await all)).toEqual(['own', 'own'])
  })

  test.each(['SIGKILL', 'SIGSTOP'])('after %s of the owner exactly one other takes over', async (signal) => {
    const { origin, proxies, seen, follow, lead } = await replicas(3, {}, startCommand)
    await lead()
    const others = [await follow(proxies[1]), await follow(proxies[2])]
    proxies[0].child.kill(signal)
    const takeover = await origin.next()
    await expect.poll(() => seen('"type":"wait"')).toBe(3)
    await proxies[1].admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    takeover.answer('second')
    expect([texts((await Promise.all(others.map(({ all }) => all))).flat()), origin.hits.length]).toEqual([
      times(4, 'second'),
      2,
    ])
  })

  test('a replica that was frozen during a write does not answer from before it', async () => {
    const { origin, proxies } = await replicas(2, { hold: '1m' }, startCommand)
    const agent = new Agent({ keepAlive: true })
    origin.handler = (hit) => hit.answer('old')
    await proxies[0].send('/r', { agent })
    proxies[0].child.kill('SIGSTOP')
    origin.handler = (hit) => hit.answer('new')
    await proxies[1].send('/r', { method: 'PUT' })
    const read = proxies[0].send('/r', { agent })
    await proxies[1].admin('/healthz')
    proxies[0].child.kill('SIGCONT')
    expect((await read).text).toBe('new')
  })

  test.each(['SIGKILL', 'SIGSTOP'])(
    'after %s of Redis all are answered, one line says so, and it recovers',
    async (signal) => {
      const { redis, origin, proxies, follow, lead } = await replicas(2, { hold: '1m' }, startCommand)
      const { leader, hit } = await lead()
      const { all } = await follow(proxies[1])
      redis.child.kill(signal)
      ;(await origin.next()).answer('old')
      hit.answer('old')
      expect(texts([await leader, ...(await all)])).toEqual(times(3, 'old'))
      origin.handler = (each) => each.answer('new')
      expect((await proxies[0].send('/r', { method: 'PUT' })).status).toBe(200)
      for (const proxy of proxies) {
        expect([await proxy.metric('coordinator_up'), (await proxy.admin('/readyz')).status]).toEqual([0, 200])
        await expect.poll(() => proxy.logged(/coordinator unreachable/)).toHaveLength(1)
      }
      if (signal === 'SIGSTOP') redis.child.kill('SIGCONT')
      else await startRedis({ port: redis.port })
      for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
      expect((await proxies[1].send('/r')).text).toBe('new')
    },
  )

  test("a write's response waits until Redis has taken its forget, or has been given up", async () => {
    const { redis, origin, proxies } = await replicas(1)
    origin.handler = (hit) => hit.answer()
    redis.child.kill('SIGSTOP')
    expect((await proxies[0].send('/r', { method: 'PUT' })).status).toBe(200)
    expect(await proxies[0].metric('coordinator_up')).toBe(0)
  })

  test('without Redis at start it is ready and coalesces alone, and joins when Redis comes', async () => {
    const port = await freePort()
    const { proxy, origin } = await setup({ redisUrl: `redis://127.0.0.1:${port}`, workers: 2 }, startCommand)
    const { all } = await proxy.gather(6, '/r')
    await expect.poll(() => flightsOf(proxy)).toMatchObject([{ waiters: 6 }])
    ;(await origin.next()).answer('one')
    expect([texts(await all), await proxy.metric('coordinator_up', 'redis')]).toEqual([times(6, 'one'), 0])
    await startRedis({ port })
    await proxy.reaches('coordinator_up', 1, 'redis')
  })

  test('a password and TLS work, and a wrong password is not logged', async () => {
    const { cert, key } = await makeCertificate()
    const port = await freePort()
    const tls = ['--tls-port', port, '--tls-cert-file', cert, '--tls-key-file', key, '--tls-auth-clients', 'no']
    await startRedis({ args: [...tls, '--requirepass', 'hush@right'] })
    const start = (password, env) =>
      startCommand({ upstream: 'localhost:1', redisUrl: `rediss://:${password}@127.0.0.1:${port}/3` }, { env })
    const trusting = { NODE_EXTRA_CA_CERTS: cert }
    const proxies = [
      await start('hush%40right', trusting),
      await start('hush-wrong', trusting),
      await start('hush%40right'),
    ]
    await proxies[0].reaches('coordinator_up', 1)
    expect(await Promise.all(proxies.slice(1).map((proxy) => proxy.metric('coordinator_up')))).toEqual([0, 0])
    expect(proxies[1].logged(/unreachable/)[0].cause).toContain('WRONGPASS')
    expect(JSON.stringify(proxies.map(({ logs }) => logs))).not.toContain('hush')
  })
})

describe.runIf(process.platform === 'linux')('workers', () => {
  test('three make one fetch, and the admin port speaks for all', async () => {
    const { proxy, origin } = await setup({ workers: 3 }, startCommand)
    const { all } = await proxy.gather(9, '/r')
    await expect.poll(() => flightsOf(proxy)).toMatchObject([{ path: '/r', waiters: 9 }])
    expect(
      JSON.parse((await proxy.admin('/forget', { method: 'POST', body: '{"path":"/r"}' })).text).forgotten,
    ).toBeGreaterThan(0)
    const late = proxy.send('/r')
    const [first, second] = await origin.take(2)
    first.answer('first')
    second.answer('second')
    expect([texts(await all), (await late).text]).toEqual([times(9, 'first'), 'second'])
    expect([
      await proxy.metric('requests_total'),
      await proxy.metric('duplicates_total'),
      await proxy.metric('flights_total'),
    ]).toEqual([10, 8, 2])
  })

  test('a dead worker is replaced, its flight is taken over, and no counter falls', async () => {
    const { proxy, origin } = await setup({ workers: 2, accessLog: true }, startCommand)
    const agents = [0, 1].map(() => new Agent({ keepAlive: true }))
    origin.handler = (hit) => hit.answer()
    for (const [i, agent] of agents.entries()) await proxy.send(`/warm/${i}`, { agent })
    await expect.poll(() => new Set(proxy.logged(/^request$/).map(({ pid }) => pid)).size).toBe(2)
    origin.handler = undefined
    await origin.take(2)

    proxy.send('/r', { agent: agents[0] })
    await origin.next()
    const { all } = await proxy.gather(1, '/r', () => ({ agent: agents[1] }))
    process.kill(proxy.logs.find(({ path }) => path === '/warm/0').pid, 'SIGKILL')
    ;(await origin.next()).answer('taken over')
    expect(texts(await all)).toEqual(['taken over'])
    await proxy.reaches('workers', 2)
    const counts = ['requests_total', 'wait_seconds_count', 'worker_restarts_total']
    expect(await Promise.all(counts.map((name) => proxy.metric(name)))).toEqual([3, 3, 1])
  })

  test('frozen workers turn readiness off and are replaced, and no connection is left hanging', {
    timeout: 60_000,
  }, async () => {
    const { proxy, origin } = await setup({ workers: 2 }, startCommand)
    origin.handler = (hit) => hit.answer()
    for (const pid of workersOf(proxy)) process.kill(pid, 'SIGSTOP')
    const all = Promise.all(times(5, '/r').map((path) => proxy.send(path)))
    await expect.poll(async () => (await proxy.admin('/readyz')).status).toBe(503)
    expect((await all).map(({ status }) => status ?? 'closed').sort()).toEqual([200, 200, 200, 'closed', 'closed'])
    await proxy.reaches('workers', 2)
    expect([await proxy.metric('worker_restarts_total'), (await proxy.admin('/readyz')).status]).toEqual([2, 200])
  })

  test('a frozen worker holds up neither a scrape nor the exit', async () => {
    const { proxy } = await setup({ workers: 2, shutdownTimeout: '0s' }, startCommand)
    process.kill(workersOf(proxy)[0], 'SIGSTOP')
    expect((await proxy.admin('/metrics')).status).toBe(200)
    proxy.child.kill('SIGTERM')
    expect(await proxy.exited).toBe(0)
  })
})

describeWith(['openssl'], 'workers with TLS', () => {
  test('a connection that closes before its handshake gives its descriptor back', async () => {
    const { cert: tlsCert, key: tlsKey } = await makeCertificate()
    const { proxy } = await setup({ workers: 2, tlsCert, tlsKey }, startCommand)
    const open = () => workersOf(proxy).reduce((sum, pid) => sum + readdirSync(`/proc/${pid}/fd`).length, 0)
    const before = open()
    const checks = times(40).map(() => connect(proxy.url))
    for (const { socket } of checks) socket.end()
    await Promise.all(checks.map(({ closed }) => closed))
    await expect.poll(open).toBeLessThan(before + 10)
  })
})

test("the metrics of many routes and two workers have each name's help once, and each series once", async () => {
  const routes = times(120).map((_, i) => ({ name: `r${i}`, prefix: `/r${i}` }))
  const { proxy, origin } = await setup({ workers: 2, routes }, startCommand)
  origin.handler = (hit) => hit.answer()
  for (const i of [0, 1, 2, 3]) await proxy.send(`/r119/${i}`)
  const lines = (await proxy.admin('/metrics')).bytes.toString().split('\n').filter(Boolean)
  const names = lines.map((line) => (line.startsWith('#') ? line : line.replace(/ \S+$/, '')))
  expect(new Set(names).size).toBe(names.length)
  expect(lines).toContain('singleflight_requests_total{route="r119",outcome="leader"} 4')
})
