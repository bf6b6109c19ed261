// Reads the command line and the settings, and runs the command that they name.
import { spoolFor } from '../body/spool.js'
import { showSettings } from '../config/describe.js'
import { SetupError } from '../config/error.js'
import { checkPems, listenerFiles, readPems, upstreamFiles } from '../config/pem.js'
import { type Layer, resolveSettings } from '../config/resolve.js'
import { allRoutes, type Settings } from '../config/schema.js'
import { configNameIn, flagLayer, readLayers, readLayersInSteps, type Sources, sourceIn } from '../config/sources.js'
import { warningsAbout } from '../service/warnings.js'
import { runInSlices, runNow, type Steps } from '../singleflight/steps.js'
import { parseArguments } from './arguments.js'

let layers: Layer[] = []

function* load(sources: Sources): Steps<Settings> {
  layers = yield* readLayersInSteps(sources)
  yield
  const settings = resolveSettings(layers)
  spoolFor(settings)
  for (const files of [listenerFiles(settings), ...allRoutes(settings).map(upstreamFiles)]) {
    yield
    if (files) checkPems(files, readPems(files))
  }
  return settings
}

/** An error that begins with the names of settings does not know where they were given. */
function sourcesFor(message: string): string {
  const keys = /^(\w+(?:, \w+)*): /.exec(message)?.[1]?.split(', ') ?? []
  const sources = keys.flatMap((key) => sourceIn(layers, key) ?? [])
  return sources.length > 0 ? ` See ${sources.join(' and ')}.` : ''
}

/** The commands that need the server's code load it themselves, so that the others answer quickly. */
async function dispatch(stopIgnoringHangUps: () => void): Promise<void> {
  const { command, switches, flags, request } = parseArguments(process.argv.slice(2))
  if (command) stopIgnoringHangUps()
  const sources = { flags, environment: process.env, directory: process.cwd() }
  if (switches.has('help')) process.stdout.write((await import('./help.js')).helpText())
  else if (switches.has('version')) console.log((await import('../config/version.js')).version())
  else if (command === 'check') {
    const settings = runNow(load(sources))
    for (const warning of warningsAbout(settings)) console.error(`warning: ${warning}`)
    if (settings.plugins.length > 0)
      for (const warning of await (await import('../server/plugins.js')).tryPlugins(settings.plugins))
        console.error(`warning: ${warning}`)
    // A plugin may have left timers or sockets behind.
    process.stdout.write(
      showSettings(settings, (key) => sourceIn(layers, key)),
      () => process.exit(),
    )
  } else if (command === 'advice') {
    await (await import('./advice.js')).advise(sources, switches)
  } else if (command === 'explain') {
    const isPlaced = readLayers(sources).some(
      ({ values }) => values.upstream !== undefined || values.routes !== undefined,
    )
    // Nothing is sent, so the defaults can be explained without an upstream.
    const settings = runNow(load(isPlaced ? sources : { ...sources, flags: { ...flags, upstream: 'localhost' } }))
    process.stdout.write((await import('./explain.js')).explain(settings, request))
  } else if (command === 'demo') {
    const { demo } = await import('./demo.js')
    await demo(flagLayer(flags), switches.has('serve'))
  } else {
    const { serve } = await import('./serve.js')
    await serve(() => runInSlices(load(sources)), Boolean(configNameIn(sources)))
  }
}

export async function run(stopIgnoringHangUps: () => void): Promise<void> {
  // A reader such as `head` may leave early.
  process.stdout.on('error', () => {})
  try {
    await dispatch(stopIgnoringHangUps)
  } catch (error) {
    if (!(error instanceof SetupError)) throw error
    // A plugin that failed may have left timers or sockets behind.
    process.stderr.write(`singleflight-proxy: ${error.message}${sourcesFor(error.message)}\n`, () => process.exit(1))
  }
}
