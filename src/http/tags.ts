// The names by which an origin groups its responses, so that they can be forgotten together.
import { parseList } from 'structured-headers'
import { type Fields, membersOf } from './fields.js'

/** RFC 9875 section 2 asks for at least 32 of 32 characters. */
const MAX_TAGS = 256
export const MAX_TAG_LENGTH = 256

/** Undefined where there are too many, or they cannot be read. Such a response could not be forgotten by each. */
export function tagsIn(response: Fields): string[] | undefined {
  const groups = stringsIn(response.get('cache-groups'))
  const others = [
    ...response.all('surrogate-key').flatMap((keys) => keys.split(/[ \t]+/)),
    ...membersOf(response.get('cache-tag') ?? ''),
  ]
  const tags = groups && [...new Set([...groups, ...others])].filter(Boolean)
  return tags && tags.length <= MAX_TAGS && tags.every(({ length }) => length <= MAX_TAG_LENGTH) ? tags : undefined
}

/** RFC 9875 section 3. */
export function tagsInvalidatedBy(response: Fields): string[] {
  return stringsIn(response.get('cache-group-invalidation'))?.filter(({ length }) => length <= MAX_TAG_LENGTH) ?? []
}

function stringsIn(list: string | undefined): string[] | undefined {
  try {
    // A token is no string, but whoever forgot the quotes meant one.
    return list ? parseList(list).map(([item]) => String(item)) : []
  } catch {
    return undefined
  }
}
