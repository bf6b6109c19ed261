// Turns a route's evidence and plan into items for people.
import { settingLine } from '../config/describe.js'
import type { RouteSettings } from '../config/schema.js'
import type { PathEvidence, Tally } from './evidence.js'
import {
  descriptionOf,
  isBypass,
  isPartOfCredentials,
  kindOf,
  lifting,
  nameOf,
  type Obstacle,
  remedyFor,
} from './obstacles.js'
import { canHaveRoute, MIN_SAMPLES, type Plan } from './plan.js'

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
  /** A line for the route's settings, or null where none is advised. */
  setting: string | null
  /** The one path for which the setting is meant, or null where it is for the whole route. */
  path: string | null
  /** What the setting risks, or why there is none. */
  risk: string
  /** Null, or the question that a person must answer with yes before using the setting. */
  confirm: string | null
}

export interface Finding {
  obstacle: Obstacle
  /** Set where the setting is for this path alone. */
  at: PathEvidence | undefined
  advice: Advice
}

export interface RouteAdvice {
  route: RouteSettings
  plan: Plan
  /** The dearest first. */
  findings: Finding[]
}

const NO_TALLY: Tally = { fetches: 0, identical: 0, different: 0, mayBeNeeded: undefined }
const MAX_UNREMEDIED = 50
const HOW_TO_ALLOW =
  'The responses were identical, and the origin can allow sharing in two ways. If anyone may see them, have it send Cache-Control: s-maxage=1, and set sharePublic. If a team or role may, have it send Vary: Singleflight-Scope, and set scopePath.'

/** `hostSigns` gives the path on which each was seen. */
export function findingsOf(
  route: RouteSettings,
  paths: readonly PathEvidence[],
  plan: Plan,
  hostSigns: ReadonlyMap<Obstacle, string>,
): Finding[] {
  const findings: Finding[] = []
  const add = (obstacle: Obstacle, on: readonly PathEvidence[], lifted?: Set<Obstacle>, at?: PathEvidence): void => {
    const tallies = on.map(({ tallies }) => tallies.get(obstacle) ?? NO_TALLY)
    const sum = (count: 'fetches' | 'identical' | 'different'): number =>
      tallies.reduce((total, tally) => total + tally[count], 0)
    const [fetches, identical] = [sum('fetches'), sum('identical')]
    if (fetches === 0 && !hostSigns.has(obstacle)) return
    // Where it is lifted, responses that differed are explained by something else that stays.
    const isForbidden = on.some((each) => plan.forbidden.get(each)?.has(obstacle))
    const different = lifted ? 0 : Math.max(sum('different'), Number(isForbidden))
    const { reason, summary, remedy } = descriptionOf(obstacle)
    const name = nameOf(obstacle)
    const dearest = on[tallies.findIndex((tally) => tally.fetches === Math.max(...tallies.map((each) => each.fetches)))]
    const advice: Advice = {
      route: route.name,
      reason,
      names: reason === 'host' ? [] : name ? [name] : reason === 'private' || reason === 'no-store' ? [reason] : [],
      example: hostSigns.get(obstacle) ?? dearest?.path ?? '',
      fetches,
      responses: different > 0 ? 'different' : identical > 0 ? 'identical' : 'unknown',
      samples: identical + different,
      summary: summary(name),
      setting: null,
      path: at?.path ?? null,
      risk:
        typeof remedy === 'string' ? remedy : lifted ? remedy.risk : whyNot(remedy.key, identical, different, dearest),
      confirm: lifted ? questionFor(obstacle, route, at, lifted, tallies) : null,
    }
    if (typeof remedy === 'string' && isPartOfCredentials(obstacle) && advice.responses === 'identical')
      advice.risk = `${remedy} ${HOW_TO_ALLOW}`
    if (lifted && typeof remedy !== 'string') advice.setting = settingLine(remedy.key, lifting(route, lifted))
    findings.push({ obstacle, at, advice })
  }

  for (const obstacle of new Set([...hostSigns.keys(), ...paths.flatMap(({ tallies }) => [...tallies.keys()])])) {
    if (kindOf(obstacle) === 'public' && route.sharePublic) continue
    const on = paths.filter(({ tallies }) => tallies.has(obstacle))
    if (plan.everywhere.has(obstacle)) {
      add(
        obstacle,
        on.filter((at) => !plan.forbidden.get(at)?.has(obstacle)),
        plan.everywhere,
      )
      continue
    }
    const rest = on.filter((at) => !plan.byPath.get(at)?.has(obstacle))
    for (const at of on) if (!rest.includes(at)) add(obstacle, [at], plan.byPath.get(at), at)
    for (const group of isBypass(obstacle) ? rest.map((at) => [at]) : [rest]) add(obstacle, group)
  }
  findings.sort(
    (a, b) => b.advice.fetches - a.advice.fetches || Number(isBypass(b.obstacle)) - Number(isBypass(a.obstacle)),
  )
  let unremedied = 0
  return findings.filter(({ advice }) => advice.setting !== null || ++unremedied <= MAX_UNREMEDIED)
}

function whyNot(key: string, identical: number, different: number, at: PathEvidence | undefined): string {
  if (different > 0)
    return `The responses differed, so do not use ${key} here: clients would get each other's responses.`
  if (key === 'methods' && at?.isRpc) return 'This path also takes GraphQL or JSON-RPC, where writes look like reads.'
  if (identical < MIN_SAMPLES) return `Too few successful responses have been compared to advise ${key}.`
  if (at && !canHaveRoute(at))
    return `This path cannot be written as a route, and too few others agree to advise ${key} for them all.`
  return `Responses differed elsewhere on this route, and too few have been compared here to advise ${key}.`
}

function questionFor(
  obstacle: Obstacle,
  route: RouteSettings,
  at: PathEvidence | undefined,
  lifted: Set<Obstacle>,
  tallies: readonly Tally[],
): string | null {
  const path = at?.path ?? route.path
  // What was seen of requests that bypass is of use only once they may be coalesced.
  for (const each of [obstacle, ...(path ? lifted : [])]) {
    const question = remedyFor(each)?.question?.(path ?? '', nameOf(each))
    if (question) return question
  }
  if (tallies.some(({ mayBeNeeded }) => mayBeNeeded) && !tallies.some(({ mayBeNeeded }) => mayBeNeeded === false))
    return `Does the origin give the same response to a client without the cookie ${nameOf(obstacle)}? Its value looks like a session.`
  // A site that is reached by its own name and certificate may well refuse any other.
  const isNamedSite = kindOf(obstacle) === 'host' && route.upstream.some((url) => url.startsWith('https:'))
  return isNamedSite ? 'Does the origin accept the host name that your clients use?' : null
}
