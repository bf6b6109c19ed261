import { expect, test } from 'vitest'
import { setup } from '../support/setup.js'

test.each([
  ['as it is', {}],
  ['without X-Forwarded-Host', { requestHeaders: { 'x-forwarded-*': null } }],
])("a Link that names the upstream gets the client's host and prefix, %s", async (_, settings) => {
  const { proxy, origin } = await setup({ ...settings, routes: [{ name: 'api', prefix: '/api', stripPrefix: true }] })
  const others = `<https://other.test/a>; rel="help"; title="<${origin.url}/x>", </relative>; rel="up"`
  origin.handler = (hit) => hit.answer('', { link: `<${origin.url}/issues?page=2>; rel="next", ${others}` })
  expect((await proxy.send('/api/issues')).headers.link).toBe(
    `<http://api.test/api/issues?page=2>; rel="next", ${others}`,
  )
})

test('a route whose answers mostly tell of a rate limit is degraded', async () => {
  const { proxy, origin } = await setup()
  const route = async () => JSON.parse((await proxy.admin('/routes')).text).routes[0]
  origin.handler = (hit) => hit.answer('', { 'retry-after': '1' }, [200, 429, 403, 429][hit.n - 1])
  for (const path of ['/a', '/b']) await proxy.send(path)
  expect(await route()).toMatchObject({ health: 'healthy' })
  for (const path of ['/c', '/d']) await proxy.send(path)
  expect(await route()).toMatchObject({ health: 'degraded', problem: expect.stringMatching(/75% .* rate limit/) })
})
