// What to make of an endpoint's forecast: a line for `cache`, or a question about `hold`.
import { settingLine } from '../config/describe.js'
import type { RouteSettings } from '../config/schema.js'
import { type Cause, cause, effortFor, kindOf, nameOf } from './causes.js'
import type { Cost, Endpoint } from './evidence.js'
import { PLANS, type Plan, type Savings } from './forecast.js'
import { MUST_BE_LIVE } from './known-names.js'

export interface ForecastRow extends Pick<Endpoint, 'route' | 'method' | 'fetches'> {
  path: string
  /** `outOfDate` is a share of the answers that would have been kept ones, or null where none could be compared. */
  savings: Array<{ setting: string; fetches: number; bytes: number; outOfDate: number | null }>
}

type Hold = { item: Record<'summary' | 'setting' | 'confirm' | 'path', string> & Figures; needs: Cause[] }
type Figures = { fetches: number; samples: number; responses: 'identical' }

/** `hold` is asked about only after so many repeats have got the same answer, if few got another, and if it saves so much. */
const [LEAST_REPEATS, MOST_OUT_OF_DATE, LEAST_GAIN] = [10, 0.05, 0.1]
/** The shortest `hold` is chosen that saves this share of what the best one does. */
const ENOUGH = 0.9
const SECONDS: Partial<Record<Plan, string>> = { 1: 'a second', 2: 'two seconds', 5: 'five seconds', 10: 'ten seconds' }
const HOLDS = PLANS.filter((plan) => typeof plan === 'number')

/** `cache` would put the origin's word in the place of a `hold` that the operator has set. */
export function cacheCostOf({ savings }: Endpoint, route: RouteSettings): Cost | undefined {
  const { cache, join } = savings[0]
  const fetches = Math.round(cache.fetches - join.fetches)
  if (fetches < 1 || (route.hold && !route.cache)) return undefined
  const causes = [
    ...(route.cache ? [] : [cause('lifetime')]),
    ...(cache.size > route.bufferLimit ? [cause('late')] : []),
    ...cache.needs.filter((each) => kindOf(each) !== 'marks'),
  ]
  return { causes, fetches, identical: cache.telling, size: cache.size }
}

/** `needs` is what live lines must lift besides. */
export function holdFor(at: Endpoint, route: RouteSettings, byPlan: Savings[0], hasCache = false): Hold | undefined {
  const gainOf = (plan: Plan): number => byPlan[plan].fetches - byPlan.join.fetches
  if (at.followsSession || HOLDS.some((plan) => byPlan[plan].missedWrites > 0)) return undefined
  const fit = HOLDS.filter((plan) => {
    const { telling, outOfDate, compared } = byPlan[plan]
    return telling >= LEAST_REPEATS && outOfDate <= MOST_OUT_OF_DATE * compared
  })
  const best = Math.max(0, ...fit.map(gainOf))
  // Where the origin's own lifetimes give as much, nobody need be asked.
  if (best <= LEAST_GAIN * at.fetches || gainOf('cache') > best / 2 || MUST_BE_LIVE.test(at.pattern)) return undefined
  const plan = fit.find((each) => gainOf(each) >= ENOUGH * best) as Plan
  const { fetches, bytes, needs, outOfDate, compared, telling: samples } = byPlan[plan]
  const marks = new Set(needs.flatMap((each) => (kindOf(each) === 'marks' ? nameOf(each).split(', ') : [])))
  const path = route.path ?? at.pattern
  const lines = [`hold: ${plan}s`]
  if (marks.size > 0) lines.push(settingLine('shareDespite', { shareDespite: [...route.shareDespite, ...marks] }))
  if (hasCache || route.cache) lines.push('cache: none')
  const [saved, late] = [fetches / at.fetches, outOfDate / compared].map((share) => Math.round(100 * share))
  const size = bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${Math.round(bytes / 1e6)} MB`
  const summary = `${at.method} ${path}: ${lines[0]} would save ${saved}% of its fetches and ${size}. ${late}% of those answers would have been out of date.`
  const despite = marks.size > 0 ? `, although it is marked ${[...marks].join(' and ')}` : ''
  const confirm = `May the answer to ${at.method} ${path} be ${SECONDS[plan]} old${despite}?`
  const item = { summary, setting: lines.join('\n'), confirm, path, fetches, samples, responses: 'identical' } as const
  return { item, needs: needs.filter((each) => effortFor([each]) === 0) }
}

export function forecastOf({ route, method, pattern: path, fetches, savings }: Endpoint): ForecastRow {
  const rowOf = (plan: Plan): ForecastRow['savings'][number] => {
    const { fetches: saved, bytes, compared, outOfDate } = savings[0][plan]
    const setting = plan === 'cache' ? 'cache: 10m' : `hold: ${plan}s`
    return {
      setting,
      fetches: Math.round(saved),
      bytes: Math.round(bytes),
      outOfDate: compared ? outOfDate / compared : null,
    }
  }
  return { route, method, path, fetches: Math.round(fetches), savings: PLANS.slice(1).map(rowOf) }
}
