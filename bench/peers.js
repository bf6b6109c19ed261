// The three workloads, beside the peers.
import { alternate, burst, steady } from './load.js'
import { startFastOrigin, startSlowOrigin } from './origins.js'
import { printTable } from './table.js'
import { startOurs, startPeer } from './targets.js'

export const HOT = { connections: 1000, keys: 1 }
export const UNIQUE = { connections: 64, keys: 0 }

function workload(title, startOrigin, measure, turn) {
  return async ({ rounds, peers }) => {
    const origin = await startOrigin()
    const targets = [await startOurs(origin)]
    for (const name of peers) targets.push(await startPeer(name, origin))
    printTable(title, await alternate(targets, rounds, measure, (target) => turn(target, origin)))
    await Promise.all(targets.map(({ program }) => program.stop()))
  }
}

export const comparisons = {
  burst: workload(
    "burst: 5,000 waiters, from the origin's answer to the last client",
    startSlowOrigin,
    'ms',
    (target, origin) => burst(target, origin, { connections: 5000 }),
  ),
  hot: workload('hot: 1,000 connections, one key, 2 ms origin', startSlowOrigin, 'rate', (target, origin) =>
    steady(target, origin, HOT),
  ),
  unique: workload('unique: 64 connections, no two alike', startFastOrigin, 'rate', (target, origin) =>
    steady(target, origin, UNIQUE),
  ),
}
