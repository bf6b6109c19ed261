// One turn of load against one target.
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { LOAD_CORE, settle, start } from './processes.js'

const SCRIPT = fileURLToPath(new URL('load.lua', import.meta.url))
let turns = 0

function wrk({ port }, origin, { connections, seconds, keys = 1, writes = 0, burst = 0, crowd = 'none', prefix = '' }) {
  const options = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '60s']
  const script = [`${prefix}/t${++turns}/`, keys, origin.size, writes, burst, crowd]
  const program = start(LOAD_CORE, 'wrk', [...options, '-s', SCRIPT, `http://127.0.0.1:${port}`, '--', ...script])
  return Object.assign(program, { report: () => JSON.parse(/^\{.*\}$/m.exec(program.output)?.[0] ?? 'null') })
}

export async function steady(target, origin, load) {
  await settle()
  const [cpu, fetches] = [target.program.cpuSeconds(), await origin.fetches()]
  const program = wrk(target, origin, { seconds: 3, ...load })
  await program.exited
  await program.stop()
  if (!program.report()) throw new Error(`wrk failed: ${program.output}`)
  const { requests, seconds, p99, wrong } = program.report()
  const cpuMicros = ((target.program.cpuSeconds() - cpu) * 1e6) / requests
  return { requests, rate: requests / seconds, cpuMicros, p99, wrong, fetches: (await origin.fetches()) - fetches }
}

/** The origin holds its answer until all have asked. The time runs from its answer to the last client's. */
export async function burst(target, origin, { connections, keys = 1 }) {
  await settle()
  const [cpu, fetches] = [target.program.cpuSeconds(), origin.count]
  origin.isGated = true
  const program = wrk(target, origin, { connections, keys, seconds: 60, burst: connections })
  await program.waitFor('all requests to be sent', () => program.output.includes('sent'))
  await settle()
  // So that a peer which polls is not always caught at the same point of its cycle.
  await sleep(300 + Math.random() * 500)
  const releasedAt = Number(process.hrtime.bigint()) / 1e6
  origin.release()
  await program.waitFor('all answers', program.report)
  const cpuMicros = ((target.program.cpuSeconds() - cpu) * 1e6) / connections
  const { lastAt, wrong } = program.report()
  await program.stop()
  return { ms: lastAt - releasedAt, cpuMicros, wrong, fetches: origin.count - fetches }
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/**
 * Gives the targets short turns in rotating order, after one to warm up, since the machine's speed drifts.
 * Each result has the medians, and `ratio`: the first target's median `measure` over its own.
 */
export async function alternate(targets, rounds, measure, turn) {
  const results = targets.map(() => [])
  for (let round = -1; round < rounds; round++) {
    for (let step = 0; step < targets.length; step++) {
      const i = (step + round + 1) % targets.length
      const result = await turn(targets[i])
      if (round >= 0) results[i].push(result)
    }
  }
  const middle = (i, key) => median(results[i].map((result) => result[key]))
  return targets.map(({ name, program }, i) => ({
    name,
    ...Object.fromEntries(Object.keys(results[i][0]).map((key) => [key, middle(i, key)])),
    ratio: middle(0, measure) / middle(i, measure),
    wrong: results[i].reduce((sum, { wrong }) => sum + wrong, 0),
    megabytes: program.peakMegabytes(),
  }))
}
