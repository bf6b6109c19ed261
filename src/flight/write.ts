// One write, as all of an app's registrations and all processes come to know of it.

import type { RouteSettings } from '../config/schema.js'
import type { Written } from '../fleet/messages.js'
import { tagId } from '../hold/tag-index.js'
import { isDenial, isOutage } from '../http/status.js'
import { tagsInvalidatedBy } from '../http/tags.js'
import type { Request } from '../key/request.js'
import type { WriteResponse } from '../routing/writes.js'
import type { Invalidation } from './invalidation.js'

export class Write {
  readonly #route: RouteSettings
  readonly #request: Request
  readonly #names: Array<[Invalidation, Written]> = []
  #ends: Array<() => void> | undefined

  constructor(siblings: Iterable<Invalidation>, route: RouteSettings, request: Request) {
    this.#route = route
    this.#request = request
    for (const each of siblings) this.#names.push([each, each.freshness.writtenBy(route, request)])
  }

  get isUnderWay(): boolean {
    return this.#ends !== undefined
  }

  /** The origin may apply it, and tell others of that, at any time until its response ends. */
  begin(): void {
    this.#ends = this.#names.map(([{ freshness }, written]) => freshness.begin(written))
  }

  end(): void {
    for (const end of this.#ends ?? []) end()
    this.#ends = undefined
  }

  /** However a write that was sent ends, it may have been applied. `proceed` runs when every process knows. */
  report(response: WriteResponse | undefined, proceed = (): void => {}): void {
    const groups = response && !isDenial(response.status) ? tagsInvalidatedBy(response.fields) : []
    const tags = groups.map((tag) => tagId(tag, this.#request))
    // In an outage, a copy that may be out of date is better than none.
    const stale = response && isOutage(response.status) ? ('if-error' as const) : undefined
    let all: Promise<unknown> | undefined
    for (const [each, written] of this.#names) {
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
