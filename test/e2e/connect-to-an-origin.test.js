// How connections to an origin are opened and reused.
import dns from 'node:dns'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import { createConnection, isIP, Socket } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { connect, freePort } from '../support/client.js'
import { spawnOwned } from '../support/processes.js'
import { setup, startOrigin, startProxy } from '../support/setup.js'
import { describeWith, makeCertificate } from '../support/tools.js'

const WRITE = { method: 'POST', body: '{}' }
const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok'

test.each([
  [1, 500],
  [2, 1000],
  [5, 3000],
])('under Keep-Alive: timeout=%i a write takes a connection that was idle for under %i ms', async (seconds, limit) => {
  const origin = await startOrigin({ server: createServer({ keepAliveTimeout: 0 }) })
  origin.handler = (hit) => hit.answer('ok', { connection: 'keep-alive', 'keep-alive': `timeout=${seconds}` })
  const proxy = await startProxy({ upstream: origin.url })
  const socketOf = async (options) => (await proxy.send('/', options)) && origin.hits.at(-1).req.socket
  const first = await socketOf()
  expect(await socketOf()).toBe(first)
  proxy.skipTime(limit - 500)
  expect(await socketOf(WRITE)).toBe(first)
  proxy.skipTime(limit)
  expect(await socketOf(WRITE)).not.toBe(first)
})

test('bytes that come unasked just before a connection is used again answer nobody', async () => {
  const { proxy, origin } = await setup()
  origin.handler = (hit) => hit.answer('own', { 'content-length': 3 })
  const client = connect(proxy.url)
  onTestFinished(() => client.socket.destroy())
  const REQUEST = 'GET /r HTTP/1.1\r\nHost: api.test\r\n\r\n'
  // The proxy is in this process, so each count of turns puts the bytes at another point of its work.
  for (let turns = 0; turns < 2; turns++) {
    for (const isHostile of [false, true]) {
      client.received = ''
      const upstream = origin.hits.at(-1)?.req.socket
      client.write(REQUEST)
      for (let turn = 0; turn < turns; turn++) await nextTurn()
      if (isHostile) upstream.write('HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nbad')
      await expect.poll(() => client.received).toMatch(/\r\n\r\n.../)
      expect(client.received).toMatch(/own$/)
    }
  }
})

describe('an interim response', () => {
  const heads = ['103 Hints\nLink: </a>\n\n', '103 Hints\r\nLink: </a>\r\n\n', '100 Continue\n\r\n', '102\n\n']

  test.each(heads)('%j is passed over', async (head) => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.raw(`HTTP/1.1 ${head}${OK}`)
    expect(await proxy.send('/')).toMatchObject({ status: 200, text: 'ok' })
  })

  test("with bare carriage returns does not make a response of the next one's body", async () => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.raw(`HTTP/1.1 103 Hints\r\rHTTP/1.1 404 No\r\nContent-Length: 40\r\n\r\n${OK}`)
    expect((await proxy.send('/')).headers['proxy-status']).toBe('singleflight; error=http_protocol_error')
  })
})

function resolveTo(...addresses) {
  const { lookup } = dns
  const found = addresses.map((address) => ({ address, family: isIP(address) }))
  const spy = vi
    .spyOn(dns, 'lookup')
    .mockImplementation((name, ...rest) =>
      name === 'localhost' ? process.nextTick(rest.at(-1), null, found) : lookup(name, ...rest),
    )
  onTestFinished(() => spy.mockRestore())
}

describe.runIf(process.platform === 'linux')('a name with several addresses', () => {
  /** An origin at 127.0.0.2 that is frozen with a full backlog, so that the kernel drops each SYN. */
  async function startSwamped(port) {
    const code = `http.createServer((_, res) => res.end('swamped'))
      .listen({ host: '127.0.0.2', port: ${port}, backlog: 1 }, () => console.log('up'))`
    const { child } = spawnOwned(process.execPath, ['-e', code])
    await once(child.stdout, 'data')
    child.kill('SIGSTOP')
    await expect.poll(() => readFileSync(`/proc/${child.pid}/stat`, 'utf8')).toContain(') T ')
    for (const _ of [1, 2]) {
      const filler = createConnection(port, '127.0.0.2').on('error', () => {})
      onTestFinished(() => filler.destroy())
      await once(filler, 'connect')
    }
    return child
  }

  test('goes on trying a slow one after it has started on the next', async () => {
    const port = await freePort()
    const swamped = await startSwamped(port)
    const proxy = await startProxy({ upstream: `localhost:${port}`, retries: 0 })
    resolveTo('127.0.0.2', '127.0.0.1')
    const attempts = vi.spyOn(Socket.prototype, 'connect')
    onTestFinished(() => attempts.mockRestore())
    const result = proxy.send('/')
    await expect.poll(() => attempts.mock.calls.flat(2).filter((options) => options?.port === port)).toHaveLength(2)
    swamped.kill('SIGCONT')
    expect((await result).text).toBe('swamped')
  })

  test('is served by a later one when the first is silent and the second refuses', async () => {
    const origin = await startOrigin()
    origin.handler = (hit) => hit.answer('third')
    await startSwamped(origin.port)
    const proxy = await startProxy({ upstream: `localhost:${origin.port}`, retries: 0 })
    resolveTo('127.0.0.2', '127.0.0.3', '127.0.0.1')
    expect((await proxy.send('/')).text).toBe('third')
  })

  test('fails when all have refused', async () => {
    const proxy = await startProxy({ upstream: `localhost:${await freePort()}` })
    resolveTo('127.0.0.2', '127.0.0.1')
    expect((await proxy.send('/')).headers['proxy-status']).toBe('singleflight; error=connection_refused')
  })

  describeWith(['openssl'], 'over TLS', () => {
    test.each([
      ['DNS:localhost', { text: 'localhost' }],
      [
        'IP:127.0.0.1',
        { headers: { 'proxy-status': expect.stringMatching(/error=tls_certificate_error; .*altname invalid/) } },
      ],
    ])('is verified by its name, with a certificate for %s', async (names, result) => {
      const { cert, key } = await makeCertificate(names)
      const origin = await startOrigin({
        server: createTlsServer({ cert: readFileSync(cert), key: readFileSync(key) }),
      })
      origin.handler = (hit) => hit.answer(hit.req.socket.servername)
      const proxy = await startProxy({ upstream: `https://localhost:${origin.port}`, upstreamCa: cert })
      resolveTo('127.0.0.2', '127.0.0.1')
      expect(await proxy.send('/')).toMatchObject(result)
    })
  })
})
