// From the start of the process until it listens and until its first answer, and its memory a moment later.
import { setTimeout as sleep } from 'node:timers/promises'
import { median, shuffled } from './load.js'
import { printTable } from './table.js'
import { OURS, startOurs } from './targets.js'

export async function start({ rounds, commit }) {
  const builds = [{ name: OURS }, ...(commit ? [commit] : [])].map((build) => ({
    build,
    times: [],
    firsts: [],
    sizes: [],
  }))
  for (let round = 0; round < 3 * rounds; round++) {
    for (const { build, times, firsts, sizes } of shuffled(builds)) {
      const { program, send } = await startOurs({ port: 1 }, {}, build)
      await send('/')
      firsts.push(Date.now() - program.startedAt)
      times.push(new Date(JSON.parse(/.*"listening".*/.exec(program.output)[0]).time) - program.startedAt)
      await sleep(1000)
      sizes.push(program.megabytes())
      await program.stop()
    }
  }
  printTable(
    'start',
    builds.map(({ build, times, firsts, sizes }) => ({
      name: build.name,
      ms: median(times),
      ratio: median(times.map((time, i) => builds[0].times[i] / time)),
      firstMs: median(firsts),
      atRest: median(sizes),
    })),
  )
}
