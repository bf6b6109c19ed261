// Who sent a request is decided from what the client sent, whatever the app makes of its headers.
import { expect, test } from 'vitest'
import { startApp } from '../support/plugin.js'
import { headers, startOrigin, startProxy } from '../support/setup.js'

const WAYS_IN = {
  'a hook': (upstream, change) => {
    const hook = async (request) => void Object.assign(request.raw, { headers: change(request.raw.headers) })
    return startProxy({ upstream, hold: '1m', plugins: [async (app) => void app.addHook('onRequest', hook)] })
  },
  rewriteRequestHeaders: (upstream, change) => {
    const replyOptions = { rewriteRequestHeaders: (_, sent) => change(sent) }
    return startApp((_, register) => void register({ upstream, replyOptions, singleflight: { hold: '1m' } }))
  },
}
const toTenant = ({ authorization: _, ...rest }) => ({ ...rest, 'x-tenant': 'acme' })
const withGatewayKey = (sent) => ({ ...sent, 'x-api-key': 'gateway' })

test.each(
  Object.keys(WAYS_IN).flatMap((way) => [
    [way, 'replaces her token, Ann sees her own write', toTenant, 'ann', '1 orders'],
    [way, "replaces her token, Bob's write leaves Ann's copy", toTenant, 'bob', '0 orders'],
    [way, 'adds a key for all, Ann sees her own write', withGatewayKey, 'ann', '1 orders'],
  ]),
)('where %s %s', async (way, _, change, writer, expected) => {
  const origin = await startOrigin()
  let orders = 0
  origin.handler = (hit) => hit.answer(`${hit.method === 'POST' ? ++orders : orders} orders`)
  const proxy = await WAYS_IN[way](origin.url, change)
  const as = (user) => headers({ authorization: `Bearer ${user}` })
  await proxy.send('/summary', as('ann'))
  await proxy.send('/orders', { method: 'POST', ...as(writer) })
  expect((await proxy.send('/summary', as('ann'))).text).toBe(expected)
})
