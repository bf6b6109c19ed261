// Viewers of one dashboard before Prometheus. They send their queries as Grafana does, in a form by POST.
import { writeFileSync } from 'node:fs'
import { freePort, send } from '../../test/support/client.js'
import { ALL_CORES, scratch, start } from '../processes.js'

const VIEWERS = 30
const PANELS = { 'vector(6) * 7': '42', 'vector(time() % 1000)': '0' }

export const prometheus = {
  name: 'Prometheus queries by form POST',
  async start() {
    const port = await freePort()
    writeFileSync(`${scratch}/prometheus.yaml`, '')
    const program = start(ALL_CORES, 'prometheus', [
      '--config.file=prometheus.yaml',
      '--storage.tsdb.path=prometheus-data',
      `--web.listen-address=127.0.0.1:${port}`,
    ])
    await program.waitFor('start-up', async () => (await send(`http://127.0.0.1:${port}`, '/-/ready')).status === 200)
    const open = (url) => {
      let time = 1_700_000_000
      const ask = async ([query, value]) => {
        const response = await fetch(`${url}/api/v1/query`, {
          method: 'POST',
          body: new URLSearchParams({ query, time }),
        })
        return { got: (await response.json()).data.result[0].value, expected: [time, value] }
      }
      const burst = () => {
        time += 1000
        return Promise.all(Array.from({ length: VIEWERS }, () => Object.entries(PANELS).map(ask)).flat())
      }
      return { burst }
    }
    return { port, open, stop: program.stop }
  },
}
