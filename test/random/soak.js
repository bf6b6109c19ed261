// npm run soak -- [--scenario gateway|spool|workers|fleet] [--requests N] [--seed N]
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { SCENARIOS, withScenario } from './scenario.js'

const option = (value) => ({ type: 'string', default: value })
const { values } = parseArgs({
  options: { scenario: option('gateway'), requests: option('1000000'), seed: option('1') },
})
if (!SCENARIOS[values.scenario]) throw new Error(`The scenarios are ${Object.keys(SCENARIOS).join(', ')}.`)
const CONCURRENCY = 400
const WARM_UP = 20_000
const PARTS = 4
const { workers } = SCENARIOS[values.scenario].settings

async function heapOf(proxies) {
  const reports = () => proxies.flatMap((proxy) => proxy.logged(/^heap$/))
  for (const proxy of proxies) {
    proxy.logs.length = 0
    proxy.child.kill('SIGUSR2')
  }
  const expected = proxies.length * (workers ? workers + 1 : 1)
  for (let tries = 0; tries < 200 && reports().length < expected; tries++) await sleep(50)
  return `${(reports().reduce((sum, { heapUsed }) => sum + heapUsed, 0) / 1e6).toFixed(1)} MB in ${reports().length} process(es)`
}

const nodeOptions = ['--expose-gc', '--import', new URL('./report-heap.js', import.meta.url).href]
await withScenario(
  values.scenario,
  { seed: Number(values.seed), nodeOptions, pauseBetweenFaults: 3000 },
  async (play, proxies) => {
    const warmUp = await play(WARM_UP, CONCURRENCY)
    console.log(`heap after ${WARM_UP} requests of warm-up: ${await heapOf(proxies)}`)
    const broken = [...warmUp.violations]
    let { upstream } = warmUp.counts
    // A leak grows as much in the last part as in the first. Tables with a limit, and compiled code, level off.
    for (let part = 1; part <= PARTS; part++) {
      const start = performance.now()
      const { counts, violations } = await play(Math.ceil(Number(values.requests) / PARTS), CONCURRENCY)
      const seconds = Math.round((performance.now() - start) / 1000)
      console.log(`${seconds} s:`, JSON.stringify({ ...counts, upstream: counts.upstream - upstream }))
      console.log(`heap after part ${part} of ${PARTS}: ${await heapOf(proxies)}`)
      upstream = counts.upstream
      broken.push(...violations)
    }
    console.log(`promises broken: ${broken.length}`, ...broken.slice(0, 10))
    process.exitCode = broken.length > 0 ? 1 : 0
  },
)
