// One write, as all of an app's registrations and all processes come to know of it.

import type { RouteSettings } from '../config/schema.js'
import type { Written } from '../fleet/messages.js'
import { tagId } from '../hold/tag-index.js'
import { isDenial, isOutage } from '../http/status.js'
import { tagsInvalidatedBy } from '../http/tags.js'
import type { Request } from '../key/request.js'
import type { WriteResponse } from '../routing/writes.js'
import type { Invalidation } from './invalidation.js'

/** What one registration knows of it. */
interface Known {
  readonly invalidation: Invalidation
  readonly written: Written
  end: (() => void) | undefined
}

export class Write {
  isUnderWay = false
  readonly #route: RouteSettings
  readonly #request: Request
  readonly #known: Known[] = []

  constructor(siblings: Iterable<Invalidation>, route: RouteSettings, request: Request) {
    this.#route = route
    this.#request = request
    for (const invalidation of siblings)
      this.#known.push({ invalidation, written: invalidation.freshness.writtenBy(route, request), end: undefined })
  }

  /** The origin may apply it, and tell others of that, at any time until its response ends. */
  begin(): void {
    this.isUnderWay = true
    for (const each of this.#known) each.end = each.invalidation.freshness.begin(each.written)
  }

  end(): void {
    if (this.isUnderWay) for (const { end } of this.#known) end?.()
    this.isUnderWay = false
  }

  /** However a write that was sent ends, it may have been applied. `proceed` runs when every process knows. */
  report(response: WriteResponse | undefined, proceed = (): void => {}): void {
    const groups = response && !isDenial(response.status) ? tagsInvalidatedBy(response.fields) : []
    const tags = groups.map((tag) => tagId(tag, this.#request))
    // In an outage, a copy that may be out of date is better than none.
    const stale = response && isOutage(response.status) ? ('if-error' as const) : undefined
    let all: Promise<unknown> | undefined
    for (const { invalidation: each, written } of this.#known) {
      const confirmed = each.announce(
        response ? each.freshness.answered(written, this.#route, this.#request, response) : written,
        stale,
        tags,
      )
      all = all && confirmed ? Promise.all([all, confirmed]) : (all ?? confirmed)
    }
    if (all) void all.then(proceed)
    else proceed()
  }
}
