// Turns evidence into what there is to gain, the few questions that only a person can answer, and warnings.
import { settingLine } from '../config/describe.js'
import { givenFor } from '../config/resolve.js'
import { allRoutes, DEFAULT_ROUTE, type RouteSettings, type Settings } from '../config/schema.js'
import { canHaveRoute } from '../routing/own-route.js'
import { groupBy } from '../telemetry/metrics.js'
import { type Cause, cause, descriptionOf, kindOf, nameOf, SPOOL, sentenceFor } from './causes.js'
import type { Cost, Endpoint, Evidence } from './evidence.js'
import { cacheCostOf, type ForecastRow, forecastOf, holdFor } from './keeping.js'

export interface Advice {
  route: string
  /** `key`, the reason for which followers were sent back, the reason for which requests bypassed, or `host`. */
  reason: ReturnType<typeof descriptionOf>['reason']
  names: string[]
  example: string
  fetches: number
  responses: 'identical' | 'different' | 'unknown'
  samples: number
  summary: string
  /** One or more lines for the route's settings, or null where none is advised. */
  setting: string | null
  /** The path pattern for which the setting is meant, or null where it is for the whole route. */
  path: string | null
  /** What the setting risks, or why there is none. */
  risk: string
  /** Null, or the question that a person must answer with yes before using the setting. */
  confirm: string | null
}

/** In requests. The last two include those before them. */
export interface Total {
  requests: number
  saved: number
  savedWithLiveLines: number
  savedWithQuestions: number
}

export interface Report {
  advice: Advice[]
  total: Total
  forecasts: ForecastRow[]
}

/** An endpoint, and all that decides what may be offered for it. */
type Place = { at: Endpoint; route: RouteSettings; settings: Settings; evidence: Evidence }
type Counted = Record<'requests' | 'saved' | 'fetches', number>
type Items = Map<string, Advice & { dearest: number }>

const MAX_QUESTIONS_A_CAUSE = 3
const MAX_UNREMEDIED = 10
/** Both of questions about `hold`, and of forecasts. */
const MAX_KEEPING = 50
const MIB = 2 ** 20

/** A top level that does not coalesce is a trial, unless some route has been chosen to. */
function isTrial({ coalesce, routes }: Settings): boolean {
  return !coalesce && !routes.some((route) => route.coalesce)
}

export function reportOn(settings: Settings, evidence: Evidence, { requests, saved, fetches }: Counted): Report {
  const routes = new Map(allRoutes(settings).map((route) => [route.name, route]))
  const items: Items = new Map()
  if (isTrial(settings))
    items.set('trial', { ...itemFor(cause('trial'), DEFAULT_ROUTE, ''), setting: 'auto: true', dearest: 0 })
  const endpoints = evidence.endpoints.flatMap((at) => {
    const route = routes.get(at.route)
    // The operator has turned sharing off there, and needs no advice on it.
    if (!route || (!route.coalesce && (!isTrial(settings) || givenFor(route).coalesce === false))) return []
    const place = { at, route, settings, evidence }
    const idsFor = (cost?: Cost): string[] => (cost ? addItems(items, cost, place) : [])
    return { ...place, ids: [...at.costs.values()].flatMap(idsFor), cacheIds: idsFor(cacheCostOf(at, route)) }
  })
  const counts = new Map<string, number>()
  for (const [id, { setting, confirm, names }] of [...items].sort(([, a], [, b]) => b.fetches - a.fetches)) {
    const group = confirm ? `? ${names}` : (setting ?? '')
    counts.set(group, (counts.get(group) ?? 0) + 1)
    if ((counts.get(group) as number) > (confirm ? MAX_QUESTIONS_A_CAUSE : MAX_UNREMEDIED)) items.delete(id)
  }

  // The totals are those of the replay, under the settings that have been offered for each endpoint.
  const hasCache = [...items.values()].some(({ reason }) => reason === 'lifetime')
  const [gains, holds] = [{ live: 0, answered: 0 }, [] as Advice[]]
  for (const place of endpoints.sort((a, b) => b.at.fetches - a.at.fetches)) {
    const { at, route, ids, cacheIds } = place
    const offered = [...ids, ...cacheIds].map((id) => items.get(id)).filter((item) => item?.setting)
    const hasQuestion = offered.some((item) => item?.confirm)
    const answered = at.savings[hasQuestion ? 1 : 0]
    const plan = cacheIds.some((id) => items.get(id)?.setting) ? 'cache' : 'join'
    const live = offered.some((item) => !item?.confirm) ? at.savings[0][plan].fetches : 0
    const hold = holds.length < MAX_KEEPING ? holdFor(at, route, answered, hasCache) : undefined
    const isAsked = hold && mayHold(place, endpoints) && !whyNoRoute(place)
    gains.live += live
    gains.answered += Math.max(live, hasQuestion ? answered[plan].fetches : 0, isAsked ? hold.item.fetches : 0)
    if (!isAsked) continue
    const confirm = [hold.item.confirm, ...coveredBy(place).map((path) => `That covers ${path} too.`)].join(' ')
    holds.push({ ...itemFor(cause('repeat'), at.route, at.example), ...hold.item, confirm })
    addItems(items, { causes: hold.needs, fetches: 0, identical: 0, size: 0 }, place)
  }
  // Under `verify` nobody gets another's answer. Data that merely changes agrees more often than not.
  const warnings = endpoints
    .filter(({ at, route }) => at.excessDiffering > 0 && !(route.verify && route.coalesce))
    .map(({ at }): Advice => {
      const item = itemFor(cause('differs', `${at.method} ${at.pattern}`), at.route, at.example)
      return { ...item, responses: 'different', samples: at.differing }
    })
  const advice = [...[...items.values()].map(({ dearest: _, ...item }) => item), ...holds]
    .map((item) => ({ ...item, fetches: Math.round(item.fetches) }))
    .sort((a, b) => b.fetches - a.fetches)
  // The chosen keys may by chance have had more or fewer fetches than their share.
  const scale = evidence.sampled.isPartial ? fetches / evidence.sampled.fetches : 1
  const plus = (gain: number): number => Math.min(requests, Math.round(saved + scale * gain))
  return {
    advice: [...advice, ...warnings],
    total: { requests, saved, savedWithLiveLines: plus(gains.live), savedWithQuestions: plus(gains.answered) },
    forecasts: endpoints.slice(0, MAX_KEEPING).flatMap(({ at }) => (at.fetches > 0 ? forecastOf(at) : [])),
  }
}

/** Adds a cost to the items of its causes, and gives their ids. */
function addItems(items: Items, cost: Cost, place: Place): string[] {
  const { at, route } = place
  const causes = causesUnder(route, cost)
  const stays = causes.filter((each) => whyNotOffered(each, place) !== undefined)
  // Where something must stay, lifting the rest would gain nothing.
  const groups = groupBy(stays.length > 0 ? stays : causes, (each) => idOf(each, at, stays.length > 0))
  return groups.map(([id, group]) => {
    const first = group[0] as Cause
    const item = items.get(id) ?? { ...itemFor(first, at.route, at.example), dearest: 0 }
    const names = [...new Set([...item.names, ...group.flatMap((each) => nameOf(each).split(', ').filter(Boolean))])]
    const samples = item.samples + cost.identical
    const risk = whyNotOffered(first, place)
    items.set(id, {
      ...item,
      ...(risk ? { risk } : offerFor(first, place, cost, item.setting)),
      ...(cost.fetches > item.dearest && { example: at.example, dearest: cost.fetches }),
      names,
      summary: sentenceFor(first, names.join(', ')),
      fetches: item.fetches + cost.fetches,
      responses: samples > 0 ? 'identical' : 'unknown',
      samples,
    })
    return id
  })
}

export function itemFor(of: Cause, route: string, example: string): Advice {
  const { reason, risk } = descriptionOf(of)
  const exact = (kindOf(of) === 'protocol' || reason === 'private') && (nameOf(of).split(', ')[0] as Advice['reason'])
  const none = { names: [], fetches: 0, samples: 0, setting: null, path: null, confirm: null }
  return { route, reason: exact || reason, summary: sentenceFor(of), example, responses: 'unknown', ...none, risk }
}

/** Equal requests that both fetched had a witness or a write between them, unless the response was too large to join. */
function causesUnder({ auto, verify, bufferLimit }: RouteSettings, { causes, size }: Cost): Cause[] {
  const rest = causes.filter((each) => kindOf(each) !== 'inside' || !auto || !verify)
  return rest.length === 0 && size > bufferLimit ? [cause('late')] : rest
}

/** One line turns `auto` on for all, so its causes make one item each. A question is about one endpoint. */
function idOf(of: Cause, { route, method, pattern }: Endpoint, stays: boolean): string {
  const { live } = descriptionOf(of)
  if (stays) return `${route} ${of}`
  return live === 'auto' ? kindOf(of) : live ? `${route} ${live}` : `${route} ${method} ${pattern} ${of}`
}

function whyNotOffered(of: Cause, place: Place): string | undefined {
  const { at, route, settings, evidence } = place
  const { live, ask, risk } = descriptionOf(of)
  if (live === 'auto') {
    const isTakenBack = (route.auto && route.coalesce) || givenFor(route).auto === false
    return isTakenBack && kindOf(of) !== 'trial'
      ? 'auto would lift this, but the settings of this route take that back.'
      : undefined
  }
  if (live === 'cache') return undefined
  const largest = Math.max(...[...at.costs.values()].map(({ size }) => size))
  if (live)
    return settings.spoolLimit || largest <= settings.memoryLimit / 4
      ? undefined
      : `That is too much for memory. ${SPOOL}`
  if (!ask) return risk
  if (evidence.hasMattered(of) || at.differing > 0)
    return 'Requests that differed in this have got different answers, so they must stay apart.'
  if (kindOf(of) === 'method' && at.takesWrites) return 'Some requests to this path were writes.'
  if (![...at.costs.values()].some(({ causes, identical }) => identical > 0 && causes.includes(of)))
    return 'No two successful responses have been compared yet.'
  if (coveredBy(place)[0]) return 'A route for this pattern would also cover a path with a word in place of :id.'
  return whyNoRoute(place)
}

/** The other paths that a route for this endpoint would take. What was true of /users/17 need not be of /users/me. */
function coveredBy({ at, route, evidence }: Place): string[] {
  if (route.path || !at.pattern.includes(':id')) return []
  const isCovered = new RegExp(`^${at.pattern.replace(/[.$]/g, '\\$&').replaceAll(':id', '[^/]+')}$`)
  return evidence.paths.filter((other) => other !== at.pattern && isCovered.test(other))
}

/** A route holds all that it takes, so each path that it covers must be fit for that. A path's GET speaks for its HEAD. */
function mayHold(place: Place, all: readonly Place[]): boolean {
  const on = (path: string): Place[] => all.filter(({ at }) => at.pattern === path)
  if (place.at.method === 'HEAD' && on(place.at.pattern).some(({ at }) => at.method === 'GET')) return false
  return coveredBy(place).every((path) => on(path).some(({ at, route }) => holdFor(at, route, at.savings[0])))
}

function whyNoRoute({ at, route, settings }: Place): string | undefined {
  // A new route never says `coalesce: true`, and so could not take over from one that needs to.
  const inherits = settings.coalesce || isTrial(settings) || route.path !== undefined
  return inherits && canHaveRoute(at.pattern, route, settings.routes)
    ? undefined
    : 'This path cannot be given a route of its own.'
}

function offerFor(of: Cause, { at, route }: Place, { size }: Cost, earlier: string | null): Partial<Advice> {
  const { live, ask } = descriptionOf(of)
  if (live === 'auto') return { route: DEFAULT_ROUTE, setting: 'auto: true' }
  if (live === 'cache') return { setting: 'cache: 10m' }
  if (live) {
    const mebibytes = Math.max(Math.ceil((1.25 * size) / MIB), Number.parseInt(earlier?.split(' ')[1] ?? '0', 10))
    return { setting: `${live}: ${mebibytes}MiB`, example: at.example }
  }
  const [key, question] = ask as NonNullable<typeof ask>
  const [path, own] = [route.path ?? at.pattern, route[key]]
  const value = Array.isArray(own) ? [...new Set([...own, ...nameOf(of).split(', ')])] : true
  return { setting: settingLine(key, { [key]: value }), path, confirm: question(at.method, path, nameOf(of)) }
}
