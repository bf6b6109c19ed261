// The endpoints that `verify` has lately found to differ, for the log, the metrics and the status page.
import { LRUCache } from 'lru-cache'
import { detach } from '../http/digest.js'
import type { Log } from './log.js'

/** It has names, and no value of a member, header or parameter. */
export type DifferingEndpoint = {
  /** As a pattern. */
  path: string
  difference: string
  /** Empty where no JSON member can be named. */
  member: string
  /** The traits in which all the disagreeing pairs differed. Empty where equal requests disagreed. */
  between: string
  /** The same for a sentence, each with its kind. */
  traits: string
  /** What would excuse it, or else share it anyway. */
  setting: string
}

const MAX_ENDPOINTS = 20
const LIFETIME = 600_000
const LOG_INTERVAL = 1000

export class Differences {
  #byPath: LRUCache<string, DifferingEndpoint> | undefined
  #logged = { count: 0, until: 0 }

  get all(): DifferingEndpoint[] {
    return [...(this.#byPath?.values() ?? [])]
  }

  /** What differed under other settings says nothing of the new ones. */
  clear(): void {
    this.#byPath = undefined
  }

  /** An endpoint is logged once for as long as it goes on differing. */
  add(route: string, found: Omit<DifferingEndpoint, 'setting'>, log: Log): void {
    this.#byPath ??= new LRUCache({ max: MAX_ENDPOINTS, ttl: LIFETIME })
    const [path, member] = [detach(found.path), detach(found.member)]
    const known = this.#byPath.get(path)
    const setting = member ? `verifyIgnore: [${member}]` : 'verify: false'
    // Labels that changed with each pair would make a new series each time.
    const endpoint =
      known && (found.between !== '' || known.between === '') ? known : { ...found, path, member, setting }
    this.#byPath.set(path, endpoint)
    const now = performance.now()
    if (now > this.#logged.until) this.#logged = { count: 0, until: now + LOG_INTERVAL }
    if (known || ++this.#logged.count > MAX_ENDPOINTS) return
    const what = member ? `the member ${member}` : `the ${found.difference}`
    log.warn(
      { route, ...endpoint },
      `${path} is not shared, because its responses differ in ${what}. If clients may get each other's, set ${setting} on a route for it. If not, set coalesce: false there`,
    )
  }
}
