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
  /** What to set on a route for it. */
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
    const mayBeNoise = soundsLikeNoise(member)
    const setting = mayBeNoise ? `verifyIgnore: [${member}]` : 'coalesce: false'
    // Labels that changed with each pair would make a new series each time.
    const endpoint =
      known && (found.between !== '' || known.between === '') ? known : { ...found, path, member, setting }
    this.#byPath.set(path, endpoint)
    const now = performance.now()
    if (now > this.#logged.until) this.#logged = { count: 0, until: now + LOG_INTERVAL }
    if (known || ++this.#logged.count > MAX_ENDPOINTS) return
    const what = member ? `the member ${member}` : `the ${found.difference}`
    const excuse = `. If that member only tells a time, a duration or a count, ${setting} shares it, and clients then get each other's value`
    log.warn(
      { route, ...endpoint },
      `${path} is not shared, because its responses differ in ${what}. Each client gets its own. To spare them the checks, set coalesce: false on a route for it${mayBeNoise ? excuse : ''}`,
    )
  }
}

/** By its words. One that could be a key, or a number that is handed out, is never offered. */
function soundsLikeNoise(member: string): boolean {
  const name = member.replace(/([a-z])([A-Z])/g, '$1_$2').toLowerCase()
  const isMeasure =
    /(^|[_.-])(time|timestamp|at|ms|millis|seconds|duration|elapsed|latency|uptime|age|count|hits|views)$/
  return (
    isMeasure.test(name) && !/key|token|secret|nonce|ticket|session|code|seq|next|slot|expir|(^|_)id(_|$)/.test(name)
  )
}
