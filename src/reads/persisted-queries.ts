// The persisted GraphQL hashes that are known to be queries. A hash names its document, so this never goes out of date.
import { LRUCache } from 'lru-cache'

const MAX_IDS = 10_000
/** A process that has started since is told again after this long. */
const RETELL_AFTER = 30_000
export const MAX_REPORTED = 500

export function persistedId(hash: string, operationName: string | null): string {
  return `${hash} ${operationName ?? ''}`
}

export function hashIn(id: string): string {
  return id.slice(0, id.indexOf(' '))
}

export class PersistedQueries {
  /** By id, when the other processes were last told. */
  readonly #toldAt = new LRUCache<string, number>({ maxSize: MAX_IDS, sizeCalculation: () => 1 })
  readonly #tellOthers: (ids: string[]) => void
  readonly #used = new Set<string>()

  /** A client sends its document to one process only, and its hash to them all. */
  constructor(tellOthers: (ids: string[]) => void) {
    this.#tellOthers = tellOthers
  }

  isQuery(id: string): boolean {
    const isKnown = this.#toldAt.has(id)
    if (isKnown) this.learn([id], true)
    return isKnown
  }

  /** `isInUse` says that a client asks by this hash, so that it is worth a message. */
  learn(ids: readonly string[], isInUse: boolean): void {
    const now = performance.now()
    const due: string[] = []
    for (const id of ids) {
      const toldAt = this.#toldAt.get(id) ?? Number.NEGATIVE_INFINITY
      const isDue = isInUse && now - toldAt > RETELL_AFTER
      this.#toldAt.set(id, isDue ? now : toldAt)
      if (isDue) due.push(id)
    }
    if (due.length === 0) return
    this.#tellOthers(due)
    for (const hash of due.map(hashIn))
      if (this.#used.size < MAX_REPORTED && this.#toldAt.has(persistedId(hash, null))) this.#used.add(hash)
  }

  /** Hashes that clients have used since the last call, and whose document is a single query. */
  takeUsed(): string[] {
    const hashes = [...this.#used]
    this.#used.clear()
    return hashes
  }

  hear(ids: readonly string[]): void {
    for (const id of ids) this.#toldAt.set(id, performance.now())
  }
}
