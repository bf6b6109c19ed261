// Sees each fetch start. It has that counted with its cause, and has a few recorded for advice.

import type { FlightTable } from '../flight/flight-table.js'
import type { ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { treatmentOf } from '../reads/treatment.js'
import type { Route } from '../route/route.js'
import { needsCompaction } from '../singleflight/compaction.js'
import { type Count, Traffic } from '../telemetry/traffic.js'
import type { FetchWatcher } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import { Budget } from './budget.js'
import { KeyChoice } from './key-choice.js'
import { Recording, type RecordingContext, widenedFor } from './recording.js'
import type { SampledFetch } from './sampled-fetch.js'
import { type Sign, Signs } from './signs.js'

/** What a process has seen since it was last asked. */
export interface Observations {
  samples: SampledFetch[]
  signs: Sign[]
  persistedQueries: string[]
  counts: Count[]
}

type WatchEvent = ResponseHead | Parameters<FetchWatcher['onOver']>[0]

const MAX_UNCOLLECTED = 1000
const LOOKUP = { reason: 'lookup', names: [] } as const

export class Sampler {
  readonly traffic = new Traffic()
  readonly #choice = new KeyChoice()
  readonly #context: RecordingContext
  /** By path, the latest fetch, while it lasts. */
  #latest = new Map<string, Watch>()
  readonly #samples: SampledFetch[] = []
  readonly #signs = new Signs()

  constructor(salt: string, { persistedQueries: persisted, invalidation }: FlightTable) {
    this.#context = { salt, persisted, freshness: invalidation.freshness, budget: new Budget() }
  }

  collect(): Observations {
    const [samples, persistedQueries] = [this.#samples.splice(0), this.#context.persisted.takeUsed()]
    this.#choice.noteCollected(this.traffic.saved)
    return { samples, signs: this.#signs.collect(), persistedQueries, counts: this.traffic.collect() }
  }

  readonly watch = (route: Route, outbound: Outbound): FetchWatcher => {
    const { request, isCoalesced, upgrade, since } = outbound
    const latest = this.#latest.get(request.path)
    const other = latest?.route === route && latest.outbound.request.method === request.method ? latest : undefined
    const watch = new Watch(route, outbound, this.#onEvent)
    watch.beside = other?.outbound.request
    if (route.isForLookups) return watch
    if (request.head.lostForwarding) this.#signs.onLostForwarding(route, request)
    if (!isCoalesced && (upgrade || 'reason' in treatmentOf(request, widenedFor(route).withAllMethods))) return watch
    this.#latest.set(request.path, watch)
    if (isCoalesced && other && other.received > route.settings.bufferLimit)
      this.#signs.onLateFetch(route, request, other.outbound.request)
    const share = this.#choice.choose(request, since)
    if (share) watch.recording = new Recording(this.#context, route, outbound, share)
    return watch
  }

  readonly #onEvent = (watch: Watch, event: WatchEvent): void => {
    const { route, outbound, beside } = watch
    const { request, cause } = outbound
    // It counts once the origin is known to have had it.
    if (!watch.isCounted && event !== 'unsent')
      this.traffic.addFetch(route.settings.name, route, request, route.isForLookups ? LOOKUP : cause, beside)
    watch.isCounted = true
    watch.beside = undefined
    if (route.isForLookups) return
    if (typeof event !== 'string') return this.#signs.onHead(route, request, event)
    if (outbound.isCoalesced) this.#signs.onOver(route, request)
    if (this.#latest.get(request.path) === watch) this.#latest.delete(request.path)
    if (needsCompaction(this.#latest)) this.#latest = new Map(this.#latest)
    watch.recording?.finish(event === 'complete').then(
      (sample) => sample && this.#samples.length < MAX_UNCOLLECTED && this.#samples.push(sample),
      (error: unknown) => route.log.error({ err: error }, 'could not sample a fetch'),
    )
  }
}

/** All that a fetch costs when it is not sampled. */
class Watch implements FetchWatcher {
  readonly route: Route
  readonly outbound: Outbound
  /** A request to the same path whose fetch was under way when this one started. */
  beside: Request | undefined
  recording: Recording | undefined
  received = 0
  isCounted = false
  readonly #report: (watch: Watch, event: WatchEvent) => void

  constructor(route: Route, outbound: Outbound, report: (watch: Watch, event: WatchEvent) => void) {
    this.route = route
    this.outbound = outbound
    this.#report = report
  }

  onHead(head: ResponseHead): void {
    this.recording?.onHead(head)
    this.#report(this, head)
  }

  onData(chunk: Buffer): void {
    this.received += chunk.length
    this.recording?.onData(chunk)
  }

  onOver(how: Exclude<WatchEvent, ResponseHead>): void {
    this.#report(this, how)
  }
}
