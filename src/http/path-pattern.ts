// Paths as patterns, such as /products/:id, which stand for an endpoint and show none of its values.
import { LRUCache } from 'lru-cache'

const MAX_SEGMENTS = 8
/** A word that a programmer wrote: letters, perhaps with a version or a short number such as in `oauth2`. */
const WORD = /^[_.$@]{0,2}[A-Za-z]+\d{0,2}([._,:-]{1,2}[A-Za-z]+\d{0,2}){0,5}$/

const PARAMETER = ':id'
/** Past so many different words in one place, the place holds values. A site has more sections than a section has pages. */
const [MAX_SECTIONS, MAX_WORDS] = [64, 16]
/** A section with more requests than both of these keeps its name. */
const [MIN_BUSY, BUSY_SHARE] = [10, 0.02]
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

/** What has been seen after one start of a path. */
interface Place {
  words: Set<string>
  requests: number
  /** A lower bound on the requests for each of its most frequent words (Misra and Gries). */
  frequent: Map<string, number>
}

/** Learns which words are values too, such as the titles in /blog/:id. */
export class PathPatterns {
  readonly #places = new LRUCache<string, Place>({ maxSize: MAX_PLACES, sizeCalculation: () => 1 })

  /**
   * Takes what `patternOf` gave, and the new requests that it stands for. A pattern that it has given may be given to it
   * again, when it has learned more.
   */
  widen(pattern: string, requests = 0): string {
    let start = ''
    for (const segment of pattern.split('/').filter(Boolean)) {
      const place = this.#places.get(start) ?? { words: new Set(), requests: 0, frequent: new Map() }
      const holdsSections = /^(\/(api|rest|v\d+))*$/.test(start)
      const limit = holdsSections ? MAX_SECTIONS : MAX_WORDS
      if (place.words.size <= limit) place.words.add(segment)
      if (holdsSections && requests > 0) count(place, segment, requests)
      this.#places.set(start, place)
      // Vanity URLs stand beside a site's own sections, and must not swallow the busy ones.
      const isBusy = (place.frequent.get(segment) ?? 0) > Math.max(MIN_BUSY, BUSY_SHARE * place.requests)
      start += `/${place.words.size > limit && !isBusy ? PARAMETER : segment}`
    }
    return start || '/'
  }
}

function count(place: Place, word: string, requests: number): void {
  const { frequent } = place
  place.requests += requests
  frequent.set(word, (frequent.get(word) ?? 0) + requests)
  if (frequent.size <= MAX_SECTIONS) return
  const least = Math.min(...frequent.values())
  for (const [each, times] of frequent) {
    if (times > least) frequent.set(each, times - least)
    else frequent.delete(each)
  }
}

function isWord(segment: string): boolean {
  // A random token of letters alone shows by its capitals, or by a long run without a break.
  return segment.length <= 40 && WORD.test(segment) && !/[a-z]{21}|^[a-f]{8,}$|([A-Z].*){5}/.test(segment)
}
