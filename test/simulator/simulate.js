// Plays a scenario and judges it. A failing one can be shrunk to the few things that matter.
import { faultsIn } from './checks/index.js'
import { play } from './world/world.js'

export async function simulate(product, scenario) {
  const history = await play(product, scenario)
  return { history, faults: faultsIn(history) }
}

/** The smallest scenario that this finds in which the fault with this name still occurs. */
export async function shrink(product, scenario, name) {
  let smallest = scenario
  const accepts = async (candidate) => {
    const fails = (await simulate(product, candidate)).faults.some((fault) => fault.name === name)
    if (fails) smallest = candidate
    return fails
  }
  for (let before; before !== smallest; ) {
    before = smallest
    for (let size = Math.ceil(smallest.events.length / 2); size > 0; size = Math.floor(size / 2)) {
      for (let at = smallest.events.length - size; at >= 0; at -= size)
        await accepts({ ...smallest, events: smallest.events.toSpliced(at, size) })
    }
    for (const path of optionalPartsOf(smallest)) await accepts(without(smallest, path))
    const [{ at: first } = {}] = smallest.events
    if (first > 0)
      await accepts({ ...smallest, events: smallest.events.map((each) => ({ ...each, at: each.at - first })) })
  }
  return smallest
}

const OPTIONAL_IN_EVENTS = [
  'process',
  'pace',
  'revalidates',
  'headers',
  'leavesAfter',
  'stallsFor',
  'luck',
  'uploadTakes',
].concat('member', 'only', 'recovers', 'retryAfter', 'inheritsLifetime', 'stale')

/** Paths to all that a scenario can do without. */
function optionalPartsOf(scenario) {
  const below = (...path) =>
    Object.keys(path.reduce((part, key) => part?.[key], scenario) ?? {}).map((key) => [...path, key])
  const inEvents = scenario.events.flatMap((_, i) => below('events', i))
  return [
    ...['processes', 'hasRedis', 'members', 'memoryLimit', 'patience', 'route', 'app']
      .filter((key) => key in scenario)
      .map((key) => [key]),
    ...['settings', 'route', 'app', 'resources'].flatMap((key) => below(key)),
    ...below('resources').flatMap((path) => below(...path)),
    ...inEvents.filter(([, , key]) => OPTIONAL_IN_EVENTS.includes(key)),
  ]
}

function without(value, [key, ...rest]) {
  if (value?.[key] === undefined) return value
  if (Array.isArray(value)) return value.with(key, without(value[key], rest))
  const { [key]: part, ...others } = value
  return rest.length > 0 ? { ...value, [key]: without(part, rest) } : others
}
