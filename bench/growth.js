// What ten times the job costs, and what less tidy traffic costs. Each row has a process of its own.
import { alternate, burst, steady } from './load.js'
import { KIB, startSlowOrigin } from './origins.js'
import { HOT } from './peers.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

/** A row is a name, a load, and settings. */
async function compare(title, origin, rounds, run, rows) {
  const targets = []
  for (const [name, load, settings] of rows) targets.push({ ...(await startOurs(origin, settings, { name })), load })
  const turn = (target) => run(target, Object.assign(origin, { size: target.load.size ?? KIB }), target.load)
  printTable(title, await alternate(targets, rounds, run === burst ? 'ms' : 'rate', turn))
  await Promise.all(targets.map(({ program }) => program.stop()))
}

export async function growth({ rounds }) {
  const origin = await startSlowOrigin()
  const routes = (count) => ({ routes: Array.from({ length: count }, (_, i) => ({ name: `r${i}`, prefix: `/r${i}` })) })
  // With an id each, no request can reuse the route that the last one found.
  const routed = { ...HOT, prefix: '/r99', ids: 1 }
  await compare('ten times the waiters', origin, rounds, burst, [
    ['1,500 waiters', { connections: 1500 }],
    ['15,000 waiters', { connections: 15_000 }],
  ])
  await compare('ten times the keys in flight', origin, rounds, burst, [
    ['500 keys', { connections: 500, keys: 0 }],
    ['5,000 keys', { connections: 5000, keys: 0 }],
  ])
  await compare('ten times the routes', origin, rounds, steady, [
    ['100 routes', routed, routes(100)],
    ['1,000 routes', routed, routes(1000)],
  ])
  await compare('ten times the body, 100 connections', origin, rounds, steady, [
    ['100 kB', { connections: 100, size: 100_000 }],
    ['1 MB', { connections: 100, size: 1_000_000 }],
  ])
}

const BROWSER = [
  'User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'Accept: application/json, text/plain, */*',
  'Accept-Language: en-GB,en;q=0.9',
  'Accept-Encoding: gzip, deflate, br, zstd',
  'Referer: https://app.example.com/reports/weekly',
  'Origin: https://app.example.com',
  'Sec-CH-UA: "Chromium";v="140", "Not=A?Brand";v="24"',
  'Sec-CH-UA-Mobile: ?0',
  'Sec-CH-UA-Platform: "Linux"',
  'Sec-Fetch-Site: same-site',
  'Sec-Fetch-Mode: cors',
  'Sec-Fetch-Dest: empty',
  'Priority: u=1, i',
  `Cookie: consent=${'c'.repeat(1000)}`,
]

export async function mixes({ rounds }) {
  await compare('hot, with less tidy traffic', await startSlowOrigin(), rounds, steady, [
    ['as above', HOT],
    ['a request id each', { ...HOT, ids: 1 }],
    ['browser headers, 1.5 kB', { ...HOT, headers: BROWSER }],
    ['both', { ...HOT, headers: BROWSER, ids: 1 }],
    ['5% writes to the hot path', { ...HOT, writes: 5 }],
  ])
}
