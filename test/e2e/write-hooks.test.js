// What hooks in the command see of a request, and what becomes of the headers that they write.
import { inspect } from 'node:util'
import { describe, expect, test } from 'vitest'
import { runCommand } from '../support/command.js'
import { headers, setup, startCommand, startOrigin } from '../support/setup.js'
import { folderWith } from '../support/tools.js'

const hook = (name, run) => async (app) => void app.addHook(name, async (request, reply) => void run(request, reply))

async function answering(plugin, settings) {
  const t = await setup({ plugins: [plugin], ...settings })
  t.origin.handler = (hit) => hit.answer('origin')
  return t
}

describe.each([
  ['x-tenant-id', 'x_tenant_id'],
  ['x_tenant_id', 'x-tenant-id'],
  ['x-tenant-id', 'x-tenant_id'],
  ['x_tenant_id', 'x.tenant.id'],
])("a hook's %s beats a client's %s", (name, twin) => {
  const real = { [name]: 'real' }
  test.each([
    ['sets it', (request) => Object.assign(request.headers, real), real],
    ['sets it in capitals', (request) => Object.assign(request.headers, { [name.toUpperCase()]: 'real' }), real],
    ['assigns request.headers', (request) => Object.assign(request, { headers: real }), real],
    ['replaces the raw headers', ({ raw }) => Object.assign(raw, { headers: { ...raw.headers, ...real } }), real],
    ['sets it, and deletes the twin', ({ headers }) => delete Object.assign(headers, real)[twin], real],
    ['sets both', ({ headers }) => Object.assign(headers, real, { [twin]: 'real' }), { ...real, [twin]: 'real' }],
    ['deletes it', (request) => delete request.headers[name], {}],
    ['sets it to undefined', (request) => Object.assign(request.headers, { [name]: undefined }), {}],
  ])('when the hook %s', async (_, change, expected) => {
    const { proxy, origin } = await answering(hook('onRequest', change))
    const forged = { [twin]: 'forged' }
    for (const sent of [forged, real, { ...real, ...forged }, { ...forged, [name]: 'other' }]) {
      await proxy.send('/', headers(sent))
      const got = Object.entries((await origin.next()).headers).filter(([each]) => each.includes('tenant'))
      expect({ sent, got: Object.fromEntries(got) }).toEqual({ sent, got: expected })
    }
  })
})

test('hooks see the spelling that the origin gets, in an object that can be cloned and printed', async () => {
  let seen
  const { proxy, origin } = await answering(
    hook(
      'onRequest',
      (request) => (seen = { clone: structuredClone(request.headers), text: inspect(request.headers) }),
    ),
  )
  await proxy.send('/', headers({ a_b: '1', 'a-b': '2', c_d: '3' }))
  expect(seen.clone).toEqual({ host: 'api.test', connection: 'keep-alive', 'a-b': '2', c_d: '3' })
  expect(seen.text).toContain("c_d: '3'")
  const { a_b, 'a-b': hyphenated, c_d } = origin.hits[0].headers
  expect({ a_b, hyphenated, c_d }).toEqual({ a_b: undefined, hyphenated: '2', c_d: '3' })
})

test.each(['content-security-policy', 'content-security-policy-report-only'])(
  "the client gets a hook's %s and the origin's",
  async (name) => {
    const { proxy, origin } = await answering(
      hook('onRequest', (_request, reply) => reply.raw.setHeader(name, "default-src 'self'")),
    )
    origin.handler = (hit) => hit.answer('', { [name]: 'sandbox' })
    for (const method of ['GET', 'POST'])
      expect((await proxy.send('/', { method })).headers[name]).toBe("default-src 'self', sandbox")
  },
)

test.each([
  ['application/json; charset="utf-8"', 'application/json'],
  ['multipart/form-data; boundary="a b"', 'multipart/form-data'],
  ['not a type', undefined],
  [undefined, undefined],
])('every hook sees the Content-Type %s as %s, and the real method', async (type, mediaType) => {
  const seen = []
  const note = async (request) => void seen.push([request.method, request.mediaType, request.headers['content-type']])
  const { proxy, origin } = await answering(async (app) => {
    for (const name of ['onRequest', 'preParsing', 'preValidation', 'preHandler']) app.addHook(name, note)
    app.addHook('onRoute', (route) => void Object.assign(route, { preParsing: note }))
  })
  await proxy.send('/', { method: 'QUERY', headers: type && { 'content-type': type }, body: 'x' })
  expect(seen).toEqual(Array(5).fill(['QUERY', mediaType, type]))
  expect(origin.hits).toMatchObject([{ method: 'QUERY', body: Buffer.from('x') }])
})

test.each([
  ['127.0.0.1', '192.0.2.1:4711', ['127.0.0.1', '192.0.2.1']],
  ['127.0.0.1', '[2001:db8::1]:4711', ['127.0.0.1', '2001:db8::1']],
  ['127.0.0.1', '2001:db8::1', ['127.0.0.1', '2001:db8::1']],
  ['127.0.0.1,10.0.0.0/8', '192.0.2.1:1, 10.0.0.1:2', ['127.0.0.1', '10.0.0.1', '192.0.2.1']],
  ['0.0.0.0/0,::/0', '192.0.2.9, 2001:db8::1', ['127.0.0.1', '2001:db8::1', '192.0.2.9']],
])('under trustProxy %s, request.ip for %s is an address', async (trustProxy, forwardedFor, ips) => {
  let seen
  const { proxy, origin } = await answering(
    hook('onRequest', ({ ip, ips }) => (seen = { ip, ips })),
    { trustProxy },
  )
  await proxy.send('/', headers({ 'x-forwarded-for': forwardedFor }))
  expect(seen).toEqual({ ip: ips.at(-1), ips })
  expect(origin.hits[0].headers['x-forwarded-for']).toBe(`${forwardedFor}, 127.0.0.1`)
})

test("Accept-Version picks among a plugin's routes, and otherwise goes to the origin", async () => {
  const seen = []
  const { proxy, origin } = await answering(async (app) => {
    app.addHook('onRequest', async (request) => void seen.push(request.headers['accept-version']))
    app.get('/versioned', { constraints: { version: '1.2.0' } }, async () => 'versioned')
    app.get('/plain', async () => 'plain')
  })
  const ask = async (path, version) => (await proxy.send(path, headers({ 'accept-version': version }))).text
  expect(await ask('/versioned?a', '1.x')).toBe('versioned')
  expect(await ask('/plain', '1.x')).toBe('plain')
  expect(await ask('/versioned', '2.x')).toBe('origin')
  expect(await ask('/other', 'v5.0')).toBe('origin')
  expect(seen).toEqual(['1.x', '1.x', '2.x', 'v5.0'])
  expect(origin.hits.map((hit) => hit.headers['accept-version'])).toEqual(['2.x', 'v5.0'])
})

test.each([1, 2])('onListen hooks run in order in each of %i worker(s), though one fails', async (workers) => {
  const cwd = folderWith({
    'p.mjs': `export default async (app) => {
      const ran = []
      app.addHook('onListen', (done) => setImmediate(() => done(void ran.push('callback'))))
      app.addHook('onListen', async () => { throw new Error('no') })
      app.register(async (scope) => {
        scope.decorate('own', 'scoped')
        scope.addHook('onListen', async function () { this.log.info('ran ' + [...ran, this.own]) })
      })
    }`,
  })
  const proxy = await startCommand({ upstream: (await startOrigin()).url, plugins: './p.mjs', workers }, { cwd })
  await expect.poll(() => proxy.logged(/^ran callback,scoped$/)).toHaveLength(workers)
  expect(proxy.logged(/onListen hook failed/)).toHaveLength(workers)
})

test.each([
  ['on the app', "app.addHook('onSend', async () => {})", 1],
  ['of @fastify/compress', `await app.register(import('${import.meta.resolve('@fastify/compress')}'))`, 1],
  ["on a plugin's own route", "app.get('/own', { onSend: async () => {} }, async () => '')", 0],
  ['in a scope of its own', "app.register(async (scope) => scope.addHook('onSend', async () => {}))", 0],
])('an onSend hook %s is warned of only if proxied responses would miss it', async (_, source, warnings) => {
  const cwd = folderWith({ 'p.mjs': `export default async (app) => { ${source} }` })
  const upstream = (await startOrigin()).url
  const { code, stderr } = await runCommand(['check', '--upstream', upstream, '--plugins', './p.mjs'], { cwd })
  const proxy = await startCommand({ upstream, plugins: './p.mjs', workers: 1 }, { cwd })
  expect({
    code,
    checked: stderr.match(/^warning: plugins: .*onSend/gm)?.length ?? 0,
    logged: proxy.logged(/onSend/).length,
  }).toEqual({ code: 0, checked: warnings, logged: warnings })
})

test('an onResponse hook sees a small response as sent', async () => {
  const seen = []
  const plugin = async (app) =>
    app.addHook('onResponse', async (_request, { raw: { headersSent, writableFinished } }) => {
      seen.push({ headersSent, writableFinished })
    })
  const { proxy, origin } = await setup({ plugins: [plugin] })
  origin.handler = (hit) => hit.answer('ok', { 'content-length': 2 })
  await proxy.send('/r')
  await expect.poll(() => seen).toEqual([{ headersSent: true, writableFinished: true }])
})
