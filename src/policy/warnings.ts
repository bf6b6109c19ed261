// Settings that are valid, but risky or without effect.
import { allRoutes, type RouteSettings, type Settings } from '../config/schema.js'
import { isForm, isIdentity } from './names.js'

export function warningsAbout(settings: Settings): string[] {
  return allRoutes(settings).flatMap((route) => warningsAboutRoute(route).map((text) => `route ${route.name}: ${text}`))
}

export function warningsAboutRoute(route: RouteSettings): string[] {
  const warnings: string[] = []
  for (const name of route.ignoreHeaders.filter((pattern) => !pattern.endsWith('*'))) {
    if (isIdentity(name))
      warnings.push(`ignoreHeaders takes ${name} out of the key, so clients that differ in it get each other's answers`)
    if (isForm(name)) warnings.push(`ignoreHeaders names ${name}, which always stays in the key`)
  }
  if (
    route.coalesce &&
    !route.graphql &&
    route.methods.includes('POST') &&
    !route.path &&
    (route.prefix ?? '/') === '/'
  )
    warnings.push(
      'methods lists POST for every path, so identical writes that overlap are sent only once. List it on a route for the paths where a POST is a read',
    )
  if (route.freshness === 'strict' && (route.hold || route.staleWhileRevalidate || route.staleIfError)) {
    warnings.push('freshness is strict, so hold, staleWhileRevalidate and staleIfError have no effect')
  }
  if (route.retries === 0 && route.retryStatuses.length > 0)
    warnings.push('retries is 0, so retryStatuses has no effect')
  return warnings
}
