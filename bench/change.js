// What a change has done to speed: this build beside the commit that `--commit` names.
import { rowsOfRounds, sideBySide } from './load.js'
import { WORKLOADS } from './peers.js'
import { printTable } from './table.js'
import { OURS, startOurs } from './targets.js'

export async function change({ fewRounds, commit, only }) {
  if (!commit) throw new Error('The part "change" needs --commit.')
  for (const [name, [startOrigin, load, settings]] of Object.entries(WORKLOADS)) {
    if (only && !only.split(',').includes(name)) continue
    const origin = await startOrigin()
    const rounds = []
    // Two processes of one build can differ by 5%, so each round has new ones.
    while (rounds.length < fewRounds) {
      const targets = [await startOurs(origin, settings, commit), await startOurs(origin, settings)]
      rounds.push(await sideBySide(targets, origin, load))
      await Promise.all(targets.map(({ program }) => program.stop()))
    }
    printTable(`${name}, side by side`, rowsOfRounds([commit.name, OURS], rounds))
  }
}
