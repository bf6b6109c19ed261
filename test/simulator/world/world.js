// Plays a scenario, and gives the history of all that happened. It judges nothing.
import { seeded } from '../random.js'
import { App } from './app.js'
import { Clock, START } from './clock.js'
import { primaryFor, redisFor } from './fleet.js'
import { Members } from './members.js'
import { Process } from './process.js'
import { Visitors } from './visitors.js'

/** Processes have found each other by then. A scenario's times count from here. */
export const ZERO = START + 100
/** After the last event, every client has given up and all that was kept has expired by then. */
const SETTLING_TIME = 3_600_000
/** The longest that a process waits for the others to confirm a purge. */
const CONFIRM_WAIT = 200

/** What each kind of event does. `process` is the one that the event names. */
const EVENTS = {
  send: ({ visitors }, event) => visitors.send(event),
  trouble: ({ members }, event) => members.beginTrouble(event),
  change: ({ app, clock }, { path }) => app.change(path, clock.now()),
  job: ({ app }, { resource }) => app.addJob(resource),
  access: ({ app, clock }) => app.toggleAccess(clock.now()),
  team: ({ app, clock }, { user }) => app.moveToOtherTeam(user, clock.now()),
  purge({ clock, history }, event, process) {
    clock.after(0, process, async () => {
      const purge = { ...event, process: process.index, startedAt: clock.now() }
      history.purges.push(purge)
      await process.forget(event)
      // A process that is still starting tells the others once it has reached them.
      purge.endedAt = purge.startedAt < process.readyAt ? process.readyAt + CONFIRM_WAIT : clock.now()
    })
  },
  reload({ clock, history, processes, scenario }, event) {
    const config = { settings: { ...scenario.settings, ...event.settings }, route: scenario.route }
    for (const process of processes)
      clock.after(0, process, () => {
        history.reloads.push({ at: clock.now(), before: process.config, after: config })
        process.reload(config)
      })
  },
  /** `how` is `freeze`, `delay`, `kill` or `cut off`. Only a connection to Redis can be cut. */
  fleet(world, { how, lasts, by }, process) {
    const { clock, history, processes } = world
    const now = Math.floor(clock.now())
    const until = now + lasts
    if (processes.length === 1 || (how === 'cut off' && !process.onCutOff)) return
    // The command would be ready that much later, and the world's `readyAt` is fixed.
    if (how === 'delay' && now < process.readyAt) return
    if (how === 'kill') return replace(world, process)
    history.disturbances.push({ how, by, process: process.index, from: now, until })
    if (how === 'freeze') process.frozenUntil = Math.max(process.frozenUntil, until)
    else if (how === 'delay') process.delay = { by, until }
    else {
      process.cutOffUntil = Math.max(process.cutOffUntil, until)
      clock.after(0, process, process.onCutOff)
    }
  },
}

/** A process that has started and has no request open dies with all that it holds, and a new one takes its place. */
function replace(world, old) {
  const { clock, history, processes, backendFor } = world
  const { index } = old
  const isBusy = (each) => each.process === index && !each.how
  if (!old.onKilled || history.visits.some(isBusy) || history.fetches.some(isBusy)) return
  const now = Math.floor(clock.now())
  const fresh = new Process(world, index, 100 + history.disturbances.length)
  history.disturbances.push({ how: 'kill', process: index, from: now, until: now })
  old.frozenUntil = Number.POSITIVE_INFINITY
  old.onKilled()
  // As the command does, it takes requests only once it has reached its coordinator.
  fresh.readyAt = now + 20
  processes[index] = fresh
  clock.after(0, fresh, () => fresh.start(old.config, backendFor))
}

export async function play(product, scenario) {
  const clock = new Clock()
  const app = new App(scenario)
  const history = { scenario, app, visits: [], fetches: [], purges: [], reloads: [], disturbances: [], errors: [] }
  /** The causes of fetches, and the reasons for which responses were not kept, as the proxy recorded them. */
  history.noted = []
  const world = { product, scenario, clock, app, history }
  const processes = Array.from({ length: scenario.processes ?? 1 }, (_, i) => new Process(world, i))
  Object.assign(world, { processes, members: new Members(world), visitors: new Visitors(world) })
  const onError = (error) => history.errors.push(error)
  const uninstall = clock.install(seeded(scenario.seed ?? 0).next)
  process.on('unhandledRejection', onError).on('uncaughtException', onError)
  try {
    const backendFor = processes.length > 1 && (scenario.hasRedis ? redisFor : primaryFor)(world)
    world.backendFor = backendFor
    const config = { settings: scenario.settings, route: scenario.route }
    for (const each of processes) clock.after(0, each, () => each.start(config, backendFor || undefined))
    for (const event of scenario.events) {
      const named = () => processes[(event.process ?? 0) % processes.length]
      clock.after(ZERO - START + event.at, undefined, () => EVENTS[event.do ?? 'send'](world, event, named()))
    }
    await clock.runUntil(ZERO + Math.max(0, ...scenario.events.map(({ at }) => at)) + SETTLING_TIME, onError)
    if (history.errors.length > 0) return history
    history.atRest = {
      timers: clock.pending.filter(({ owner }) => processes.includes(owner)).length,
      reports: processes.map((each) => each.report()),
    }
  } finally {
    uninstall()
    process.off('unhandledRejection', onError).off('uncaughtException', onError)
  }
  return history
}
