// Turns a process's plain counts into Prometheus metrics, and those of several processes into one page.
import { createRequire } from 'node:module'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Registry } from 'prom-client'
import { REASONS } from '../sharing/decision.js'
import { mapInSteps, runNow, type Steps } from '../singleflight/steps.js'
import { droppedLines } from './log.js'
import { FORGET_REASONS, type Histogram, OUTCOMES, type RouteStats, SPOOL_FAILURES, type Tally } from './stats.js'

export interface Series {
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
  values: Series[]
}

export interface LinkHealth {
  backend: string
  isUp: boolean
  errors: number
}

const ROUTES_A_TURN = 50
const PREFIX = 'singleflight_'
export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8'

export function metric(name: string, help: string, values: Series[], aggregator = 'sum'): Metric {
  return { name: PREFIX + name, help, type: name.endsWith('_total') ? 'counter' : 'gauge', aggregator, values }
}

type KeyOf<Value> = { [Key in keyof RouteStats]: RouteStats[Key] extends Value ? Key : never }[keyof RouteStats]

/** The values that follow a label are there from the start, so that `rate` sees their first increase. */
const TALLIES: ReadonlyArray<[name: string, KeyOf<Tally>, help: string, label: string, ...known: string[]]> = [
  ['requests', 'requests', 'Client requests, each once, by outcome.', 'outcome', ...OUTCOMES],
  ['errors', 'errors', 'Client requests that got a 5xx, by outcome.', 'outcome', 'leader', 'duplicate'],
  ['flights', 'flights', 'Ended flights, by whether they had a duplicate.', 'shared', 'true', 'false'],
  ['unshared', 'unshared', 'Followers sent back, by reason.', 'reason', ...REASONS],
  ['forgets', 'forgets', 'Flights closed to newcomers early, by reason.', 'reason', ...FORGET_REASONS],
  ['upstream_requests', 'attempts', 'Attempts at the origin, by status class or error.', 'result', '2xx', '5xx'],
  ['bypasses', 'bypasses', 'Requests that were not coalesced, by reason.', 'reason'],
  ['rejections', 'rejections', 'Requests that the proxy declined, by Proxy-Status error.', 'error'],
  ['held_answers', 'heldAnswers', 'Requests answered from a held response, by its state.', 'state'],
  ['cut_offs', 'cutOffs', 'Responses cut off before their end, by reason.', 'reason', 'idle', 'behind', 'upstream'],
  ['scope_lookups', 'scopeLookups', "Reads that needed their credentials' scope, by result.", 'result'],
  ['spool_failures', 'spoolFailures', 'Times that the spool was full or failed.', 'reason', ...SPOOL_FAILURES],
  ['spare_fetches', 'spareFetches', 'Fetches sent beside one that hung, by result.', 'result', 'won', 'lost'],
  ['verifications', 'verifications', 'Compared pairs, by result.', 'result', 'agreed', 'differed', 'inconclusive'],
]

const NUMBERS: ReadonlyArray<[name: string, KeyOf<number>, help: string, overWorkers?: 'max']> = [
  ['duplicates_total', 'duplicates', "Followers answered from another's fetch."],
  ['gave_up_total', 'gaveUp', 'Clients that left while the origin kept them waiting.'],
  ['revalidations_total', 'revalidations', 'Fetches that the origin answered with 304 for a held response.'],
  ['throttled_total', 'throttled', 'Attempts that got a 429, or a 403 that tells of a rate limit.'],
  ['retries_total', 'retries', 'Attempts that repeated a failed one.'],
  ['failovers_total', 'failovers', 'Requests moved on from a member that could not be reached.'],
  ['flights_active', 'flightsActive', 'Flights whose fetch is queued or under way.'],
  ['waiters', 'waiters', 'Requests that wait for their answer to begin.'],
  ['buffered_bytes', 'bufferedBytes', 'Memory for response bodies on their way and for keyed request bodies.'],
  ['held_bytes', 'heldBytes', 'Memory for the bodies of held responses.'],
  ['spooled_bytes', 'spooledBytes', 'Disk for response bodies on their way.'],
  ['queued', 'queued', 'Fetches that wait for a slot under maxUpstreamRequests.'],
  ['tunnels', 'tunnels', 'Open WebSockets.'],
  ['upstream_failures_in_a_row', 'failures', 'Attempts that have failed or got a 5xx since the last good one.', 'max'],
]

const HISTOGRAMS: ReadonlyArray<[name: string, KeyOf<Histogram>, help: string]> = [
  ['upstream_duration_seconds', 'upstreamSeconds', "From an attempt's start to its response headers or failure."],
  ['wait_seconds', 'waitSeconds', "From a coalesced request's arrival to the start of its answer."],
  ['flight_size', 'flightSize', 'Waiters that a flight answered. Another process counts as one.'],
]

type NamedStats = readonly [route: string, stats: RouteStats]

export function routeMetrics(routes: readonly NamedStats[]): Metric[] {
  return runNow(routeMetricsInSteps(routes))
}

export function* routeMetricsInSteps(routes: readonly NamedStats[]): Steps<Metric[]> {
  const tallies = yield* mapInSteps(TALLIES, ([name, key, help, label, ...known]) => {
    const samplesOf = ([route, stats]: NamedStats): Series[] => {
      const { cells } = stats[key] as Tally
      const values = [...new Set([...known, ...cells.keys()])]
      return values.map((value) => ({ labels: { route, [label]: value }, value: cells.get(value)?.count ?? 0 }))
    }
    return metric(`${name}_total`, help, routes.flatMap(samplesOf))
  })
  const numbers = yield* mapInSteps(NUMBERS, ([name, key, help, aggregator]) => {
    const samples = routes.map(([route, stats]) => ({ labels: { route }, value: stats[key] }))
    return metric(name, help, samples, aggregator)
  })
  const histograms = yield* mapInSteps(HISTOGRAMS, ([name, key, help]): Metric => {
    const samples = routes.flatMap(([route, stats]) => bucketsOf(PREFIX + name, route, stats[key]))
    return { ...metric(name, help, samples), type: 'histogram' }
  })
  const differing = routes.flatMap(([route, stats]) =>
    stats.differences.all.map(({ traits: _, ...endpoint }) => ({ labels: { route, ...endpoint }, value: 1 })),
  )
  const help = '1 for each endpoint that verify has found to differ in the last ten minutes.'
  return [...tallies, ...numbers, metric('differing_endpoints', help, differing, 'max'), ...histograms]
}

function bucketsOf(name: string, route: string, { bounds, counts, sum }: Histogram): Series[] {
  let total = 0
  const buckets = counts.map((count, i): Series => {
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
  const up = links.map(({ backend, isUp }) => ({ labels: { backend }, value: Number(isUp) }))
  const errors = links.map(({ backend, errors }) => ({ labels: { backend }, value: errors }))
  return [
    metric('coordinator_up', '1 while every process reaches the coordinator.', up, 'min'),
    metric('coordinator_errors_total', 'Outages of the coordinator, and unreadable messages.', errors),
  ]
}

/** Each entry has the labels of a certificate that may be in use, and when it expires. */
export function expiryMetric(entries: ReadonlyArray<[Series['labels'], number | undefined]>): Metric {
  const values = entries.flatMap(([labels, value]) => (value === undefined ? [] : { labels, value }))
  return metric('certificate_expiry_timestamp_seconds', 'When each certificate in use expires.', values, 'min')
}

export function logMetric(): Metric {
  return metric('log_lines_dropped_total', 'Log lines that could not be written.', [
    { labels: {}, value: droppedLines() },
  ])
}

/** In milliseconds. */
const LAG_INTERVAL = 50
let nodeRegistry: Registry | undefined

/** Loaded on first use, so that the port does not wait for it. */
function promClient(): typeof import('prom-client') {
  return createRequire(import.meta.url)('prom-client')
}

/** Started once a process, since prom-client's collectors cannot be stopped. */
export function startNodeMetrics(): Registry {
  if (!nodeRegistry) {
    nodeRegistry = new (promClient().Registry)()
    promClient().collectDefaultMetrics({ register: nodeRegistry, eventLoopMonitoringPrecision: LAG_INTERVAL })
  }
  return nodeRegistry
}

export async function nodeMetrics(): Promise<Metric[]> {
  const metrics = (await startNodeMetrics().getMetricsAsJSON()) as unknown as Metric[]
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

/** Hundreds of routes have tens of thousands of series. So each metric of a few routes gets a turn of the event loop. */
export async function renderMetrics(processes: readonly Metric[][]): Promise<string> {
  const places = new Map<unknown, number>()
  const batchOf = ({ labels: { route } }: Series): number => {
    if (!places.has(route)) places.set(route, places.size)
    return Math.floor((places.get(route) as number) / ROUTES_A_TURN)
  }
  const texts: string[] = []
  for (const [, parts] of groupBy(processes.flat(), ({ name }) => name)) {
    const batches = groupBy(
      parts.flatMap(({ values }) => values),
      batchOf,
    ).map(([, values]) => values)
    for (const [i, values] of (batches.length > 0 ? batches : [[]]).entries()) {
      const text = await promClient()
        .AggregatorRegistry.aggregate([[{ ...parts[0], values }]])
        .metrics()
      texts.push(i === 0 ? `\n${text}` : text.replace(/^#.*\n/gm, ''))
      if (places.size > ROUTES_A_TURN) await nextTurn()
    }
  }
  return texts.join('').slice(1)
}

/** In the order in which the keys first appear. */
export function groupBy<Item, Key>(items: readonly Item[], keyOf: (item: Item) => Key): Array<[Key, Item[]]> {
  const groups = new Map<Key, Item[]>()
  for (const item of items) groups.get(keyOf(item))?.push(item) ?? groups.set(keyOf(item), [item])
  return [...groups]
}

/** What must outlive a worker so that no counter falls: the sum of the counters and histograms given. */
export function retire(processes: readonly Metric[][]): Metric[] {
  return sumOf(processes.map((metrics) => metrics.filter(({ type }) => type !== 'gauge')))
}

export function sumOf(sources: readonly Metric[][]): Metric[] {
  return promClient()
    .AggregatorRegistry.aggregate([...sources])
    .getMetricsAsArray()
    .map((entry) => (entry as unknown as { get(): Metric }).get())
}
