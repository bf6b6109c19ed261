#!/usr/bin/env node
import type { Layer } from '../config/resolve.js'
import type { Settings } from '../config/schema.js'
import type { Sources } from '../config/sources.js'

// SIGHUP ends a process that has no handler, so this comes before any code is loaded. Until the settings have been
// read there is nothing to reload.
const ignore = (): void => {}
process.on('SIGHUP', ignore)

const { spoolFor } = await import('../body/spool.js')
const { showSettings } = await import('../config/describe.js')
const { SetupError } = await import('../config/error.js')
const { checkPems, listenerFiles, readPems, upstreamFiles } = await import('../config/pem.js')
const { resolveSettings } = await import('../config/resolve.js')
const { allRoutes } = await import('../config/schema.js')
const { flagLayer, readLayers, sourceIn } = await import('../config/sources.js')
const { warningsAbout } = await import('../service/warnings.js')
const { parseArguments } = await import('./arguments.js')

let layers: Layer[] = []

function load(sources: Sources): Settings {
  layers = readLayers(sources)
  const settings = resolveSettings(layers)
  spoolFor(settings)
  for (const files of [listenerFiles(settings), ...allRoutes(settings).map(upstreamFiles)])
    if (files) checkPems(files, readPems(files))
  return settings
}

/** An error that begins with the names of settings does not know where they were given. */
function sourcesFor(message: string): string {
  const keys = /^(\w+(?:, \w+)*): /.exec(message)?.[1]?.split(', ') ?? []
  const sources = keys.flatMap((key) => sourceIn(layers, key) ?? [])
  return sources.length > 0 ? ` See ${sources.join(' and ')}.` : ''
}

/** The commands that need the server's code load it themselves, so that the others answer quickly. */
async function main(): Promise<void> {
  const { command, switches, flags, request } = parseArguments(process.argv.slice(2))
  if (command) process.off('SIGHUP', ignore)
  const sources = { flags, environment: process.env, directory: process.cwd() }
  if (switches.has('help')) process.stdout.write((await import('./help.js')).helpText())
  else if (switches.has('version')) console.log((await import('../config/version.js')).version())
  else if (command === 'check') {
    const settings = load(sources)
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
    const settings = load(isPlaced ? sources : { ...sources, flags: { ...flags, upstream: 'localhost' } })
    process.stdout.write((await import('./explain.js')).explain(settings, request))
  } else if (command === 'demo') {
    const { demo } = await import('./demo.js')
    await demo(flagLayer(flags), switches.has('serve'))
  } else {
    const { serve } = await import('./serve.js')
    await serve(() => load(sources))
  }
}

// A reader such as `head` may leave early.
process.stdout.on('error', () => {})
try {
  await main()
} catch (error) {
  if (!(error instanceof SetupError)) throw error
  // A plugin that failed may have left timers or sockets behind.
  process.stderr.write(`singleflight-proxy: ${error.message}${sourcesFor(error.message)}\n`, () => process.exit(1))
}
