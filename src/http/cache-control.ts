// Reads cache directives. Each reader errs towards not sharing.
import { parseDictionary } from 'structured-headers'
import { type Fields, membersOf } from './fields.js'
import { NameTable } from './name-table.js'

/** Cache-Control, and its forms for CDNs alone: RFC 9213, the Edge Architecture note, and Akamai's. */
const CONTROLS_CACHES = /^(.*cdn-)?cache-control$|^(surrogate|edge)-control$/
const wordsOf = new NameTable((value): readonly string[] => value.toLowerCase().split(/[^\w-]+/))

export function controlsCaches(name: string): boolean {
  return name === 'expires' || CONTROLS_CACHES.test(name)
}

/** For directives that forbid: every word, so `private="x-user"` counts as `private` (RFC 9111 section 5.2.2.7). */
export function cacheDirectivesOf(fields: Fields): string[] {
  const words: string[] = []
  for (let i = 0; i < fields.names.length; i++) {
    const name = fields.names[i] as string
    if (name.endsWith('-control') && CONTROLS_CACHES.test(name)) words.push(...wordsOf.get(fields.valueAt(i)))
  }
  return words
}

/** By name, the seconds that a directive gives, or `true` where it has no value. */
export type Directives = ReadonlyMap<string, number | true>

/** RFC 9111 section 1.2.2. */
const MAX_SECONDS = 2 ** 31

/**
 * For directives that permit: nothing inside a quoted string counts. One whose value is no number gives 0, and one that
 * is repeated gives its least value (RFC 9111 section 4.2.1).
 */
export function directivesIn(fields: Fields): Directives {
  return parsed.get(fields.get('cache-control') ?? '')
}

const parsed = new NameTable((value): Directives => {
  const directives = new Map<string, number | true>()
  for (const member of membersOf(value.toLowerCase().replace(/"(\d+)"|"(?:[^"\\]|\\.)*"?/g, '$1'))) {
    const [name = '', text] = member.split('=').map((part, i) => (i === 0 ? part.trim() : part))
    const given = text === undefined ? true : Math.min(MAX_SECONDS, /^[^= ]+=\d+$/.test(member) ? Number(text) : 0)
    directives.set(
      name,
      directives.has(name) ? Math.min(secondsOf(directives, name) ?? 0, Number(given !== true && given)) : given,
    )
  }
  return directives
})

/** CDN-Cache-Control's, which replace Cache-Control and Expires unless it is empty or invalid (RFC 9213 section 2.2). */
export function targetedDirectivesIn(fields: Fields): Directives | undefined {
  const text = fields.get('cdn-cache-control')
  if (!text) return undefined
  const directives = new Map<string, number | true>()
  try {
    for (const [name, [value]] of parseDictionary(text))
      if (value !== false)
        directives.set(name, Number.isInteger(value) ? Math.max(0, Math.min(MAX_SECONDS, value as number)) : true)
  } catch {
    return undefined
  }
  return directives
}

/** A directive that is present without a number gives 0. */
export function secondsOf(directives: Directives, name: string): number | undefined {
  const value = directives.get(name)
  return value === true ? 0 : value
}

export function secondsIn(fields: Fields, directive: string): number | undefined {
  return secondsOf(directivesIn(fields), directive)
}
