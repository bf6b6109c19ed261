import { describe, expect, test } from 'vitest'
import { headers, setup, statuses, texts } from '../support/setup.js'

const forget = (target, more) => ({ method: 'POST', body: JSON.stringify(target), headers: more })

test('/flights shows what is under way, and no value', async () => {
  const { proxy } = await setup()
  await proxy.gather(3, '/report;sid=hush?token=hush', () => headers({ cookie: 'hush' }))
  expect(JSON.parse((await proxy.admin('/flights')).text)).toEqual({
    flights: [{ route: 'default', method: 'GET', path: '/report', waiters: 3, ageMs: expect.any(Number) }],
  })
})

test('/forget takes a path, or a prefix by whole segments', async () => {
  const { proxy, origin } = await setup()
  const early = ['/a', '/a/1?x', '/a/2', '/ab'].map((path) => proxy.send(path))
  const hits = await origin.take(4)
  expect(
    texts([
      await proxy.admin('/forget', forget({ path: '/a/1' })),
      await proxy.admin('/forget', forget({ prefix: '/a/' })),
    ]),
  ).toEqual(['{"forgotten":1}', '{"forgotten":2}'])
  for (const hit of hits) hit.answer()
  expect(statuses(await Promise.all(early))).toEqual([200, 200, 200, 200])
})

test.each(['', '{', '{}', '{"path":"a"}', '{"path":"/a","prefix":"/a"}'])('/forget refuses %j', async (body) => {
  const { proxy } = await setup()
  expect(
    (await proxy.admin('/forget', { method: 'POST', body, headers: { 'content-type': 'application/json' } })).status,
  ).toBe(400)
})

describe('the guard', () => {
  const statusesWith = async (proxy, fields) => {
    const reads = ['/metrics', '/healthz', '/readyz', '/', '/flights', '/%61dvice'].map((path) =>
      proxy.admin(path, headers(fields)),
    )
    return statuses(await Promise.all([...reads, proxy.admin('/forget', forget({ path: '/' }, fields))])).join(' ')
  }

  test('with a token, all but metrics and probes need it', async () => {
    const { proxy } = await setup({ adminToken: 'a-long-token' })
    expect(await statusesWith(proxy, { authorization: 'Bearer a-long-toke' })).toBe('200 200 200 401 401 401 401')
    expect(await statusesWith(proxy, { authorization: 'bearer a-long-token', host: 'admin.test' })).toBe(
      '200 200 200 200 200 200 200',
    )
  })

  test.each([
    { origin: 'https://other.test' },
    { origin: 'null' },
    { 'sec-fetch-site': 'same-site' },
    { host: 'rebound.test:9464' },
  ])("without one, another site's page with %j is refused", async (fields) =>
    expect(await statusesWith((await setup()).proxy, fields)).toBe('200 200 200 403 403 403 403'),
  )
})

test.each([
  [{ path: '/wiki/café' }, { forgotten: 1 }],
  [{ path: '/wiki/caf%C3%A9' }, { forgotten: 1 }],
  [{ prefix: '/wiki/café' }, { forgotten: 2 }],
  [{ path: '/wiki/*' }, { forgotten: 3 }],
  [{ prefix: '/wiki/**' }, { forgotten: 3 }],
  [{ path: '/wiki/c*' }, { status: 400, detail: expect.stringContaining('"prefix"') }],
  [{ path: '/wiki/:id' }, { status: 400 }],
])('/forget with %j gives %j', async (target, answer) => {
  const { proxy, origin } = await setup({ hold: '1m' })
  origin.handler = (hit) => hit.answer()
  for (const path of ['/wiki/café', '/wiki/café/talk', '/wiki/tea', '/wikis']) await proxy.send(encodeURI(path))
  const { text } = await proxy.admin('/forget', { method: 'POST', body: JSON.stringify(target) })
  expect(JSON.parse(text)).toMatchObject(answer)
})
