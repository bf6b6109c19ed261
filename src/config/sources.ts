// Where settings come from: the file, .env, the environment and flags, in rising order of rank.
import { dirname, resolve } from 'node:path'
import { runNow, type Steps } from '../singleflight/steps.js'
import { localPortOf } from './addresses.js'
import { SetupError } from './error.js'
import { isMapping } from './kind.js'
import { integer } from './kinds.js'
import { type Layer, mergeLayers } from './resolve.js'
import { allRoutes, flagOf } from './schema.js'
import { parseYamlInSteps, readText } from './text.js'
import { expand, readDotenv, unquoted, type Variables, variableLayer, variablesIn } from './variables.js'

export interface Sources {
  /** By setting key; `config` names the file. */
  flags: Record<string, unknown>
  environment: Variables
  directory: string
}

export function readLayers(sources: Sources): Layer[] {
  return runNow(readLayersInSteps(sources))
}

export function* readLayersInSteps({ flags, environment, directory }: Sources): Steps<Layer[]> {
  const dotenv = readDotenv(directory)
  const variables = { ...dotenv, ...environment }
  const given = [
    variableLayer(dotenv, '.env: ', directory, variables),
    variableLayer(environment, 'variable ', directory),
    { ...flagLayer(flags), directory },
  ]
  const withFile = given.findLast((layer) => layer.values.config !== undefined)
  const file = withFile
    ? [yield* fileLayer(String(withFile.values.config), directory, withFile.sourceOf('config'), variables)]
    : []
  const rest = given.map(({ values: { config: _, ...values }, ...layer }): Layer => ({ ...layer, values }))
  if (rest.some(({ values }) => values.port !== undefined)) return [...file, ...rest]

  // Platforms set PORT for the process that is to listen. Beside an API it is often the API's own.
  const ports = [portLayer(dotenv, '.env: PORT'), portLayer(environment, 'variable PORT')].flat()
  const upstreams =
    ports.length > 0 ? allRoutes(mergeLayers([...file, ...rest])).flatMap(({ upstream }) => upstream) : []
  const isTaken = ({ values }: Layer): boolean =>
    upstreams.some((url) => (localPortOf(url) ?? Number.NaN) === integer(0, 65_535).parse(values.port as string))
  return [...file, ...ports.filter((layer) => !isTaken(layer)), ...rest]
}

/** The file that the settings come from, if any. */
export function configNameIn({ flags, environment, directory }: Sources): string | undefined {
  const dotenv = readDotenv(directory)
  const layers = [
    variableLayer(dotenv, '.env: ', directory, { ...dotenv, ...environment }),
    variableLayer(environment, 'variable ', directory),
  ]
  return [flags, ...layers.map(({ values }) => values).reverse()].find(({ config }) => config !== undefined)?.config as
    | string
    | undefined
}

export function flagLayer(flags: Sources['flags']): Layer {
  return { values: flags, sourceOf: (key) => `flag ${flagOf(key)}` }
}

/** Where the value in effect was given. Undefined means that it is the default. */
export function sourceIn(layers: readonly Layer[], key: string): string | undefined {
  return layers.findLast(({ values }) => values[key] !== undefined)?.sourceOf(key)
}

function portLayer({ PORT }: Variables, source: string): Layer[] {
  return unquoted(PORT) ? [{ values: { port: unquoted(PORT) }, sourceOf: () => source }] : []
}

function* fileLayer(name: string, directory: string, source: string, variables: Variables): Steps<Layer> {
  const path = resolve(directory, name)
  const document = (yield* parseYamlInSteps(readText(path, source), name)) ?? {}
  if (!isMapping(document)) throw new SetupError(`${name}: expected settings as "key: value" lines, or a JSON object.`)
  // A key that starts with x- is a place for YAML anchors, as in a Compose file.
  const entries = Object.entries(document).filter(([key]) => key !== '$schema' && !key.startsWith('x-'))
  const values = Object.fromEntries(entries.map(([key, value]) => [key, expand(value, variables, `${name}: ${key}`)]))
  const sourceOf = (key: string): string => {
    const used = key === 'routes' ? [] : variablesIn(document[key])
    return `${name}: ${key}${used.length > 0 ? ` (by way of ${used.join(', ')})` : ''}`
  }
  return { values, sourceOf, directory: dirname(path) }
}
