// Turns a process's plain counts into Prometheus metrics, and those of several processes into one page.
import { AggregatorRegistry, collectDefaultMetrics, Registry } from 'prom-client'
import { REASONS } from '../sharing/decision.js'
import { droppedLines } from './log.js'
import { FORGET_REASONS, type Histogram, OUTCOMES, type RouteStats, type Tally } from './stats.js'

export interface Sample {
  labels: Record<string, string | number>
  value: number
  metricName?: string
}

/** prom-client's JSON form, which can cross from a worker to the primary. */
export interface Metric {
  name: string
  help: string
  type: 'counter' | 'gauge' | 'histogram'
  aggregator: string
  values: Sample[]
}

export interface RouteView {
  name: string
  stats: RouteStats
  /** Absent for a route that a reload has removed. */
  upstream: UpstreamHealth | undefined
}

export interface UpstreamHealth {
  isBreakerOpen: boolean
  membersDown: number
}

export interface LinkHealth {
  backend: string
  isUp: boolean
  errors: number
}

const PREFIX = 'singleflight_'
export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE

export function metric(name: string, help: string, values: Sample[], aggregator = 'sum'): Metric {
  return { name: PREFIX + name, help, type: name.endsWith('_total') ? 'counter' : 'gauge', aggregator, values }
}

export function routeMetrics(routes: readonly RouteView[]): Metric[] {
  const plain = (
    name: string,
    help: string,
    read: (stats: RouteStats, upstream: UpstreamHealth | undefined) => number,
    aggregator?: string,
  ): Metric =>
    metric(
      name,
      help,
      routes.map((route) => ({ labels: { route: route.name }, value: read(route.stats, route.upstream) })),
      aggregator,
    )
  // Known values are there from the start, so that `rate` sees their first increase.
  const labelled = (
    name: string,
    help: string,
    label: string,
    read: (stats: RouteStats) => Tally,
    known: readonly string[] = [],
  ): Metric =>
    metric(
      name,
      help,
      routes.flatMap((route) => {
        const { cells } = read(route.stats)
        return [...new Set([...known, ...cells.keys()])].map((value) => ({
          labels: { route: route.name, [label]: value },
          value: cells.get(value)?.count ?? 0,
        }))
      }),
    )
  const histogram = (name: string, help: string, read: (stats: RouteStats) => Histogram): Metric => ({
    ...metric(
      name,
      help,
      routes.flatMap((route) => bucketsOf(PREFIX + name, route.name, read(route.stats))),
    ),
    type: 'histogram',
  })

  return [
    labelled(
      'requests_total',
      'Client requests, each once, by outcome.',
      'outcome',
      (stats) => stats.requests,
      OUTCOMES,
    ),
    plain(
      'duplicates_total',
      "Followers answered from another's fetch: the fetches saved.",
      (stats) => stats.requests.cells.get('duplicate')?.count ?? 0,
    ),
    labelled('errors_total', 'Client requests that got a 5xx, by outcome.', 'outcome', (stats) => stats.errors, [
      'leader',
      'duplicate',
    ]),
    labelled('flights_total', 'Ended flights, by whether they had a duplicate.', 'shared', (stats) => stats.flights, [
      'true',
      'false',
    ]),
    labelled('unshared_total', 'Followers sent back, by reason.', 'reason', (stats) => stats.unshared, REASONS),
    labelled(
      'forgets_total',
      'Flights closed to newcomers early, by reason.',
      'reason',
      (stats) => stats.forgets,
      FORGET_REASONS,
    ),
    labelled(
      'upstream_requests_total',
      'Attempts at the origin, by status class or error.',
      'result',
      (stats) => stats.upstreamRequests,
      ['2xx', '5xx'],
    ),
    labelled('bypasses_total', 'Requests that were not coalesced, by reason.', 'reason', (stats) => stats.bypasses),
    labelled(
      'rejections_total',
      'Requests that the proxy declined, by Proxy-Status error.',
      'error',
      (stats) => stats.rejections,
    ),
    labelled(
      'held_answers_total',
      'Requests answered from a held response, by its state.',
      'state',
      (stats) => stats.heldAnswers,
    ),
    labelled('cut_offs_total', 'Responses cut off before their end, by reason.', 'reason', (stats) => stats.cutOffs, [
      'idle',
      'behind',
      'upstream',
    ]),
    labelled(
      'scope_lookups_total',
      "Reads that needed their credentials' scope, by result.",
      'result',
      (stats) => stats.scopeLookups,
    ),
    plain('retries_total', 'Attempts that repeated a failed one.', (stats) => stats.retries),
    plain('failovers_total', 'Requests moved on from a member that could not be reached.', (stats) => stats.failovers),
    plain('flights_active', 'Flights whose fetch is queued or under way.', (stats) => stats.flightsActive),
    plain('waiters', 'Requests that wait for their answer to begin.', (stats) => stats.waiters),
    plain(
      'buffered_bytes',
      'Memory for response bodies on their way and for keyed request bodies.',
      (stats) => stats.bufferedBytes,
    ),
    plain('held_bytes', 'Memory for the bodies of held responses.', (stats) => stats.heldBytes),
    plain('queued', 'Fetches that wait for a slot under maxUpstreamRequests.', (stats) => stats.queued),
    plain('tunnels', 'Open WebSockets.', (stats) => stats.tunnels),
    plain(
      'upstream_failures_in_a_row',
      'Attempts that have failed or got a 5xx since the last good one.',
      (stats) => stats.failuresInARow,
      'max',
    ),
    plain(
      'breaker_open',
      '1 while the breaker is open.',
      (_, upstream) => Number(upstream?.isBreakerOpen ?? false),
      'max',
    ),
    plain(
      'members_down',
      'Upstream members whose last request failed.',
      (_, upstream) => upstream?.membersDown ?? 0,
      'max',
    ),
    histogram(
      'upstream_duration_seconds',
      "From an attempt's start to its response headers or failure.",
      (stats) => stats.upstreamSeconds,
    ),
    histogram(
      'wait_seconds',
      "From a coalesced request's arrival to the start of its answer.",
      (stats) => stats.waitSeconds,
    ),
    histogram(
      'flight_size',
      'Waiters that a flight answered. Another process counts as one.',
      (stats) => stats.flightSize,
    ),
  ]
}

function bucketsOf(name: string, route: string, { bounds, counts, sum }: Histogram): Sample[] {
  let total = 0
  const buckets = counts.map((count, i): Sample => {
    total += count
    return { metricName: `${name}_bucket`, labels: { route, le: bounds[i] ?? '+Inf' }, value: total }
  })
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels: { route }, value: sum },
    { metricName: `${name}_count`, labels: { route }, value: total },
  ]
}

export function coordinatorMetrics(links: readonly LinkHealth[]): Metric[] {
  const each = (read: (link: LinkHealth) => number): Sample[] =>
    links.map((link) => ({ labels: { backend: link.backend }, value: read(link) }))
  return [
    metric(
      'coordinator_up',
      '1 while every process reaches the coordinator.',
      each((link) => Number(link.isUp)),
      'min',
    ),
    metric(
      'coordinator_errors_total',
      'Outages of the coordinator, and unreadable messages.',
      each((link) => link.errors),
    ),
  ]
}

export function logMetric(): Metric {
  return metric('log_lines_dropped_total', 'Log lines that could not be written.', [
    { labels: {}, value: droppedLines() },
  ])
}

/** In milliseconds. */
const LAG_INTERVAL = 50
let nodeRegistry: Registry | undefined

/** Started once a process, since prom-client's collectors cannot be stopped. */
export async function nodeMetrics(): Promise<Metric[]> {
  if (!nodeRegistry) {
    nodeRegistry = new Registry()
    collectDefaultMetrics({ register: nodeRegistry, eventLoopMonitoringPrecision: LAG_INTERVAL })
  }
  const metrics = (await nodeRegistry.getMetricsAsJSON()) as unknown as Metric[]
  return (
    metrics
      // Gauges that are named like counters. Each is the sum of a labelled one that stays.
      .filter(({ name, type }) => type === 'counter' || !name.endsWith('_total'))
      .map((entry) => (entry.aggregator === 'omit' ? { ...entry, aggregator: 'min' } : entry))
      .map((entry) => (/^nodejs_eventloop_lag_(min|max|mean|p\d+)_/.test(entry.name) ? asLag(entry) : entry))
  )
}

/** Node measures the time between the ticks of a timer. Only what exceeds the timer's interval is lag. */
function asLag(entry: Metric): Metric {
  // Before the first tick the mean is not a number, and the minimum is the largest integer.
  const lagOf = (seconds: number): number => (seconds < 1e9 ? Math.max(0, seconds - LAG_INTERVAL / 1000) : 0)
  return { ...entry, values: entry.values.map((sample) => ({ ...sample, value: lagOf(sample.value) })) }
}

export function renderMetrics(processes: readonly Metric[][]): Promise<string> {
  return AggregatorRegistry.aggregate([...processes]).metrics()
}

/** What must outlive a worker so that no counter falls: the sum of the counters and histograms given. */
export function retire(processes: readonly Metric[][]): Metric[] {
  return sumOf(processes.map((metrics) => metrics.filter(({ type }) => type !== 'gauge')))
}

export function sumOf(sources: readonly Metric[][]): Metric[] {
  return AggregatorRegistry.aggregate([...sources])
    .getMetricsAsArray()
    .map((entry) => (entry as unknown as { get(): Metric }).get())
}
