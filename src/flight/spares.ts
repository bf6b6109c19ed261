// `forgetAfter: auto`: when a fetch counts as hung, and whether its route may send a spare one.
import { LRUCache } from 'lru-cache'
import { detach } from '../http/digest.js'
import { patternOf } from '../http/path-pattern.js'
import { asksToWait } from '../reads/long-poll.js'
import type { Read, Route } from '../route/route.js'

/** A fetch hangs after so many times its endpoint's slowest recent answer, and no sooner than this. */
const FACTOR = 3
export const LEAST_HANG = 1000
/** An answer is recent for between one and two such batches. A clock would forget an endpoint that is rarely asked. */
const BATCH = 32
const MAX_ENDPOINTS = 1000
/** An answer that is too quick to move the limit only shows that its endpoint answers, so most go uncounted. */
const QUICK_ANSWERS_A_SECOND = 200
/** A route begins with so many spare fetches, and earns one more for so many answers. */
const [MAX_CREDIT, ANSWERS_A_SPARE] = [5, 10]

const byRoute = new WeakMap<Route, Spares>()

export function sparesOf(route: Route): Spares {
  if (!byRoute.has(route)) byRoute.set(route, new Spares())
  return byRoute.get(route) as Spares
}

class Spares {
  readonly #byEndpoint = new LRUCache<string, { slowest: number; before: number; count: number }>({
    maxSize: MAX_ENDPOINTS,
    sizeCalculation: () => 1,
  })
  #credit = MAX_CREDIT
  #quick = { count: 0, until: 0 }

  /** The age at which this read's fetch counts as hung. Undefined where none ever does. */
  hangsAfter({ route, request }: Read): number | undefined {
    const known = route.settings.forgetAfter === 'auto' ? this.#byEndpoint.get(endpointOf(request)) : undefined
    // A request that only looks like a read is not sent early, since its followers may be writes.
    if (!known || asksToWait(request) || !route.protocols.isSureRead(request)) return undefined
    return Math.max(LEAST_HANG, FACTOR * Math.max(known.slowest, known.before))
  }

  /** Tells whether a spare fetch may be sent now, and counts it if so. */
  take({ route }: Read): boolean {
    if (this.#credit < 1 || !route.upstream.allows('spare')) return false
    this.#credit--
    return true
  }

  /** Where another process leads every flight, only such an answer shows that the endpoint gives any. */
  noteWitness(read: Read, taken: number): void {
    if (!this.#byEndpoint.has(endpointOf(read.request))) this.noteAnswer(read, taken)
  }

  /** `taken` is how long the origin took to begin its answer. */
  noteAnswer(read: Read, taken: number): void {
    const now = performance.now()
    this.#credit = Math.min(MAX_CREDIT, this.#credit + 1 / ANSWERS_A_SPARE)
    if (now > this.#quick.until) this.#quick = { count: 0, until: now + 1000 }
    if (FACTOR * taken < LEAST_HANG && ++this.#quick.count > QUICK_ANSWERS_A_SECOND) return
    const endpoint = endpointOf(read.request)
    const known = this.#byEndpoint.get(endpoint) ?? { slowest: 0, before: 0, count: 0 }
    if (known.count === 0) this.#byEndpoint.set(detach(endpoint), known)
    if (++known.count % BATCH === 0) [known.before, known.slowest] = [known.slowest, 0]
    known.slowest = Math.max(known.slowest, taken)
  }
}

function endpointOf({ method, path }: Read['request']): string {
  return `${method} ${patternOf(path)}`
}
