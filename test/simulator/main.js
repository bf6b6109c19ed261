// npm run simulate -- [SEED | LENGTH] [--from SEED] [--vary] [--whole] [--build FOLDER] [--breaks]
import { randomInt } from 'node:crypto'
import { inspect, parseArgs } from 'node:util'
import { BREAKS, withBreak } from './breaks.js'
import { KNOWN_FAILURES } from './known-failures.js'
import { shrink, simulate } from './simulate.js'
import { storyOf } from './story.js'
import { drawerFor, survey } from './survey.js'
import { loadProduct } from './world/process.js'

const USAGE = 'Give a seed such as 1234, or a length of time such as 30s or 10m.'
const UNITS = { s: 1000, m: 60_000, h: 3_600_000 }
/** A deliberate break counts as noticed if one of so many seeds shows it. */
const SEEDS_A_BREAK = 3000

const [text, flag] = [{ type: 'string' }, { type: 'boolean' }]
const { values, positionals } = parseArgs({
  options: { from: text, build: text, vary: flag, whole: flag, breaks: flag },
  allowPositionals: true,
})
const { build, vary } = values
const draw = drawerFor(vary)
const known = KNOWN_FAILURES.map(({ name }) => name)
const [, amount, unit] = /^(\d+)([smh]?)$/.exec(positionals[0] ?? '1m') ?? []
const product = await loadProduct(build)

async function tell(seed, name) {
  const scenario = values.whole ? draw(seed) : await shrink(product, draw(seed), name)
  const { history, faults } = await simulate(product, scenario)
  const fault = faults.find((each) => each.name === name)
  console.log(`\n${storyOf(history, fault)}\nReplay it with: npm run simulate -- ${seed}${vary ? ' --vary' : ''}`)
  return scenario
}

async function replay(seed) {
  const { history, faults } = await simulate(product, draw(seed))
  if (faults.length === 0) console.log(`${values.whole ? `${storyOf(history)}\n` : ''}Seed ${seed} breaks no rule.`)
  for (const name of new Set(faults.map((fault) => fault.name))) {
    const scenario = await tell(seed, name)
    if (!values.whole) console.log(`For stories/: ${inspect(scenario, { depth: null, breakLength: 120 })}`)
  }
  return faults.length === 0
}

async function explore(milliseconds) {
  const first = Number(values.from ?? randomInt(1e9))
  const { seeds, requests, seconds, faults } = await survey({ first, milliseconds, build, vary, known })
  for (const [name, [seed]] of faults) await tell(seed, name)
  console.log(
    `\n${seeds} seeds from ${first}, with ${requests} requests, at ${Math.round(requests / seconds)} a second.`,
  )
  for (const [name, all] of faults) console.log(`${name}: ${all.length} seeds, such as ${all.slice(0, 8).join(' ')}`)
  if (faults.size === 0) console.log('No rule was broken.')
  return faults.size === 0
}

async function tryBreaks() {
  let noticed = 0
  for (const each of BREAKS) {
    const options = { first: 1, count: SEEDS_A_BREAK, known, stopsAtFault: true }
    const { faults } = await withBreak(each, (broken) => survey({ ...options, build: broken }))
    const [[name, [seed]] = [undefined, []]] = faults
    if (name) noticed++
    console.log(`${each.rule}\n  ${name ? `seed ${seed}: ${name}` : 'NOT NOTICED'}`)
  }
  console.log(`${noticed} of ${BREAKS.length} breaks were noticed.`)
  return noticed === BREAKS.length
}

function run() {
  if (amount === undefined || positionals.length > 1 || !/^\d+$/.test(values.from ?? 0)) return console.error(USAGE)
  if (values.breaks) return tryBreaks()
  return unit ? explore(amount * UNITS[unit]) : replay(Number(amount))
}

process.exitCode = (await run()) ? 0 : 1
