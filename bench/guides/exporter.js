// Prometheus servers with different timeouts scrape one node_exporter, which asks for a password. One has a wrong one.
import assert from 'node:assert/strict'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { freePort, send } from '../../test/support/client.js'
import { ALL_CORES, disk, scratch, start } from '../processes.js'

const PASSWORDS = ['right', 'right', 'right', 'right', 'wrong']
/** The bcrypt hash of the right one. */
const HASH = '$2b$04$drpD4mss7XU1PNbb1pvAm.4cwYVlZaB5OwtLU14tU9lZwjX1cMSi2'
/** In seconds. The guide wants an interval above its `hold`, and a sample may be older by that and by its fetch. */
const [INTERVAL, OLDEST] = [6, 5.5]

async function startPrometheus(target, password, i) {
  const [home, port] = [mkdtempSync(`${disk()}/prometheus-`), await freePort()]
  // The label gives each server its own moment within the interval, as it does for replicas.
  const global = { scrape_interval: `${INTERVAL}s`, scrape_timeout: `${2 + i}s`, external_labels: { replica: `r${i}` } }
  const job = {
    job_name: 'node',
    basic_auth: { username: 'scraper', password },
    static_configs: [{ targets: [target] }],
  }
  writeFileSync(`${home}/config.yml`, JSON.stringify({ global, scrape_configs: [job] }))
  const args = [
    `--config.file=${home}/config.yml`,
    `--storage.tsdb.path=${home}`,
    `--web.listen-address=127.0.0.1:${port}`,
  ]
  const program = start(ALL_CORES, 'prometheus', args)
  await program.listensOn(port)
  const samples = async (metric) => {
    const { text } = await send(`http://127.0.0.1:${port}`, `/api/v1/query?query=${metric}%5B5m%5D`)
    return JSON.parse(text).data.result[0]?.values.map((sample) => sample.map(Number)) ?? []
  }
  return { password, samples, stop: program.stop }
}

async function check({ password, samples }) {
  const [ups, clocks] = [await samples('up'), await samples('node_time_seconds')]
  assert(ups.length >= 2, 'A server scraped less than twice.')
  if (password === 'wrong') return assert.equal(clocks.length, 0, 'A wrong password got a scrape.')
  assert(
    ups.every(([, up]) => up === 1),
    'A scrape failed.',
  )
  assert.equal(new Set(clocks.map(([, clock]) => clock)).size, clocks.length, 'A server got one scrape twice.')
  assert(clocks.length >= 2 && clocks.every(([at, clock]) => at - clock < OLDEST), 'A scrape was too old.')
}

export const exporter = {
  guide: 'Before a slow Prometheus exporter',
  software: 'node_exporter, five Prometheus servers',
  // Prometheus waits five seconds before it takes up its targets.
  seconds: 6 + 3 * INTERVAL,
  async start(front) {
    const port = await freePort()
    writeFileSync(`${scratch}/exporter.yml`, JSON.stringify({ basic_auth_users: { scraper: HASH } }))
    const collectors = ['disable-defaults', 'cpu', 'loadavg', 'meminfo', 'time'].map((name) => `--collector.${name}`)
    const args = [`--web.listen-address=127.0.0.1:${port}`, '--web.config.file=exporter.yml', ...collectors]
    const program = start(ALL_CORES, 'prometheus-node-exporter', args)
    await program.listensOn(port)
    let servers = []
    const open = async () => {
      servers = await Promise.all(PASSWORDS.map((password, i) => startPrometheus(front.url, password, i)))
      return { finish: () => Promise.all(servers.map(check)) }
    }
    const stop = () => Promise.all([program, ...servers].map((each) => each.stop()))
    return { origins: { 'localhost:9100': port }, stop, open }
  },
}
