import { existsSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { accepts, connect, freePort, handleOn } from '../support/client.js'
import { CLEAN_ENVIRONMENT, COMMAND, flagsOf, runCommand, workersOf } from '../support/command.js'
import { spawnOwned } from '../support/processes.js'
import { headers, setup, startCommand, startOrigin, texts, times } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

const cli = (...args) => runCommand(args, { cwd: folderWith() })

test('--help, --version and check print and exit', async () => {
  expect((await cli('--help')).stdout).toMatch(/--max-waiters <n>.*Default:\s+50000/s)
  expect((await cli('--version')).stdout).toMatch(/^\d+\.\d+\.\d+\n$/)
  expect(await cli('check', '--upstream', 'localhost:3000', '--ignore-headers', 'cookie')).toEqual({
    code: 0,
    stdout: expect.stringContaining('- http://localhost:3000'),
    stderr: expect.stringMatching(/^warning: .*cookie/),
  })
})

test('check says where each value came from, and tries the plugins', async () => {
  const cwd = folderWith({
    'c.yaml': 'hold: 1s',
    '.env': 'SFP_RETRIES=2',
    'bad.mjs': 'export default async () => { throw new Error("no key") }',
  })
  const { stdout } = await runCommand(['check', '-c', 'c.yaml', ':3000'], { cwd })
  for (const text of [
    '# from c.yaml: hold\nhold: 1s',
    '# from .env: SFP_RETRIES\nretries: 2',
    '# from flag --upstream\nupstream:',
  ])
    expect(stdout).toContain(text)
  expect(await runCommand(['check', ':3000', '--plugins', 'bad.mjs'], { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/bad.mjs: no key. See flag --plugins.\n$/),
  })
  expect((await cli('help')).stdout).toContain('Usage:')
})

test('a bad setting, a bad certificate or a busy port gives one plain line', async () => {
  const { port } = await startOrigin()
  const notPem = join(folderWith({ 'a.pem': 'text' }), 'a.pem')
  const cases = [
    [['--timeout', 'soon'], 'flag --timeout: expected'],
    [['--tls-cert', notPem, '--tls-key', notPem], 'tlsCert: .* holds no PEM certificate'],
    [['--port', port], `host, port: cannot listen on 127.0.0.1:${port}: the port is in use`],
    [['--port', port, '--workers', 2], 'host, port: .* the port is in use'],
    [['--admin-port', port], 'adminHost, adminPort: .* the port is in use'],
  ]
  for (const [args, message] of cases) {
    const result = await cli('--upstream', 'localhost:1', '--admin-port', 0, ...args)
    expect(result).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(new RegExp(`^singleflight-proxy: ${message}.*\\n$`)),
    })
  }
})

test('the demo measures both bursts and exits', async () => {
  const { code, stdout } = await cli('demo')
  const [, direct, proxied] = /origin requests +(\d+) +(\d+)/.exec(stdout).map(Number)
  expect([code, direct, proxied < direct]).toEqual([0, 200, true])
  expect(stdout).toContain('they got 20 different tickets')
})

test('an endpoint that differs takes one line in the log, which has no value in it', async () => {
  const { proxy, origin } = await setup({ auto: true }, startCommand)
  for (const _ of [1, 2]) {
    const before = origin.hits.length
    origin.handler = undefined
    const { all } = await proxy.gather(6, '/uploads/hush12345?hush=1')
    origin.handler = (hit) => hit.answer(`{"key":"hush${hit.n}"}`)
    for (const hit of origin.hits.slice(before)) origin.handler(hit)
    await all
  }
  proxy.child.kill('SIGTERM')
  await expect.poll(() => proxy.logged(/stopped/)).toHaveLength(1)
  expect(proxy.logged(/differ in/)).toMatchObject([{ path: '/uploads/:id', member: 'key', setting: 'coalesce: false' }])
  expect(JSON.stringify(proxy.logs)).not.toContain('hush')
})

test('the log says once that the origin sets a cookie which auto drops', async () => {
  const { proxy, origin } = await setup({ auto: true }, startCommand)
  origin.handler = (hit) => hit.answer('', { 'set-cookie': '_fbp=1' })
  for (const _ of [1, 2]) await proxy.send('/')
  proxy.child.kill('SIGTERM')
  await expect.poll(() => proxy.logged(/stopped/)).toHaveLength(1)
  expect(proxy.logs.filter(({ level }) => level === 'warn')).toMatchObject([
    { msg: expect.stringContaining('cookie _fbp') },
  ])
})

describe.each([1, 2])('with %i worker(s)', (workers) => {
  const start = (options) => setup({ workers, ...options }, startCommand)

  test('SIGTERM turns readiness off, answers every waiter and slow reader, and exits 0', async () => {
    const { proxy, origin } = await start({ shutdownTimeout: '10m' })
    const large = Buffer.alloc(20e6, 1)
    const slow = proxy.send('/large', { paused: true })
    ;(await origin.next()).answer(large)
    await slow.response
    const { all } = await proxy.gather(6, '/r')
    const idle = connect(proxy.url)
    proxy.child.kill('SIGTERM')
    await idle.closed
    expect([(await proxy.admin('/readyz')).status, (await proxy.admin('/healthz')).status]).toEqual([503, 200])
    await expect.poll(() => accepts(new URL(proxy.url).port)).toBe(false)
    origin.handler = (hit) => hit.answer('whole')
    for (const hit of origin.hits.slice(1)) origin.handler(hit)
    expect(texts(await all)).toEqual(times(6, 'whole'))
    ;(await slow.response).resume()
    expect([(await slow).bytes.equals(large), await proxy.exited]).toEqual([true, 0])
  })

  test('at shutdownTimeout the rest are cut, and it still exits 0', async () => {
    const { proxy } = await start({ shutdownTimeout: '100ms' })
    const { all } = await proxy.gather(1, '/r')
    proxy.child.kill('SIGINT')
    expect([await proxy.exited, (await all)[0].error.code]).toEqual([0, 'ECONNRESET'])
  })

  test('it serves through shutdownDelay, and a second signal ends it at once', async () => {
    const { proxy, origin } = await start({ shutdownDelay: '10m' })
    origin.handler = (hit) => hit.answer()
    proxy.child.kill('SIGTERM')
    await expect.poll(async () => (await proxy.admin('/readyz')).status).toBe(503)
    expect((await proxy.send('/')).status).toBe(200)
    proxy.child.kill('SIGTERM')
    expect(await proxy.exited).toBe(143)
    await expect.poll(() => accepts(new URL(proxy.url).port)).toBe(false)
  })

  test('SIGHUP reloads without dropping a request, and a bad file changes nothing', async () => {
    const [before, after] = [await startOrigin(), await startOrigin()]
    after.handler = (hit) => hit.answer('after')
    const config = join(folderWith({ 'c.yaml': `upstream: ${before.url}` }), 'c.yaml')
    const proxy = await startCommand({ config, workers })
    const reload = async (text, logged) => {
      writeFileSync(config, text)
      proxy.child.kill('SIGHUP')
      await expect.poll(() => proxy.logged(logged)).toHaveLength(1)
    }
    const early = proxy.send('/r')
    const hit = await before.next()
    await reload(`upstream: ${after.url}\nmemoryLimit: 1MiB`, /^reloaded/)
    await reload('upstrem: elsewhere', /^reload failed/)
    hit.answer('before')
    expect(texts([await early, await proxy.send('/r'), await proxy.send('/r')])).toEqual(['before', 'after', 'after'])
    expect(proxy.logged(/^reload failed/)[0].cause).toContain('Did you mean upstream?')
    expect(proxy.logged(/restart/)[0].settings).toEqual(['memoryLimit'])
  })

  test('the access log ties each follower to the fetch that served it, and shows no secret', async () => {
    const { proxy, origin } = await start({ accessLog: true })
    const traced = (id) =>
      headers({ 'x-request-id': id, authorization: 'hush', traceparent: `00-${id.repeat(32)}-${'1'.repeat(16)}-01` })
    proxy.send('/r;session=hush?key=hush', traced('a'))
    const hit = await origin.next()
    await proxy.gather(2, '/r;session=hush?key=hush', () => traced('b'))
    await expect
      .poll(async () => JSON.parse((await proxy.admin('/flights')).text).flights)
      .toMatchObject([{ waiters: 3 }])
    hit.answer()
    await expect.poll(() => proxy.logged(/^request$/)).toHaveLength(3)
    const [leader, ...followers] = proxy.logged(/^request$/).sort((a, b) => a.requestId.localeCompare(b.requestId))
    expect(leader).toMatchObject({
      outcome: 'leader',
      status: 200,
      path: '/r',
      route: 'default',
      waitMs: expect.any(Number),
    })
    expect(followers).toMatchObject(
      times(2, { outcome: 'duplicate', flight: leader.flight, leaderRequestId: 'a', leaderTraceId: 'a'.repeat(32) }),
    )
    expect(JSON.stringify(proxy.logs)).not.toContain('hush')
  })
})

describe('SIGHUP during start-up', () => {
  /** A module for `--import`, which runs this code when its process is about to load that part of the bundle. */
  const beforeLoading = (part, code) => `
    import { existsSync, writeFileSync } from 'node:fs'
    import Module from 'node:module'
    const { require } = Module.prototype
    Module.prototype.require = function (name) {
      if (name.startsWith('./${part}-')) { ${code} }
      return require.call(this, name)
    }`
  const hangUpAt = (part) => beforeLoading(part, `writeFileSync('struck', ''); process.kill(process.pid, 'SIGHUP')`)
  async function startWith(preload, workers) {
    const cwd = folderWith({ 'preload.mjs': preload })
    const origin = await startOrigin()
    origin.handler = (hit) => hit.answer()
    const nodeOptions = ['--import', join(cwd, 'preload.mjs')]
    const proxy = await startCommand({ upstream: origin.url, workers }, { cwd, nodeOptions })
    expect(existsSync(join(cwd, 'struck'))).toBe(true)
    expect((await proxy.send('/')).text).toBe('ok')
    return proxy
  }

  test.each([
    ['commands', 1],
    ['engine', 2],
  ])('ends no process that is loading the %s', (part, workers) => startWith(hangUpAt(part), workers))

  test('reloads once the proxy listens, if the settings had been read', async () => {
    const proxy = await startWith(hangUpAt('worker-pool'), 2)
    await proxy.reaches('reloads_total', 1, 'ok')
  })

  test.runIf(process.platform === 'linux')('reaches a new worker that already has the old settings', async () => {
    const [before, after] = [await startOrigin(), await startOrigin()]
    before.handler = (hit) => hit.answer('before')
    after.handler = (hit) => hit.answer('after')
    const gated = beforeLoading(
      'coordinator',
      `while (existsSync('gate')) {
        writeFileSync('waiting', '')
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10)
      }`,
    )
    const cwd = folderWith({ 'preload.mjs': gated, 'c.yaml': `upstream: ${before.url}` })
    const nodeOptions = ['--import', join(cwd, 'preload.mjs')]
    const proxy = await startCommand({ config: 'c.yaml', workers: 2 }, { cwd, nodeOptions })
    writeFileSync(join(cwd, 'gate'), '')
    process.kill(workersOf(proxy)[0], 'SIGKILL')
    await expect.poll(() => existsSync(join(cwd, 'waiting'))).toBe(true)
    writeFileSync(join(cwd, 'c.yaml'), `upstream: ${after.url}`)
    proxy.child.kill('SIGHUP')
    await proxy.reaches('reloads_total', 1, 'ok')
    rmSync(join(cwd, 'gate'))
    await proxy.reaches('workers', 2)
    expect(texts([await proxy.send('/'), await proxy.send('/')])).toEqual(['after', 'after'])
  })

  test('has a worker started again that had not run its first line', async () => {
    const preload = `
      import { writeFileSync } from 'node:fs'
      if (process.send) try {
        writeFileSync('struck', '', { flag: 'wx' })
        process.kill(process.pid, 'SIGHUP')
      } catch {}`
    const proxy = await startWith(preload, 2)
    expect(await proxy.metric('workers')).toBe(2)
  })
})

test('a log that nobody reads holds up no request after a child has inherited it', async () => {
  const plugin = `
    import { spawnSync } from 'node:child_process'
    export default async () => void spawnSync(process.execPath, ['-e', 'process.kill(process.pid, 9)'], { stdio: 'inherit' })`
  const [origin, port, adminPort] = [await startOrigin(), await freePort(), await freePort()]
  origin.handler = (hit) => hit.answer()
  const flags = flagsOf({ upstream: origin.url, port, adminPort, accessLog: true, plugins: 'p.mjs' })
  const { child, exited } = spawnOwned(process.execPath, [COMMAND, ...flags], {
    cwd: folderWith({ 'p.mjs': plugin }),
    env: CLEAN_ENVIRONMENT,
    stdio: ['ignore', 'pipe', 'ignore'],
  })
  const proxy = handleOn({ url: `http://127.0.0.1:${port}`, adminUrl: `http://127.0.0.1:${adminPort}` })
  await expect.poll(async () => (await proxy.admin('/readyz')).status).toBe(200)
  for (let sent = 0; sent < 1000; sent += 200) {
    const client = connect(proxy.url)
    const request = `GET /${'p'.repeat(1000)} HTTP/1.1\r\nHost: a\r\n`
    client.write(`${`${request}\r\n`.repeat(199)}${request}Connection: close\r\n\r\n`)
    expect((await client.closed).match(/ 200 OK/g)).toHaveLength(200)
  }
  child.kill('SIGTERM')
  expect(await exited).toBe('SIGKILL')
})

test('the advice command gives a setting that, once applied, makes the requests share', async () => {
  const origin = await startOrigin()
  const config = join(folderWith({ 'c.yaml': '' }), 'c.yaml')
  const proxy = await startCommand({ upstream: origin.url, config, adminToken: 'a-long-token' })
  const burst = async (fetches) => {
    const { all } = await proxy.gather(20, '/feed', (i) => headers({ 'x-app-build': `build-${i}` }))
    for (const hit of await origin.take(fetches)) hit.answer('the same')
    await all
  }
  await burst(20)
  const advice = ['advice', '--admin-port', new URL(proxy.adminUrl).port]
  expect((await cli(...advice)).stderr).toContain('admin token')
  writeFileSync(config, /ignoreHeaders: .*/.exec((await cli(...advice, '--admin-token', 'a-long-token')).stdout)[0])
  proxy.child.kill('SIGHUP')
  await proxy.reaches('reloads_total', 1, 'ok')
  await burst(1)
  expect(await proxy.metric('duplicates_total')).toBe(19)
  expect((await cli(...advice, '--admin-token', 'a-long-token')).stdout).toMatch(
    /^ +95% of 20 requests.*No setting is known/s,
  )
})
