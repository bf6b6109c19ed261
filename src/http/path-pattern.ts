// Paths as patterns, such as /products/:id, which stand for an endpoint and show none of its values.

const MAX_SEGMENTS = 8
/** A word that a programmer wrote: letters, perhaps with a version or a short number such as in `oauth2`. */
const WORD = /^[_.$@]{0,2}[A-Za-z]+\d{0,2}([._,:-]{1,2}[A-Za-z]+\d{0,2}){0,5}$/

export const PARAMETER = ':id'

/** Numbers, UUIDs, hashes, and all else that does not look like a word become parameters. */
export function segmentsOfPattern(path: string): string[] {
  const segments = path
    .slice(0, 1024)
    .replace(/#.*|;[^/]*/gs, '')
    .split('/')
    .filter(Boolean)
  return segments.slice(0, MAX_SEGMENTS).map((segment) => (isWord(segment) ? segment : PARAMETER))
}

export function patternOf(path: string): string {
  return `/${segmentsOfPattern(path).join('/')}`
}

function isWord(segment: string): boolean {
  // A random token of letters alone shows by its capitals, or by a long run without a break.
  return segment.length <= 40 && WORD.test(segment) && !/[a-z]{21}|^[a-f]{8,}$|([A-Z].*){5}/.test(segment)
}
