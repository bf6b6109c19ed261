// A request's traits are what the origin sees of it, the key leaves out, and an answer might yet depend on: its address,
// its software, its referer, and each header or parameter that a setting ignores. Ids and timing are not traits.
import { isIP } from 'node:net'
import { detach, digest } from '../http/digest.js'
import { membersOf, type Pair, withoutPort } from '../http/fields.js'
import { ADDRESS_HEADERS, isOfTheClient, type NameTest } from './names.js'

/** Each name starts with a colon, so that it can stand in a Vary list beside the names of headers. */
export type Traits = ReadonlyMap<string, string>

export const CREDENTIALS = ':credentials'
/** Stands for all that is too much to be told apart, and so can never be shown not to matter. */
export const REST = ':rest'
export const MAX_TRAITS = 32
const MAX_NAME = 64

/** Origins differ in which address they take for the client's, so each is a trait of its own. */
const [CLIENT, FIRST, CHAIN] = [':address', ':first-address', ':x-forwarded-for']
const ADDRESSES = new Set([CLIENT, FIRST, CHAIN, ':forwarded', ...ADDRESS_HEADERS.map((name) => `:${name}`)])

/** Two campaigns that agree say nothing of the page without one. No parameter has this name. */
const ANY_PARAMETER = ':?&'
const AGENT = ':user-agent'
const DERIVED = [CREDENTIALS, ':phone', ':crawler', ':system', ':referring-site']
/** In this order, since Android also says Linux, and an iPhone Mac OS. */
const SYSTEMS = [/Windows/, /Android/, /iPhone|iPad|iOS/, /Mac|Darwin/, /CrOS/, /Linux|X11/].map((pattern, i) => ({
  pattern,
  value: `\0${i}`,
}))
const SITE = /^[^/]*\/[^/]*\/([^/]*)/

interface Sender {
  /** The headers that are traits, by their traits' names: name, value, name, value. */
  headers: readonly string[]
  clientAddress: string
  peerAddress: string
  /** Those that are not in the key. */
  credentials: string
  target: string
}

interface QueryRules {
  isIgnoredParameter: NameTest | undefined
  sortsQuery: boolean
}

export function traitsOf(sender: Sender, { isIgnoredParameter, sortsQuery }: QueryRules): Traits {
  const traits = new Map<string, string>().set(CLIENT, sender.clientAddress)
  if (sender.credentials) traits.set(CREDENTIALS, sender.credentials)
  const { headers } = sender
  for (let i = 0; i < headers.length; i += 2) add(traits, headers[i] as string, headers[i + 1] as string)
  // Many sites have one page for phones and another for crawlers, and two desktop browsers say nothing of either.
  const agent = traits.get(AGENT)
  if (agent?.includes('Mobi')) traits.set(':phone', '')
  if (agent?.includes('+http')) traits.set(':crawler', '')
  // Downloads differ by the system, and some sites treat visitors from a search engine or another site differently.
  const system = agent === undefined ? undefined : SYSTEMS.find(({ pattern }) => pattern.test(agent))
  if (system) traits.set(':system', system.value)
  const referer = traits.get(':referer')
  if (referer !== undefined) traits.set(':referring-site', SITE.exec(referer)?.[1] ?? '')
  const forwardedFor = traits.get(CHAIN)
  if (forwardedFor !== undefined) {
    const chain = [...membersOf(forwardedFor).map(withoutPort), sender.peerAddress]
    traits.set(FIRST, chain[0] as string).set(CHAIN, chain.join())
  }
  const query = isIgnoredParameter || sortsQuery ? sender.target.indexOf('?') : -1
  for (const text of query === -1 ? [] : sender.target.slice(query + 1).split('&')) {
    const name = text.split('=', 1)[0] as string
    if (isIgnoredParameter?.(name)) add(traits.set(ANY_PARAMETER, ''), `:?${name}`, text)
    else if (sortsQuery) add(traits, ':?', name)
  }
  return traits
}

function add(traits: Map<string, string>, name: string, value: string): void {
  const fits = (traits.size < MAX_TRAITS && name.length <= MAX_NAME) || traits.has(name) || ADDRESSES.has(name)
  const as = fits ? name : REST
  const text = fits ? value : `${name} ${value}`
  const earlier = traits.get(as)
  traits.set(as, earlier === undefined ? text : `${earlier},${text}`)
}

/** Digests of traits, which may be kept or told to another process. */
export type SealedTraits = Array<[name: string, digest: string]>

export function seal(traits: Traits): SealedTraits {
  return [...traits].map(([name, value]) => [detach(name), digest(value)])
}

/** The names of the traits that differ, other than those in `except`. */
export function differencesBetween(a: Traits | SealedTraits, b: Traits, except?: ReadonlySet<string>): string[] {
  const isSealed = Array.isArray(a)
  const names: string[] = []
  let common = 0
  const compare = (value: string, name: string): void => {
    const other = b.get(name)
    if (other !== undefined) common++
    if (!except?.has(name) && (other === undefined || value !== (isSealed ? digest(other) : other))) names.push(name)
  }
  // Unlike a loop, `forEach` makes no pair for each of a Map's entries.
  if (isSealed) for (const [name, value] of a) compare(value, name)
  else a.forEach(compare)
  if (common === b.size) return names
  const inA = isSealed ? new Map(a) : a
  return names.concat([...b.keys()].filter((name) => !except?.has(name) && !inA.has(name)))
}

/** The address is the likeliest cause of a refusal, and then the user agent. Credentials are dealt with as variants. */
export function distanceBetween(a: Traits, b: Traits): number {
  const weightOf = (name: string): number =>
    ADDRESSES.has(name) ? 10_000 : name === AGENT ? 100 : Number(name !== CREDENTIALS)
  return differencesBetween(a, b).reduce((sum, name) => sum + weightOf(name), 0)
}

/** Names a client, which is its addresses and its user agent. */
export function clientOf({ head: { traits } }: { head: { traits: Traits } }): string {
  return digest(JSON.stringify([...traits].filter(([name]) => ADDRESSES.has(name) || name === AGENT).sort()))
}

/** The headers that only a setting has taken out of the key. */
export function ignoredHeadersIn(traits: Traits): Pair[] {
  const isOwn = (name: string): boolean => name.startsWith(':?') || DERIVED.includes(name) || ADDRESSES.has(name)
  return [...traits].filter(([name]) => !isOwn(name) && !isOfTheClient(name.slice(1))).sort()
}

export function hasIgnoredParameter(traits: Traits): boolean {
  return [...traits.keys()].some(isParameter)
}

export function isParameter(trait: string): boolean {
  return trait.startsWith(':?') && trait.length > 2
}

/** All the addresses that the origin is told. */
export function addressesOf(traits: Traits): string {
  return [...traits]
    .filter(([name]) => ADDRESSES.has(name))
    .sort()
    .join()
}

/** One word for every private network, and otherwise all the addresses that the origin is told. */
export function networkOf(traits: Traits): string {
  const told = [...traits].filter(([name]) => ADDRESSES.has(name))
  const addresses = told.flatMap(([name, value]) =>
    name === ':forwarded' ? [...value.matchAll(/\bfor="?([^";,]*)/gi)].map(([, node = '']) => node) : membersOf(value),
  )
  return addresses.map(withoutPort).every(isPrivate) ? 'private' : addressesOf(traits)
}

/** Loopback, link-local, and the ranges of RFC 1918, RFC 6598 and RFC 4193. */
const PRIVATE_V4 =
  /^(::ffff:)?(10|127|169\.254|192\.168|172\.(1[6-9]|2\d|3[01])|100\.(6[4-9]|[7-9]\d|1[01]\d|12[0-7]))\./i
const PRIVATE_V6 = /^(::1$|(fe[89ab][\da-f]|f[cd][\da-f]{2}):)/i

export function isPrivate(address: string): boolean {
  return (PRIVATE_V4.test(address) || PRIVATE_V6.test(address)) && isIP(address) > 0
}

/** As operators are told of them. A client chooses the end of a name that a setting gives with an asterisk. */
export function showTraits(all: readonly string[]): { between: string; traits: string } {
  const names = all.filter(isParameter).length > 1 ? all.filter((name) => name !== ANY_PARAMETER) : all
  const shown = (name: string): string => {
    if (ADDRESSES.has(name)) return 'address'
    if (name === ':?') return 'parameter order'
    if (name === ANY_PARAMETER) return 'query'
    return /^:\??[\w.[\]-]{1,32}$/.test(name) && !/\d{3}/.test(name) && name !== REST ? name.slice(1) : 'other'
  }
  const withKind = (name: string): string => {
    if (shown(name) === 'other') return 'something else'
    if (ADDRESSES.has(name) || [':?', ANY_PARAMETER, CREDENTIALS].includes(name)) return `their ${shown(name)}`
    if (DERIVED.includes(name)) return 'the header user-agent'
    return name.startsWith(':?') ? `the query parameter ${name.slice(2)}` : `the header ${name.slice(1)}`
  }
  const listOf = (texts: string[]): string => [...new Set(texts)].sort().slice(0, 4).join(', ')
  return { between: listOf(names.map(shown)), traits: listOf(names.map(withKind)) }
}
