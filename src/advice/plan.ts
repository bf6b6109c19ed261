// Decides which obstacles of a route to lift, and where.
//
// Invariant: with the whole plan applied, every pair of requests that was seen to get different answers is still kept
// apart by something. That then holds for any part of the plan too.
import { pathPrefix } from '../config/addresses.js'
import type { RouteSettings } from '../config/schema.js'
import type { PathEvidence } from './evidence.js'
import { isBypass, isLiftedBy, kindOf, nameOf, type Obstacle, remedyFor } from './obstacles.js'

export interface Plan {
  /** Lifted on the whole route. */
  everywhere: Set<Obstacle>
  /** Paths that need a route of their own, with all that is lifted there. */
  byPath: Map<PathEvidence, Set<Obstacle>>
  /** What would have merged requests with different answers, by the path on which it would. */
  forbidden: Map<PathEvidence, Set<Obstacle>>
}

export const MIN_SAMPLES = 3
/** So many paths must agree before a setting that is a guess for the others goes on the whole route. */
const MIN_PATHS = 3
const MAX_PATH_ROUTES = 50
const MAX_EXCEPTIONS = 20

export function planFor(route: RouteSettings, paths: readonly PathEvidence[], hostSigns: readonly Obstacle[]): Plan {
  const forbidden = new Map(paths.map((at) => [at, new Set<Obstacle>()]))
  const plan: Plan = { everywhere: new Set(hostSigns), byPath: new Map(), forbidden }
  if (paths.some(({ isSaturated }) => isSaturated)) return plan
  const { everywhere } = plan
  const seen = new Set(paths.flatMap(({ tallies }) => [...tallies.keys()]))
  for (const each of seen) if (suitsWholeRoute(each, route, paths)) everywhere.add(each)

  // A path that has been evicted could be any path, so what is forbidden there is forbidden everywhere.
  const evicted = paths.find(({ path }) => path === undefined)
  const isForbidden = (at: PathEvidence, each: Obstacle): boolean => forbidden.get(at)?.has(each) === true
  const isLifted = (at: PathEvidence, each: Obstacle): boolean =>
    !isForbidden(at, each) && (everywhere.has(each) || (canHaveRoute(at) && isProvenOn(at, each)))
  const exceptions = new Set<PathEvidence>()

  for (const at of paths) {
    const conflicts = [...at.conflicts, ...(at.isLive ? [] : at.doubts), ...(evicted?.conflicts ?? [])]
    for (const apart of conflicts.toSorted((a, b) => a.length - b.length)) {
      if (!apart.every((each) => isLifted(at, each) || isLiftedBy(route, each))) continue
      const lifted = apart.filter((each) => isLifted(at, each))
      const suspects = lifted.filter((each) => kindOf(each) !== 'analytics')
      // A page with a clock in it differs for everyone. It keeps its analytics cookies, and the rest need not.
      const isException = suspects.length === 0 && !route.path && canHaveRoute(at) && exceptions.size < MAX_EXCEPTIONS
      if (isException && lifted.length > 0) exceptions.add(at)
      for (const each of suspects.length > 0 ? suspects : lifted) {
        forbidden.get(at)?.add(each)
        if (!isException) everywhere.delete(each)
      }
    }
    // Where answers change with time, a difference proves nothing. But then nothing is assumed of that path either.
    for (const apart of at.isLive ? at.doubts : []) {
      if (!apart.every((each) => isLifted(at, each) || isLiftedBy(route, each))) continue
      for (const each of apart) if (kindOf(each) !== 'analytics' && !isProvenOn(at, each)) everywhere.delete(each)
    }
  }

  const costOf = ({ tallies }: PathEvidence): number =>
    Math.max(0, ...[...tallies.values()].map(({ fetches }) => fetches))
  const candidates = paths.filter(canHaveRoute).toSorted((a, b) => costOf(b) - costOf(a))
  for (const at of route.path ? [] : candidates) {
    const lifted = new Set([...everywhere, ...at.tallies.keys()].filter((each) => isLifted(at, each)))
    const hasOwn = [...lifted].some((each) => !everywhere.has(each))
    if (exceptions.has(at) || (hasOwn && plan.byPath.size < MAX_PATH_ROUTES)) plan.byPath.set(at, lifted)
  }
  return plan
}

/** Whether the path can be written in a config file. It comes from a client. */
export function canHaveRoute({ path }: PathEvidence): boolean {
  return path !== undefined && path.length <= 200 && !path.includes('/:') && pathPrefix.parse(path) === path
}

function isProvenOn(at: PathEvidence, each: Obstacle): boolean {
  const [tally, remedy] = [at.tallies.get(each), remedyFor(each)]
  if (!tally?.fetches || !remedy || (kindOf(each) === 'method' && at.isRpc)) return false
  return !remedy.needsSamples || tally.identical >= MIN_SAMPLES
}

function suitsWholeRoute(each: Obstacle, route: RouteSettings, paths: readonly PathEvidence[]): boolean {
  const remedy = remedyFor(each)
  if (!remedy) return false
  if (route.path) return paths.some((at) => isProvenOn(at, each))
  const scope = remedy.scope(nameOf(each))
  const tallies = paths.flatMap(({ tallies }) => tallies.get(each) ?? [])
  if (scope === 'path' || !tallies.some(({ fetches }) => fetches > 0)) return false
  if (!remedy.needsSamples) return true
  if (scope === 'route') return tallies.reduce((sum, { identical }) => sum + identical, 0) >= MIN_SAMPLES
  // Dropping a cookie changes the answer even where it merges nothing, so no path may have left it under suspicion.
  if (kindOf(each) === 'cookie' && tallies.some(({ different, identical }) => different > 0 && identical === 0))
    return false
  // What holds for requests that bypass says nothing of the route's reads.
  return (
    paths.filter(({ tallies }) => tallies.get(each)?.identical && ![...tallies.keys()].some(isBypass)).length >=
    MIN_PATHS
  )
}
