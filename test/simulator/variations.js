// Draws a variation of a story. A story stands where two features once met badly, and its neighbours fail far more often
// than the runs of draw.js do.
import { readdirSync } from 'node:fs'
import { seeded } from './random.js'
import { drawSettings } from './settings.js'

const files = readdirSync(new URL('stories/', import.meta.url)).filter((name) => name !== 'events.js')
const load = async (file) => (await import(`./stories/${file.replace('.js', '')}.js`)).default

/** By file, and then by title. */
export const STORIES = Object.fromEntries(await Promise.all(files.sort().map(async (file) => [file, await load(file)])))

const SHORT = Object.values(STORIES)
  .flatMap(Object.values)
  .filter(({ events }) => events.length < 50)
const SHIFTS = [1, 10, 50, 100, 300, 1000, 3000]

function withEvent(scenario, { between }, change) {
  const at = between(0, scenario.events.length - 1)
  return { ...scenario, events: scenario.events.toSpliced(at, 1, ...change(scenario.events[at])) }
}

const shifted = (event, { pick }) => ({ ...event, at: Math.max(0, event.at + pick([-1, 1, 1]) * pick(SHIFTS)) })
const toRequest = (more) => (scenario, random) =>
  withEvent(scenario, random, (event) => [event.by ? { ...event, ...more(scenario, random) } : event])

/** None touches the app or `methods`, so the operator's settings are as true of the app as they were. */
const CHANGES = [
  (scenario, random) => withEvent(scenario, random, (event) => [shifted(event, random)]),
  (scenario, random) => withEvent(scenario, random, (event) => [event, shifted(event, random)]),
  (scenario, random) => withEvent(scenario, random, (event) => [event, event, shifted(event, random)]),
  toRequest(({ events }, { pick }) => ({ by: pick(events).by ?? 'eve' })),
  toRequest((_, { pick }) => ({ luck: pick(['hang', 'slow', 'reset']) })),
  toRequest((_, { pick }) => ({ leavesAfter: pick([5, 80, 250, 700, 1500]) })),
  toRequest(({ processes = 1 }, { between }) => ({ process: between(0, processes - 1) })),
  (scenario, { between }) => ({ ...scenario, processes: Math.max(scenario.processes ?? 1, between(1, 3)) }),
  (scenario, random) => {
    const { methods: _, ...drawn } = drawSettings(random, 1)
    return { ...scenario, settings: { ...drawn, ...scenario.settings } }
  },
]

export function vary(seed) {
  const random = seeded(seed)
  let scenario = random.pick(SHORT)
  for (let count = random.between(2, 10); count > 0; count--) scenario = random.pick(CHANGES)(scenario, random)
  return { ...scenario, seed, events: scenario.events.toSorted((a, b) => a.at - b.at) }
}
