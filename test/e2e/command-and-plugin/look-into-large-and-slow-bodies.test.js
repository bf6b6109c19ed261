import { gzipSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { flight, setup, texts } from '../../support/setup.js'

const JSON_TYPE = { 'content-type': 'application/json' }
const post = (body) => ({ method: 'POST', headers: JSON_TYPE, body: JSON.stringify(body) })
const call = (id, params = []) => post({ jsonrpc: '2.0', id, method: 'eth_call', params })
const ids = (results) => results.map(({ bytes }) => JSON.parse(bytes).id)

test.each([
  ['data', '1}}', 'hit'],
  ['errors', '1},"errors":[{}]}', 'fwd=miss'],
])('a slow GraphQL answer with %s streams at once, and its end decides whether it is held', async (_, end, later) => {
  const { origin, proxy } = await setup({ protocols: 'graphql', hold: '1m' })
  const first = proxy.send('/graphql?query={a}')
  const { res } = await origin.next()
  res.writeHead(200, JSON_TYPE).write('{"data":{"a":')
  await expect.poll(first.received).toBe('{"data":{"a":')
  res.end(end)
  await first
  await proxy.isAtRest()
  origin.handler = (hit) => hit.answer()
  expect((await proxy.send('/graphql?query={a}')).headers['cache-status']).toContain(later)
})

test('the leader of a slow JSON-RPC answer goes ahead, and followers still get their own ids', async () => {
  const context = await setup({ protocols: 'json-rpc' })
  const { hit, leader, all } = await flight(context, 2, (i) => call(i + 1))
  hit.res.writeHead(200, JSON_TYPE).write('{"jsonrpc":"2.0","id":1,')
  await expect.poll(leader.received).toBe('{"jsonrpc":"2.0","id":1,')
  hit.res.end('"result":"0x1"}')
  expect([ids(await all), context.origin.hits.length]).toEqual([[1, 2, 3], 1])
  await context.proxy.isAtRest()
})

test('when that answer outgrows the limit, its leader gets all of it and followers fetch their own', async () => {
  const context = await setup({ protocols: 'json-rpc', bufferLimit: '1KiB' })
  const { hit, leader, followers } = await flight(context, 1, (i) => call(i + 1))
  hit.res.writeHead(200, JSON_TYPE).write('{"jsonrpc":"2.0","id":1,"result":"')
  await leader.response
  hit.res.write('x'.repeat(2000))
  ;(await context.origin.next()).answer('own')
  expect(texts(await followers)).toEqual(['own'])
  hit.res.end('"}')
  expect(JSON.parse((await leader).text).result).toHaveLength(2000)
  await context.proxy.isAtRest()
})

test('a leader that has gone ahead is cut off if the origin is, and its fetch ends if it leaves', async () => {
  const { origin, proxy } = await setup({ protocols: 'json-rpc' })
  for (const isLeaving of [false, true]) {
    const leader = proxy.send('/r', call(1))
    const hit = await origin.next()
    hit.res.writeHead(200, JSON_TYPE).write('{')
    await leader.response
    if (isLeaving) leader.leave()
    else hit.reset()
    expect((await leader).error).toBeDefined()
    await hit.aborted()
    await proxy.isAtRest()
  }
})

test('an answer that unpacks to more than memoryLimit goes to its leader as it is', async () => {
  const context = await setup({ protocols: 'json-rpc', memoryLimit: '1MiB' })
  const { hit, leader, followers } = await flight(context, 1, (i) => call(i + 1))
  const packed = gzipSync(`{"jsonrpc":"2.0","id":1,"result":"${'0'.repeat(4e6)}"}`)
  context.origin.handler = (own) => own.answer('own')
  hit.answer(packed, { ...JSON_TYPE, 'content-encoding': 'gzip' })
  expect([(await leader).bytes.equals(packed), texts(await followers)]).toEqual([true, ['own']])
  await context.proxy.isAtRest()
})

test("a lingering fetch's request stays charged, and none lingers when memory is short", async () => {
  const { origin, proxy } = await setup({ protocols: 'json-rpc', linger: '1m', memoryLimit: '1MiB' })
  const leave = async (letter) => {
    const client = proxy.send(`/${letter}`, call(1, [letter.repeat(450_000)]))
    const hit = await origin.next()
    client.leave()
    await proxy.reaches('waiters', 0)
    return hit
  }
  const first = await leave('a')
  await (await leave('b')).aborted()
  await expect.poll(async () => Math.floor((await proxy.metric('buffered_bytes')) / 450_000)).toBe(1)
  first.answer()
  await proxy.isAtRest()
})

test('a stream that is too old to be joined gives its spool back', async () => {
  const { origin, proxy } = await setup({ spoolLimit: '64MiB', memoryLimit: '4MiB', hold: '1m', timeout: '1m' })
  let received = 0
  const reader = proxy.send('/feed', {
    onData: ({ length }) => {
      received += length
    },
  })
  const { res } = await origin.next()
  res.write(Buffer.alloc(1e6))
  await expect.poll(() => received).toBe(1e6)
  expect(await proxy.metric('spooled_bytes')).toBeGreaterThan(0)
  proxy.skipTime(120_000)
  res.write('more')
  await proxy.reaches('spooled_bytes', 0)
  res.end()
  expect([(await reader).error, received]).toEqual([undefined, 1e6 + 4])
})
