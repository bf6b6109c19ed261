// Express, curl and Chromium, on what a cache most easily gets wrong.
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import express from 'express'
import session from 'express-session'
import { chromium } from 'playwright-core'
import { expect, onTestFinished, test } from 'vitest'
import { findTool } from '../../scripts/test-tools.js'
import { headers, startProxy } from '../support/setup.js'
import { describeWith, folderWith, run } from '../support/tools.js'

const MICROCACHE = { preserveHost: true, cache: '10m', hold: '1s', staleWhileRevalidate: '10s', staleIfError: '1m' }

async function before(app, settings) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  return startProxy({ upstream: `127.0.0.1:${server.address().port}`, ...settings })
}

async function openPage() {
  const browser = await chromium.launch({ executablePath: findTool('chromium') })
  onTestFinished(() => browser.close())
  return browser.newPage()
}

test("a document that its owner makes private is not renewed for strangers by the owner's reads", async () => {
  let isPublic = true
  const app = express().get('/doc', (req, res) => {
    if (!isPublic && req.get('cookie') !== 'sid=owner') return res.sendStatus(403)
    if (isPublic) res.set('Cache-Control', 'public, max-age=1')
    res.send('the document')
  })
  const proxy = await before(app, { cache: '10m', sharePublic: true })
  const asOwner = () => proxy.send('/doc', headers({ cookie: 'sid=owner' }))
  await asOwner()
  expect((await proxy.send('/doc')).text).toBe('the document')
  isPublic = false
  proxy.skipTime(1500)
  expect(await asOwner()).toMatchObject({
    text: 'the document',
    headers: { 'cache-status': expect.stringContaining('304') },
  })
  expect((await proxy.send('/doc')).status).toBe(403)
})

describeWith(['curl'], 'curl -C -', () => {
  test('does not join two versions of an export that offers no ranges', async () => {
    const proxy = await before(
      express().get('/export.csv', (_req, res) => res.send('id,total\n0,7\n1,100\n')),
      { hold: '1m' },
    )
    const file = join(folderWith(), 'export.csv')
    const curl = (...args) => run('curl', ['--noproxy', '*', '-s', '-o', file, ...args, `${proxy.url}/export.csv`])
    await curl()
    writeFileSync(file, 'id,total\n1,1')
    // 33 is curl's code for a server that cannot resume.
    expect({ code: (await curl('-C', '-')).code, file: readFileSync(file, 'utf8') }).toEqual({
      code: 33,
      file: 'id,total\n1,1',
    })
  })
})

describeWith(['chromium'], 'Chromium', () => {
  test('signs in by a callback, and stays signed in while its session rotates', async () => {
    const app = express().use(session({ secret: 'test', resave: false, saveUninitialized: true }))
    let isDue = false
    app.get('/', (_req, res) => res.send('home'))
    app.get('/auth/login', (req, res) => res.redirect(req.session.user ? '/inbox' : '/auth/callback?code=1'))
    app.get('/auth/callback', (req, res) =>
      Object.assign(req.session, { user: 'ann' }).save(() => res.redirect('/inbox')),
    )
    app.get('/settings', (req, res) => res.send(req.session.user ?? 'signed out'))
    app.get('/inbox', (req, res) => {
      const greet = () => res.send(`hello ${Object.assign(req.session, { user: 'ann' }).user}`)
      if (!req.session.user) return res.redirect('/auth/login')
      return isDue ? req.session.regenerate(greet) : greet()
    })
    const proxy = await before(app, { ...MICROCACHE, routes: [{ name: 'auth', prefix: '/auth', coalesce: false }] })
    const page = await openPage()
    const visit = (path) => page.goto(proxy.url + path).then(() => page.textContent('body'))
    await visit('/')
    expect(await visit('/inbox')).toBe('hello ann')
    isDue = true
    proxy.skipTime(1500)
    await visit('/')
    await visit('/inbox')
    await proxy.isAtRest()
    expect(await visit('/settings')).toBe('ann')
  })

  test("runs its page's script after a 304 that the proxy has made", async () => {
    let serial = 0
    const app = express().set('etag', false)
    app.get('/other', (_req, res) => res.send('other'))
    app.get('/page', (_req, res) => {
      const nonce = `abcdefghijklmnop${++serial}`
      const fields = {
        etag: '"page"',
        'cache-control': 'no-cache',
        'content-security-policy': `script-src 'nonce-${nonce}'`,
      }
      res
        .writeHead(200, { ...fields, 'content-type': 'text/html' })
        .end(`<script nonce="${nonce}">document.title = 'ran'</script>`)
    })
    const proxy = await before(app, { cache: '10m', shareDespite: ['token'] })
    const page = await openPage()
    const statuses = []
    const client = await page.context().newCDPSession(page)
    await client.send('Network.enable')
    client.on(
      'Network.responseReceivedExtraInfo',
      ({ statusCode, headers }) => headers.etag === '"page"' && statuses.push(statusCode),
    )
    for (const path of ['/page', '/other', '/page']) await page.goto(proxy.url + path)
    await expect.poll(() => statuses).toEqual([200, 304])
    expect(await page.title()).toBe('ran')
  })
})
