// What ten times the job costs, and what writes, JSON-RPC and `auto` cost. Each row has a process of its own.
import { alternate, burst, rowsOfRounds, sideBySide, steady } from './load.js'
import { KIB, startSlowOrigin } from './origins.js'
import { CROWD, HOT, WORKLOADS } from './peers.js'
import { sizes } from './sizes.js'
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

export async function growth(options) {
  const { rounds } = options
  const origin = await startSlowOrigin()
  const routes = (count) => ({ routes: Array.from({ length: count }, (_, i) => ({ name: `r${i}`, prefix: `/r${i}` })) })
  const routed = { ...HOT, prefix: '/r99' }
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
  await sizes(options)
}

export async function mixed({ rounds }) {
  await compare('hot, with writes', await startSlowOrigin(), rounds, steady, [
    ['no writes', HOT],
    ['5% writes to the hot path', { ...HOT, writes: 5 }],
  ])
}

export async function rpc({ rounds }) {
  const load = { connections: 5000, size: 100_000 }
  await compare('5,000 callers, 100 kB', await startSlowOrigin(), rounds, burst, [
    ['GET', load],
    ['JSON-RPC, each with its own id', { ...load, crowd: 'rpc' }, { protocols: 'json-rpc' }],
  ])
}

export async function auto({ fewRounds, only }) {
  for (const name of only ? only.split(',') : ['crowd', 'unique', 'writes']) {
    const [startOrigin, load, settings] = WORKLOADS[`auto-${name}`]
    const [origin, rounds] = [await startOrigin(), []]
    while (rounds.length < fewRounds) {
      // Without `auto`, analytics cookies would keep a crowd apart.
      const plain = { ...(await startOurs(origin)), load: name === 'crowd' ? CROWD : load }
      const targets = [plain, await startOurs(origin, settings)]
      rounds.push(await sideBySide(targets, origin, load))
      await Promise.all(targets.map(({ program }) => program.stop()))
    }
    printTable(`${name} under auto, side by side`, rowsOfRounds(['plain', 'auto'], rounds))
  }
}
