import { expect, test } from 'vitest'
import { headers, IS_PLUGIN, setup, texts, times } from '../../support/setup.js'

/** Whether a read of `path` that follows the write gets a fetch of its own. */
async function isForgottenBy(write, path, options) {
  const { proxy, origin } = await setup({ retries: 0, ...options })
  const early = proxy.send(path, headers({ authorization: 'another user' }))
  const old = await origin.next()
  await write({ proxy, origin })
  const late = await proxy.gather(1, path, () => headers({ authorization: 'another user' }))
  origin.handler = (hit) => hit.answer('new')
  old.answer('old')
  for (const hit of origin.hits.slice(2)) if (!hit.res.headersSent) hit.answer('new')
  expect((await early).text).toBe('old')
  return (await late.all)[0].text === 'new'
}

const writing =
  (path, respond = (hit) => hit.answer(), options = {}) =>
  async ({ proxy, origin }) => {
    const write = proxy.send(path, { method: 'POST', ...options })
    respond(await origin.next())
    await write
  }
const located = (name, value) => writing('/items', (hit) => hit.answer('', { [name]: value }, 201))

test.each([
  ['the same path and another query', writing('/items/1?x=1'), true],
  ['another spelling of the path', writing('/items//%31/'), true],
  ['a write that is refused', writing('/items/1', (hit) => hit.answer('', {}, 500)), true],
  ['a write that fails', writing('/items/1', (hit) => hit.reset()), true],
  ['a relative Location', located('location', 'items/1'), true],
  ['a Content-Location on the same host', located('content-location', 'https://api.test/items/1'), true],
  [
    'a GET that overrides its method',
    writing('/items/1', undefined, { method: 'GET', headers: { 'x-http-method-override': 'DELETE' } }),
    true,
  ],
  ['a Location on another host', located('location', 'https://other.test/items/1'), false],
  ['another path', writing('/items/10'), false],
  ['a safe method', writing('/items/1', undefined, { method: 'OPTIONS' }), false],
])('%s forgets the flight: %#', async (_, write, forgets) => {
  expect(await isForgottenBy(write, '/items/1?view=full')).toBe(forgets)
})

// These two need routes.
test.skipIf(IS_PLUGIN)('a write that times out forgets the flight', async () => {
  const routes = [{ name: 'writes', hostname: 'write.test', timeout: '1s' }]
  expect(
    await isForgottenBy(
      writing('/r', () => {}, headers({ host: 'write.test' })),
      '/r',
      { routes },
    ),
  ).toBe(true)
})

test.skipIf(IS_PLUGIN)("a Location in the origin's terms is mapped back through stripPrefix", async () => {
  const write = writing('/api/items', (hit) => hit.answer('', { location: '/items/1' }))
  expect(
    await isForgottenBy(write, '/api/items/1', { routes: [{ name: 'api', prefix: '/api', stripPrefix: true }] }),
  ).toBe(true)
})

test('a write that streams its answer forgets again at its end', async () => {
  const { proxy, origin } = await setup()
  const write = proxy.send('/r', { method: 'PUT' })
  const applying = await origin.next()
  applying.res.write('working')
  await write.response
  proxy.send('/r')
  await origin.next()
  applying.res.end()
  await write
  expect(await proxy.metric('forgets_total', 'write')).toBe(1)
})

test.each([
  [{}, { 'cache-control': 'no-cache' }],
  [{}, { 'cache-control': 'max-age=0' }],
  [{}, { pragma: 'no-cache' }],
  [{ freshness: 'strict' }, {}],
])('under %j, requests with %j take the next flight together', async (options, fields) => {
  const { proxy, origin } = await setup(options)
  const early = proxy.send('/r')
  const old = await origin.next()
  const fresh = await proxy.gather(5, '/r', () => headers(fields))
  expect(await proxy.metric('flights_active')).toBe(1)
  old.answer('old')
  ;(await origin.next()).answer('new')
  expect([(await early).text, texts(await fresh.all), origin.hits.length]).toEqual(['old', times(5, 'new'), 2])
})

test.each([
  ['starts to stream', ({ hit }) => hit.res.write('old')],
  ['is abandoned', ({ early }) => early.leave()],
  ['fails', ({ hit }) => hit.reset()],
])('the next flight starts when the current one %s', async (_, happen) => {
  const { proxy, origin } = await setup({ freshness: 'strict', retries: 0 })
  const early = proxy.send('/r')
  const hit = await origin.next()
  const fresh = await proxy.gather(2, '/r')
  happen({ hit, early })
  ;(await origin.next()).answer('new')
  expect(texts(await fresh.all)).toEqual(['new', 'new'])
})
