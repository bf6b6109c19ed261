import { LRUCache } from 'lru-cache'
import type { Terms } from '../policy/sharing.js'

export type Lesson = Pick<Terms, 'objection' | 'vary'>

const MAX_LESSONS = 10_000
const LIFETIME = 60_000

/** What a key's last response said about sharing, so that the next burst does not wait to be told again. */
export class Lessons {
  readonly #byKey = new LRUCache<string, Lesson>({ max: MAX_LESSONS, ttl: LIFETIME })

  about(key: string): Lesson | undefined {
    return this.#byKey.size === 0 ? undefined : this.#byKey.get(key)
  }

  learn(key: string, { objection, vary }: Lesson): void {
    if (objection || vary.length > 0) this.#byKey.set(key, { objection, vary })
    else if (this.#byKey.size > 0) this.#byKey.delete(key)
  }
}
