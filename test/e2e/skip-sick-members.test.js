import { describe, expect, test } from 'vitest'
import { membersOf } from '../support/edge.js'
import { startOrigin, startProxy, texts, times } from '../support/setup.js'

/** Each member answers its name. `status` and `health` are its statuses, and without `health` a check hangs. */
async function pair(options, more) {
  const [a, b] = await Promise.all(
    ['a', 'b'].map(async (name) => {
      const member = Object.assign(await startOrigin(), { status: 200, health: 200 }, more)
      member.handler = (hit) =>
        hit.url !== '/healthz'
          ? hit.answer(name, {}, member.status)
          : member.health && hit.answer('', {}, member.health)
      return member
    }),
  )
  const settings = { upstream: [a.url, b.url], ...options }
  const proxy = await startProxy(settings)
  const answers = async (count) => {
    const results = []
    for (let i = 0; i < count; i++) results.push(await proxy.send('/w', { method: 'POST' }))
    return texts(results).sort().join('')
  }
  return { a, b, proxy, answers, settings }
}

describe('without healthPath', () => {
  test.each([502, 503, 504])(
    'a member is skipped after three answers of %i, and tried again after a rest',
    async (status) => {
      const { a, proxy, answers } = await pair()
      a.status = status
      expect(await answers(10)).toBe('aaabbbbbbb')
      expect(await membersOf(proxy)).toMatchObject([
        { isUp: false, problem: expect.stringContaining(`${status}`) },
        { isUp: true },
      ])
      proxy.skipTime(2000)
      expect(await answers(4)).toBe('abbb')
      a.status = 200
      proxy.skipTime(2000)
      expect(await answers(4)).toBe('aabb')
    },
  )

  test('a 500 is no reason, and neither is trouble that all members have', async () => {
    const { a, b, proxy, answers } = await pair()
    a.status = 500
    expect(await answers(10)).toBe('aaaaabbbbb')
    a.status = b.status = 503
    expect([await answers(10), await proxy.metric('members_down')]).toEqual(['aaaaabbbbb', 0])
  })
})

describe('with healthPath', () => {
  const CHECKED = { healthPath: '/healthz', healthInterval: '200ms' }

  test.each([
    ['fails', 404, 'Its health check fails. The origin answered 404.'],
    ['hangs', undefined, 'Its health check fails. The origin did not answer in time.'],
  ])('no client is sent to a member whose check %s, until one passes', async (_, health, problem) => {
    const { a, proxy, answers, settings } = await pair(CHECKED)
    a.health = health
    await expect
      .poll(() => membersOf(proxy))
      .toMatchObject([{ isUp: false, problem, triedSecondsAgo: 0 }, { isUp: true }])
    proxy.skipTime(60_000)
    await proxy.reload({ ...settings, retries: 2 })
    expect(await answers(4)).toBe('bbbb')
    a.health = 302
    await proxy.reaches('members_down', 0)
    expect(await answers(4)).toBe('aabb')
  })

  test('it takes two failures in a row', async () => {
    const origin = await startOrigin()
    const proxy = await startProxy({ upstream: origin.url, ...CHECKED, healthInterval: '500ms' })
    let check = await origin.next()
    const seen = []
    for (const status of [503, 200, 503, 503]) {
      check.answer('', {}, status)
      check = await origin.next()
      seen.push(await proxy.metric('members_down'))
    }
    expect(seen).toEqual([0, 0, 0, 1])
  })

  test('when all are down, all are tried', async () => {
    const { proxy, answers } = await pair(CHECKED, { health: 503 })
    await proxy.reaches('members_down', 2)
    expect(await answers(6)).toBe('aaabbb')
  })

  test('checks pass a full queue, carry requestHeaders, skip the base path and count as no request', async () => {
    const origin = await startOrigin()
    const policy = { maxUpstreamRequests: 1, hold: '1m', requestHeaders: { 'x-api-key': 'ours' } }
    const proxy = await startProxy({ upstream: `${origin.url}/v1`, ...CHECKED, ...policy })
    origin.handler = (hit) => hit.url === '/healthz' && hit.answer()
    proxy.send('/slow')
    await expect.poll(() => origin.hits.map(({ url }) => url).join()).toContain('/v1/slow,/healthz,/healthz')
    expect(origin.hits.at(-1)).toMatchObject({ method: 'GET', headers: { 'x-api-key': 'ours' } })
    expect([await proxy.metric('requests_total'), await proxy.metric('upstream_requests_total')]).toEqual([0, 0])
  })

  test("one route's check does not take a member from another route", async () => {
    const { proxy } = await pair({ routes: [{ name: 'checked', prefix: '/c', ...CHECKED }] }, { health: 503 })
    await expect.poll(() => membersOf(proxy, 0)).toMatchObject(times(2, { isUp: false }))
    expect(await membersOf(proxy, 1)).toMatchObject(times(2, { isUp: true }))
  })

  test('a reload that changes the key of the checks does not bring a sick member back', async () => {
    const { a, proxy, answers, settings } = await pair({ ...CHECKED, requestHeaders: { 'x-api-key': 'one' } })
    a.health = 500
    await proxy.reaches('members_down', 1)
    const routes = [{ name: 'new', prefix: '/new' }]
    await proxy.reload({ ...settings, routes, healthInterval: '1h', requestHeaders: { 'x-api-key': 'two' } })
    expect(await answers(4)).toBe('bbbb')
    await proxy.reload({ ...settings, healthPath: null })
    expect(await answers(4)).toBe('aabb')
  })

  test('routes share the check of a server whatever their base paths, and checks begin apart', async () => {
    const [a, b] = [await startOrigin(), await startOrigin()]
    const routeAt = (_, i) => ({ name: `r${i}`, prefix: `/r${i}`, upstream: [`${a.url}/${i}`, `${b.url}/${i}`] })
    const proxy = await startProxy({ ...CHECKED, healthInterval: '1h', routes: Array.from({ length: 50 }, routeAt) })
    await a.next()
    a.handler = b.handler = (hit) => hit.answer()
    for (const _ of [1, 2]) await proxy.send('/r0')
    expect([a, b].map(({ hits }) => hits.filter(({ url }) => url === '/healthz').length)).toEqual([1, 0])
  })

  test.each([
    [{ hostname: 'api.test', preserveHost: true }, /^api\.test$/],
    [{ hostname: 'api.test', preserveHost: true, requestHeaders: { host: 'shop.internal:81' } }, /^shop\.internal:81$/],
    [{ hostname: '*.api.test', preserveHost: true }, /^127\.0\.0\.1:/],
    [{ hostname: 'api.test' }, /^127\.0\.0\.1:/],
  ])('on a route with %j a check names the Host %s', async (route, host) => {
    const origin = await startOrigin()
    await startProxy({ routes: [{ name: 'api', upstream: origin.url, ...CHECKED, ...route }] })
    expect((await origin.next()).req.headersDistinct.host).toEqual([expect.stringMatching(host)])
  })

  test.each(['reload', 'close'])('%s ends a check that is under way', async (step) => {
    const origin = await startOrigin()
    const proxy = await startProxy({ upstream: origin.url, ...CHECKED, healthInterval: '1m' })
    const check = await origin.next()
    await proxy[step]({ upstream: origin.url })
    await check.aborted()
    expect(origin.hits).toHaveLength(1)
  })
})
