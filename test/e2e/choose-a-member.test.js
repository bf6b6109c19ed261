// Where a fetch goes while members are busy, hang or restart, and what counts against them.
import { once } from 'node:events'
import { Agent } from 'undici'
import { describe, expect, onTestFinished, test } from 'vitest'
import { connect, freePort } from '../support/client.js'
import { membersOf } from '../support/edge.js'
import { startApp } from '../support/plugin.js'
import { fakeTimers, setup, startOrigin, startProxy, times } from '../support/setup.js'

/** A member answers with its `status` at once, and without one it keeps the request open. */
async function fleetOf(statuses, options) {
  const arrivals = []
  const members = {}
  for (const [name, status] of Object.entries(statuses)) {
    const member = Object.assign(await startOrigin(), { status })
    member.handler = (hit) => {
      arrivals.push({ name, hit })
      if (member.status) hit.answer(name, {}, member.status)
    }
    members[name] = member
  }
  const proxy = await startProxy({ upstream: Object.values(members).map(({ url }) => url), ...options })
  /** Sends requests one after the other, and tells who got each. After `patience` a client leaves. */
  const visit = async (count, { patience, query = '' } = {}) => {
    let names = ''
    for (let i = 0; i < count; i++) {
      const serial = arrivals.length
      const request = proxy.send(`/${serial}${query}`)
      await expect.poll(() => arrivals.length).toBe(serial + 1)
      const { name, hit } = arrivals[serial]
      names += name
      if (members[name].status) await request
      else if (patience !== undefined) {
        proxy.skipTime(patience)
        request.leave()
        await hit.aborted()
      }
    }
    return names
  }
  return { ...members, proxy, visit }
}

describe('the member with the fewest open requests', () => {
  test('gets the next one, and the others take turns on a tie', async () => {
    const { visit } = await fleetOf({ a: undefined, b: 200, c: 200 })
    expect(await visit(9)).toBe('abcbcbcbc')
  })

  test.each([500, 429])('gets no more than its turn if it is quick only to say %i', async (status) => {
    const { visit } = await fleetOf({ a: status, b: undefined, c: undefined })
    expect(await visit(9)).toMatch(/^(a[bc]{2}){3}$/)
  })

  test('competes again after ten good answers', async () => {
    const { a, visit } = await fleetOf({ a: 500, b: undefined })
    await visit(2)
    a.status = 200
    expect(await visit(22)).toBe(`${'ab'.repeat(9)}aaaa`)
  })

  test('is found without counting long polls', async () => {
    const { visit } = await fleetOf({ a: undefined, b: 200 })
    expect(await visit(4, { query: '?wait=30s' })).toBe('abab')
  })

  test('takes the spare of a fetch that hangs, whosever turn it is', async () => {
    const { a, proxy, visit } = await fleetOf({ a: 200, b: 200 }, { forgetAfter: 'auto' })
    await visit(2)
    a.status = undefined
    const advance = fakeTimers()
    const { all } = await proxy.gather(3, '/77')
    await expect.poll(() => a.hits.length).toBe(2)
    expect(await visit(1)).toBe('b')
    proxy.skipTime(5000)
    advance(5000)
    expect(await all).toMatchObject(times(3, { text: 'b' }))
  })
})

describe('a member that hangs', () => {
  test('is skipped after three unanswered waits, is tried after a rest, and comes back', async () => {
    const { a, proxy, visit } = await fleetOf({ a: undefined, b: 200 })
    expect(await visit(9, { patience: 600 })).toBe('abababbbb')
    expect(await membersOf(proxy)).toMatchObject([
      { isUp: false, problem: expect.stringContaining('unanswered') },
      { isUp: true },
    ])
    proxy.skipTime(2000)
    expect(await visit(2)).toBe('bb')
    proxy.skipTime(10_000)
    expect((await visit(4, { patience: 600 })).replaceAll('b', '')).toBe('a')
    a.status = 200
    proxy.skipTime(10_000)
    expect([...(await visit(4))].sort().join('')).toBe('aabb')
  })

  test('is skipped even where it has no request open, once /routes says that it hangs', async () => {
    const { proxy, visit } = await fleetOf({ a: undefined, b: 200 })
    await visit(2, { patience: 11_000 })
    expect(await membersOf(proxy)).toMatchObject([{ isUp: false }, { isUp: true }])
    expect((await visit(6, { patience: 0 })).replaceAll('b', '')).toBe('a')
  })

  test('on one request alone is asked again, and so shows that it is well', async () => {
    const { a, proxy, visit } = await fleetOf({ a: undefined, b: 200 })
    expect(await visit(3)).toBe('abb')
    a.status = 200
    proxy.skipTime(11_000)
    expect(await visit(2)).toContain('a')
    expect(await proxy.metric('members_down')).toBe(0)
  })

  test('is skipped on every base path', async () => {
    const [a, b] = [await startOrigin(), await startOrigin()]
    const routeAt = (name) => ({ name, prefix: `/${name}`, upstream: [a, b].map(({ url }) => `${url}/${name}`) })
    const proxy = await startProxy({ routes: ['one', 'two'].map(routeAt) })
    proxy.send('/one')
    await a.next()
    b.handler = (hit) => hit.answer('b')
    expect((await proxy.send('/two')).text).toBe('b')
    proxy.skipTime(11_000)
    expect(await membersOf(proxy, 1)).toMatchObject([{ address: `${a.url}/two`, isUp: false }, { isUp: true }])
  })
})

describe('a wait that ends unanswered', () => {
  async function opensBreaker({ proxy, origin }, patience, path = '/r', meanwhile = () => {}) {
    const request = proxy.send(path)
    const hit = await origin.next()
    await meanwhile()
    proxy.skipTime(patience)
    request.leave()
    await hit.aborted()
    return (await proxy.metric('breaker_open')) === 1
  }
  async function answerAfter({ proxy, origin }, milliseconds) {
    const request = proxy.send('/other')
    const hit = await origin.next()
    proxy.skipTime(milliseconds)
    hit.answer()
    await request
  }

  test('by waitTimeout opens the breaker, however slow the origin has been before', async () => {
    const world = await setup({ breakerFailures: 1, breakerCooldown: '1m', waitTimeout: '20s' })
    const { proxy, origin } = world
    const write = proxy.send('/w', { method: 'POST' })
    const slow = await origin.next()
    proxy.skipTime(40_000)
    slow.answer()
    await write
    const advance = fakeTimers()
    const request = proxy.send('/r')
    await origin.next()
    proxy.skipTime(20_000)
    advance(20_000)
    expect([(await request).status, (await proxy.send('/r')).status]).toEqual([504, 503])
  })

  test('opens it only if the client waited longer than the origin is known to take', async () => {
    const world = await setup({ breakerFailures: 1 })
    await answerAfter(world, 4000)
    expect([await opensBreaker(world, 1000), await opensBreaker(world, 8000)]).toEqual([false, true])
  })

  test('does not count for a long poll, or where the origin has answered another meanwhile', async () => {
    const world = await setup({ breakerFailures: 1 })
    expect(await opensBreaker(world, 20_000, '/kv?wait=30s')).toBe(false)
    expect(await opensBreaker(world, 20_000, '/r', () => answerAfter(world, 0))).toBe(false)
  })
})

describe('a write that could not connect', () => {
  const restartAt = (port) => startOrigin({ listen: { port, host: '127.0.0.1' } })

  test('waits for the restart under retries, with all of an upload that is still arriving', async () => {
    const warnings = []
    const onWarning = (warning) => warnings.push(warning)
    process.on('warning', onWarning)
    onTestFinished(() => process.off('warning', onWarning))
    const ports = await Promise.all(Array.from({ length: 6 }, freePort))
    const proxy = await startProxy({ upstream: ports.map((port) => `127.0.0.1:${port}`), retries: 10 })
    const client = connect(proxy.url)
    client.write('POST /w HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 9\r\n\r\nhalf')
    await expect.poll(() => proxy.metric('retries_total')).toBeGreaterThanOrEqual(3)
    const origin = await restartAt(ports[0])
    await once(origin.server, 'request')
    client.write(' more')
    const hit = await origin.next()
    hit.answer()
    expect(await client.closed).toMatch(/^HTTP\/1.1 200/)
    expect({ body: `${hit.body}`, hits: origin.hits.length, warnings }).toEqual({
      body: 'half more',
      hits: 1,
      warnings: [],
    })
  })

  test('is not sent again once it has left', async () => {
    const port = await freePort()
    const proxy = await startProxy({ upstream: `127.0.0.1:${port}`, retries: 10 })
    const write = proxy.send('/w', { method: 'POST', body: 'x' })
    await expect.poll(() => proxy.metric('retries_total')).toBeGreaterThan(0)
    const origin = await restartAt(port)
    origin.handler = (hit) => hit.reset()
    expect([(await write).status, origin.hits.length]).toEqual([502, 1])
  })

  test('waits in the plugin too, with its body', async () => {
    const port = await freePort()
    const app = await startApp((_app, register) =>
      register({ upstream: `http://127.0.0.1:${port}`, singleflight: { retries: 10 } }),
    )
    const body = 'x'.repeat(200_000)
    const write = app.send('/w', { method: 'POST', body, headers: { 'content-type': 'application/octet-stream' } })
    await expect.poll(() => app.metric('retries_total')).toBeGreaterThan(0)
    const origin = await restartAt(port)
    origin.handler = (hit) => hit.answer(`${hit.body.length}`)
    expect((await write).text).toBe('200000')
  })

  test("is not tried again through an app's own dispatcher, which may have sent it before", async () => {
    const upstream = `http://127.0.0.1:${await freePort()}`
    const undici = new Agent()
    onTestFinished(() => undici.destroy())
    const app = await startApp((_app, register) => register({ upstream, undici, singleflight: { retries: 2 } }))
    await app.send('/w', { method: 'DELETE' })
    expect(await app.metric('upstream_requests_total')).toBe(1)
  })
})
