// Where settings come from: the file, .env, the environment and flags, in rising order of rank.
import { statSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { parse as parseDotenv } from 'dotenv'
import { SetupError, suggest } from './error.js'
import { isMapping, type Layer } from './resolve.js'
import { flagOf, topLevelKeys, variableOf } from './schema.js'
import { parseYaml, readText } from './text.js'

type Variables = Record<string, string | undefined>

export interface Sources {
  /** By setting key; `config` names the file. */
  flags: Record<string, unknown>
  environment: Variables
  directory: string
}

const KEYS_BY_VARIABLE = new Map([...topLevelKeys, 'config'].map((key) => [variableOf(key), key]))

export function readLayers({ flags, environment, directory }: Sources): Layer[] {
  const dotenv = readDotenv(join(directory, '.env'))
  const namesPort = [dotenv, environment].some((variables) => variables.SFP_PORT?.trim())
  const layers: Layer[] = [
    variableLayer(dotenv, '.env: ', !namesPort),
    variableLayer(environment, 'variable ', !namesPort),
    flagLayer(flags),
  ]
  const withFile = layers.findLast((layer) => layer.values.config !== undefined)
  const rest = layers.map(({ values: { config: _, ...values }, sourceOf }) => ({ values, sourceOf, directory }))
  if (!withFile) return rest
  return [fileLayer(String(withFile.values.config), directory, withFile.sourceOf('config')), ...rest]
}

export function flagLayer(flags: Sources['flags']): Layer {
  return { values: flags, sourceOf: (key) => `flag ${flagOf(key)}` }
}

function fileLayer(name: string, directory: string, source: string): Layer {
  const path = resolve(directory, name)
  const document = parseYaml(readText(path, source), name) ?? {}
  if (!isMapping(document)) throw new SetupError(`${name}: expected settings as "key: value" lines, or a JSON object.`)
  const { $schema: _, ...values } = document
  return { values, sourceOf: (key) => `${name}: ${key}`, directory: dirname(path) }
}

function variableLayer(variables: Variables, label: string, takesPort: boolean): Layer {
  const values: Record<string, unknown> = {}
  const names = new Map<string, string>()
  for (const [name, value] of Object.entries(variables)) {
    const isFallback = takesPort && name === 'PORT'
    if (!isFallback && !/^SFP_/i.test(name)) continue
    const key = isFallback ? 'port' : KEYS_BY_VARIABLE.get(name.toUpperCase())
    if (!key) throw new SetupError(`${label}${name}: unknown setting.${suggest(name, [...KEYS_BY_VARIABLE.keys()])}`)
    // `docker run --env-file` leaves quotes in place, and templates leave variables empty.
    const text = value?.trim().replace(/^(["'])(.*)\1$/s, '$2')
    if (!text) continue
    values[key] = text
    names.set(key, name)
  }
  return { values, sourceOf: (key) => `${label}${names.get(key)}` }
}

function readDotenv(path: string): Variables {
  // A Python virtual environment is often a folder of this name.
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return {}
  const text = readText(path, '.env')
  const variables = parseDotenv(text)
  // The parser passes over lines that it cannot read. One that was meant for us must not be lost in silence.
  for (const [index, line] of text.split('\n').entries()) {
    const name = /^\s*(?:(?:export|set)\s+|\$env:)?["']?(SFP_\w*)/i.exec(line)?.[1]
    if (name && !(name in variables)) throw new SetupError(`.env, line ${index + 1}: expected ${name}=value.`)
  }
  return variables
}
