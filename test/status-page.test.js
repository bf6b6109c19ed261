import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { findTool } from '../scripts/test-tools.js'
import { headers, setup } from './support/setup.js'
import { describeWith } from './support/tools.js'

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

    const path = '/<img/src=x/onerror=alert(1)>'
    const { all } = await proxy.gather(10, path, (i) => headers({ 'x-device': i % 4 }))
    await shows('#flights').toContain(path)
    for (const hit of await origin.take(4)) hit.answer('the same')
    await all
    await shows('#saved').toBe('60.0%')
    await shows('#advice').toMatch(/header x-device.*<img.*ignoreHeaders: \["x-device"\]/s)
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
    expect([await page.isVisible('main'), await page.isVisible('form')]).toEqual([true, false])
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
