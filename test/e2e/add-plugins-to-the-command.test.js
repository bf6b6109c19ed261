// The user's Fastify plugins inside the command.
import { AsyncLocalStorage } from 'node:async_hooks'
import { createHmac } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import http2 from 'node:http2'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import compress from '@fastify/compress'
import cors from '@fastify/cors'
import jwt from '@fastify/jwt'
import rateLimit from '@fastify/rate-limit'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { sendRaw } from '../support/client.js'
import { runCommand } from '../support/command.js'
import { spawnRedis } from '../support/redis.js'
import { headers, setup, startCommand, startOrigin, statuses, texts, times } from '../support/setup.js'
import { describeWith, folderWith, makeCertificate } from '../support/tools.js'

const EXAMPLE = fileURLToPath(new URL('../../config/plugins/jwt-tenant.mjs', import.meta.url))
const SECRET = 'a-secret-for-tests'

function bearer(claims, secret = SECRET) {
  const text = [{ alg: 'HS256', typ: 'JWT' }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  return `Bearer ${text}.${createHmac('sha256', secret).update(text).digest('base64url')}`
}

const hook = (name, run) => async (app) => void app.addHook(name, run)
const raw = (line, ...fields) =>
  `${line} HTTP/1.1\r\n${['Host: a', 'Connection: close', ...fields].join('\r\n')}\r\n\r\n`

async function answering(...plugins) {
  const t = await setup({ plugins })
  t.origin.handler = (hit) => hit.answer()
  return t
}

describeWith(['redis-server'], 'the example', () => {
  test('gives each tenant one fetch across workers, and goes on doing so with Redis, hold and a reload', async () => {
    const [origin, redis] = [await startOrigin(), await spawnRedis()]
    onTestFinished(redis.stop)
    const config = join(folderWith({ 'c.yaml': '' }), 'c.yaml')
    const settings = { upstream: origin.url, plugins: EXAMPLE, workers: 2, redisUrl: redis.url, config }
    const proxy = await startCommand(settings, { env: { JWT_SECRET: SECRET } })
    const user = (i) => headers({ authorization: bearer({ sub: i, tenant: `t${i % 2}` }), 'x-tenant': 'forged' })
    const burst = async () => {
      const { all } = await proxy.gather(8, '/reports/weekly', user)
      await expect.poll(async () => JSON.parse((await proxy.admin('/flights')).text).flights).toHaveLength(2)
      for (const hit of await origin.take(2)) hit.answer(`${hit.headers['x-tenant']} ${hit.headers.authorization}`)
      expect(texts(await all)).toEqual(times(4, ['t0 undefined', 't1 undefined']).flat())
    }
    await burst()
    writeFileSync(config, 'hold: 1m')
    proxy.child.kill('SIGHUP')
    await proxy.reaches('reloads_total', 1, 'ok')
    await burst()

    const forged = headers({ authorization: bearer({ tenant: 't0' }, 'another secret') })
    expect(statuses([await proxy.send('/reports/weekly', forged), await proxy.send('/reports/weekly')])).toEqual([
      401, 401,
    ])
    proxy.send('/me', user(0))
    expect((await origin.next()).headers.authorization).toBe(user(0).headers.authorization)
    expect(await proxy.metric('rejections_total', 'plugin')).toBe(2)
  })
})

describeWith(['openssl'], '@fastify/jwt, rate-limit and cors', () => {
  async function guards(app) {
    await app.register(cors, { origin: ['https://app.test'] })
    await app.register(jwt, { secret: SECRET })
    await app.register(rateLimit, { max: 2, hook: 'preHandler', keyGenerator: (request) => request.user.sub })
    app.addHook('onRequest', (request) => request.jwtVerify())
  }

  const CLIENTS = {
    'HTTP/1.1': (proxy) => (fields) => proxy.send('/r', headers(fields)),
    'HTTP/2': (proxy, ca) => {
      const session = http2.connect(proxy.url, { ca }).on('error', () => {})
      onTestFinished(() => session.destroy())
      return async (fields) => {
        const [response] = await once(session.request({ ':path': '/r', ...fields }).resume(), 'response')
        return { status: response[':status'], headers: response }
      }
    },
    'a WebSocket handshake': (proxy) => (fields) =>
      new Promise((resolve) => {
        const answer = ({ statusCode, headers }) => resolve({ status: statusCode === 101 ? 200 : statusCode, headers })
        new WebSocket(proxy.url, { headers: fields })
          .on('upgrade', answer)
          .on('unexpected-response', (_, response) => answer(response))
      }),
  }

  test.each(Object.keys(CLIENTS))('guard %s', async (kind) => {
    const { cert, key } = await makeCertificate()
    const { proxy, origin } = await setup({
      plugins: [guards],
      ...(kind === 'HTTP/2' && { tlsCert: cert, tlsKey: key }),
    })
    let handshakes = 0
    new WebSocketServer({ server: origin.server }).on('connection', (socket) => socket.close(1000, `${++handshakes}`))
    origin.handler = (hit) => hit.answer('ok', { 'access-control-allow-origin': '*' })
    const ask = CLIENTS[kind](proxy, readFileSync(cert))
    const results = []
    for (const sub of [undefined, 'a', 'a', 'a', 'b'])
      results.push(await ask({ origin: 'https://app.test', ...(sub && { authorization: bearer({ sub }) }) }))
    expect(statuses(results)).toEqual([401, 200, 200, 429, 200])
    expect(results.map((result) => result.headers['x-ratelimit-remaining'])).toEqual([undefined, '1', '0', '0', '1'])
    expect(results.map((result) => result.headers['access-control-allow-origin'])).toEqual(times(5, 'https://app.test'))
    expect(origin.hits.length + handshakes).toBe(3)
  })

  test('cors answers a preflight itself', async () => {
    const { proxy, origin } = await answering(guards)
    const preflight = { origin: 'https://app.test', 'access-control-request-method': 'PUT' }
    expect([(await proxy.send('/r', { method: 'OPTIONS', headers: preflight })).status, origin.hits]).toEqual([204, []])
  })
})

test.each(['onRequest', 'preParsing', 'preValidation', 'preHandler'])('no request gets around %s', async (name) => {
  const seen = []
  const { proxy, origin } = await answering(
    hook(name, async (request, reply) => {
      seen.push(request.url)
      return reply.code(401).send()
    }),
  )
  const requests = [
    [raw('GET /admin/caf%E9?q=%'), '/admin/caf%E9?q=%'],
    [raw('GET /%zz'), '/%zz'],
    [raw('PROPFIND /a'), '/a'],
    [raw('QUERY /a'), '/a'],
    [raw('POST /a', 'Content-Type: not a type'), '/a'],
    [raw('GET http://elsewhere.test/admin'), '/admin'],
    [raw(`GET /${'a'.repeat(5000)}`), `/${'a'.repeat(5000)}`],
    [raw('GET //a#b'), '//a#b'],
    [raw('GET /ws', 'Connection: Upgrade', 'Upgrade: websocket'), '/ws'],
  ]
  for (const [text] of requests) expect(await sendRaw(proxy.url, text)).toMatch(/^HTTP\/1.1 401/)
  expect([seen, origin.hits]).toEqual([requests.map(([, url]) => url), []])
})

test('bodies and odd requests pass as they do without plugins, though a plugin would read them', async () => {
  const { proxy, origin } = await answering((app) => app.register(compress))
  const sent = [
    ['POST', '/caf%E9', { 'content-type': 'application/json' }, '{ broken'],
    ['PUT', '/a', { 'content-type': 'not a type', 'transfer-encoding': 'chunked' }, 'x'.repeat(2e6)],
    ['QUERY', '/a', {}, 'q'],
    ['PROPFIND', '/a', {}, '<x/>'],
    ['POST', '/a', { 'content-type': 'text/plain', 'content-encoding': 'gzip' }, gzipSync('zipped')],
  ]
  for (const [method, path, fields, body] of sent) {
    expect((await proxy.send(path, { method, headers: fields, body })).status).toBe(200)
    const hit = await origin.next()
    expect([hit.url, hit.headers['content-type'], hit.body.equals(Buffer.from(body))]).toEqual([
      path,
      fields['content-type'],
      true,
    ])
  }
})

test('the origin gets no header but what the hooks saw or wrote', async () => {
  const { proxy, origin } = await answering(
    hook('onRequest', async (request) => {
      request.headers['x-seen'] =
        `${request.ip} ${request.headers.authorization} ${request.headers['x-forwarded-email']}`
      Object.assign(request.headers, {
        'X-Tenant': 'real',
        'x-role': 'reader',
        'x-forwarded-user': 'ann',
        'content-length': 9,
      })
    }),
  )
  const tricks = [
    'Authorization: first',
    'Authorization: second',
    'x-tenant: forged',
    'x_tenant: forged',
    'x-role: reader',
  ]
  await sendRaw(
    proxy.url,
    raw('GET /', ...tricks, 'Connection: x-role', 'X-Forwarded-Email: forged', 'X-Forwarded-For: 192.0.2.1'),
  )
  const [{ req }] = origin.hits
  expect(req.headers).toMatchObject({
    'x-seen': '127.0.0.1 first undefined',
    'x-tenant': 'real',
    'x-role': 'reader',
    'x-forwarded-user': 'ann',
    'x-forwarded-for': '127.0.0.1',
  })
  expect(req.rawHeaders.join()).not.toMatch(/forged|second|content-length/i)
  expect(await sendRaw(proxy.url, raw('GET /', 'Host: b'))).toMatch(/^HTTP\/1.1 400/)
})

test('request.ip follows trustProxy', async () => {
  const plugins = [hook('onRequest', async (request, reply) => reply.send(request.ip))]
  const { proxy } = await setup({ plugins, trustProxy: '127.0.0.0/8' })
  expect((await proxy.send('/', headers({ 'x-forwarded-for': '192.0.2.9, 192.0.2.1' }))).text).toBe('192.0.2.1')
})

test("headers set on a reply reach that client alone, beside the origin's cookies", async () => {
  const stamp = hook('preHandler', async ({ headers: { 'user-agent': agent } }, reply) => {
    if (agent === 'c2') return
    reply.header('set-cookie', `by=${agent}`).raw.setHeader('x-raw', agent)
  })
  const { proxy, origin } = await setup({ plugins: [stamp], leaderOnlyCookies: 'LB*', hold: '1m' })
  const as = (i) => headers({ 'user-agent': `c${i}`, connection: i ? 'keep-alive' : 'close' })
  const leader = proxy.send('/r', as(0))
  const hit = await origin.next()
  const { all } = await proxy.gather(2, '/r', (i) => as(i + 1))
  hit.answer('one', { 'set-cookie': ['LB1=1', 'LB2=2'] })
  const results = [await leader, ...(await all), await proxy.send('/r', as(3))]
  expect(results.map((result) => [result.headers['set-cookie'], result.headers['x-raw']])).toEqual([
    [['by=c0', 'LB1=1', 'LB2=2'], 'c0'],
    [['by=c1'], 'c1'],
    [undefined, undefined],
    [['by=c3'], 'c3'],
  ])
})

test("a plugin's own routes are served with their bodies, and its onResponse and onClose hooks run", async () => {
  const events = []
  const { proxy, origin } = await answering((app, _options, done) => {
    app.post('/login/:realm', async ({ body, params }) => ({ ...body, ...params }))
    app.addHook('onResponse', async (request, reply) => void events.push(`${request.url} ${reply.statusCode}`))
    app.addHook('onClose', async () => void events.push('closed'))
    done()
  })
  origin.handler = (hit) => hit.answer('', {}, 404)
  const login = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{"user":"ann"}' }
  expect((await proxy.send('/login/a', login)).text).toBe('{"user":"ann","realm":"a"}')
  await proxy.send('/login/a')
  await proxy.send(`/login/${'a'.repeat(200)}`, login)
  await proxy.close()
  expect([events.slice(0, 2), events.at(-1), origin.hits.length]).toEqual([
    ['/login/a 200', '/login/a 404'],
    'closed',
    2,
  ])
})

test.each([
  ['throws', () => JSON.parse('{hush')],
  ['rejects', async () => Promise.reject(new Error('hush'))],
  [
    'sets a header that is not valid',
    async (request) => void Object.assign(request.headers, { 'x-a': 'hush\r\nx-b: 1' }),
  ],
])('a hook that %s ends that request alone', async (_, fail) => {
  const { proxy, origin } = await setup({
    plugins: [hook('onRequest', (request, _reply, done) => (request.headers['user-agent'] ? fail(request) : done()))],
  })
  const { all } = await proxy.gather(2, '/r')
  const failed = await proxy.send('/r', headers({ 'user-agent': 'unlucky' }))
  expect([failed.status, failed.text.includes('hush')]).toEqual([500, false])
  ;(await origin.next()).answer('fine')
  expect(texts(await all)).toEqual(['fine', 'fine'])
})

test("each client's onResponse hooks run in its own async context, and not the leader's", async () => {
  const user = new AsyncLocalStorage()
  const audited = []
  const { proxy, origin } = await setup({
    plugins: [
      hook('onRequest', (request, _reply, done) => user.run(request.headers['user-agent'], done)),
      hook('onResponse', async () => void audited.push(user.getStore())),
    ],
  })
  const names = ['ann', 'bob', 'cat']
  const { all } = await proxy.gather(3, '/r', (i) => headers({ 'user-agent': names[i] }))
  ;(await origin.next()).answer()
  await all
  await expect.poll(() => audited.toSorted()).toEqual(names)
})

test('a client that leaves during a hook causes no fetch', async () => {
  let entered
  const isIn = new Promise((resolve) => (entered = resolve))
  const { proxy, origin } = await answering(
    hook('onRequest', async (_request, reply) => void (await once(entered() ?? reply.raw, 'close'))),
  )
  const request = proxy.send('/r')
  await isIn
  request.leave()
  await proxy.reaches('requests_total', 1, 'abandoned')
  expect(origin.hits).toEqual([])
})

describe.each([1, 2])('with %i worker(s) a plugin stops start-up with one line', (workers) => {
  test.each([
    [undefined, 'there is no such file'],
    ['export default {', ''],
    ["import 'no-such-package'", 'no-such-package'],
    ['export const plugin = 1', 'its default export is not a function'],
    [
      "export default async () => { setInterval(() => {}, 1000); throw new Error('no secret is set') }",
      'no secret is set',
    ],
  ])('when it is %j', async (source, cause) => {
    const folder = folderWith({ 'c.yaml': 'plugins: [./p.mjs]', ...(source && { 'p.mjs': source }) })
    const flags = ['--upstream=localhost:1', '--port=0', '--admin-port=0', `--workers=${workers}`]
    expect(await runCommand([...flags, '--config', join(folder, 'c.yaml')])).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(new RegExp(`^singleflight-proxy: plugins: ${folder}/p.mjs: .*${cause}.*\\n$`)),
    })
  })
})
