// What a process tells the monitor about one route.
import { countsOf } from '../telemetry/counts.js'
import { isHang } from '../telemetry/health.js'
import type { RouteReading } from '../telemetry/monitor.js'
import type { AwaitedBody, RouteStats } from '../telemetry/stats.js'
import { TIMEOUT } from '../upstream/failures.js'
import type { Upstream } from '../upstream/upstream.js'

/** A route that a reload has removed has no `upstream`, but its counts stay in the totals. */
export function readingOf(name: string, stats: RouteStats, upstream: Upstream | undefined): RouteReading {
  const now = performance.now()
  const slowest = Math.max(0, ...(upstream?.members ?? []).map(({ state }) => state.silence.slowestAnswer(now)))
  const isStalled = ({ since, completions }: AwaitedBody): boolean =>
    completions === stats.completions && isHang(now - since, slowest)
  return {
    name,
    counts: countsOf(stats),
    failuresInARow: stats.failures,
    flights: stats.flightsActive,
    stalledBodies: [...stats.awaitedBodies].filter(isStalled).length,
    isBreakerOpen: upstream?.breaker?.isOpen ?? false,
    members: (upstream?.members ?? []).map(({ url, fault, check, state: { triedAt, silence } }) => ({
      address: url,
      down: fault === undefined ? undefined : { why: fault, isLate: fault === TIMEOUT.detail },
      triedAt: performance.timeOrigin + Math.max(triedAt, check?.checkedAt ?? 0),
      answeredAt: performance.timeOrigin + silence.answeredAt,
      silence: silence.length(now),
      slowestAnswer: silence.slowestAnswer(now),
    })),
    differing: stats.differences.all,
  }
}
