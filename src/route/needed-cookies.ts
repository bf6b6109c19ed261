// An origin that sets one of the cookies which `auto` drops has a use for it. From then on its route passes it on.
import { ANALYTICS_COOKIES, analyticsEntryFor, dropsAnalyticsCookies } from '../config/auto.js'
import type { News } from '../fleet/messages.js'
import { cookieNameOf } from '../http/cookies.js'
import type { Fields } from '../http/fields.js'
import { nameTest } from '../key/names.js'
import type { Route } from './route.js'

export class NeededCookies {
  /** Entries of `ANALYTICS_COOKIES`. They are kept by the route's name, so that they outlast a reload. */
  readonly #byRoute = new Map<string, readonly string[]>()
  readonly #tellOthers: (news: News) => void
  #routes: readonly Route[] = []

  constructor(tellOthers: (news: News) => void) {
    this.#tellOthers = tellOthers
  }

  serve(routes: readonly Route[]): void {
    this.#routes = routes
    for (const route of routes) pass(route, this.#byRoute.get(route.settings.name) ?? [])
  }

  readonly onResponse = ({ settings, log }: Route, fields: Fields): void => {
    if (!dropsAnalyticsCookies(settings)) return
    for (const name of fields.all('set-cookie').map(cookieNameOf)) {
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
}

function pass(route: Route, entries: readonly string[]): void {
  route.headers = route.headers.withNeededCookies(entries)
  if (route.lookups) pass(route.lookups, entries)
}
