// The workloads, beside the peers and an earlier commit.
import { alternate, burst, rowsOfRounds, sideBySide, steady } from './load.js'
import { startFastOrigin, startSlowOrigin } from './origins.js'
import { printTable } from './table.js'
import { startNodePeer, startOurs, startPeer } from './targets.js'

export const CROWD = { connections: 256, keys: 1, crowd: 'visitors' }
export const HOT = { connections: 1000, keys: 1 }
export const UNIQUE = { connections: 64, keys: 0 }
/** What is known of one key must not slow the others down. */
const MOSTLY_UNIQUE = { ...UNIQUE, keys: -5 }
export const WRITES = { connections: 64, keys: 1, writes: 100 }
export const WORKLOADS = {
  unique: [startFastOrigin, UNIQUE],
  writes: [startFastOrigin, WRITES],
  crowd: [startSlowOrigin, CROWD],
  hot: [startSlowOrigin, HOT],
  'auto-unique': [startFastOrigin, MOSTLY_UNIQUE, { auto: true }],
  'auto-crowd': [startSlowOrigin, { ...CROWD, crowd: 'tracked' }, { auto: true }],
  'auto-writes': [startFastOrigin, WRITES, { auto: true }],
  'two-workers-unique': [startFastOrigin, UNIQUE, { workers: 2 }],
  hits: [async () => Object.assign(await startSlowOrigin(), { control: 'max-age=3600' }), CROWD, { cache: '1h' }],
  'two-workers-writes': [startFastOrigin, WRITES, { workers: 2 }],
}
const SIGNED_IN = {
  name: 'with dropCookies, sharePublic and ETags',
  settings: { dropCookies: ['_ga'], sharePublic: true },
}

async function compare(title, targets, rounds, measure, turn) {
  printTable(title, await alternate(targets, rounds, measure, turn))
  await Promise.all(targets.map(({ program }) => program.stop()))
}

function workload(title, startOrigin, run, load) {
  return async ({ rounds, peers, commit }) => {
    const origin = await startOrigin()
    const targets = [await startOurs(origin)]
    if (load === CROWD)
      targets.push({ ...(await startOurs(origin, SIGNED_IN.settings, SIGNED_IN)), load: { crowd: 'users' } })
    if (run === burst) targets.push(await startOurs(origin, { auto: true }, { name: 'with `auto`' }))
    if (commit) targets.push(await startOurs(origin, {}, commit))
    for (const name of peers) targets.push(await startPeer(name, origin))
    // A burst is over in a moment, and one collection of garbage can add a fifth to it.
    const [turns, measure] = run === burst ? [3 * rounds, 'ms'] : [rounds, 'rate']
    await compare(title, targets, turns, measure, (target) => run(target, origin, { ...load, ...target.load }))
  }
}

async function plugin({ fewRounds, only }) {
  const names = ['@fastify/http-proxy', 'singleflight-proxy/fastify', 'undici deduplicate']
  for (const title of only ? only.split(',') : ['crowd', 'unique']) {
    const [startOrigin, load] = WORKLOADS[title]
    const [origin, rounds] = [await startOrigin(), []]
    while (rounds.length < fewRounds) {
      const targets = []
      for (const name of names) targets.push(await startNodePeer(name, origin))
      rounds.push(await sideBySide(targets, origin, load))
      await Promise.all(targets.map(({ program }) => program.stop()))
    }
    printTable(`the plugin on ${title}, side by side`, rowsOfRounds(names, rounds))
  }
}

export const comparisons = {
  crowd: workload('crowd: 256 connections, one key, each request from another visitor', startSlowOrigin, steady, CROWD),
  burst: workload("burst: 5,000 waiters, from the origin's answer to the last client", startSlowOrigin, burst, {
    connections: 5000,
  }),
  hot: workload('hot: 1,000 connections, identical requests', startSlowOrigin, steady, HOT),
  unique: workload('unique: 64 connections, no two alike', startFastOrigin, steady, UNIQUE),
  writes: workload('writes: 64 connections, a POST of `{}` as JSON to one path', startFastOrigin, steady, WRITES),
  plugin,
}
