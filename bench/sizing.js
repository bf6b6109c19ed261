// The peak memory with a full cache and many clients: for the rule in docs/operations.md, and on each sample's settings.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { parse, parseAllDocuments } from 'yaml'
import { makeCertificate } from './certificate.js'
import { ALL_CORES } from './processes.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'
import { walk } from './walk.js'

const MIB = 2 ** 20
const BODY = Buffer.alloc(10_000, 'x')
const BROWSER = { 'user-agent': 'Mozilla/5.0 '.repeat(10), accept: 'text/html', cookie: `theme=${'x'.repeat(500)}` }
const sample = (name) => readFileSync(new URL(`../config/${name}`, import.meta.url), 'utf8')
const mebibytes = (text) => Number.parseInt(text, 10) * (text.includes('Gi') ? 1024 : 1)

function containerOf(name) {
  const { spec } = parseAllDocuments(sample(name))
    .map((each) => each.toJS())
    .find(({ kind }) => kind === 'Deployment')
  return spec.template.spec.containers.find(({ image }) => image === 'singleflight-proxy')
}

/** Half as many again as `maxConnections` lets in try to connect. */
function samples() {
  const [gateway, sidecar] = ['kubernetes-gateway.yaml', 'kubernetes-sidecar.yaml'].map(containerOf)
  const { memoryLimit, maxConnections, maxUpstreamRequests, accessLog } = parse(sample('gateway.yaml'))
  const variable = (name) => sidecar.env.find((each) => each.name === name).value
  const rows = [
    [
      'the gateway',
      gateway,
      {
        memoryLimit,
        maxConnections,
        maxUpstreamRequests,
        accessLog,
        workers: Number(gateway.resources.limits.cpu),
        ...makeCertificate(),
      },
    ],
    [
      'the sidecar',
      sidecar,
      { memoryLimit: variable('SFP_MEMORY_LIMIT'), maxConnections: variable('SFP_MAX_CONNECTIONS') },
    ],
  ]
  return rows.map(([name, { resources }, settings]) => ({
    name,
    settings,
    clients: 1.5 * settings.maxConnections * (settings.workers ?? 1),
    limit: (mebibytes(resources.limits.memory) * MIB) / 1e6,
  }))
}

function forTheRule() {
  const row = (memoryLimit, clients, tls) => ({
    name: `${memoryLimit}, ${clients} clients${tls ? ', TLS' : ''}`,
    settings: { memoryLimit, ...(tls && makeCertificate()) },
    clients,
  })
  return [row('32MiB', 50), row('128MiB', 50), row('512MiB', 50), row('128MiB', 4000), row('128MiB', 4000, true)]
}

/** Each client asks for pages of its own, which take a second, and comes back twice on a new connection. */
async function measure({ name, settings, clients, limit = 0 }) {
  const server = http.createServer(({ url }, res) =>
    setTimeout(
      () => res.writeHead(200, { 'cache-control': 'max-age=3600' }).end(BODY),
      url.startsWith('/slow') ? 1000 : 0,
    ),
  )
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 8192 }), 'listening')
  const { port, program } = await startOurs(
    server.address(),
    { auto: true, cache: '1h', ...settings },
    { cores: ALL_CORES },
  )
  const { Agent, get } = settings.tlsCert ? https : http
  const agent = () => new Agent({ keepAlive: true, maxFreeSockets: clients, rejectUnauthorized: false })
  const send = (path, options) =>
    new Promise((done) =>
      get({ host: '127.0.0.1', port, path, headers: BROWSER, ...options }, (res) => res.resume().on('close', done)).on(
        'error',
        done,
      ),
    )
  const pages = Math.ceil((mebibytes(settings.memoryLimit) * MIB * (settings.workers ?? 1)) / BODY.length / 2)
  await walk({ send }, pages, (i) => [`/page/${i}`], 50, agent())
  for (const wave of [1, 2, 3]) await walk({ send }, 2 * clients, (i) => [`/slow/${wave}/${i}`], clients, agent())
  const megabytes = program.peakMegabytes()
  await program.stop()
  server.close().closeAllConnections()
  return { name, megabytes, ...(limit && { ofLimit: megabytes / limit }) }
}

export async function sizing({ only }) {
  for (const [title, loads] of [
    ['memory with a full cache', forTheRule],
    ['the sample manifests', samples],
  ]) {
    const rows = []
    if (!title.includes(only)) continue
    for (const load of loads()) rows.push(await measure(load))
    printTable(title, rows)
  }
}
