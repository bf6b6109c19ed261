// Paths as patterns, such as /products/:id, which stand for an endpoint and show none of its values.
import { LRUCache } from 'lru-cache'

const MAX_SEGMENTS = 8
/** A word that a programmer wrote: letters, perhaps with a version or a short number such as in `oauth2`. */
const WORD = /^[_.$@]{0,2}[A-Za-z]+\d{0,2}([._,:-]{1,2}[A-Za-z]+\d{0,2}){0,5}$/

const PARAMETER = ':id'
/** Past so many different words in one place, the place holds values. A site has more sections than a section has pages. */
const [MAX_SECTIONS, MAX_WORDS] = [64, 16]
const MAX_PLACES = 2000

/** Numbers, UUIDs, hashes, and all else that does not look like a word become parameters. */
export function patternOf(path: string): string {
  const segments = path
    .slice(0, 1024)
    .replace(/#.*|;[^/]*/gs, '')
    .split('/')
    .filter(Boolean)
  const shown = segments.slice(0, MAX_SEGMENTS).map((segment) => (isWord(segment) ? segment : PARAMETER))
  return `/${shown.join('/')}${segments.length > MAX_SEGMENTS ? '/…' : ''}`
}

/** Learns which words are values too, such as the titles in /blog/:id. */
export class PathPatterns {
  readonly #wordsBelow = new LRUCache<string, Set<string>>({ maxSize: MAX_PLACES, sizeCalculation: () => 1 })

  /** Takes what `patternOf` gave. A pattern that it has given may be given to it again, when it has learned more. */
  widen(pattern: string): string {
    let place = ''
    for (const segment of pattern.split('/').filter(Boolean)) {
      const words = this.#wordsBelow.get(place) ?? new Set<string>()
      const limit = /^(\/(api|rest|v\d+))*$/.test(place) ? MAX_SECTIONS : MAX_WORDS
      if (words.size <= limit) this.#wordsBelow.set(place, words.add(segment))
      place += `/${words.size > limit ? PARAMETER : segment}`
    }
    return place || '/'
  }
}

function isWord(segment: string): boolean {
  // A random token of letters alone shows by its capitals, or by a long run without a break.
  return segment.length <= 40 && WORD.test(segment) && !/[a-z]{21}|^[a-f]{8,}$|([A-Z].*){5}/.test(segment)
}
