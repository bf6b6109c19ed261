// Chooses fetches to sample, within a budget. Those that overlap another on their path come first.

import type { ResponseHead } from '../http/response.js'
import type { PersistedQueries } from '../reads/persisted-queries.js'
import { treatmentOf } from '../reads/treatment.js'
import type { Route } from '../route/route.js'
import { needsCompaction } from '../singleflight/compaction.js'
import type { FetchWatcher } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import { Budget } from './budget.js'
import { Recording, type RecordingContext, widenedFor } from './recording.js'
import type { SampledFetch } from './sampled-fetch.js'
import { type Sign, Signs } from './signs.js'
import { type Count, Traffic } from './traffic.js'

/** What a process has seen since it was last asked. */
export interface Observations {
  samples: SampledFetch[]
  signs: Sign[]
  persistedQueries: string[]
  counts: Count[]
}

type WatchEvent = ResponseHead | Parameters<FetchWatcher['onOver']>[0]

const MAX_UNCOLLECTED = 1000

export class Sampler {
  readonly traffic = new Traffic()
  readonly #budget = new Budget()
  readonly #context: RecordingContext
  /** By path, the latest fetch, while it lasts. */
  #latest = new Map<string, Watch>()
  /** Fetches that overlapped another and were not sampled. The next sample stands for them too. */
  #skipped = 0
  #skippedAlone = 0
  #samples: SampledFetch[] = []
  readonly #signs = new Signs()

  constructor(salt: string, persisted: PersistedQueries) {
    this.#context = { salt, persisted, budget: this.#budget }
  }

  collect(): Observations {
    const observations = {
      samples: this.#samples,
      signs: this.#signs.collect(),
      persistedQueries: this.#context.persisted.takeUsed(),
      counts: this.traffic.collect(),
    }
    this.#samples = []
    return observations
  }

  readonly watch = (route: Route, outbound: Outbound): FetchWatcher => {
    const watch = new Watch(route, outbound, this.#onEvent)
    const { request, isCoalesced, upgrade } = outbound
    if (request.head.lostForwarding) this.#signs.onLostForwarding(route, request)
    if (!isCoalesced && (upgrade || 'reason' in treatmentOf(request, widenedFor(route).withAllMethods))) return watch
    const other = this.#latest.get(request.path)
    this.#latest.set(request.path, watch)
    if (isCoalesced && other && other.received > route.settings.bufferLimit)
      this.#signs.onLateFetch(route, request, other.outbound.request)

    // A lone fetch may overlap one in another worker, so it is sampled when there is budget to spare.
    const priority = !other ? 'spare' : other.recording ? 'second-of-pair' : 'first-of-pair'
    if (!this.#budget.take(priority, outbound.since)) {
      if (other) this.#skipped++
      else this.#skippedAlone++
      return watch
    }
    if (other?.canStillBeRecorded) other.recording = new Recording(this.#context, other.route, other.outbound, 1)
    watch.recording = new Recording(this.#context, route, outbound, other ? 1 + this.#skipped : 1)
    if (other) this.#skipped = 0
    else [watch.recording.stride, this.#skippedAlone] = [1 + this.#skippedAlone, 0]
    return watch
  }

  readonly #onEvent = (watch: Watch, event: WatchEvent): void => {
    const { route, outbound } = watch
    const { path } = outbound.request
    if (typeof event !== 'string') return this.#signs.onHead(route, outbound.request, event)
    if (outbound.isCoalesced) this.#signs.onOver(route, outbound.request)
    if (this.#latest.get(path) === watch) this.#latest.delete(path)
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
  recording: Recording | undefined
  received = 0
  readonly #report: (watch: Watch, event: WatchEvent) => void
  #hasHead = false

  constructor(route: Route, outbound: Outbound, report: (watch: Watch, event: WatchEvent) => void) {
    this.route = route
    this.outbound = outbound
    this.#report = report
  }

  get canStillBeRecorded(): boolean {
    return !this.recording && !this.#hasHead && !this.outbound.upload
  }

  onHead(head: ResponseHead): void {
    this.#hasHead = true
    this.recording?.onHead(head)
    if (head.status === 403 || (head.wasRelocated && head.status >= 300 && head.status < 400)) this.#report(this, head)
  }

  onData(chunk: Buffer): void {
    this.received += chunk.length
    this.recording?.onData(chunk)
  }

  onOver(how: Exclude<WatchEvent, ResponseHead>): void {
    this.#report(this, how)
  }
}
