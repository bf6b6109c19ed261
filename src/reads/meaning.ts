// What a request's JSON says, apart from its white space and the order of its members.
import { LRUCache } from 'lru-cache'
import { detach, digest } from '../http/digest.js'
import { digestInSteps } from '../http/steps.js'
import type { Steps } from '../singleflight/steps.js'
import { END, type JsonValue, PAUSE, scalarOf, valuesIn } from './json.js'

export interface Meaning {
  key: string
  /** The names of its members, if it is an object. Where there are too many, the last is `*`. */
  names: readonly string[]
  /** Whether a value anywhere in it is the word `pending`. */
  saysPending: boolean
}

/** What has been read of an object or a list that is still open. */
interface Contents {
  parts: string[]
  names: Set<string>
}

const MAX_DEPTH = 64
const MAX_VALUES = 100_000
const MAX_NAMES = 32
/** Sorting cannot be interrupted, so a larger object keeps its order. */
const MAX_SORTED = 1000
/** A longer part is replaced by its digest, so that no text is copied once for each level above it. */
const MAX_PART = 128
/** Below such a member, order is what the client asks for: `"sort": {"date": "desc", "name": "asc"}`. */
const KEEPS_ORDER = /sort|order/i

// A burst repeats one body, so it is read once.
const meanings = new LRUCache<string, Meaning | false>({ maxSize: 1000, sizeCalculation: () => 1 })

/** Undefined unless every server must read it in the same way, and it is within the limits. */
export function* meaningOf(json: Buffer): Steps<Meaning | undefined> {
  const id = yield* digestInSteps(json)
  const meaning = meanings.get(id) ?? (yield* read(json))
  meanings.set(id, meaning)
  return meaning || undefined
}

function* read(json: Buffer): Steps<Meaning | false> {
  const open = new Map<JsonValue | undefined, Contents>()
  const names: string[] = []
  let [count, saysPending] = [0, false]
  const partAt = function* (start: number, end: number): Steps<string> {
    return end - start > MAX_PART
      ? `#${yield* digestInSteps(json.subarray(start, end))}`
      : json.toString('latin1', start, end)
  }
  for (const value of valuesIn(json, MAX_DEPTH)) {
    yield
    if (value === PAUSE) continue
    if (value.path === END) return { key: digest(open.get(undefined)?.parts[0] as string), names, saysPending }
    const { kind, parent, name } = value
    const isContainer = kind === 'object' || kind === 'array'
    const lineage = isContainer ? lineageOf(value) : []
    if (++count > MAX_VALUES || lineage.length > MAX_DEPTH) return false
    let part = isContainer
      ? joined(value, open.get(value)?.parts ?? [], lineage)
      : yield* partAt(value.start, value.end)
    open.delete(value)
    saysPending ||= kind === 'string' && /^\s*pending\s*$/i.test((scalarOf(json, value, 100) as string) ?? '')

    const siblings = open.get(parent) ?? { parts: [], names: new Set() }
    open.set(parent, siblings)
    if (parent?.kind === 'object') {
      // Go, and so geth, takes `Method` and even `paramſ` for the usual names, and the last of two wins.
      if (siblings.names.size === siblings.names.add(name.toUpperCase().toLowerCase()).size) return false
      part = `${yield* partAt(value.nameStart, value.nameEnd)}:${part}`
      // Frameworks take `_method` for the request's real method.
      if (!parent.parent && name === '_method') return false
      if (!parent.parent && names.length <= MAX_NAMES)
        names.push(names.length < MAX_NAMES ? detach(name.slice(0, 32)) : '*')
    }
    siblings.parts.push(part)
  }
  return false
}

/** Its own name, and those of all that it is inside. */
function lineageOf(value: JsonValue): string[] {
  const names: string[] = []
  for (let each: JsonValue | undefined = value; each; each = each.parent) names.push(each.name)
  return names
}

function joined({ kind }: JsonValue, parts: string[], lineage: readonly string[]): string {
  const isSorted = kind === 'object' && parts.length > 1 && parts.length <= MAX_SORTED
  if (isSorted && !lineage.some((name) => KEEPS_ORDER.test(name))) parts.sort()
  const text = kind === 'object' ? `{${parts.join()}}` : `[${parts.join()}]`
  return text.length > MAX_PART ? `#${digest(text)}` : text
}
