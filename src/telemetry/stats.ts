// Plain numbers that the request path can afford to keep. The admin listener turns them into metrics.

import type { Request, Trace } from '../key/request.js'
import { asksToWait } from '../reads/long-poll.js'
import { Differences } from './differences.js'

export const OUTCOMES = [
  'leader',
  'duplicate',
  'refetch',
  'witness',
  'bypass',
  'held',
  'rejected',
  'abandoned',
] as const
export type Outcome = (typeof OUTCOMES)[number]
export const FORGET_REASONS = ['write', 'age', 'size', 'admin'] as const
export type ForgetReason = (typeof FORGET_REASONS)[number]
export const SPOOL_FAILURES = ['full', 'open', 'write', 'read'] as const
export type SpoolFailure = (typeof SPOOL_FAILURES)[number]
export type LookupResult = 'found' | 'held' | 'none' | 'failed' | 'timeout'

/** A client that leaves sooner than this, in milliseconds, has changed its mind and not run out of patience. */
export const LEAST_PATIENCE = 500

/** Whether the request was answered from another's fetch. */
export function isFromAnother(outcome: Outcome): boolean {
  return outcome === 'duplicate' || outcome === 'held'
}

/** What "saved" means everywhere. A failure that was shared saved nobody anything. */
export function isSaved({ outcome, status = 0 }: RequestRecord): boolean {
  return isFromAnother(outcome) && status < 500
}

/** A 504 that only says that nothing is held is the answer that `only-if-cached` asks for, and nobody's failure. */
export function hasFailed({ status = 0, reason }: Pick<RequestRecord, 'status' | 'reason'>): boolean {
  return status >= 500 && !(status === 504 && reason === 'http_request_denied')
}

/** Counts by a label's value. The values come from the code, never from a client. */
export class Tally<Label extends string = string> {
  readonly cells = new Map<Label, { count: number }>()

  add(label: Label, count = 1): void {
    const cell = this.cells.get(label)
    if (cell) cell.count += count
    else this.cells.set(label, { count })
  }

  of(label: Label): number {
    return this.cells.get(label)?.count ?? 0
  }
}

export class Histogram {
  readonly bounds: readonly number[]
  /** One more than the bounds, and not cumulative. */
  readonly counts: number[]
  sum = 0

  constructor(bounds: readonly number[]) {
    this.bounds = bounds
    this.counts = new Array<number>(bounds.length + 1).fill(0)
  }

  observe(value: number): void {
    let bucket = 0
    while (bucket < this.bounds.length && value > (this.bounds[bucket] as number)) bucket++
    this.counts[bucket] = (this.counts[bucket] as number) + 1
    this.sum += value
  }
}

const SECONDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]
const SIZES = [1, 2, 5, 10, 25, 100, 250, 1000, 10_000]

/** An attempt that waits for more of its body: since when, and how many `completions` its route had had by then. */
export interface AwaitedBody {
  since: number
  completions: number
}

export class RouteStats {
  readonly requests = new Tally<Outcome>()
  /** The requests among those that got a 5xx. */
  readonly errors = new Tally<Outcome>()
  readonly flights = new Tally<'true' | 'false'>()
  readonly unshared = new Tally()
  readonly forgets = new Tally<ForgetReason>()
  readonly attempts = new Tally()
  readonly rejections = new Tally()
  readonly heldAnswers = new Tally()
  readonly bypasses = new Tally()
  readonly cutOffs = new Tally<'idle' | 'behind' | 'upstream' | 'spool'>()
  readonly spoolFailures = new Tally<SpoolFailure>()
  readonly scopeLookups = new Tally<LookupResult>()
  readonly verifications = new Tally<'agreed' | 'differed' | 'inconclusive'>()
  readonly spareFetches = new Tally<'won' | 'lost'>()
  readonly differences = new Differences()
  /** Attempts since the origin last answered with less than 500. */
  failures = 0
  /** Clients that left while the origin kept them waiting, for a head or for more of a body. */
  gaveUp = 0
  /** Those among `errors` of which `hasFailed` does not hold. */
  notHeld = 0
  /** Responses that the origin has sent to their end. */
  completions = 0
  readonly awaitedBodies = new Set<AwaitedBody>()
  /** Fetches that the origin answered with 304 for a held response. */
  revalidations = 0
  /** Attempts that got a 429, or a 403 that means the same. */
  throttled = 0
  retries = 0
  failovers = 0
  flightsActive = 0
  waiters = 0
  bufferedBytes = 0
  heldBytes = 0
  spooledBytes = 0
  queued = 0
  tunnels = 0
  readonly upstreamSeconds = new Histogram(SECONDS)
  readonly waitSeconds = new Histogram(SECONDS)
  readonly flightSize = new Histogram(SIZES)

  get duplicates(): number {
    return this.requests.of('duplicate')
  }

  countFlight({ all, duplicates }: { all: number; duplicates: number }): void {
    this.flightsActive--
    this.flights.add(duplicates > 0 ? 'true' : 'false')
    this.flightSize.observe(Math.max(1, all))
  }

  countRequest(outcome: Outcome, status = 0, reason = 'unknown'): void {
    this.requests.add(outcome)
    if (status >= 500) this.errors.add(outcome)
    if (status >= 500 && !hasFailed({ status, reason })) this.notHeld++
    if (outcome === 'rejected') this.rejections.add(reason)
    else if (outcome === 'bypass') this.bypasses.add(reason)
    else if (outcome === 'held') this.heldAnswers.add(reason)
  }
}

/** For a request that left before its answer began. One that met `waitTimeout` has a status, and counts as a 5xx. */
export function hasGivenUp(request: Request, { outcome, status, waitMs }: RequestRecord): boolean {
  return outcome === 'abandoned' && status === undefined && waitMs >= LEAST_PATIENCE && !asksToWait(request)
}

/** The fetch that served a request. */
export interface FetchIds {
  readonly flightId: string
  /** The ids with which the origin saw the request. */
  readonly leaderTrace: Trace
}

export interface RequestRecord {
  outcome: Outcome
  /** Absent where the client left first. */
  status: number | undefined
  reason: string | undefined
  waitMs: number
  fetchIds?: FetchIds | undefined
}
