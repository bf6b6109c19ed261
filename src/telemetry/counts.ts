// The few counts of a route from which the status page's figures and the route's health are worked out.
import type { RouteStats, Tally } from './stats.js'

const NONE = {
  requests: 0,
  /** Answered from another's fetch. With `hits`, these are the requests of which `isSaved` holds. */
  shared: 0,
  /** Answered from a held response. */
  hits: 0,
  /** These saved the origin a body, but not a fetch. */
  revalidations: 0,
  serverErrors: 0,
  /** Responses that the origin broke off. */
  cutOff: 0,
  gaveUp: 0,
  /** Attempts at the origin. */
  fetches: 0,
  /** Those among them that got a status below 500. */
  answers: 0,
  /** Those among the answers that told of a rate limit. */
  throttled: 0,
  /** What all attempts took, each until its head or its failure. */
  fetchSeconds: 0,
}

export type Counts = typeof NONE
export const NO_COUNTS: Readonly<Counts> = NONE
const NAMES = Object.keys(NONE) as Array<keyof Counts>

/** Since the process began. None of them ever falls. */
export function countsOf(stats: RouteStats): Counts {
  const { requests, errors, attempts } = stats
  return {
    requests: totalOf(requests),
    shared: requests.of('duplicate') - errors.of('duplicate'),
    hits: requests.of('held') - errors.of('held'),
    revalidations: stats.revalidations,
    serverErrors: totalOf(errors) - stats.notHeld,
    cutOff: stats.cutOffs.of('upstream'),
    gaveUp: stats.gaveUp,
    fetches: totalOf(attempts),
    answers: attempts.of('2xx') + attempts.of('3xx') + attempts.of('4xx') + attempts.of('upgrade'),
    throttled: stats.throttled,
    fetchSeconds: stats.upstreamSeconds.sum,
  }
}

function totalOf({ cells }: Tally): number {
  return [...cells.values()].reduce((sum, { count }) => sum + count, 0)
}

export function sumOfCounts(list: Iterable<Counts | undefined>): Counts {
  const sum = { ...NONE }
  for (const counts of list) if (counts) for (const name of NAMES) sum[name] += counts[name]
  return sum
}

/** Undefined where nothing has been counted in between. */
export function countsBetween(earlier: Counts, later: Counts): Counts | undefined {
  if (NAMES.every((name) => later[name] === earlier[name])) return undefined
  return Object.fromEntries(NAMES.map((name) => [name, later[name] - earlier[name]])) as Counts
}

export function savedIn({ shared, hits }: Counts): number {
  return shared + hits
}

/** The requests that did not get their answer. */
export function errorsIn({ serverErrors, cutOff, gaveUp }: Counts): number {
  return serverErrors + cutOff + gaveUp
}

/** A request is counted when its answer begins, and may break off in a later period. So the share is capped at 1. */
export function errorShareIn(counts: Counts): number {
  return errorsIn(counts) / Math.max(1, counts.requests, errorsIn(counts))
}

export const LEAST_FAILURES = 3

export function isFailing(counts: Counts): boolean {
  return errorsIn(counts) >= LEAST_FAILURES && errorShareIn(counts) > 0.5
}
