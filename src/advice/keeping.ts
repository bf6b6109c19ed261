// What to make of an endpoint's forecast: a line for `cache`, or a question about `hold`.
import { settingLine } from '../config/describe.js'
import type { RouteSettings } from '../config/schema.js'
import { cause, kindOf, nameOf } from './causes.js'
import type { Cost, Endpoint } from './evidence.js'
import { PLANS, type Plan, type Saving, type Savings } from './forecast.js'
import { MUST_BE_LIVE } from './known-names.js'

export interface ForecastRow extends Pick<Endpoint, 'route' | 'method' | 'fetches'> {
  path: string
  /** `outOfDate` is a share of the answers that would have been kept ones, or null where none could be compared. */
  savings: Array<{ setting: string; fetches: number; bytes: number; outOfDate: number | null }>
}

/** `hold` is asked about only after so many repeats have got the same answer, if few got another, and if it saves so much. */
const [LEAST_REPEATS, MOST_OUT_OF_DATE, LEAST_GAIN] = [10, 0.05, 0.1]
/** The shortest `hold` is chosen that saves this share of what the best one does. */
const ENOUGH = 0.9
const SECONDS: Partial<Record<Plan, string>> = { 1: 'a second', 2: 'two seconds', 5: 'five seconds', 10: 'ten seconds' }
const HOLDS = PLANS.filter((plan) => typeof plan === 'number')

/** `cache` would put the origin's word in the place of a `hold` that the operator has set. */
export function cacheCostOf({ savings }: Endpoint, route: RouteSettings): Cost | undefined {
  const { cache, join } = savings[0] as Savings[number]
  const fetches = Math.round(cache.fetches - join.fetches)
  if (fetches < 1 || (route.hold && !route.cache)) return undefined
  const causes = [
    ...(route.cache ? [] : [cause('lifetime')]),
    ...(cache.size > route.bufferLimit ? [cause('large')] : []),
    ...cache.needs.filter((each) => kindOf(each) !== 'marks'),
  ]
  return { causes, fetches, identical: cache.telling, size: cache.size }
}

export function holdFor(at: Endpoint, byPlan: Savings[number]): (typeof HOLDS)[number] | undefined {
  const gainOf = (plan: Plan): number => byPlan[plan].fetches - byPlan.join.fetches
  const fit = HOLDS.filter((plan) => {
    const { telling, outOfDate, compared } = byPlan[plan]
    return telling >= LEAST_REPEATS && outOfDate <= MOST_OUT_OF_DATE * compared
  })
  const best = Math.max(0, ...fit.map(gainOf))
  // Where the origin's own lifetimes give as much, nobody need be asked.
  if (best < LEAST_GAIN * at.fetches || gainOf('cache') > best / 2 || MUST_BE_LIVE.test(at.pattern)) return undefined
  return fit.find((plan) => gainOf(plan) >= ENOUGH * best)
}

export function questionOnHold(
  at: Endpoint,
  route: RouteSettings,
  plan: Plan,
  saving: Saving,
  hasCache: boolean,
): { summary: string; setting: string; confirm: string } {
  const marks = saving.needs.flatMap((each) => (kindOf(each) === 'marks' ? nameOf(each).split(', ') : []))
  const shareDespite = [...new Set([...route.shareDespite, ...marks])]
  const percent = (part: number, whole: number): string => `${Math.round((100 * part) / whole)}%`
  const bytes = saving.bytes < 1e6 ? `${Math.ceil(saving.bytes / 1e3)} kB` : `${Math.round(saving.bytes / 1e6)} MB`
  const [endpoint, hold] = [`${at.method} ${route.path ?? at.pattern}`, `hold: ${plan}s`]
  const despite = marks.length > 0 ? `, although it is marked ${[...new Set(marks)].join(' and ')}` : ''
  return {
    summary: `${endpoint}: ${hold} would save ${percent(saving.fetches, at.fetches)} of its fetches and ${bytes}. ${percent(saving.outOfDate, saving.compared)} of those answers would have been out of date.`,
    setting: [
      hold,
      ...(despite ? [settingLine('shareDespite', { shareDespite })] : []),
      ...(hasCache ? ['cache: none'] : []),
    ].join('\n'),
    confirm: `May the answer to ${endpoint} be ${SECONDS[plan]} old${despite}?`,
  }
}

export function forecastOf({ route, method, pattern: path, fetches, savings }: Endpoint): ForecastRow {
  const rowOf = (plan: Plan): ForecastRow['savings'][number] => {
    const { fetches: saved, bytes, compared, outOfDate } = (savings[0] as Savings[number])[plan]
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
