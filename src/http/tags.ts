// The names by which an origin groups its responses, so that they can be forgotten together.
import { parseList } from 'structured-headers'
import type { Fields } from './fields.js'

/** For all of a response's tags together, as at Fastly and Cloudflare. */
export const MAX_TAG_BYTES = 16 * 1024
/** A longer tag is known by its start. Forgetting too much only costs a fetch. */
const SIGNIFICANT_LENGTH = 256
const TAG_HEADERS = ['cache-groups', 'surrogate-key', 'cache-tag']

/** Undefined where there are too many, or they cannot be read. Such a response could not be forgotten by each. */
export function tagsIn(response: Fields): string[] | undefined {
  if (!TAG_HEADERS.some((name) => response.has(name))) return []
  const [groups = '', keys = '', caseless = ''] = TAG_HEADERS.map((name) => response.get(name))
  const strings = groups.length + keys.length + caseless.length <= MAX_TAG_BYTES ? stringsIn(groups) : undefined
  return strings && shortened([...strings, ...wordsIn(keys)]).concat(shortened(wordsIn(caseless)).map(inAnyCase))
}

/** RFC 9875 section 3. */
export function tagsInvalidatedBy(response: Fields): string[] {
  const list = response.get('cache-group-invalidation') ?? ''
  return shortened((list.length <= MAX_TAG_BYTES && stringsIn(list)) || [])
}

/** What an operator means by these texts. Each may be a list, as in a header, or a group with a blank in its name. */
export function tagsNamedBy(texts: readonly string[]): string[] {
  return shortened(texts.flatMap((text) => [text, ...wordsIn(text)]))
}

/** How a `Cache-Tag` is kept, since its letter case does not count. No other tag has a line feed. */
export function inAnyCase(tag: string): string {
  return `${tag.toLowerCase()}\n`
}

/** Some frameworks separate tags with commas, and others with blanks. */
export function wordsIn(list: string): string[] {
  return list.split(/[ \t,]+/).filter(Boolean)
}

function shortened(tags: readonly string[]): string[] {
  return [...new Set(tags.map((tag) => tag.slice(0, SIGNIFICANT_LENGTH)))].filter(Boolean)
}

function stringsIn(list: string): string[] | undefined {
  try {
    // A token is no string, but whoever forgot the quotes meant one.
    return list ? parseList(list).map(([item]) => String(item)) : []
  } catch {
    return undefined
  }
}
