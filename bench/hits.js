// `cache` beside the peers, where all keep the response; and its memory after many keys.
import { alternate, steady } from './load.js'
import { startSlowOrigin } from './origins.js'
import { CROWD, HOT, UNIQUE } from './peers.js'
import { printTable } from './table.js'
import { startOurs, startPeer } from './targets.js'

const KEYS = 100_000

export async function hits({ rounds, peers }) {
  const origin = Object.assign(await startSlowOrigin(), { control: 'public, max-age=600' })
  const targets = [await startOurs(origin, { cache: '10m' })]
  for (const name of peers) targets.push(await startPeer(name, origin))
  for (const [title, load] of Object.entries({ 'equal requests': { ...HOT, connections: 64 }, visitors: CROWD }))
    printTable(`hits: ${title}`, await alternate(targets, rounds, 'rate', (target) => steady(target, origin, load)))
  await Promise.all(targets.map(({ program }) => program.stop()))

  const { name, program, ...proxy } = await startOurs(Object.assign(origin, { size: 10_000 }), { cache: '10m' })
  const row = { name, fetches: 0, wrong: 0 }
  while (row.fetches < KEYS) {
    const { fetches, wrong } = await steady({ program, ...proxy }, origin, UNIQUE)
    Object.assign(row, { fetches: row.fetches + fetches, wrong: row.wrong + wrong })
  }
  printTable('after many keys of 10 kB, with the default memoryLimit', [{ ...row, megabytes: program.peakMegabytes() }])
  await program.stop()
}
