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
  withEvent(scenario, random, (event) => [event.by && !event.body ? { ...event, ...more(scenario, random) } : event])

const QUIRKS = [
  ...[{ revalidates: true }, { headers: { range: 'bytes=10-' } }],
  ...['hang', 'slow', 'reset'].map((luck) => ({ luck })),
  ...[80, 700, 1500].map((leavesAfter) => ({ leavesAfter })),
]
const HABITS = [
  ...[{ variesBy: 'language' }, { variesBy: 'device' }, { changesEvery: 1000 }, { latency: 300 }, { latency: 2000 }],
  ...[{ validators: 'etag', offersRanges: true }, { validators: 'date' }, { pieces: 2, gap: 400 }],
  ...['public, max-age=1', 'max-age=60'].map((value) => ({ lifetime: { 'cache-control': value } })),
]
const HAPPENINGS = [
  ...[
    { do: 'purge', path: '/a' },
    { do: 'change', path: '/a' },
    { do: 'trouble', how: 'restart', lasts: 300 },
  ],
  ...[
    { do: 'trouble', how: 'hang', lasts: 1500, recovers: true },
    { do: 'trouble', how: 'fail', status: 503, lasts: 300 },
  ],
  { by: 'eve', method: 'PUT', target: '/a', body: 'data' },
]

/** A resource that is personal, hands things out or speaks a protocol has habits that were chosen to fit that. */
function withHabit({ resources = {}, ...rest }, { pick }) {
  const { audience, kind, protocol } = resources.a ?? {}
  const a = { ...(!audience && !kind && !protocol && pick(HABITS)), ...resources.a }
  return { ...rest, resources: { ...resources, a } }
}

/** None touches `methods`, so the operator's settings are as true of the app as they were. */
const CHANGES = [
  (scenario, random) => withEvent(scenario, random, (event) => [shifted(event, random)]),
  (scenario, random) => withEvent(scenario, random, (event) => [event, shifted(event, random)]),
  (scenario, random) => withEvent(scenario, random, (event) => [event, event, shifted(event, random)]),
  (scenario, random) =>
    withEvent(scenario, random, (event) => [event, shifted({ ...random.pick(HAPPENINGS), at: event.at }, random)]),
  withHabit,
  toRequest((_, { pick }) => ({ by: pick(['eve', 'gus', 'kim', 'lee', 'ann', 'bob']) })),
  toRequest((_, { pick }) => pick(QUIRKS)),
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
  for (let count = random.between(4, 20); count > 0; count--) scenario = random.pick(CHANGES)(scenario, random)
  return { ...scenario, seed, events: scenario.events.toSorted((a, b) => a.at - b.at) }
}
