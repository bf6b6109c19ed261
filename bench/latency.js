// What users feel as load rises past the origin's capacity, straight to it and through the proxy.
import { writeFileSync } from 'node:fs'
import { drawChart } from './chart.js'
import { arrive, CAPACITY, startLimitedOrigin, zipf } from './open-loop.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const LOADS = [0.5, 1, 1.5, 2, 3, 5, 7, 10]
const SECONDS = 10
const KEYS = 100
const EXPONENT = 1.5
const PATIENCE = 10_000

async function measure(load, isProxied) {
  const origin = await startLimitedOrigin()
  const target = isProxied ? await startOurs(origin) : origin
  const results = await arrive(target.url, {
    rate: load * CAPACITY,
    seconds: SECONDS,
    targetOf: zipf(KEYS, EXPONENT),
    patience: PATIENCE,
  })
  await target.program?.stop()
  origin.close()
  const times = results.map(({ ms, isOk }) => (isOk ? ms : PATIENCE)).sort((a, b) => a - b)
  const [p50, p99] = [0.5, 0.99].map((share) => times[Math.floor(share * times.length)])
  const name = `${load * CAPACITY} a second, ${isProxied ? 'through the proxy' : 'direct'}`
  return { name, load, p50, p99, fetches: origin.count, wrong: results.filter(({ isWrong }) => isWrong).length }
}

export async function latency() {
  const [direct, proxied] = [[], []]
  for (const load of LOADS) {
    direct.push(await measure(load, false))
    proxied.push(await measure(load, true))
  }
  printTable(`latency over ${SECONDS} s; a client gives up after ${PATIENCE} ms`, [...direct, ...proxied])
  writeFileSync(
    new URL('../docs/latency.svg', import.meta.url),
    drawChart({ direct, proxied, seconds: SECONDS, capacity: CAPACITY }),
  )
}
