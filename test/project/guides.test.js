// Follows each guide as its reader would: starts its config, runs its commands, and expects the output on the page.
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { json } from 'node:stream/consumers'
import { expect, onTestFinished, test } from 'vitest'
import { runCommand, spawnProxy } from '../support/command.js'
import { spawnOwned } from '../support/processes.js'
import { describeWith, makeCertificate, run } from '../support/tools.js'

const ROOT = new URL('../../', import.meta.url)
const BURST = 10
const blockOf = (text, language) => new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, 's').exec(text)?.[1]
const linesOf = (text) => text.trim().split(/\s*\n\s*/)
/** How old a hit is depends on the speed of the machine. */
const withoutAge = (line) => line.replace(/; (ttl=-?\d+|detail=stale-while-revalidate)/g, '')

const [introduction, ...sections] = readFileSync(new URL('docs/guides.md', ROOT), 'utf8').split(/^## /m)
const guides = sections.map((section) => ({
  title: section.split('\n')[0],
  config: blockOf(section, 'yaml'),
  app: blockOf(section, 'js'),
  steps: blockOf(section, 'console')
    .split(/^\$ /m)
    .slice(1)
    .map(linesOf)
    .map(([command, ...output]) => ({ command, output })),
}))

/** What the guides' origins answer. As in life, no two tokens or scrapes are equal, and an Ethereum node is at the root. */
async function answerTo(request, serial) {
  const noStore = { 'cache-control': 'no-store' }
  if (request.url.endsWith('/token')) return [{ access_token: `token-${serial}` }, noStore]
  if (request.url === '/graphql') return [{ data: { products: [] } }, noStore]
  if (request.url === '/') return [{ jsonrpc: '2.0', id: (await json(request)).id, result: '0x1' }]
  return [request.url === '/metrics' ? { serial } : { path: request.url }]
}

/** It answers at once, except between `pause` and the call of what that returns. */
async function startOrigin() {
  let [gate, serial] = [undefined, 0]
  const server = createServer(async (request, response) => {
    const [body, headers] = await answerTo(request, ++serial)
    await gate
    response.writeHead(200, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  const pause = () => {
    let resume
    gate = new Promise((resolve) => (resume = resolve))
    return resume
  }
  return { port: server.address().port, pause }
}

async function startConfig(config, origin) {
  const cwd = dirname((await makeCertificate()).cert)
  const save = (text) => writeFileSync(join(cwd, 'proxy.yaml'), text)
  save(config)
  expect(await runCommand(['check', '--config', 'proxy.yaml'], { cwd })).toMatchObject({ code: 0, stderr: '' })

  // A list may not name one member twice, so its second member gets another spelling.
  const local = config
    .replace('localhost:3001', `http://localhost:${origin.port}`)
    .replace(/(?<=upstream: \[?)(localhost:\d+|https:\S+)/g, `127.0.0.1:${origin.port}`)
  save(local)
  const { logs } = await spawnProxy({ config: 'proxy.yaml', host: '127.0.0.1', adminHost: '127.0.0.1' }, { cwd })
  const { url, adminUrl } = logs.find(({ msg }) => msg === 'listening')
  return { url, metricsUrl: `${adminUrl}/metrics` }
}

/** The app gains a route for its metrics, by which the test knows that a burst has arrived. */
async function startApp(app, origin) {
  const metricsRoute = "app.get('/metrics', async () => (await import('prom-client')).register.metrics())"
  const code = app
    .replace('localhost:3000', `127.0.0.1:${origin.port}`)
    .replace('port: 8080', "host: '127.0.0.1', port: 0")
    .replace('console.log', `${metricsRoute}\n$&`)
  const { child } = spawnOwned(process.execPath, ['--input-type=module', '--eval', code], {
    cwd: ROOT,
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const [url] = await once(createInterface(child.stdout), 'line')
  return { url, metricsUrl: `${url}/metrics` }
}

async function waitersAt(metricsUrl) {
  const metrics = await (await fetch(metricsUrl)).text()
  return [...metrics.matchAll(/^singleflight_waiters\S* (\d+)/gm)].reduce((sum, [, count]) => sum + Number(count), 0)
}

describeWith(['curl', 'openssl'], 'the guides', () => {
  test.for(guides)('$title', async ({ config, app, steps }) => {
    const origin = await startOrigin()
    const { url, metricsUrl } = await (app ? startApp(app, origin) : startConfig(config, origin))
    expect(steps).not.toEqual([])

    for (const { command, output } of steps) {
      const resume = command.startsWith('burst') && origin.pause()
      const script = blockOf(introduction, 'sh') + command.replace(/localhost:(8080|8443)/, new URL(url).host)
      const result = run('sh', ['-c', script], { env: { PATH: process.env.PATH, LC_ALL: 'C' } })
      if (resume) {
        await expect.poll(() => waitersAt(metricsUrl)).toBe(BURST)
        resume()
      }
      expect(linesOf((await result).stdout).map(withoutAge), command).toEqual(output.map(withoutAge))
    }
  })
})
