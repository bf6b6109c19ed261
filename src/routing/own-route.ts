// Whether a path pattern can be given a route of its own, beside the routes that there are.
import { isParameter, pathPrefix } from '../config/addresses.js'
import type { RouteSettings } from '../config/schema.js'

/** A route with a path comes before any prefix, and must not take another's requests. */
export function canHaveRoute(pattern: string, parent: RouteSettings, routes: readonly RouteSettings[]): boolean {
  const segments = pattern.split('/').filter(Boolean)
  const depthOf = ({ prefix = '/' }: RouteSettings): string[] => prefix.split('/').filter(Boolean)
  const isTaken = (other: RouteSettings): boolean =>
    other !== parent &&
    !other.path &&
    other.hostname === parent.hostname &&
    depthOf(other).length >= depthOf(parent).length &&
    depthOf(other).every(
      (each, i) => i < segments.length && (each === segments[i] || [each, segments[i] as string].some(isParameter)),
    )
  const isBelowPrefix = depthOf(parent).every((each, i) => each === segments[i] || isParameter(each))
  const isNamed = segments.length === 0 || !segments.every(isParameter)
  return (
    parent.path !== undefined ||
    (pathPrefix.parse(pattern) === pattern && isNamed && isBelowPrefix && !routes.some(isTaken))
  )
}
