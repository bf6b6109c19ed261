import { expect, onTestFinished, test } from 'vitest'
import { spawnRedis } from '../support/redis.js'
import { headers, startCommand, startOrigin, startProxy, statuses, texts, times } from '../support/setup.js'
import { describeWith } from '../support/tools.js'

async function replicas(settings, fields = () => ({}), start = startProxy) {
  const [redis, origin] = [await spawnRedis(), await startOrigin()]
  onTestFinished(redis.stop)
  origin.handler = (hit) => hit.answer(`v${hit.n}`, fields(hit))
  const add = () => start({ upstream: origin.url, redisUrl: redis.url, ...settings })
  const [a, b] = [await add(), await add()]
  const read = async (proxy, path = '/r', sent = {}) => {
    // A taker dates a copy early by the time that its question took. That must not put it before the last start or purge.
    proxy.skipTime?.(200)
    const result = await proxy.send(path, headers(sent))
    // A purge that all confirm follows whatever that replica had to tell Redis.
    await proxy.admin('/forget', { method: 'POST', body: '{"path":"/barrier"}' })
    return result
  }
  return { redis, origin, a, b, add, read }
}

describeWith(['redis-server'], 'replicas', () => {
  test('a copy keeps its age and its tags, and ends when the first does', async () => {
    const { a, b, read } = await replicas({ cache: '1h' }, () => ({
      'cache-control': 'max-age=100',
      'surrogate-key': 'x',
    }))
    await read(a)
    a.skipTime(60_000)
    const copy = await read(b)
    expect({ text: copy.text, isAged: copy.headers.age >= 60 }).toEqual({ text: 'v1', isAged: true })
    a.skipTime(41_000)
    expect(texts([await read(b), await read(a)])).toEqual(['v2', 'v2'])
    await b.admin('/forget', { method: 'POST', body: '{"tag":"x"}' })
    expect(texts([await read(a), await read(b)])).toEqual(['v3', 'v3'])
  })

  test('each variant is fetched once, and goes only to its own clients', async () => {
    const { a, b, read } = await replicas({ hold: '1m', sharePublic: true })
    const [ann, bob] = [{ cookie: 'sid=ann' }, { cookie: 'sid=bob' }]
    for (const user of [ann, bob]) await read(a, '/me', user)
    expect(texts([await read(b, '/me', ann), await read(b, '/me', bob), await read(b, '/me')])).toEqual([
      'v1',
      'v2',
      'v3',
    ])
  })

  test('a browser that revalidates is answered from the copy', async () => {
    const { a, b, read, origin } = await replicas({ hold: '1m' }, () => ({ etag: '"one"' }))
    await read(a)
    expect({ status: (await read(b, '/r', { 'if-none-match': '"one"' })).status, fetches: origin.hits.length }).toEqual(
      { status: 304, fetches: 1 },
    )
  })

  test('a writer gets no copy from before their write, also at a replica that has started since', async () => {
    const { a, b, add, read } = await replicas({ hold: '1m' })
    const ann = { cookie: 'sid=ann' }
    for (const path of ['/summary', '/total']) await read(a, path, ann)
    await a.send('/orders', { method: 'POST', headers: ann })
    expect(texts([await read(b, '/summary', ann), await read(await add(), '/total', ann)])).toEqual(['v4', 'v5'])
  })

  test('under verify a copy of an answer that came once goes to nobody', async () => {
    const { a, b, read } = await replicas({ hold: '1m', verify: true })
    expect(texts([await read(a), await read(b), await read(a)])).toEqual(['v1', 'v2', 'v3'])
  })

  test("a stale copy's refresh is one fetch for all", async () => {
    const { a, b, read, origin } = await replicas({ hold: '10s', staleWhileRevalidate: '1m' })
    expect(texts([await read(a), await read(b)])).toEqual(['v1', 'v1'])
    a.skipTime(11_000)
    for (const proxy of [a, b]) {
      await expect.poll(async () => (await proxy.send('/r')).text).toBe('v2')
      await read(proxy)
    }
    expect(origin.hits.length).toBe(2)
  })

  test.each(['SIGSTOP', 'SIGKILL'])('where the holder has got %s, the other fetches', async (signal) => {
    const { a, b, read } = await replicas({ hold: '1m' }, undefined, startCommand)
    await read(a)
    a.child.kill(signal)
    expect((await b.send('/r')).text).toBe('v2')
  })

  test('Redis has a lease for as long as the response is held, and no body', async () => {
    const { a, read, redis } = await replicas({ hold: '1m' })
    await read(a)
    const [, key] = /(singleflight:\S+)/.exec(await redis.command('KEYS *'))
    expect(await redis.command(`GET ${key}`)).toMatch(/^\$\d+\r\n1\/[\da-f]{12}-\w+\+ 0\r\n/)
    await a.send('/r', { method: 'PUT' })
    await expect.poll(() => redis.command('DBSIZE')).toMatch(/^:0/)
  })

  test('they keep to one rate, and each to its share while Redis is away', async () => {
    const { a, b, redis } = await replicas({
      routes: ['/one', '/two'].map((prefix, i) => ({ name: `r${i}`, prefix, maxUpstreamRate: `${4 + 2 * i}/h` })),
    })
    const passed = async (proxy, prefix) =>
      statuses(await Promise.all(times(5).map((_, i) => proxy.send(`${prefix}/${i}`)))).filter(
        (status) => status === 200,
      ).length
    expect([await passed(a, '/one'), await passed(b, '/one')]).toEqual([4, 0])
    await redis.stop()
    await b.reaches('coordinator_up', 0)
    expect(await passed(b, '/two')).toBe(3)
  })
})
