// One write, as all of an app's registrations and all processes come to know of it.

import type { RouteSettings } from '../config/schema.js'
import type { Written } from '../fleet/messages.js'
import { tagIdsOnHostOf } from '../hold/tag-ids.js'
import { isDenial, isOutage } from '../http/status.js'
import { tagsInvalidatedBy } from '../http/tags.js'
import type { Request } from '../key/request.js'
import type { WriteResponse } from '../routing/writes.js'
import type { Invalidation } from './invalidation.js'

/** What one registration knows of it. */
interface Known {
  readonly invalidation: Invalidation
  readonly written: Written
}

export class Write {
  readonly #route: RouteSettings
  readonly #request: Request
  readonly #known: Known[] = []
  /** Each stops counting it as under way. Undefined once it has ended. */
  #ends: Array<() => void> | undefined = []

  constructor(siblings: Iterable<Invalidation>, route: RouteSettings, request: Request) {
    this.#route = route
    this.#request = request
    for (const invalidation of siblings)
      this.#known.push({ invalidation, written: invalidation.freshness.writtenBy(route, request) })
  }

  get isOver(): boolean {
    return this.#ends === undefined
  }

  /**
   * The origin may apply a write, and tell others of that, at any time until its response ends. For other senders that
   * begins once its request is whole, so that a stranger cannot turn a path's cache off by never finishing one.
   */
  begin(forWhom: 'sender' | 'all'): void {
    for (const { invalidation, written } of this.#known)
      this.#ends?.push(invalidation.freshness.begin(written, forWhom))
  }

  end(): void {
    for (const end of this.#ends ?? []) end()
    this.#ends = undefined
  }

  /** However a write that was sent ends, it may have been applied. `proceed` runs when every process knows. */
  report(response: WriteResponse | undefined, proceed = (): void => {}): void {
    const groups = response && !isDenial(response.status) ? tagsInvalidatedBy(response.fields) : []
    const tags = groups.length > 0 ? tagIdsOnHostOf(this.#request, groups) : groups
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
