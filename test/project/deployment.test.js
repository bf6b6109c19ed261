// The files in config/, against the programs that they are for.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { parse, parseAllDocuments } from 'yaml'
import { findTool } from '../../scripts/test-tools.js'
import { resolveSettings } from '../../src/config/resolve.ts'
import { readLayers } from '../../src/config/sources.ts'
import { warningAboutMemory } from '../../src/service/sizing.ts'
import { accepts, freePort, send } from '../support/client.js'
import { setup, startCommand, startOrigin, startProxy, texts } from '../support/setup.js'
import { describeWith, folderWith, launch, run } from '../support/tools.js'

const pathOf = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url))
const read = (name) => readFileSync(pathOf(name), 'utf8')
const settingsFrom = (environment) => resolveSettings(readLayers({ flags: {}, environment, directory: folderWith() }))

describeWith(['prometheus', 'promtool'], 'monitoring', () => {
  test.each([1, 2])('with %i worker(s) the metrics pass promtool, and each is documented', async (workers) => {
    const { proxy, origin } = await setup({ workers }, startCommand)
    origin.handler = (hit) => hit.answer()
    await proxy.send('/')
    const { text } = await proxy.admin('/metrics')
    execFileSync(findTool('promtool'), ['check', 'metrics'], { input: text })
    expect(text).toMatch(/^process_cpu_seconds_total \d/m)
    for (const [, name] of text.matchAll(/^# TYPE singleflight_(\w+)/gm))
      expect(read('docs/metrics.md')).toContain(`\`${name}\``)
  })

  test('the alert rules fire when they should', async () => {
    expect(await run('promtool', ['test', 'rules', pathOf('test/project/alerts.promtool.yaml')])).toMatchObject({
      code: 0,
    })
  })

  test('Prometheus scrapes the proxy, and every dashboard query has data', { timeout: 60_000 }, async () => {
    const { proxy, origin } = await setup({ workers: 2 }, startCommand)
    origin.handler = (hit) => hit.answer()
    const scrape = read('config/monitoring/prometheus.yaml')
      .replace('proxy:9464', new URL(proxy.adminUrl).host)
      .replaceAll('15s', '500ms')
    const folder = folderWith({ 'prometheus.yaml': scrape, 'alerts.yaml': read('config/monitoring/alerts.yaml') })
    const port = await freePort()
    launch('prometheus', [
      `--config.file=${join(folder, 'prometheus.yaml')}`,
      `--storage.tsdb.path=${join(folder, 'data')}`,
      `--web.listen-address=127.0.0.1:${port}`,
    ])

    const { panels } = JSON.parse(read('config/monitoring/grafana-dashboard.json'))
    for (const { expr } of panels.flatMap(({ targets }) => targets)) {
      const query = expr.replaceAll('$route', '.*').replaceAll('$__rate_interval', '1m')
      const evaluate = async () => {
        await proxy.send('/')
        const { text } = await send(`http://127.0.0.1:${port}`, `/api/v1/query?${new URLSearchParams({ query })}`)
        return Number(JSON.parse(text).data.result[0].value[1])
      }
      await expect.poll(evaluate, { message: query, interval: 100, timeout: 30_000 }).toBeGreaterThanOrEqual(0)
    }
  })
})

describeWith(['nginx'], 'hashing by URL in nginx', () => {
  test('two replicas without Redis make one fetch a key, and take WebSockets', async () => {
    const origin = await startOrigin()
    const replicas = [await startProxy({ upstream: origin.url }), await startProxy({ upstream: origin.url })]
    const port = await freePort()
    const snippet = read('config/nginx-hash.conf')
      .replace(/127.0.0.1:808([12])/g, (_, n) => new URL(replicas[n - 1].url).host)
      .replace(':8000', `:${port}`)
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
      .map((kind) => `${kind}_temp_path ${kind};`)
      .join(' ')
    const folder = folderWith({
      'nginx.conf': `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary}\n${snippet} }`,
    })
    launch('nginx', ['-e', 'stderr', '-p', folder, '-c', 'nginx.conf'])
    await expect.poll(() => accepts(port)).toBe(true)

    const paths = Array.from({ length: 120 }, (_, i) => `/item/${i >> 2}`)
    const all = Promise.all(paths.map((path) => send(`http://127.0.0.1:${port}`, path)))
    const waiters = () => Promise.all(replicas.map((replica) => replica.metric('waiters')))
    await expect.poll(async () => (await waiters()).reduce((a, b) => a + b)).toBe(120)
    expect(await waiters()).not.toContain(0)
    for (const hit of await origin.take(30)) hit.answer(hit.url)
    expect([texts(await all), origin.hits.length]).toEqual([paths, 30])

    new WebSocketServer({ server: origin.server }).on('connection', (socket) => socket.send('hello'))
    const socket = new WebSocket(`ws://127.0.0.1:${port}/ws`)
    expect(String(await once(socket, 'message'))).toContain('hello')
    socket.terminate()
  })
})

function expectToFit(settings, { resources: { limits } }) {
  const bytes = Number.parseInt(limits.memory, 10) * (limits.memory.endsWith('Gi') ? 2 ** 30 : 2 ** 20)
  expect(settings.maxConnections).toBeGreaterThan(0)
  expect(warningAboutMemory(settings, Number(limits.cpu ?? 1), bytes)).toBeUndefined()
}

test("the Kubernetes manifest's settings load, and its drain fits", () => {
  const pod = parseAllDocuments(read('config/kubernetes-sidecar.yaml'))[0].toJS().spec.template.spec
  const [api, sidecar] = pod.containers
  const settings = settingsFrom(Object.fromEntries(sidecar.env.map(({ name, value }) => [name, value])))
  const apiStopsAt = api.lifecycle.preStop.sleep.seconds
  expect(sidecar.ports.map(({ containerPort }) => containerPort)).toEqual([settings.port, settings.adminPort])
  expect((settings.shutdownDelay + settings.shutdownTimeout) / 1000).toBeLessThanOrEqual(apiStopsAt)
  expect(settings.trustProxy).not.toEqual([])
  expect(apiStopsAt).toBeLessThan(pod.terminationGracePeriodSeconds)
  expectToFit(settings, sidecar)
})

test("the gateway's manifest fits its settings", () => {
  const documents = parseAllDocuments(read('config/kubernetes-gateway.yaml')).map((document) => document.toJS())
  const [certificate, deployment, , service] = documents
  const pod = deployment.spec.template.spec
  const [{ ports, volumeMounts }] = pod.containers
  const settings = settingsFrom({ SFP_CONFIG: pathOf('config/gateway.yaml'), RATES_TOKEN: 'token' })
  const volume = pod.volumes.find(({ secret }) => secret?.secretName === certificate.spec.secretName)
  const { mountPath } = volumeMounts.find(({ name }) => name === volume.name)
  expect([settings.tlsCert, settings.tlsKey]).toEqual([`${mountPath}/tls.crt`, `${mountPath}/tls.key`])
  expect(ports.map(({ containerPort }) => containerPort)).toEqual([settings.port, settings.adminPort])
  expectToFit(settings, pod.containers[0])
  expect(service.spec.ports[0].targetPort).toBe(ports[0].name)
  expect(certificate.spec.dnsNames).toEqual(
    expect.arrayContaining(settings.routes.flatMap(({ hostname }) => hostname ?? [])),
  )
  expect((settings.shutdownDelay + settings.shutdownTimeout) / 1000).toBeLessThan(pod.terminationGracePeriodSeconds)
})

test("the Compose file's settings load, and Prometheus scrapes its proxy", () => {
  const { environment } = parse(read('config/compose.yaml')).services.proxy
  const { adminPort } = settingsFrom({ ...environment, SFP_ADMIN_TOKEN: '' })
  expect(parse(read('config/monitoring/prometheus.yaml')).scrape_configs[0].static_configs[0].targets).toEqual([
    `proxy:${adminPort}`,
  ])
})
