// Nothing grows or hangs without limit, whatever clients and standard output do.
import { readFileSync, rmSync, symlinkSync } from 'node:fs'
import http2 from 'node:http2'
import { join } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { describe, expect, onTestFinished, test } from 'vitest'
import { connect, freePort, handleOn } from '../support/client.js'
import { CLEAN_ENVIRONMENT, COMMAND, flagsOf, runCommand, spawnProxy, workersOf } from '../support/command.js'
import { setup, startOrigin, times } from '../support/setup.js'
import { describeWith, folderWith, launch, makeCertificate } from '../support/tools.js'

/** The command under a shell that runs it as "$@". */
async function startUnder(shell, settings) {
  const [origin, port, adminPort, cwd] = [await startOrigin(), await freePort(), await freePort(), folderWith()]
  origin.handler = (hit) => hit.answer()
  const args = [process.execPath, COMMAND, ...flagsOf({ upstream: origin.url, port, adminPort, ...settings })]
  const program = launch('bash', ['-c', shell, 'bash', ...args], {
    cwd,
    env: CLEAN_ENVIRONMENT,
    stdio: ['ignore', 'pipe', 'ignore'],
  })
  const proxy = handleOn({ url: `http://127.0.0.1:${port}`, adminUrl: `http://127.0.0.1:${adminPort}` })
  await expect.poll(async () => (await proxy.admin('/readyz')).status).toBe(200)
  return { origin, proxy, cwd, ...program }
}

describe.runIf(process.platform === 'linux').each([1, 2])('with %i worker(s), a log', (workers) => {
  test.each([
    ['on a full disk', 'exec "$@" > /dev/full', 1],
    ['whose reader has left', 'exec "$@" > >(true)', 1],
    ['whose reader takes nothing', 'exec "$@"', 9000],
  ])('%s holds up neither requests nor the exit', { timeout: 90_000 }, async (_, shell, requests) => {
    const { proxy, child, exited } = await startUnder(shell, { workers, accessLog: true })
    for (let sent = 0; sent < requests; sent += 200) {
      const client = connect(proxy.url)
      const request = `GET /${'p'.repeat(1000)} HTTP/1.1\r\nHost: a\r\n`
      client.write(`${`${request}\r\n`.repeat(199)}${request}Connection: close\r\n\r\n`)
      expect((await client.closed).match(/ 200 OK/g)).toHaveLength(200)
    }
    await expect.poll(() => proxy.metric('log_lines_dropped_total')).toBeGreaterThan(0)
    child.kill('SIGTERM')
    expect(await exited).toBe(0)
  })

  test('in a file has every line, to the last', async () => {
    const { proxy, child, exited, cwd } = await startUnder('exec "$@" > log', { workers, accessLog: true })
    await Promise.all(times(20, '/r').map((path) => proxy.send(path)))
    child.kill('SIGTERM')
    await exited
    const lines = readFileSync(join(cwd, 'log'), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).msg)
    expect([lines.filter((msg) => msg === 'request').length, lines.at(-1)]).toEqual([20, 'stopped'])
  })
})

test.runIf(process.platform === 'linux').each(['127.0.0.1', 'localhost'])(
  'a lack of file descriptors does not count against the origin at %s',
  async (host) => {
    const origin = await startOrigin()
    const { proxy } = await startUnder('ulimit -n 128; exec "$@"', {
      upstream: `${host}:${origin.port}`,
      breakerFailures: 1,
    })
    const leader = proxy.send('/r')
    const hit = await origin.next()
    const followers = times(80, '/r').map((path) => proxy.send(path))
    await expect.poll(() => proxy.metric('waiters')).toBe(81)
    hit.answer('', { 'cache-control': 'private' })
    expect(await Promise.race(followers)).toMatchObject({
      status: 503,
      headers: { 'proxy-status': 'singleflight; error=proxy_internal_error' },
    })
    origin.handler = (each) => each.answer()
    for (const each of origin.hits.slice(1)) each.answer()
    await Promise.all([leader, ...followers])
    await expect.poll(async () => (await proxy.send('/later')).status).toBe(200)
    expect([await proxy.metric('breaker_open'), await proxy.metric('members_down')]).toEqual([0, 0])
  },
)

describe.runIf(process.platform === 'linux')('where the system cannot make a worker', () => {
  /** Workers are started from this path. */
  const nodeAt = (path) =>
    `--import=data:text/javascript,${encodeURIComponent(`process.execPath=${JSON.stringify(path)}`)}`

  test.each([
    ['missing', 'ENOENT'],
    ['not-a-program', 'EACCES'],
  ])('start-up ends with the cause, if Node is %s', async (name, code) => {
    const env = { NODE_OPTIONS: nodeAt(join(folderWith({ 'not-a-program': '' }), name)) }
    const args = flagsOf({ upstream: (await startOrigin()).url, workers: 2, port: 0, adminPort: 0 })
    expect(await runCommand(args, { env })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(`A worker could not start: spawn .* ${code}`),
    })
  })

  test.each([
    ['is tried until it starts', true],
    ['that never starts does not hold up the exit', false],
  ])('a replacement %s', async (_, isMended) => {
    const [origin, node] = [await startOrigin(), join(folderWith(), 'node')]
    symlinkSync(process.execPath, node)
    const proxy = await spawnProxy({ upstream: origin.url, workers: 2 }, { nodeOptions: [nodeAt(node)] })
    onTestFinished(proxy.stop)
    rmSync(node)
    process.kill(workersOf(proxy)[0], 'SIGKILL')
    await expect.poll(() => proxy.logged(/could not start/)[0]?.cause).toMatch(/ENOENT/)
    if (isMended) symlinkSync(process.execPath, node)
    await expect.poll(() => proxy.metric('workers')).toBe(isMended ? 2 : 1)
    proxy.child.kill('SIGTERM')
    expect(await proxy.exited).toBe(0)
  })
})

const SMALL = Buffer.alloc(60_000)

test('pipelined responses that are not read count as buffered, and stop further fetches', async () => {
  const { proxy, origin } = await setup()
  const client = connect(proxy.url)
  client.write(Array.from({ length: 200 }, (_, i) => `GET /${i} HTTP/1.1\r\nHost: a\r\n\r\n`).join(''))
  const hits = await origin.take(16)
  for (const hit of hits.filter(({ url }) => url !== '/0')) hit.answer(SMALL)
  await proxy.reaches('waiters', 1)
  expect([(await proxy.metric('buffered_bytes')) >= 15 * SMALL.length, origin.hits.length]).toEqual([true, 16])
  client.socket.destroy()
  await proxy.isAtRest()
})

describeWith(['openssl'], 'HTTP/2 responses that are not read', () => {
  test.each([
    ['GET', 503, 'rejected'],
    ['POST', 'cut', 'abandoned'],
  ])('stay within memoryLimit after a %s, and other connections are still served', async (method, end, outcome) => {
    const { cert, key } = await makeCertificate()
    const { proxy, origin } = await setup({ tlsCert: cert, tlsKey: key, memoryLimit: '2MiB' })
    const open = (settings) => {
      const session = http2.connect(proxy.url, { ca: readFileSync(cert), settings }).on('error', () => {})
      onTestFinished(() => session.destroy())
      return (path) =>
        new Promise((resolve) => {
          const stream = session.request({ ':method': method, ':path': path }, { endStream: true })
          stream.on('response', (head) => resolve(head[':status'])).on('error', () => {})
          stream.on('close', () => resolve('cut'))
        })
    }
    origin.handler = (hit) => hit.answer(SMALL, { 'content-length': SMALL.length })
    const stalled = open({ initialWindowSize: 0 })
    const results = []
    for (let i = 0; i < 100; i++) results.push(await stalled(`/${i}`))
    expect([...new Set(results)]).toEqual([200, end])
    await proxy.reaches('requests_total', results.filter((result) => result === end).length, outcome)
    expect(await proxy.metric('buffered_bytes')).toBeLessThan(2.2 * 2 ** 20)
    expect(await open({})('/other')).toBe(200)
  })
})

test('a held response does not keep its query or its ids alive', async () => {
  setFlagsFromString('--expose-gc')
  const heap = () => runInNewContext('gc')() ?? process.memoryUsage().heapUsed
  const { proxy, origin } = await setup({ hold: '5m' })
  origin.handler = (hit) => hit.answer()
  const before = heap()
  const long = 'x'.repeat(50_000)
  for (let i = 0; i < 500; i++) {
    await proxy.send(`/api/v1/products/all?i=${i}&q=${long}`, { headers: { 'x-request-id': `${i}${long}` } })
    origin.hits.length = 0
  }
  // The texts come to 50 MB.
  expect(heap() - before).toBeLessThan(12e6)
})
