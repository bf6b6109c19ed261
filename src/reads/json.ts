// JSON with the place of each value, which `JSON.parse` does not give. The text is read as latin1, so that a place is
// a count of bytes, and numbers and strings stay as they were written.

import { createRequire } from 'node:module'
import { LRUCache } from 'lru-cache'
import { detach, digest } from '../http/digest.js'

export interface Json {
  readonly start: number
  end: number
  /** Of a string, number, boolean or null. */
  readonly value?: unknown
  readonly members?: Map<string, Json>
  readonly items?: Json[]
}

const MAX_DEPTH = 64
const MAX_VALUES = 100_000
/** Below such a member, order is what the client asks for: `"sort": {"date": "desc", "name": "asc"}`. */
const KEEPS_ORDER = /sort|order/i
let tokenizer: typeof import('jsonc-parser') | undefined

/** Undefined unless every server must read it in the same way, and it is within the limits. */
export function parseRequest(text: string): Json | undefined {
  return parse(text, Number.POSITIVE_INFINITY, foldedName)
}

/** Objects and lists below `depth` are checked, but come back empty. */
export function parseResponse(text: string, depth: number): Json | undefined {
  return parse(text, depth, String)
}

function parse(text: string, keptDepth: number, sameAs: (name: string) => string): Json | undefined {
  tokenizer ??= createRequire(import.meta.url)('jsonc-parser') as typeof import('jsonc-parser')
  const top: Json = { start: 0, end: 0, items: [] }
  const open: Array<{ node: Json; names?: Set<string>; name?: string }> = [{ node: top }]
  const isWhole = keptDepth === Number.POSITIVE_INFINITY
  let count = 0
  const refuse = (): never => {
    throw new SyntaxError()
  }
  const add = (node: Json): void => {
    const { node: parent, name = '' } = open.at(-1) as (typeof open)[number]
    if (++count > MAX_VALUES && isWhole) refuse()
    parent.items?.push(node)
    parent.members?.set(name, node)
  }
  const begin = (node: Json): boolean => {
    add(node)
    if (open.push({ node }) > MAX_DEPTH + 1) refuse()
    return open.length <= keptDepth + 1
  }
  const end = (offset: number): void => {
    ;(open.pop() as (typeof open)[number]).node.end = offset + 1
  }
  const onObjectProperty = (_name: string, offset: number, length: number): void => {
    const parent = open.at(-1) as (typeof open)[number]
    // As it was written, so that a name with an escape in it is never taken for one that is known.
    parent.name = text.slice(offset + 1, offset + length - 1)
    parent.names ??= new Set()
    if (parent.names.size === parent.names.add(sameAs(parent.name)).size) refuse()
  }
  try {
    const visitor: import('jsonc-parser').JSONVisitor = {
      onObjectBegin: (start) => begin({ start, end: start, members: new Map() }),
      onArrayBegin: (start) => begin({ start, end: start, items: [] }),
      onLiteralValue: (value, start, length) => add({ start, end: start + length, value }),
      onObjectEnd: end,
      onArrayEnd: end,
      onObjectProperty,
      onError: refuse,
    }
    tokenizer.visit(text, visitor, { disallowComments: true })
  } catch {
    return undefined
  }
  // The tokenizer keeps quiet about errors inside what it passes over.
  return isWhole || isValid(text) ? top.items?.[0] : undefined
}

function isValid(text: string): boolean {
  try {
    JSON.parse(text)
    return true
  } catch {
    return false
  }
}

/** Go, and so geth, takes `Method` and even `paramſ` for the usual names, and the last of two wins. */
function foldedName(written: string): string {
  const name: string = /[\\\x80-\xff]/.test(written)
    ? JSON.parse(Buffer.from(`"${written}"`, 'latin1').toString())
    : written
  return name.toUpperCase().toLowerCase()
}

/** Equal for two values that differ only in white space and in the order of members. */
export function canonical(node: Json, text: string, keepsOrder = false): string {
  if (node.items) return `[${node.items.map((item) => canonical(item, text, keepsOrder)).join()}]`
  if (!node.members) return text.slice(node.start, node.end)
  const members = [...node.members].map(
    ([name, value]) => `"${name}":${canonical(value, text, keepsOrder || KEEPS_ORDER.test(name))}`,
  )
  return `{${(keepsOrder ? members : members.sort()).join()}}`
}

export function member(node: Json | undefined, ...path: string[]): Json | undefined {
  return path.reduce((parent, name) => parent?.members?.get(name), node)
}

export interface Meaning {
  key: string
  /** The names of its first members, if it is an object. */
  names: readonly string[]
}

// A burst repeats one body, so it is parsed once.
const meanings = new LRUCache<string, Meaning | false>({ maxSize: 1000, sizeCalculation: () => 1 })

export function meaningOf(body: Buffer): Meaning | undefined {
  const id = digest(body)
  let meaning = meanings.get(id)
  if (meaning === undefined) {
    const text = body.toString('latin1')
    const json = parseRequest(text)
    const names = [...(json?.members?.keys() ?? [])].slice(0, 32).map((name) => detach(name.slice(0, 32)))
    // Frameworks take `_method` for the request's real method.
    meaning = json !== undefined && !member(json, '_method') && { key: digest(canonical(json, text)), names }
    meanings.set(id, meaning)
  }
  return meaning || undefined
}
