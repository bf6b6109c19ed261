// The `demo` command: one burst straight to a slow origin, one through the proxy, and one that must not be shared.
import { get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Layer, resolveSettings } from '../config/resolve.js'
import { type DemoOrigin, POOL_SIZE, QUERY_TIME, startDemoOrigin } from './demo-origin.js'
import { serve } from './serve.js'

const BURST = 200
const TICKETS = 20
const TRAFFIC_TIME = 60 * 60_000

export async function demo(flags: Layer, staysUp: boolean): Promise<void> {
  const origin = await startDemoOrigin()
  try {
    const base: Layer = {
      values: { auto: true, logLevel: 'error', ...(!staysUp && { port: 0, adminPort: 0 }) },
      sourceOf: String,
    }
    const own: Layer = { values: { upstream: origin.url }, sourceOf: String }
    const service = await serve(async () => resolveSettings([base, flags, own]))

    console.log(`${BURST} visitors ask for the same report at once, each with an analytics cookie of their own.`)
    console.log(`The origin takes ${QUERY_TIME} ms a request, and works on ${POOL_SIZE} at a time.\n`)
    const [direct, proxied] = [await measure(origin.url, origin), await measure(service.url, origin)]
    const row = (label: string, a: string, b: string): void =>
      console.log(label.padEnd(18) + a.padStart(10) + b.padStart(20))
    row('', 'direct', 'through the proxy')
    for (const [label, value] of Object.entries(direct)) row(label, value, proxied[label] ?? '')

    console.log(
      `\n${TICKETS} visitors ask for a ticket at once. Each must get their own, but the origin does not say so.`,
    )
    const tickets = await Promise.all(
      Array.from({ length: TICKETS }, (_, i) => timedGet(`${service.url}/ticket`, visitor(i))),
    )
    console.log(
      `The proxy compared answers before sharing any, and they got ${new Set(tickets.map(({ text }) => text)).size} different tickets.`,
    )

    if (!staysUp) return await service.close()
    console.log(suggestions(service.url, service.adminUrl))
    await keepTrafficGoing(service.url)
    await new Promise(() => {})
  } finally {
    origin.close()
  }
}

interface Result {
  status: number | undefined
  text: string
  ms: number
}

function visitor(number: number): Record<string, string> {
  return { cookie: `_ga=GA1.1.${1_000_000 + number}.1700000000` }
}

function timedGet(url: string, headers: Record<string, string> = {}): Promise<Result> {
  const start = performance.now()
  return new Promise((resolve) => {
    let text = ''
    const done = (status: number | undefined): void => resolve({ status, text, ms: performance.now() - start })
    get(url, { agent: false, headers }, (response) => {
      response.on('data', (chunk) => {
        text += chunk
      })
      response.on('close', () => done(response.complete ? response.statusCode : undefined))
    }).on('error', () => done(undefined))
  })
}

async function measure(url: string, origin: DemoOrigin): Promise<Record<string, string>> {
  const before = origin.requests
  const results = await Promise.all(Array.from({ length: BURST }, (_, i) => timedGet(`${url}/report`, visitor(i))))
  const times = results.map(({ ms }) => Math.round(ms)).sort((a, b) => a - b)
  return {
    'clients answered': String(results.filter(({ status }) => status === 200).length),
    'origin requests': String(origin.requests - before),
    'median latency': `${times[BURST / 2]} ms`,
    'slowest client': `${times.at(-1)} ms`,
  }
}

function suggestions(url: string, adminUrl: string): string {
  return `
The proxy stays up, with some traffic of its own for an hour. Ctrl-C stops it.

  Status page:         ${adminUrl}/
  One request:         curl -i ${url}/report
  Five share:          for i in 1 2 3 4 5; do curl -si ${url}/mine | grep -i ^cache-status & done; wait
  Tickets do not:      for i in 1 2 3 4 5; do curl -s ${url}/ticket & done; wait
  Metrics:             curl -s ${adminUrl}/metrics | grep ^singleflight_duplicates
  Advice:              curl -s ${adminUrl}/advice`
}

/** Waves on two hot paths, and a few apps whose build number keeps them apart. */
async function keepTrafficGoing(url: string): Promise<void> {
  for (const end = performance.now() + TRAFFIC_TIME; performance.now() < end; await sleep(100)) {
    const wave = 1.2 + Math.sin(performance.now() / 3000)
    for (let i = 0; i < wave * 8 * Math.random(); i++) void timedGet(`${url}/${i % 3 ? 'report' : 'prices'}`)
    void timedGet(`${url}/feed`, { 'x-app-build': String(Math.floor(Math.random() * 1e3)) })
  }
}
