import { Redis } from 'ioredis'
import { expect, onTestFinished, test } from 'vitest'
import { freePort } from '../support/client.js'
import { startPlugin } from '../support/plugin.js'
import { spawnRedis, spawnSentinel } from '../support/redis.js'
import { startCommand, startOrigin, startProxy, texts, withGates } from '../support/setup.js'
import { describeWith, folderWith } from '../support/tools.js'

function clientOf({ port }, password) {
  const client = new Redis({ host: '127.0.0.1', port, password, connectionName: 'test' }).on('error', () => {})
  onTestFinished(() => client.disconnect())
  return client
}

/** How many connections are neither the test's, a sentinel's nor a replica's. */
async function proxyConnectionsAt(client) {
  const lines = (await client.client('LIST')).trim().split('\n')
  return lines.filter((line) => !/ name=(test|sentinel-)| flags=[SM]/.test(line)).length
}

const watch = (primary, options) => spawnSentinel({ folder: folderWith(), primaryPort: primary.port, ...options })
const urlOf = (sentinels, credentials = '') =>
  `redis+sentinel://${credentials}${sentinels.map(({ port }) => `127.0.0.1:${port}`)}/main`

async function startGroup() {
  const primary = await spawnRedis({ args: ['--repl-diskless-sync-delay', '0'] })
  const replica = await spawnRedis({ args: ['--replicaof', '127.0.0.1', primary.port] })
  await expect.poll(() => replica.command('INFO replication')).toContain('master_link_status:up')
  const sentinel = await watch(primary)
  const control = clientOf(sentinel)
  await expect.poll(async () => (await control.call('SENTINEL', 'REPLICAS', 'main')).flat()).toContain('ok')
  return { primary, replica, sentinel, control }
}

async function startPair(redisUrl) {
  const origin = await startOrigin()
  const start = () => startProxy({ upstream: origin.url, redisUrl, hold: '1m' })
  const proxies = [await start(), await start()]
  for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
  return { origin, proxies }
}

describeWith(['redis-server'], 'Sentinel', () => {
  test.each([
    ['SENTINEL FAILOVER', ({ control }) => control.call('SENTINEL', 'FAILOVER', 'main')],
    ['a killed primary', ({ primary }) => primary.stop()],
  ])('after %s amid writes, replicas share fetches and see writes at the new primary', async (_, failOver) => {
    const group = await startGroup()
    const { origin, proxies } = await startPair(urlOf([group.sentinel]))
    const [one, other] = proxies
    origin.handler = (hit) => hit.answer()
    let isWriting = true
    const seen = new Set()
    const writers = proxies.map(async (proxy) => {
      while (isWriting) for (const method of ['PUT', 'GET']) seen.add((await proxy.send('/busy', { method })).status)
    })
    const promoted = clientOf(group.replica)
    try {
      await expect.poll(() => origin.hits.length).toBeGreaterThan(4)
      await failOver(group)
      // Sentinel leaves the old primary as it is for longer than this, so the proxies must move by themselves.
      await expect.poll(() => promoted.info('replication')).toContain('role:master')
      await expect.poll(() => proxyConnectionsAt(promoted), { timeout: 6000 }).toBe(8)
      for (const proxy of proxies) await proxy.reaches('coordinator_up', 1)
    } finally {
      isWriting = false
      await Promise.all(writers)
    }
    expect([...seen]).toEqual([200])
    // A forget that all confirm shows that they have read every earlier message.
    for (const proxy of proxies) await proxy.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })

    origin.handler = undefined
    const reads = () => origin.hits.filter(({ url, method }) => url === '/r' && method === 'GET')
    const commands = []
    const monitor = await promoted.monitor()
    onTestFinished(() => monitor.disconnect())
    monitor.on('error', () => {}).on('monitor', (_time, args) => commands.push(args.join(' ')))
    const first = one.send('/r')
    await expect.poll(() => reads().length).toBe(1)
    const second = other.send('/r')
    await expect.poll(() => commands.join()).toContain('"type":"wait"')
    await other.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    origin.handler = (hit) => hit.answer('new')
    reads()[0].answer('old')
    expect(texts([await first, await second, await one.send('/r')])).toEqual(['old', 'old', 'old'])
    expect(reads()).toHaveLength(1)
    await other.send('/r', { method: 'PUT' })
    expect((await one.send('/r')).text).toBe('new')
  })

  test('a sentinel that is not listed is followed once the listed one has gone', async () => {
    const [old, current] = [await spawnRedis(), await spawnRedis()]
    const [listed, unlisted] = [await watch(old), await watch(old)]
    await startPair(urlOf([listed]))
    const control = clientOf(unlisted)
    await expect.poll(() => proxyConnectionsAt(control)).toBe(2)
    await listed.stop()
    await unlisted.stop()
    await watch(current, { port: unlisted.port, lines: ['sentinel config-epoch main 3'] })
    const client = clientOf(current)
    await expect.poll(() => proxyConnectionsAt(client)).toBe(8)
  })

  test('the newest failover counts, whatever a sentinel that lags behind says', async () => {
    const [old, current] = [await spawnRedis(), await spawnRedis()]
    const sentinels = [await watch(old), await watch(current, { lines: ['sentinel config-epoch main 3'] })]
    await startPair(urlOf(sentinels))
    const clients = [old, current].map((server) => clientOf(server))
    await expect.poll(() => Promise.all(clients.map(proxyConnectionsAt))).toEqual([0, 8])
  })

  test('a write that only the old primary heard of is made up for at the new one', async () => {
    const [old, current] = [await spawnRedis(), await spawnRedis()]
    const [lagging, late] = [await watch(old), { port: await freePort() }]
    const lines = ['sentinel config-epoch main 3']
    const origin = await startOrigin()
    const start = (sentinels) => startProxy({ upstream: origin.url, redisUrl: urlOf(sentinels), hold: '1m' })
    const [moved, behind] = [await start([await watch(current, { lines })]), await start([lagging, late])]
    for (const proxy of [moved, behind]) await proxy.reaches('coordinator_up', 1)
    origin.handler = (hit) => hit.answer('old')
    await moved.send('/r')
    origin.handler = (hit) => hit.answer('new')
    await behind.send('/r', { method: 'PUT' })
    expect((await moved.send('/r')).text).toBe('old')
    await watch(current, { lines, port: late.port })
    await expect.poll(async () => (await moved.send('/r')).text).toBe('new')
  })

  test('the command starts while its sentinel is down, connects later, and exits on SIGTERM', async () => {
    const [primary, origin, port] = [await spawnRedis(), await startOrigin(), await freePort()]
    origin.handler = (hit) => hit.answer()
    const proxy = await startCommand({ upstream: origin.url, redisUrl: urlOf([{ port }]) })
    expect([(await proxy.send('/r')).status, await proxy.metric('coordinator_up')]).toEqual([200, 0])
    const sentinel = await watch(primary, { port })
    await proxy.reaches('coordinator_up', 1)
    await sentinel.stop()
    await expect.poll(() => proxy.logged(/last known Redis primary/)).toHaveLength(1)
    expect(await proxy.metric('coordinator_up')).toBe(1)
    proxy.child.kill('SIGTERM')
    expect(await proxy.exited).toBe(0)
  })

  test.each([
    ['createProxy', 'no', startProxy],
    ['the plugin', 'the same', async (options) => withGates(await startPlugin(options))],
  ])('%s signs in where the sentinels have %s password, and closes every connection', async (_, need, start) => {
    const primary = await spawnRedis({ args: ['--requirepass', 'hu/sh'] })
    const password = need === 'no' ? undefined : 'hu/sh'
    const lines = ['sentinel auth-pass main hu/sh', ...(password ? [`requirepass ${password}`] : [])]
    const sentinel = await watch(primary, { lines })
    const redisUrl = urlOf([{ port: await freePort() }, sentinel], ':hu%2Fsh@')
    const proxy = await start({ upstream: (await startOrigin()).url, redisUrl })
    await proxy.reaches('coordinator_up', 1)
    const clients = [clientOf(sentinel, password), clientOf(primary, 'hu/sh')]
    const counts = () => Promise.all(clients.map(proxyConnectionsAt))
    await expect.poll(counts).toEqual([1, 4])
    await proxy.close()
    await expect.poll(counts).toEqual([0, 0])
  })

  test.each([
    ['knows no primary named other', [], (url) => url.replace(/main$/, 'other')],
    ['refuses the password', ['requirepass another'], String],
  ])('the log says that a sentinel %s, without the password', async (cause, lines, change) => {
    const sentinel = await watch(await spawnRedis(), { lines })
    const redisUrl = change(urlOf([sentinel], ':hush@'))
    const proxy = await startCommand({ upstream: (await startOrigin()).url, redisUrl })
    await expect.poll(() => JSON.stringify(proxy.logs)).toContain(cause)
    expect(JSON.stringify(proxy.logs)).not.toContain('hush')
  })
})
