// All that the status page shows, worked out and put in order here, so that its script only draws.
import type { Advice, Report, Total } from '../advice/advice.js'
import { isParameter } from '../config/addresses.js'
import { settingLine } from '../config/describe.js'
import type { RouteSettings } from '../config/schema.js'
import { digest } from '../http/digest.js'
import { canHaveRoute } from '../routing/own-route.js'
import { type Counts, errorShareIn, errorsIn, savedIn } from '../telemetry/counts.js'
import type { EndpointRow } from '../telemetry/endpoints.js'
import type { Health } from '../telemetry/health.js'
import type { Slot } from '../telemetry/history.js'
import { groupBy } from '../telemetry/metrics.js'
import type { Monitor, RouteState } from '../telemetry/monitor.js'
import { type FlightRow, MAX_ROWS } from './flight-rows.js'
import type { Change, Snippet } from './snippets.js'

export interface StatusParts {
  monitor: Monitor
  routes: readonly RouteSettings[]
  endpoints: readonly EndpointRow[]
  flights: readonly FlightRow[]
  report: Report
  /** Where clients send a route's requests, less the route's own prefix or path. */
  urlOf(route: string): string
  snippetsFor(changes: readonly Change[]): Snippet[]
  /** Why the last reload failed, if it did. */
  reloadFailure?(): string | undefined
  /** The ids of the offers whose box the reader has changed. */
  flipped: readonly string[]
}

/** A change with a box to tick. One that needs no question is chosen from the start. */
export interface Offer extends Change {
  id: string
  isChosen: boolean
}

export interface Figures extends Counts {
  saved: number
  errors: number
  errorShare: number
  /** Until the head. It is null for an origin that is failing, since failures are often quicker than answers. */
  latencyMs: number | null
}

export interface RouteRow extends Pick<RouteSettings, 'name' | 'coalesce'>, Figures {
  health: Health
  breaker: 'open' | 'closed' | null
}

/** `omitted` counts the rows that are left out. */
export interface List<Row> {
  rows: Row[]
  omitted: number
}

export interface Status {
  state: Health['state']
  problems: Array<{ text: string; isFailure: boolean }>
  lastMinute: Figures
  sinceStart: Figures
  /** Rates for a second. */
  chart: Array<{ secondsAgo: number; requests: number; fetches: number; saved: number; errors: number }>
  /** Only until the first request. */
  firstSteps: Array<{ url: string; hostname: string | null; upstreams: readonly string[] }>
  routes: RouteRow[]
  links: Array<{ name: string; isUp: boolean }>
  endpoints: List<EndpointRow>
  differing: Array<{ route: string; path: string; what: string; apart: Offer | null; anyway: Offer | null }>
  flights: List<FlightRow & { isLate: boolean }>
  advice: Array<Advice & { offer: Offer | null }>
  /** For all the offers that are chosen. */
  snippets: Snippet[]
  gain: Total
}

/** A flight older than this is listed before those with more waiters. */
const LATE = 5000
const MAX_NAMED_ROUTES = 3

export function statusOf(parts: StatusParts): Status {
  const { monitor, report } = parts
  const states = monitor.routes()
  const routes = parts.routes
    .flatMap((settings) => routeRowOf(settings, states.get(settings.name), monitor))
    .sort((a, b) => b.health.rank - a.health.rank || b.errors - a.errors || b.requests - a.requests)
  const state = routes[0]?.health.state ?? 'unknown'
  const links = [...monitor.links].map(([backend, isUp]) => ({
    name: backend === 'redis' ? 'Redis' : "The workers' coordinator",
    isUp,
  }))
  const lost = links
    .filter(({ isUp }) => !isUp)
    .map(({ name }) => `${name} cannot be reached, so fetches and writes are not shared through it.`)
  const failure = parts.reloadFailure?.()
  if (failure) lost.push(`The last reload failed, so the old settings stay in force. ${failure}`)
  const { sinceStart, history } = monitor
  const differing = [...states.values()].flatMap((route) => differingOn(route, parts))
  // A warning costs no fetches, but says that something is broken.
  const advice = report.advice
    .toSorted((a, b) => Number(isWarning(b)) - Number(isWarning(a)))
    .map(({ setting, ...item }) => ({
      ...item,
      setting,
      offer: setting ? offerOf({ ...item, setting }, !item.confirm, parts) : null,
    }))
  const offers = [...advice.map(({ offer }) => offer), ...differing.flatMap(({ apart, anyway }) => [apart, anyway])]
  return {
    state,
    problems: [...problemsOf(routes), ...lost.map((text) => ({ text, isFailure: false }))],
    lastMinute: figuresOf(history.lastMinute(), state),
    sinceStart: figuresOf(sinceStart, state),
    chart: history.slots.map(ratesIn),
    firstSteps: sinceStart.requests > 0 ? [] : parts.routes.map((route) => firstStepFor(route, parts)),
    routes,
    links,
    endpoints: endpointListOf(parts.endpoints),
    differing,
    flights: flightListOf(parts.flights, [...states.values()]),
    advice,
    snippets: parts.snippetsFor(offers.flatMap((offer) => (offer?.isChosen ? offer : []))),
    gain: report.total,
  }
}

function offerOf({ route, path, reason, setting }: Change, isLive: boolean, { flipped }: StatusParts): Offer {
  const id = digest(`${route} ${path} ${setting}`).slice(0, 8)
  return { route, path, reason, setting, id, isChosen: isLive !== flipped.includes(id) }
}

function isWarning({ summary }: Advice): boolean {
  return summary.startsWith('Warning')
}

function figuresOf(counts: Counts, state: Health['state']): Figures {
  const { fetches, fetchSeconds } = counts
  const latencyMs = fetches > 0 && state !== 'failing' ? Math.round((1000 * fetchSeconds) / fetches) : null
  return { ...counts, saved: savedIn(counts), errors: errorsIn(counts), errorShare: errorShareIn(counts), latencyMs }
}

function ratesIn({ since, until, all }: Slot): Status['chart'][number] {
  const rate = (count: number): number => Math.round((100_000 * count) / (until - since)) / 100
  return {
    secondsAgo: Math.round((performance.now() - until) / 100) / 10,
    requests: rate(all.requests),
    fetches: rate(all.fetches),
    saved: rate(savedIn(all)),
    errors: rate(errorsIn(all)),
  }
}

/** A route has no state while no worker answers. */
function routeRowOf(settings: RouteSettings, state: RouteState | undefined, { history }: Monitor): RouteRow[] {
  if (!state) return []
  const { name, coalesce, breakerFailures } = settings
  const { health, isBreakerOpen } = state
  const breaker = breakerFailures === undefined ? null : isBreakerOpen ? 'open' : 'closed'
  return [{ name, coalesce, health, breaker, ...figuresOf(history.lastMinute(name), health.state) }]
}

/** Routes that have a server or a problem in common get one line, in the place of the worst of them. */
function problemsOf(routes: readonly RouteRow[]): Status['problems'] {
  const all = routes.flatMap(({ name, health: { state, problem, members } }) => {
    const route = { name, isFailure: state === 'failing' }
    const down = members
      .filter(({ isUp }) => !isUp)
      .map(({ address, problem: why, triedSecondsAgo }) => {
        const server = address.replace(/^(https?:\/\/[^/]+).*/, '$1')
        return {
          ...route,
          id: server,
          text: `${server} is down. ${why} It was last tried ${triedSecondsAgo} s ago.`,
        }
      })
    return problem && route.isFailure ? [...down, { ...route, id: problem, text: problem }] : down
  })
  return groupBy(all, ({ id }) => id).map(([, group]) => {
    const { text, isFailure } = group[0] as (typeof group)[number]
    const names = [...new Set(group.map(({ name }) => name))]
    const more = names.length > MAX_NAMED_ROUTES ? ` and ${names.length - MAX_NAMED_ROUTES} more` : ''
    const where = `${names.length > 1 ? 'Routes' : 'Route'} ${names.slice(0, MAX_NAMED_ROUTES).join(', ')}${more}`
    return { text: `${where}: ${text}`, isFailure }
  })
}

function firstStepFor(route: RouteSettings, { urlOf }: StatusParts): Status['firstSteps'][number] {
  const segments = (route.path ?? route.prefix ?? '/').split('/')
  return {
    url: urlOf(route.name) + segments.map((segment) => (isParameter(segment) ? '1' : segment)).join('/'),
    hostname: route.hostname?.replace('*', 'www') ?? null,
    upstreams: route.upstream,
  }
}

function endpointListOf(all: readonly EndpointRow[]): Status['endpoints'] {
  // One stray error must not put an endpoint above those that cost the most.
  const troubleAt = ({ errors, requests }: EndpointRow): number => (errors > requests / 100 ? errors : 0)
  const rows = all.toSorted((a, b) => troubleAt(b) - troubleAt(a)).slice(0, MAX_ROWS)
  return { rows, omitted: all.length - rows.length }
}

function flightListOf(flights: readonly FlightRow[], routes: readonly RouteState[]): Status['flights'] {
  const active = routes.reduce((sum, route) => sum + route.flights, 0)
  return {
    rows: flights
      .map((row) => ({ ...row, isLate: row.ageMs > LATE }))
      .sort((a, b) => Number(b.isLate) - Number(a.isLate)),
    omitted: flights.length < MAX_ROWS ? 0 : Math.max(0, active - flights.length),
  }
}

function differingOn({ name: route, differing }: RouteState, parts: StatusParts): Status['differing'] {
  const parent = differing.length > 0 ? parts.routes.find(({ name }) => name === route) : undefined
  return differing.map(({ path, difference, member, traits, setting }) => {
    const offer = (line: string): Offer | null =>
      parent && canHaveRoute(path, parent, parts.routes)
        ? offerOf({ route, path, reason: 'differs', setting: line }, false, parts)
        : null
    // A route's own list takes the place of the one that it would inherit.
    const verifyIgnore = [...(parent?.verifyIgnore ?? []), member]
    return {
      route,
      path,
      what: `The ${member ? `member ${member}` : difference}${traits && `, between requests that differed in ${traits}`}`,
      apart: offer('coalesce: false'),
      anyway: setting.startsWith('verifyIgnore') ? offer(settingLine('verifyIgnore', { verifyIgnore })) : null,
    }
  })
}
