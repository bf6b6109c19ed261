// Settings from SFP_ variables, and variables inside other values.
import { statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, resolve } from 'node:path'
import { SetupError, suggest } from './error.js'
import { isMapping } from './kind.js'
import { filePath } from './kinds.js'
import { otherNameFor } from './other-names.js'
import type { Layer } from './resolve.js'
import { topLevelKeys, topLevelSettings, variableOf } from './schema.js'
import { readText } from './text.js'

export type Variables = Record<string, string | undefined>

const KEYS_BY_VARIABLE = new Map([...topLevelKeys, 'config'].map((key) => [variableOf(key), key]))
/** What Kubernetes sets in every pod for a Service named sfp, or sfp-something. */
const SERVICE_LINK = /_(SERVICE_(HOST|PORT(_\w+)?)|PORT_\d+_(TCP|UDP|SCTP)(_(PROTO|PORT|ADDR))?)$/
const REFERENCE = /\$\$\{|\$\{(?:([a-z_]\w*)(?::-([^{}]*))?\})?/gi

/** `expandFrom` is given where no shell has replaced the variables in these values yet. */
export function variableLayer(variables: Variables, label: string, directory: string, expandFrom?: Variables): Layer {
  const values: Record<string, unknown> = {}
  const names = new Map<string, string>()
  for (const [name, value] of Object.entries(variables)) {
    const given = unquoted(value)
    const isServiceLink = SERVICE_LINK.test(name) || (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(given))
    if (!/^SFP_/i.test(name) || isServiceLink) continue
    const source = label + name
    const key = KEYS_BY_VARIABLE.get(name.toUpperCase().replace(/_FILE$/, ''))
    if (!key)
      throw new SetupError(
        `${source}: unknown setting.${otherNameFor(name, topLevelKeys, variableOf) || suggest(name, [...KEYS_BY_VARIABLE.keys()])}`,
      )
    // Templates leave variables empty.
    const text = expandFrom ? (expand(given, expandFrom, source) as string) : given
    if (!text) continue
    const earlier = names.get(key)
    if (earlier && earlier.toUpperCase() !== name.toUpperCase())
      throw new SetupError(`${source}: ${earlier} is set too. Keep one of them.`)
    // Where the setting is a file itself, SFP_TLS_KEY_FILE can only mean that file.
    const isIndirect = /_FILE$/i.test(name) && key !== 'config' && topLevelSettings[key]?.kind !== filePath
    values[key] = isIndirect ? contentOf(resolve(directory, text), source) : text
    names.set(key, name)
  }
  return { values, sourceOf: (key) => `${label}${names.get(key)}`, directory }
}

/** `docker run --env-file` leaves quotes in place. */
export function unquoted(value = ''): string {
  return value.trim().replace(/^(["'])(.*)\1$/s, '$2')
}

/** Replaces `${NAME}` and `${NAME:-default}` in every text of a parsed value. */
export function expand(value: unknown, variables: Variables, source: string): unknown {
  if (Array.isArray(value)) return value.map((item, i) => expand(item, variables, `${source}[${i}]`))
  if (isMapping(value))
    return Object.fromEntries(
      Object.entries(value).map(([key, item]) => [key, expand(item, variables, `${source}.${key}`)]),
    )
  if (typeof value !== 'string') return value
  return value.replace(REFERENCE, (match, name?: string, fallback?: string) => {
    if (match === '$${') return '${'
    if (!name)
      throw new SetupError(`${source}: write a variable as \${NAME} or \${NAME:-default}, and a plain \${ as $\${.`)
    const text = (Object.hasOwn(variables, name) && variables[name]) || fallback
    if (text !== undefined) return text
    throw new SetupError(
      `${source}: the variable ${name} is not set, or is empty. Set it, or write \${${name}:-default}.`,
    )
  })
}

/** The names of the variables that a value uses, for messages. */
export function variablesIn(value: unknown): string[] {
  return [...new Set([...JSON.stringify(value ?? '').matchAll(REFERENCE)].flatMap(([, name]) => name ?? []))]
}

export function readDotenv(directory: string): Variables {
  const path = join(directory, '.env')
  // A Python virtual environment is often a folder of this name.
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return {}
  const text = readText(path, '.env')
  const variables = (createRequire(import.meta.url)('dotenv') as typeof import('dotenv')).parse(text)
  // The parser passes over lines that it cannot read. One that was meant for us must not be lost in silence.
  for (const [index, line] of text.split('\n').entries()) {
    const name = /^\s*(?:(?:export|set)\s+|\$env:)?["']?(SFP_\w*)/i.exec(line)?.[1]
    if (name && !(name in variables)) throw new SetupError(`.env, line ${index + 1}: expected ${name}=value.`)
  }
  return variables
}

function contentOf(path: string, source: string): string {
  const text = readText(path, source).trimEnd()
  if (text === '') throw new SetupError(`${source}: ${path} is empty.`)
  return text
}
