// Works out the status page's figures from the metrics.
export const number = new Intl.NumberFormat('en')
const NO_COUNTS = { clients: 0, upstream: 0, saved: 0, errors: 0, seconds: 0, timed: 0 }
const UNITS = [
  [86_400, 'day'],
  [3600, 'hour'],
  [60, 'minute'],
]
const COORDINATORS = { redis: 'Redis' }

/** By metric, which of a route's counts a sample adds to. */
const COUNTS = {
  requests_total: ({ outcome }) => ({ clients: 1, saved: Number(outcome === 'duplicate' || outcome === 'held') }),
  // A failure that was shared saved nobody anything.
  errors_total: ({ outcome }) => ({ errors: 1, saved: -Number(outcome === 'duplicate') }),
  upstream_requests_total: () => ({ upstream: 1 }),
  upstream_duration_seconds_sum: () => ({ seconds: 1 }),
  upstream_duration_seconds_count: () => ({ timed: 1 }),
  upstream_failures_in_a_row: () => ({ inARow: 1 }),
  upstream_silent_seconds: () => ({ silent: 1 }),
  upstream_slowest_seconds: () => ({ slowest: 1 }),
  breaker_open: () => ({ breakerOpen: 1 }),
}

export function readMetrics(text) {
  const point = { at: performance.now(), all: { ...NO_COUNTS }, routes: new Map(), coordinators: [], differing: [] }
  for (const [, name, labelText, value] of text.matchAll(/^singleflight_(\w+)\{(.*)\} (\S+)$/gm)) {
    if (name !== 'coordinator_up' && name !== 'differing_endpoints' && !COUNTS[name]) continue
    const labels = Object.fromEntries([...labelText.matchAll(/(\w+)="([^"]*)"/g)].map(([, key, each]) => [key, each]))
    if (name === 'coordinator_up') {
      point.coordinators.push({ name: COORDINATORS[labels.backend] ?? "The workers' coordinator", isUp: value === '1' })
      continue
    }
    if (name === 'differing_endpoints') {
      point.differing.push(labels)
      continue
    }
    if (!point.routes.has(labels.route)) point.routes.set(labels.route, { ...NO_COUNTS })
    for (const [count, factor] of Object.entries(COUNTS[name](labels)))
      for (const counts of [point.all, point.routes.get(labels.route)])
        counts[count] = (counts[count] ?? 0) + factor * value
  }
  return point
}

export function between(earlier = NO_COUNTS, later = NO_COUNTS) {
  return Object.fromEntries(Object.keys(NO_COUNTS).map((count) => [count, later[count] - earlier[count]]))
}

/** The gauges tell at first sight, and `recent` tells of an origin that fails only now and then. */
export function healthOf(
  { members, hasBreaker, upstreams },
  { timed, inARow, silent, slowest, breakerOpen } = NO_COUNTS,
  recent = NO_COUNTS,
) {
  const down = upstreams.filter(({ isUp }) => !isUp)
  const notes = [
    ...(hasBreaker ? [`breaker ${breakerOpen ? 'open' : 'closed'}`] : []),
    ...(members > 1 ? [`${members - down.length} of ${members} up`] : []),
  ]
  const health = (rank, word, tone, problem) => ({ rank, word, tone, problem, detail: [word, ...notes].join(', ') })
  const share = `${percent(recent.errors, recent.clients)} of requests are getting a 5xx.`
  if (breakerOpen)
    return health(3, 'Failing', 'bad', 'the breaker is open, so requests are not being sent to the origin.')
  const unreachable = down
    .map(
      ({ address, problem, triedSecondsAgo }) =>
        `${address} is down, and was last tried ${period(triedSecondsAgo)} ago. ${problem}`,
    )
    .join(' ')
  if (silent > Math.max(10, 3 * slowest))
    return health(3, 'Failing', 'bad', `the origin has had requests open for ${period(silent)}, and has answered none.`)
  if (down.length >= members) return health(3, 'Failing', 'bad', unreachable)
  if (inARow >= 3)
    return health(3, 'Failing', 'bad', `the last ${number.format(inARow)} requests to the origin failed.`)
  if (recent.errors >= 3 && recent.errors > recent.clients / 2) return health(3, 'Failing', 'bad', share)
  if (down.length > 0) return health(2, 'Partly down', 'warn', unreachable)
  if (inARow > 0 || recent.errors > recent.clients / 100) return health(2, 'Some errors', 'warn')
  return timed > 0 ? health(1, 'Healthy', 'good') : health(0, 'Not asked yet', '')
}

export function errorTone({ errors, clients }) {
  return errors > clients / 10 ? 'bad' : errors > clients / 100 ? 'warn' : ''
}

export function percent(part, whole) {
  return whole > 0 ? `${(Math.floor((1000 * part) / whole) / 10).toFixed(1)}%` : '–'
}

export function latencyOf({ seconds, timed }) {
  return timed > 0 ? `${number.format(Math.round((1000 * seconds) / timed))} ms` : '–'
}

export function period(seconds) {
  const [size, unit] = UNITS.find(([each]) => seconds >= 2 * each) ?? [1, 'second']
  return counted(Math.floor(seconds / size), unit)
}

export function counted(count, noun) {
  return `${number.format(count)} ${noun}${count === 1 ? '' : noun.endsWith('h') ? 'es' : 's'}`
}
