import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { parse } from 'yaml'
import { findTool } from '../../scripts/test-tools.js'
import { admin } from '../../src/fastify/index.ts'
import { each, overlap } from '../support/advice.js'
import { freePort } from '../support/client.js'
import { runCommand, workersOf } from '../support/command.js'
import { startApp } from '../support/plugin.js'
import { spawnRedis } from '../support/redis.js'
import { headers, setup, startCommand, startOrigin, startProxy, times } from '../support/setup.js'
import { describeWith, folderWith } from '../support/tools.js'

const answering = async () => Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
const routesOf = async (proxy) => JSON.parse((await proxy.admin('/routes')).text).routes

/** So many requests that share one fetch. */
async function burst({ proxy, origin }, count, respond = (hit) => hit.answer(), path = '/r') {
  const { all } = await proxy.gather(count, path)
  respond(await origin.next())
  await all
}

/** Ten equal requests under `verify`, each of which gets another number. */
async function askForCounts({ proxy, origin }, path, member = 'views') {
  const { all } = await proxy.gather(10, path)
  origin.handler = (hit) => hit.answer(`{"${member}":${hit.n}}`)
  for (const hit of origin.hits.filter(({ res }) => !res.headersSent)) origin.handler(hit)
  await all
  origin.handler = undefined
}

/** Each snippet of the page, with the sentence above it. */
function snippetsIn(page) {
  const read = (blocks) => blocks.map((pre) => ({ where: pre.previousSibling.textContent, text: pre.textContent }))
  return page.locator('#snippets pre').evaluateAll(read)
}

/** Does to a config file what the sentence says. The file has its routes last. */
function paste(file, { where, text }) {
  const route = /^On the route (\S+), set:$/.exec(where)?.[1]
  if (route) return file.replace(`- name: ${route}\n`, (line) => `${line}${text.replace(/^/gm, '    ')}\n`)
  return where === 'Add this to the routes:' ? `${file}${text}\n` : `${text}\n${file}`
}

async function startWithFile(text) {
  const config = join(folderWith({ 'proxy.yaml': text }), 'proxy.yaml')
  return Object.assign(await startCommand({ config }), { config })
}

describeWith(['chromium', 'redis-server', 'curl'], 'the status page', () => {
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
        message.type() === 'error' && !/status of 40[134]/.test(message.text()) && faults.push(message.text()),
    )
    page.on('request', (request) => requests.push(request.url()))
    const response = await page.goto(proxy.adminUrl)
    return { page, faults, requests, response, shows: (selector) => expect.poll(() => page.innerText(selector)) }
  }

  test("goes from idle to live, keeps clients' text as text, and loads nothing from elsewhere", async () => {
    const { proxy, origin } = await setup()
    const { page, faults, requests, response, shows } = await open(proxy)
    await shows('main').toMatch(/No requests in the last minute.*no advice.*None right now/s)

    const path = '/page/<img/src=x/onerror=alert(1)>'
    const { all } = await proxy.gather(10, path, (i) => headers({ 'x-build': i % 4 }))
    await shows('#flights').toContain(path)
    for (const hit of await origin.take(4)) hit.answer('the same')
    await all
    await shows('#saved').toBe('60.0%')
    await shows('#advice').toMatch(/header x-build.*<img.*ignore the header x-build\?.*ignoreHeaders: \["x-build"\]/s)
    await shows('#endpoints').toMatch(/GET \/page\/:id.*10\s+4\s+60.0%\s+0\s+Requests differed in the header x-build/s)
    await shows('#about').toMatch(/^\d+\.\d+\.\d+, up for/)
    await shows('#gain').toMatch(/^Estimated.*now: ≈60.0%.*no question: ≈60.0%.*is yes: ≈80.0%/)
    const pointsOf = (line) => page.getAttribute(line, 'points')
    await expect.poll(async () => (await pointsOf('#client-line')) === (await pointsOf('#upstream-line'))).toBe(false)
    expect([
      await page.locator('img').count(),
      faults,
      requests.filter((url) => !url.startsWith(proxy.adminUrl)),
    ]).toEqual([0, [], []])
    expect(response.headers()['content-security-policy']).toMatch(/^default-src 'none'(?!.*unsafe)/)

    await proxy.close()
    await shows('#state').toContain('does not answer')
  })

  test('a tab that is opened late has the figures and the chart of one that was open', async () => {
    const world = await setup()
    const early = await open(world.proxy)
    for (const count of [40, 40, 30, 30, 20, 20, 20]) await burst(world, count)
    await expect.poll(() => early.page.innerText('#clients')).toBe('200')
    await early.shows('#scale').toMatch(/\d\/s/)
    const late = await open(world.proxy)
    await late.shows('#clients').toBe('200')
    expect([await late.page.isVisible('#quiet'), await late.page.innerText('#scale')]).toEqual([
      false,
      expect.stringMatching(/\d\/s/),
    ])
    await burst(world, 1)
    for (const { shows } of [early, late]) {
      await shows('dl').toMatch(/Saved, last minute\s+96\.0%\s+193 shared a fetch.*201\s+8 fetches/s)
      await shows('#endpoints').toMatch(/GET \/r\s+≈?201\s+≈?8\s+≈?96\.0%/)
    }
  })

  test('says that the proxy restarted, and counts from there', async () => {
    const adminPort = await freePort()
    const world = await setup({ adminPort })
    const { shows } = await open(world.proxy)
    await burst(world, 25, (hit) => hit.answer('', {}, 500))
    await shows('#clients').toBe('25')
    await world.proxy.close()
    await burst(await setup({ adminPort }), 45)
    await shows('dl').toMatch(/Healthy.*Errors, last minute\s+0\.0%.*Saved, last minute\s+97\.7%.*45\s+1 fetch/s)
    await shows('#restarted').toMatch(/^The proxy restarted at \d/)
  })

  test('puts dead routes above those of an origin with one stuck path, and opens and filters the list', async () => {
    const dead = `127.0.0.1:${await freePort()}`
    const routes = each(39, (i) => ({ name: `r${i}`, prefix: `/r${i}`, ...(i >= 31 && { upstream: `${dead}/v${i}` }) }))
    const { proxy, origin } = await setup({ routes })
    origin.handler = (hit) => hit.url === '/stuck' || hit.answer()
    for (const [i, { prefix }] of routes.entries()) for (const _ of times(i < 31 ? 3 : 1)) await proxy.send(prefix)
    await proxy.gather(1, '/stuck')
    await expect.poll(() => origin.hits.at(-1).url).toBe('/stuck')
    proxy.skipTime(12_000)
    const { page, shows } = await open(proxy)
    const names = () => page.locator('#routes td:first-child').allInnerTexts()
    const firstEndpoints = () => page.locator('#endpoints tr:nth-child(-n+8) .bad').count()

    await shows('#routes-note').toBe('20 more not shown.')
    expect([(await names()).slice(0, 8), await firstEndpoints()]).toEqual([each(8, (i) => `r${31 + i}`), 8])
    expect(await page.locator('#problems li').allInnerTexts()).toEqual([
      expect.stringContaining(`Routes r31, r32, r33 and 5 more: http://${dead} is down.`),
      expect.stringMatching(`and 29 more: ${origin.url} is down. The origin has had requests open`),
    ])
    await page.click('#routes-toggle')
    expect((await names()).length).toBe(40)
    await page.fill('#routes-filter', 'r30')
    expect([await names(), await page.innerText('#routes-note')]).toEqual([['r30'], '1 of 40 match.'])
  })

  test.each(['GET', 'POST'])('an origin that stalls after one byte of a %s is failing', async (method) => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.res.writeHead(200, { 'content-length': 100 }).write('x')
    const clients = each(5, (i) => proxy.send(`/r?${i}`, { method }))
    await expect.poll(() => clients.map((client) => client.received())).toEqual(times(5, 'x'))
    proxy.skipTime(2000)
    for (const client of clients) client.leave()
    const { shows } = await open(proxy)
    await shows('dl').toMatch(/^Origin\s+Failing\s+Errors, last minute\s+100\.0%\s+5 gave up waiting/)
    await shows('#routes').toMatch(/100\.0%\s+–$/)
    expect([(await routesOf(proxy))[0].health, await proxy.metric('origin_failing')]).toEqual(['failing', 1])
  })

  test('a shared 500 is saved nowhere', async () => {
    const world = await setup()
    for (const _ of [1, 2]) await burst(world, 30, (hit) => hit.answer('', {}, 500))
    const { shows } = await open(world.proxy)
    await shows('#clients').toBe('60')
    await shows('#saved').toBe('0.0%')
    await shows('#endpoints').toMatch(/≈?60\s+≈?\d+\s+≈?0\.0%\s+≈?60\s+Most requests failed/)
    await shows('#routes').toMatch(/60\s+0\.0%\s+100\.0%/)
    expect(JSON.parse((await world.proxy.admin('/advice')).text).total).toMatchObject({ requests: 60, saved: 0 })
  })

  test.each([
    ['keeps it apart', 0],
    ['shares it anyway', 1],
  ])('the warning about an endpoint that differs goes with the snippet that %s', async (_, which) => {
    const world = await setup({ verify: true })
    const { page, shows } = await open(world.proxy)
    await askForCounts(world, '/shows/17/stats')
    await shows('#differing').toMatch(
      /\/shows\/:id\/stats\s+The member views.*coalesce: false.*verifyIgnore: \["views"\]/s,
    )
    await shows('#endpoints').toContain('verify keeps them apart')
    await page.locator('#differing input').nth(which).check()
    await shows('#snippets').toMatch(/^The proxy has no config file/)

    const file = `upstream: ${world.origin.url}\nverify: true\n`
    await world.proxy.reload(parse(file))
    expect(await world.proxy.metric('differing_endpoints')).toBe(1)
    await world.proxy.reload(parse(paste(file, (await snippetsIn(page))[0])))
    await shows('main').not.toMatch(/not shared|keeps them apart|different answers/)
    await shows('#endpoints').toMatch(/10.*No requests since the reload/)
    expect(await world.proxy.metric('differing_endpoints')).toBe(0)
  })

  test.each([
    ['no routes', '', 1],
    ['routes', 'routes:\n  - name: shop\n    prefix: /shop\n  - name: one\n    path: /one\n', 3],
  ])('all that is ticked passes check together, in a file with %s', async (_, routes, places) => {
    const origin = await startOrigin()
    const file = `upstream: ${origin.url}\nverify: true\nverifyIgnore: [shard]\n${routes}`
    const world = { origin, proxy: await startWithFile(file) }
    // These two would give their routes one name.
    for (const path of ['/shop/stats', '/shop/17/stats']) await askForCounts(world, path)
    await overlap(
      world,
      each(3, (i) => ['/one', headers({ 'x-build': i })]),
    )
    await overlap(
      world,
      each(3, (i) => ['/r', headers({ cookie: `_ga=${i}` })]),
    )
    const { page, shows } = await open(world.proxy)
    await shows('#snippets').toMatch(/^At the top level of the config file, set:\s+auto: true$/)
    for (const text of ['x-build', 'for /shop/stats', 'for /shop/:id/stats'])
      await page.locator('label', { hasText: text }).last().locator('input').check()
    await shows('#snippets').toMatch(/^(?=.*x-build)(?=.*path: \/shop\/stats)(?=.*path: \/shop\/:id)/s)
    const snippets = await snippetsIn(page)
    const changed = snippets.reduce(paste, file)
    const checked = await runCommand(['check', '--config', 'proxy.yaml'], {
      cwd: folderWith({ 'proxy.yaml': changed }),
    })
    expect([snippets.length, checked.code, checked.stderr]).toEqual([places, 0, ''])
    expect(parse(changed).routes.flatMap(({ verifyIgnore }) => (verifyIgnore ? [verifyIgnore] : []))).toEqual(
      times(2, ['shard', 'views']),
    )
  })

  test('shows a reload that failed, until one succeeds', async () => {
    const file = `upstream: ${(await answering()).url}\n`
    const proxy = await startWithFile(file)
    const { shows } = await open(proxy)
    for (const [text, expected] of [
      [`${file}hold: soon\n`, /The last reload failed, so the old settings stay in force\. .*hold/],
      [file, /^$/],
    ]) {
      writeFileSync(proxy.config, text)
      proxy.child.kill('SIGHUP')
      await shows('#problems').toMatch(expected)
    }
  })

  test('gives the reasons room at every width', async () => {
    const world = await setup()
    await overlap(
      world,
      each(3, (i) => ['/r', headers({ 'x-build': i })]),
    )
    const { page, shows } = await open(world.proxy)
    await shows('#endpoints').toContain('Requests differed')
    for (let width = 360; width <= 1000; width += 20) {
      await page.setViewportSize({ width, height: 800 })
      expect((await page.locator('#endpoints td.prose').boundingBox()).width, `at ${width}`).toBeGreaterThan(160)
    }
  })

  test('an origin that stalls in every body is failing while new requests come, and after they have gone', async () => {
    const { proxy, origin } = await setup()
    origin.handler = (hit) => hit.res.writeHead(200, { 'content-length': 100 }).write('x')
    const clients = []
    for (const i of times(9).keys()) {
      clients.push(proxy.send(`/items/${i}`))
      await expect.poll(clients[i].received).toBe('x')
      proxy.skipTime(2000)
    }
    const { shows } = await open(proxy)
    await shows('#problems').toContain('stopped in the middle of its responses')
    expect(await proxy.metric('origin_failing')).toBe(1)
    for (const client of clients) client.leave()
    await shows('#errors-note').toBe('9 gave up waiting')
    proxy.skipTime(120_000)
    await shows('#errors-note').toBe('9 since start')
    await shows('#health').toBe('Failing')
    origin.handler = (hit) => hit.answer()
    await proxy.send('/r')
    await shows('#health').toBe('Healthy')
  })

  test('misses under only-if-cached are no errors', async () => {
    const proxy = await startProxy({ upstream: (await answering()).url, cache: '1m' })
    await proxy.send('/r')
    for (const i of [1, 2, 3, 4]) await proxy.send(`/${i}`, headers({ 'cache-control': 'only-if-cached' }))
    await (await open(proxy)).shows('dl').toMatch(/Healthy.*Errors, last minute\s+0\.0%.*5\s+1 fetch/s)
  })

  test('offers no way to share a member that may be a key', async () => {
    const world = await setup({ verify: true })
    await askForCounts(world, '/upload', 'key')
    await (await open(world.proxy))
      .shows('#differing')
      .toMatch(/The member key.*coalesce: false for \/upload\s+No setting is offered\.$/s)
  })

  test('a hang that ended in an answer does not hide the next', async () => {
    const world = await setup()
    const { proxy, origin } = world
    const { shows } = await open(proxy)
    const { all } = await proxy.gather(1, '/r')
    const hit = await origin.next()
    proxy.skipTime(13_000)
    hit.answer()
    await all
    await shows('#health').toBe('Healthy')
    await proxy.gather(1, '/r')
    await origin.next()
    proxy.skipTime(16_000)
    expect([(await routesOf(proxy))[0].health, await proxy.metric('origin_failing')]).toEqual(['failing', 1])
    await shows('#health').toBe('Failing')
  })

  test('a fresh proxy says where requests go, with a command that works', async () => {
    const origin = await answering()
    const proxy = await startProxy({
      routes: [{ name: 'a', hostname: 'a.test', path: '/items/:id', upstream: origin.url }],
    })
    const { page, shows } = await open(proxy)
    await shows('#welcome').toContain(`Requests to ${proxy.url}/items/1 for a.test go to ${origin.url}.`)
    const { stdout } = await promisify(execFile)('sh', ['-c', `${await page.innerText('#welcome pre')} --noproxy '*'`])
    expect(stdout).toMatch(/^HTTP\/1.1 200.*cache-status: singleflight/s)
    await expect.poll(() => page.isVisible('#welcome')).toBe(false)
  })

  test("tells hits from shared fetches, and verify's witness is no main reason", async () => {
    const { proxy, origin } = await setup({ verify: true, hold: '1m' })
    const { all } = await proxy.gather(40, '/r')
    for (const hit of await origin.take(2)) hit.answer()
    await all
    for (const _ of [1, 2]) await proxy.send('/r')
    const { shows } = await open(proxy)
    await shows('#saved-kinds').toBe('38 shared a fetch, 2 from held responses')
    await shows('#endpoints').toMatch(/42\s+2\s+95\.2%\s+0\s+Equal requests that overlapped were shared/)
  })

  test('counts a revalidation beside what was saved, and not in it', async () => {
    const { proxy, origin } = await setup({ cache: '10m' })
    const fields = { etag: '"1"', 'cache-control': 'max-age=5' }
    origin.handler = (hit) => (hit.headers['if-none-match'] ? hit.answer('', fields, 304) : hit.answer('ok', fields))
    for (const _ of [1, 2, 3]) await proxy.send('/r')
    proxy.skipTime(6000)
    await proxy.send('/r')
    await (await open(proxy)).shows('dl').toMatch(/50\.0%\s+2 from held responses\s+also 1 revalidation/)
  })

  test('sums up workers that share through Redis, and keeps the counts of one that dies', async () => {
    const redis = await spawnRedis()
    onTestFinished(redis.stop)
    const world = await setup({ workers: 2, redisUrl: redis.url }, startCommand)
    const { shows, faults } = await open(world.proxy)
    await shows('#coordinators').toContain('Redis: connected.')
    await burst(world, 20)
    await shows('dl').toMatch(/Healthy.*95\.0%.*20\s+1 fetch/s)
    process.kill(workersOf(world.proxy)[0], 'SIGKILL')
    await world.proxy.reaches('worker_restarts_total', 1)
    await world.proxy.reaches('workers', 2)
    await burst(world, 20)
    await shows('dl').toMatch(/Healthy.*95\.0%.*40\s+2 fetches/s)
    await redis.stop()
    await shows('#problems').toContain('Redis cannot be reached')
    expect(faults).toEqual([])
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
    await shows('dl').toMatch(/Failing.*100\.0%.*Saved, last minute\s+0\.0%/s)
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
    await shows('#problems').toMatch(/requests open for \d+ seconds, and has sent nothing/)
    await shows('#state').toBe('The origin is failing')
  })

  test('names a dead member, why it is down and when it was last tried', async () => {
    const origin = Object.assign(await startOrigin(), { handler: (hit) => hit.answer() })
    const dead = `http://127.0.0.1:${await freePort()}`
    const proxy = await startProxy({ upstream: [origin.url, dead] })
    for (const _ of [1, 2]) await proxy.send('/r')
    await (await open(proxy))
      .shows('#problems')
      .toMatch(`${dead} is down. The origin refused the connection. It was last tried`)
  })

  test('works under a prefix in an app, with advice for its options', async () => {
    const origin = await startOrigin()
    const app = await startApp((root, register) => {
      root.register(admin, { prefix: '/ops' })
      register({ upstream: origin.url, prefix: '/api', singleflight: { name: 'api' } })
    })
    const permissions = ['clipboard-read', 'clipboard-write']
    const { page, shows, faults } = await open({ adminUrl: `${app.url}/ops` }, { permissions })
    await shows('#welcome').toContain(`curl -i ${app.url}/api/`)
    await overlap(
      { proxy: app, origin },
      each(3, (i) => ['/api/items/7', headers({ 'x-build': i })]),
    )
    await shows('#endpoints').toContain('GET /items/:id')
    await shows('dl').toMatch(/Healthy.*3\s+3 fetches/s)
    await page.check('#advice input')
    await shows('#snippets').toContain("Copy the registration api for the origin's /items/:id")
    await page.click('#copy')
    await shows('#config').toMatch(/^# The singleflight option of api.*# +ignoreHeaders: \["x-build"\]/s)
    expect(faults).toEqual([])

    const [{ text }] = await snippetsIn(page)
    const singleflight = await page.evaluate(`({${text}})`)
    const advised = await startApp((_, register) => register({ upstream: origin.url, singleflight }))
    const { fetches } = await overlap(
      { proxy: advised, origin },
      each(5, (i) => ['/items/7', headers({ 'x-build': i })]),
    )
    expect(fetches).toBe(2)
  })

  test('a refusal is not taken for a proxy that does not answer', async () => {
    let isStaff = true
    const app = await startApp((root) => {
      root.addHook('onRequest', async (_, reply) =>
        isStaff ? undefined : reply.code(403).send({ detail: 'Staff only.' }),
      )
      root.register(admin)
    })
    const { shows } = await open({ adminUrl: app.url })
    await shows('#state').toBe('Live')
    isStaff = false
    await shows('#state').toBe('The proxy refuses this page (403). Staff only. Trying again.')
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
    for (const [token, place, text] of [
      ['wrong', 'form [role=alert]', 'That token was not accepted.'],
      ['a-long-token', '#state', 'Live'],
    ]) {
      expect(await page.isVisible('main')).toBe(false)
      await page.fill('#token', token)
      await page.press('#token', 'Enter')
      await shows(place).toBe(text)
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
