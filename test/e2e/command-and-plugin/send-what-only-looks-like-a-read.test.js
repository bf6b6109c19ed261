import { describe, expect, test } from 'vitest'
import { flight, headers, setup, texts, times } from '../../support/setup.js'

const JSON_TYPE = { 'content-type': 'application/json' }
const post = (body, more) => ({ method: 'POST', headers: { ...JSON_TYPE, ...more }, body: JSON.stringify(body) })
const call = (id, method, params, more) => post({ jsonrpc: '2.0', id, method, params }, more)
const reply = (hit, result) =>
  hit.answer(JSON.stringify({ jsonrpc: '2.0', id: JSON.parse(hit.body).id, result }), JSON_TYPE)

/** Passes only if all three are at the origin before any has been answered. */
async function expectEachAlone({ proxy, origin }, path, options) {
  const all = Promise.all(times(3).map(() => proxy.send(path, options)))
  for (const hit of await origin.take(3)) hit.answer(`${hit.n}`)
  expect(texts(await all).sort()).toEqual(['1', '2', '3'])
}

async function fetchesForTwo({ proxy, origin }, path, options) {
  const before = origin.hits.length
  for (const _ of times(2)) await proxy.send(path, options)
  return origin.hits.length - before
}

test.each([
  ['/logs/_refresh', {}, {}],
  ['/_refresh?ignore_unavailable=true', {}, { hold: '1m' }],
  ['/logs/_flush/', {}, {}],
  ['/events', headers({ accept: 'text/event-stream' }), {}],
  ['/events', headers({ accept: 'application/json, Text/Event-Stream' }), {}],
  ['/pods?watch=true', {}, { verify: true }],
  ['/logs?tail=1&follow=1', {}, { auto: true }],
  ['/db/_changes?feed=continuous', {}, { verify: true }],
  ['/orders', headers({ x_http_method_override: 'DELETE' }), {}],
  ['/docs/_search', post({ ext: { ubi: {} } }), { protocols: 'elasticsearch' }],
  ['/docs/_search', post({ ext: { generative_qa_parameters: {} } }), { protocols: 'elasticsearch' }],
  ['/mcp', call(1, 'resources/read', { inputResponses: {} }), { protocols: 'json-rpc' }],
  ['/mcp', call(1, 'prompts/get', { requestState: 's' }), { protocols: 'json-rpc' }],
])('%s with %j waits for no other request under %j', async (path, options, settings) =>
  expectEachAlone(await setup(settings), path, options),
)

test.each(['/videos?watch=42', '/pods?watch=false', '/token_refresh'])('%s is a read', async (path) => {
  const world = await setup({ verify: true, hold: '1m' })
  world.origin.handler = (hit) => hit.answer()
  await world.proxy.send(path)
  expect(await world.proxy.metric('requests_total', 'leader')).toBe(1)
})

test.each(['mcp-session-id', 'x-scope-orgid', 'git-protocol', 'x_api_key'])(
  '%s keeps requests apart under varyHeaders',
  async (name) => {
    const { proxy, origin } = await setup({ varyHeaders: ['accept'] })
    const { all } = await proxy.gather(2, '/r', (i) => headers({ [name]: `v${i}` }))
    for (const hit of await origin.take(2)) hit.answer(hit.headers[name])
    expect(texts(await all)).toEqual(['v0', 'v1'])
  },
)

describe('MCP', () => {
  const SESSION = { 'mcp-session-id': 's1' }

  test("a session's equal calls share a fetch, and take another when the leader's is cancelled", async () => {
    const world = await setup({ protocols: 'json-rpc' })
    const { proxy, origin } = world
    const { followers } = await flight(world, 2, (i) => call(i, 'resources/read', { uri: 'a://b' }, SESSION))
    const cancelled = proxy.send('/r', call(undefined, 'notifications/cancelled', { requestId: 0 }, SESSION))
    const notification = await origin.next()
    origin.handler = (hit) => reply(hit, {})
    notification.answer('', {}, 202)
    await cancelled
    expect(texts(await followers).map((text) => JSON.parse(text).id)).toEqual([1, 2])
  })

  test('a request for input is neither shared nor held', async () => {
    const world = await setup({ protocols: 'json-rpc', hold: '1m' })
    const askForInput = (hit) => reply(hit, { resultType: 'input_required', requestState: `${hit.n}` })
    const { hit, all } = await flight(world, 2, (i) => call(i, 'resources/read'))
    world.origin.handler = askForInput
    askForInput(hit)
    expect(new Set(texts(await all).map((text) => JSON.parse(text).result.requestState)).size).toBe(3)
    expect(await fetchesForTwo(world, '/r', call(1, 'resources/read'))).toBe(2)
  })
})

test.each([
  ['server/discover', { resultType: 'complete' }, 1],
  ['getBalance', { context: { slot: 1 }, value: 0 }, 1],
  ['getAccountInfo', { context: { slot: 1 }, value: { owner: null } }, 1],
  ['getAccountInfo', { context: { slot: 1 }, value: null }, 2],
  ['getSignatureStatuses', { context: { slot: 1 }, value: [{ slot: 1 }, null] }, 2],
  ['getInflationReward', [null], 2],
])('under hold, two calls of %s that give %j cost %i fetches', async (method, result, fetches) => {
  const world = await setup({ protocols: 'json-rpc', hold: '1m' })
  world.origin.handler = (hit) => reply(hit, result)
  expect(await fetchesForTwo(world, '/r', call(1, method))).toBe(fetches)
})

test("GraphQL's 294 is shared, and not held", async () => {
  const world = await setup({ protocols: 'graphql', hold: '1m' })
  const partly = (hit) => hit.answer('{"data":{"a":null},"errors":[{}]}', JSON_TYPE, 294)
  const { hit, all } = await flight(world, 3, () => post({ query: '{ a }' }))
  world.origin.handler = partly
  partly(hit)
  await all
  expect(world.origin.hits).toHaveLength(1)
  expect(await fetchesForTwo(world, '/r', post({ query: '{ a }' }))).toBe(2)
})
