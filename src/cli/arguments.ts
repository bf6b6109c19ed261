import { parseArgs } from 'node:util'
import { SetupError, suggest } from '../config/error.js'
import { isList } from '../config/kind.js'
import { otherNameFor } from '../config/other-names.js'
import { flagOf, topLevelKeys, topLevelSettings } from '../config/schema.js'

const COMMANDS = ['check', 'demo', 'advice', 'explain'] as const
const SWITCHES = ['help', 'version', 'serve', 'yaml', 'apply', 'all'] as const
type Switch = (typeof SWITCHES)[number]

/** What `explain` is asked about, given as to curl. */
export interface GivenRequest {
  url?: string
  method?: string
  headers: string[]
  body?: string
}

export interface Arguments {
  command: (typeof COMMANDS)[number] | undefined
  switches: Set<Switch>
  /** By setting key. */
  flags: Record<string, unknown>
  request: GivenRequest
}

const CURL_FLAGS: Record<string, string> = { request: 'X', header: 'H', data: 'd' }
const KEYS_BY_FLAG = new Map([...topLevelKeys, 'config'].map((key) => [flagOf(key), key]))
const SHORT: Record<string, string> = { help: 'h', version: 'v', port: 'p', config: 'c' }

function isBoolean(key: string | undefined): boolean {
  return key !== undefined && topLevelSettings[key]?.kind.shape === 'boolean'
}

export function parseArguments(args: string[]): Arguments {
  const options = Object.fromEntries([
    ...[...KEYS_BY_FLAG].map(([flag, key]) => [
      flag.slice(2),
      { type: isBoolean(key) ? 'boolean' : 'string', ...(SHORT[key] && { short: SHORT[key] }) },
    ]),
    ...Object.entries(CURL_FLAGS).map(([name, short]) => [name, { type: 'string', short }]),
    ...SWITCHES.map((name) => [name, { type: 'boolean', ...(SHORT[name] && { short: SHORT[name] }) }]),
  ])
  const parsed: Arguments = { command: undefined, switches: new Set(), flags: {}, request: { headers: [] } }
  /** The boolean flag that came just before, as in `--coalesce false`. */
  let open: string | undefined

  for (const token of parseArgs({ args, options, strict: false, tokens: true }).tokens) {
    const previous = open
    open = undefined
    if (token.kind === 'positional') {
      if (previous && topLevelSettings[previous]?.kind.parse(token.value) !== undefined)
        parsed.flags[previous] = token.value
      else if (token.value === 'help' || token.value === 'version') parsed.switches.add(token.value)
      else if (parsed.command === 'explain' && parsed.request.url === undefined) parsed.request.url = token.value
      else if (isUpstream(token.value)) addFlag(parsed.flags, '--upstream', token.value)
      else parsed.command = commandOf(token.value, parsed.command)
    } else if (token.kind === 'option') {
      const given = SWITCHES.find((name) => name === token.name)
      if (given) parsed.switches.add(given)
      else if (parsed.command === 'explain' && Object.hasOwn(CURL_FLAGS, token.name))
        addToRequest(parsed.request, token.name, token.value)
      else open = addFlag(parsed.flags, ...longFormOf(token.rawName, token.name, token.value))
    }
  }
  if (parsed.switches.has('serve') && parsed.command !== 'demo')
    throw new SetupError('flag --serve: it goes with the demo command.')
  const [way, other] = (['yaml', 'apply'] as const).filter((name) => parsed.switches.has(name))
  if (way && parsed.command !== 'advice') throw new SetupError(`flag --${way}: it goes with the advice command.`)
  if (other) throw new SetupError('flags --yaml and --apply: give one of them.')
  if (parsed.switches.has('all') && !way) throw new SetupError('flag --all: it goes with advice --yaml or --apply.')
  return parsed
}

function addToRequest(request: GivenRequest, name: string, value: string | undefined): void {
  if (value === undefined) throw new SetupError(`flag -${CURL_FLAGS[name]}: it needs a value.`)
  if (name === 'header') request.headers.push(value)
  else request[name === 'data' ? 'body' : 'method'] = value
}

/** A plain word is more likely a mistyped command than a host. */
function isUpstream(word: string): boolean {
  if (/^[^:]*\.(ya?ml|json)$/i.test(word))
    throw new SetupError(`Unexpected argument "${word}". Write --config ${word}.`)
  return /^(localhost$|\d+$)|[.:/]/i.test(word) && !/^\w+=/.test(word)
}

function longFormOf(rawName: string, name: string, value: string | undefined): [string, string | undefined] {
  return rawName === `-${SHORT[name]}` ? [`--${name}`, value?.replace(/^=/, '')] : [rawName, value]
}

function commandOf(word: string, earlier: string | undefined): Arguments['command'] {
  const command = COMMANDS.find((name) => name === word)
  if (command && !earlier) return command
  // Anything but a plain word may be a URL with a password in it.
  const shown = /^[a-z]{1,12}$/i.test(word) ? ` "${word}"` : ''
  throw new SetupError(
    `Unexpected argument${shown}.${(!earlier && suggest(word, COMMANDS)) || ' Settings are given as flags; see --help.'}`,
  )
}

/** Gives the key of a boolean flag that may still be followed by its value. */
function addFlag(flags: Record<string, unknown>, flag: string, value: string | undefined): string | undefined {
  const negated = KEYS_BY_FLAG.get(flag.replace(/^--no-/, '--'))
  const key = KEYS_BY_FLAG.get(flag) ?? (isBoolean(negated) && value === undefined ? negated : undefined)
  if (!key) {
    const hint =
      otherNameFor(flag, topLevelKeys, flagOf) || suggest(flag, [...KEYS_BY_FLAG.keys(), '--help', '--version'])
    throw new SetupError(`flag ${flag}: unknown setting.${hint}`)
  }
  if (isBoolean(key)) {
    flags[key] = value ?? KEYS_BY_FLAG.has(flag)
    return value === undefined && flags[key] ? key : undefined
  }
  if (value === undefined || value.startsWith('--')) throw new SetupError(`flag ${flag}: it needs a value.`)
  const kind = topLevelSettings[key]?.kind
  if (kind?.shape === 'map' && key in flags)
    throw new SetupError(`flag ${flag}: give it once, with all headers in one map.`)
  flags[key] = kind && isList(kind) && key in flags ? `${flags[key]},${value}` : value
  return undefined
}
