// Viewers of one dashboard before Prometheus. They send their queries as Grafana does, in a form by POST.
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { freePort, send } from '../../test/support/client.js'
import { ALL_CORES, scratch, start } from '../processes.js'
import { service } from './addresses.js'
import { CLIENTS, times, writeTogether } from './clients.js'

const PANELS = { 'vector(6) * 7': '42', 'vector(time() % 1000)': '0' }

export const prometheus = {
  name: 'Prometheus queries by form POST',
  tag: 'post',
  async start() {
    const port = await freePort()
    writeFileSync(`${scratch}/prometheus.yaml`, '')
    const snapshots = `${scratch}/prometheus-data/snapshots`
    mkdirSync(snapshots, { recursive: true })
    const program = start(ALL_CORES, 'prometheus', [
      '--config.file=prometheus.yaml',
      '--storage.tsdb.path=prometheus-data',
      '--web.enable-admin-api',
      `--web.listen-address=127.0.0.1:${port}`,
    ])
    await program.waitFor('start-up', async () => (await send(`http://127.0.0.1:${port}`, '/-/ready')).status === 200)
    const open = (url) => {
      const viewers = times(CLIENTS, service)
      const post = async (path, headers, form) =>
        (await fetch(`${url}/api/v1/${path}`, { method: 'POST', headers, body: new URLSearchParams(form) })).json()
      let time = 1_700_000_000
      const ask = (headers) =>
        Object.entries(PANELS).map(async ([query, value]) => ({
          got: (await post('query', headers, { query, time })).data.result[0].value,
          expected: [time, value],
        }))
      const snapshot = (headers) => post('admin/tsdb/snapshot', headers, { skip_head: true })
      return {
        // A dashboard asks for a later time at each refresh, so no burst repeats the bodies of another.
        prepare() {
          time += 1000
        },
        burst: () => Promise.all(viewers.flatMap(ask)),
        probe: () => writeTogether(viewers, snapshot, () => readdirSync(snapshots).length),
      }
    }
    return { port, open, stop: program.stop }
  },
}
