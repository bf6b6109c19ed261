// An origin that sets one of the cookies which `auto` drops has a use for it. From then on its route passes it on.
// One that the operator drops stays dropped, and gets a warning.
import { ANALYTICS_COOKIES, analyticsEntryFor, dropsAnalyticsCookies } from '../config/auto.js'
import type { News } from '../fleet/messages.js'
import { cookieNameOf } from '../http/cookies.js'
import type { Fields } from '../http/fields.js'
import { nameTest } from '../key/names.js'
import { shown } from '../key/parts.js'
import type { Route } from './route.js'

export class NeededCookies {
  /** Entries of `ANALYTICS_COOKIES`. They are kept by the route's name, so that they outlast a reload. */
  readonly #byRoute = new Map<string, readonly string[]>()
  readonly #tellOthers: (news: News) => void
  readonly #warned = new WeakSet<Route>()
  #routes: readonly Route[] = []

  constructor(tellOthers: (news: News) => void) {
    this.#tellOthers = tellOthers
  }

  serve(routes: readonly Route[]): void {
    this.#routes = routes
    for (const route of routes) pass(route, this.#byRoute.get(route.settings.name) ?? [])
  }

  readonly onResponse = (route: Route, fields: Fields): void => {
    const [{ settings, log }, names] = [route, fields.all('set-cookie').map(cookieNameOf)]
    this.#warnOfDropped(route, names)
    if (!dropsAnalyticsCookies(settings)) return
    for (const name of names) {
      const entry = analyticsEntryFor(name)
      if (!entry || nameTest(settings.dropCookies)(name) || !this.add(settings.name, entry)) continue
      this.#tellOthers({ cookie: { route: settings.name, entry } })
      log.warn(
        { route: settings.name },
        `the origin sets the cookie ${entry}, so auto passes it on in this route's reads until the next restart. To pass it on from the start, set keepCookies: ["*"] and list the unwanted cookies in dropCookies`,
      )
    }
  }

  /** Tells whether it is new. */
  add(routeName: string, entry: string): boolean {
    const route = this.#routes.find(({ settings }) => settings.name === routeName)
    const known = this.#byRoute.get(routeName) ?? []
    if (!route || known.includes(entry) || !ANALYTICS_COOKIES.includes(entry)) return false
    this.#byRoute.set(routeName, [...known, entry])
    pass(route, [...known, entry])
    return true
  }

  /** A load balancer's cookie is dropped on purpose, and `leaderOnlyCookies` says so. */
  #warnOfDropped(route: Route, names: readonly string[]): void {
    const { name: routeName, dropCookies, leaderOnlyCookies } = route.settings
    if (dropCookies.length === 0 || this.#warned.has(route)) return
    const [isDropped, isLeaderOnly] = [nameTest(dropCookies), nameTest(leaderOnlyCookies)]
    const dropped = names.find((name) => isDropped(name) && !isLeaderOnly(name))
    if (dropped === undefined) return
    this.#warned.add(route)
    route.log.warn(
      { route: routeName },
      `the origin sets the cookie ${shown(dropped)}, which dropCookies removes from reads. If it is a session's, its users are signed out`,
    )
  }
}

function pass(route: Route, entries: readonly string[]): void {
  route.headers = route.headers.withNeededCookies(entries)
  if (route.lookups) pass(route.lookups, entries)
}
