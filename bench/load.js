// One turn of load against one target.
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { LOAD_CORE, settle, start } from './processes.js'

const SCRIPT = fileURLToPath(new URL('load.lua', import.meta.url))
/** For `sideBySide`: a moment in milliseconds, and each target's seconds. */
const [MOMENT, WARM_UP, MEASURED] = [80, 10, 6]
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

/**
 * Keeps all the targets under load, but lets only one's load run at a time, for a moment each. The machine's drift then
 * meets them all alike. Latencies mean nothing here. Gives a result for each target.
 */
export async function sideBySide(targets, origin, load, others = []) {
  const run = async (seconds) => {
    const programs = [...targets.map(({ program }) => program), ...others]
    const before = programs.map((program) => program.cpuSeconds())
    const loads = targets.map((target) =>
      wrk(target, origin, { ...(target.load ?? load), seconds: seconds * targets.length }),
    )
    for (let moment = 0; !loads.every((each) => each.report()); moment++) {
      if (moment * MOMENT > 1000 * (seconds * targets.length + 60)) throw new Error(`wrk failed: ${loads[0].output}`)
      for (const [i, each] of loads.entries()) each.signal(i === moment % loads.length ? 'SIGCONT' : 'SIGSTOP')
      await sleep(MOMENT)
    }
    const micros = programs.map((program, i) => (program.cpuSeconds() - before[i]) * 1e6)
    await Promise.all(loads.map((each) => each.stop()))
    return loads.map((each, i) => {
      const { requests, wrong } = each.report()
      const othersMicros = micros.slice(targets.length).map((total) => total / requests)
      return { rate: requests / seconds, cpuMicros: micros[i] / requests, othersMicros, wrong }
    })
  }
  await run(WARM_UP)
  return run(MEASURED)
}

/** One row for each target, from rounds of `sideBySide`. The ratios to the first are the medians of each round's own. */
export function rowsOfRounds(names, rounds) {
  return names.map((name, i) => {
    const middle = (figure) => median(rounds.map((round) => figure(round[i], round[0])))
    return {
      name,
      rate: middle(({ rate }) => rate),
      speed: middle((own, first) => own.rate / first.rate),
      cpuMicros: middle(({ cpuMicros }) => cpuMicros),
      cpu: middle((own, first) => own.cpuMicros / first.cpuMicros),
      wrong: rounds.reduce((sum, round) => sum + round[i].wrong, 0),
    }
  })
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** So that no target always follows the same other, whose work may not have ended. */
export function shuffled(items) {
  const rest = [...items]
  return items.map(() => rest.splice(Math.random() * rest.length, 1)[0])
}

/**
 * Gives the targets short turns, after one to warm up, since the machine's speed drifts. Each result has the medians,
 * and `ratio`: the median over the rounds of the first target's `measure` over its own.
 */
export async function alternate(targets, rounds, measure, turn) {
  const results = targets.map(() => [])
  for (let round = -1; round < rounds; round++) {
    for (const i of shuffled([...targets.keys()])) {
      const result = await turn(targets[i])
      if (round >= 0) results[i].push(result)
    }
  }
  const middle = (i, key) => median(results[i].map((result) => result[key]))
  return targets.map(({ name, program }, i) => ({
    name,
    ...Object.fromEntries(Object.keys(results[i][0]).map((key) => [key, middle(i, key)])),
    ratio: median(results[i].map((result, round) => results[0][round][measure] / result[measure])),
    wrong: results[i].reduce((sum, { wrong }) => sum + wrong, 0),
    megabytes: program.peakMegabytes(),
  }))
}
