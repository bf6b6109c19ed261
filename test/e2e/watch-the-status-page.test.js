import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { findTool } from '../../scripts/test-tools.js'
import { admin } from '../../src/fastify/index.ts'
import { each, overlap } from '../support/advice.js'
import { freePort } from '../support/client.js'
import { startApp } from '../support/plugin.js'
import { headers, setup, startOrigin, startProxy } from '../support/setup.js'
import { describeWith } from '../support/tools.js'

describeWith(['chromium'], 'the status page', () => {
  let browser
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findTool('chromium'), args: ['--disable-quic'] })
  }, 60_000)
  afterAll(() => browser?.close())

  async function open(proxy, options) {
    const page = await browser.newPage(options)
    onTestFinished(() => page.close())
    const [faults, requests] = [[], []]
    page.on('pageerror', (error) => faults.push(error.message))
    page.on(
      'console',
      (message) =>
        message.type() === 'error' && !/status of 40[14]/.test(message.text()) && faults.push(message.text()),
    )
    page.on('request', (request) => requests.push(request.url()))
    const response = await page.goto(proxy.adminUrl)
    return { page, faults, requests, response, shows: (selector) => expect.poll(() => page.innerText(selector)) }
  }

  test("goes from idle to live, keeps clients' text as text, and loads nothing from elsewhere", async () => {
    const { proxy, origin } = await setup()
    const { page, faults, requests, response, shows } = await open(proxy)
    await shows('main').toMatch(/No requests in the last minute.*Nothing has kept.*None right now/s)

    const path = '/page/<img/src=x/onerror=alert(1)>'
    const { all } = await proxy.gather(10, path, (i) => headers({ 'x-build': i % 4 }))
    await shows('#flights').toContain(path)
    for (const hit of await origin.take(4)) hit.answer('the same')
    await all
    await shows('#saved').toBe('60.0%')
    await shows('#advice').toMatch(/header x-build.*<img.*ignore the header x-build\?.*ignoreHeaders: \["x-build"\]/s)
    await shows('#endpoints').toMatch(/GET \/page\/:id.*10\s+4\s+60.0%\s+Requests differed in the header x-build/s)
    await shows('#about').toMatch(/^\d+\.\d+\.\d+, up for/)
    await shows('#gain').toMatch(/now: 60.0%.*no question: 60.0%.*is yes: 90.0%/)
    expect(await page.getAttribute('#client-line', 'points')).not.toBe(
      await page.getAttribute('#upstream-line', 'points'),
    )
    expect([
      await page.locator('img').count(),
      faults,
      requests.filter((url) => !url.startsWith(proxy.adminUrl)),
    ]).toEqual([0, [], []])
    expect(response.headers()['content-security-policy']).toMatch(/^default-src 'none'(?!.*unsafe)/)

    await proxy.close()
    await shows('#state').toContain('does not answer')
  })

  test('an endpoint that verify found to differ has a row', async () => {
    const { proxy, origin } = await setup({ verify: true })
    const { shows } = await open(proxy)
    const { all } = await proxy.gather(6, '/orders/17/ticket')
    for (const _ of [1, 2]) for (const hit of await origin.take(2)) hit.answer(`{"ticket":${hit.n}}`)
    for (const hit of await origin.take(2)) hit.answer()
    await all
    await shows('#differing').toMatch(/\/orders\/:id\/ticket\s+default\s+the member ticket\s+verifyIgnore: \[ticket\]/)
  })

  test.each([
    ['refuses connections', async (origin) => origin.close()],
    ['answers 500', (origin) => Object.assign(origin, { handler: (hit) => hit.answer('', {}, 500) })],
  ])('an origin that %s shows as failing at first sight, with nothing saved', async (_, fail) => {
    const { proxy, origin } = await setup()
    const { all } = await proxy.gather(20, '/r')
    ;(await origin.next()).answer('', {}, 500)
    await all
    await fail(origin)
    for (const _ of [1, 2]) await proxy.send('/r')
    const { shows, page } = await open(proxy)
    await shows('#state').toBe('The origin is failing')
    await shows('dl').toMatch(/Failing.*100\.0%.*Fetches saved, since start\s+0\.0%/s)
    expect(await page.locator('.good').count()).toBe(0)
  })

  test('shows each route with its breaker, and a Redis that is away, within a phone', async () => {
    const routes = [
      { name: 'r'.repeat(64), prefix: '/a', upstream: `127.0.0.1:${await freePort()}`, breakerFailures: 1 },
    ]
    const { proxy } = await setup({ routes, redisUrl: `redis://127.0.0.1:${await freePort()}` })
    await proxy.send('/a')
    await proxy.gather(1, `/${'long'.repeat(60)}`)
    const { shows, page } = await open(proxy, { viewport: { width: 360, height: 640 } })
    await shows('#routes').toMatch(/r{64}.*breaker open.*default/s)
    await shows('#problems').toContain('Redis cannot be reached')
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360)
  })

  test('says that the origin hangs, although no request has failed', async () => {
    const { proxy, origin } = await setup()
    await proxy.gather(1, '/r')
    await origin.next()
    proxy.skipTime(12_000)
    const { shows } = await open(proxy)
    await shows('#problems').toMatch(/requests open for \d+ seconds, and has answered none/)
    await shows('#state').toBe('The origin is failing')
  })

  test('names a dead member, why it is down and when it was last tried', async () => {
    const origin = Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
    const dead = `http://127.0.0.1:${await freePort()}`
    const proxy = await startProxy({ upstream: [origin.url, dead] })
    for (const _ of [1, 2]) await proxy.send('/r')
    await (await open(proxy))
      .shows('#problems')
      .toMatch(new RegExp(`${dead} is down, and was last tried \\d+ seconds? ago. The origin refused the connection`))
  })

  test('works under a prefix in an app', async () => {
    const origin = Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
    const app = await startApp((root, register) => {
      root.register(admin, { prefix: '/ops' })
      register({ upstream: origin.url, prefix: '/api' })
    })
    await app.send('/api/items/7')
    const { shows, faults } = await open({ adminUrl: `${app.url}/ops` })
    await shows('#endpoints').toContain('GET /items/:id')
    expect(faults).toEqual([])
  })

  test('copies the advised config', async () => {
    const world = await setup()
    await overlap(
      world,
      each(2, (i) => ['/r', headers({ cookie: `_ga=${i}` })]),
    )
    const { shows, page } = await open(world.proxy, { permissions: ['clipboard-read', 'clipboard-write'] })
    await shows('#advice').toContain('about 1 fetch,')
    await page.click('#copy')
    await shows('#copied').toContain('Copied')
    expect(await page.evaluate(() => navigator.clipboard.readText())).toContain('\nauto: true')
  })

  test('asks for the token', async () => {
    const { page, shows } = await open((await setup({ adminToken: 'a-long-token' })).proxy)
    for (const [token, state] of [
      ['wrong', 'That token was not accepted.'],
      ['a-long-token', 'Live'],
    ]) {
      expect(await page.isVisible('main')).toBe(false)
      await page.fill('#token', token)
      await page.press('#token', 'Enter')
      await shows('#state').toBe(state)
    }
    await expect.poll(async () => [await page.isVisible('main'), await page.isVisible('form')]).toEqual([true, false])
  })

  test.each([
    ['light', true],
    ['dark', false],
  ])('follows the %s scheme', async (colorScheme, isBright) => {
    const { page } = await open((await setup()).proxy, { colorScheme })
    const colours = await page.evaluate(() =>
      ['backgroundColor', 'color'].map((name) => getComputedStyle(document.body)[name]),
    )
    expect(colours.map((colour) => Number(/\d+/.exec(colour)) > 128)).toEqual([isBright, !isBright])
  })
})
