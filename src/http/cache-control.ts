// Reads a response's cache directives. Each reader errs towards not sharing.
import { type Fields, membersOf } from './fields.js'
import { NameTable } from './name-table.js'

/** Cache-Control, and its forms for CDNs alone: RFC 9213, the Edge Architecture note, and Akamai's. */
const CONTROLS_CACHES = /^(.*cdn-)?cache-control$|^(surrogate|edge)-control$/
const wordsOf = new NameTable((value): readonly string[] => value.toLowerCase().split(/[^\w-]+/))

/** For directives that forbid: every word, so `private="x-user"` counts as `private` (RFC 9111 section 5.2.2.7). */
export function cacheDirectivesOf(fields: Fields): string[] {
  const words: string[] = []
  for (let i = 0; i < fields.names.length; i++) {
    const name = fields.names[i] as string
    if (name.endsWith('-control') && CONTROLS_CACHES.test(name)) words.push(...wordsOf.get(fields.valueAt(i)))
  }
  return words
}

/**
 * For directives that permit: only Cache-Control counts, and nothing inside a quoted string. A directive that is
 * present without a number gives 0, and one that is repeated gives its least value.
 */
export function secondsIn(fields: Fields, directive: string): number | undefined {
  const text = (fields.get('cache-control') ?? '').toLowerCase().replace(/"(\d+)"|"(?:[^"\\]|\\.)*"?/g, '$1')
  const values = membersOf(text)
    .filter((member) => member.split('=', 1)[0]?.trim() === directive)
    .map((member) => Number(/^[^=]+=(\d+)$/.exec(member)?.[1] ?? 0))
  return values.length > 0 ? Math.min(...values) : undefined
}
