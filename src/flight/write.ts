// One write, as all of an app's registrations and all processes come to know of it.

import type { RouteSettings } from '../config/schema.js'
import type { Written } from '../fleet/messages.js'
import type { Request } from '../key/request.js'
import type { WriteResponse } from '../routing/writes.js'
import type { Invalidation } from './invalidation.js'

export class Write {
  isUnderWay = false
  readonly #route: RouteSettings
  readonly #request: Request
  readonly #names: Array<[Invalidation, Written]> = []

  constructor(siblings: Iterable<Invalidation>, route: RouteSettings, request: Request) {
    this.#route = route
    this.#request = request
    for (const each of siblings) this.#names.push([each, each.freshness.writtenBy(route, request)])
  }

  /** The origin may apply it, and tell others of that, at any time until its response ends. */
  setUnderWay(isUnderWay: boolean): void {
    if (isUnderWay === this.isUnderWay) return
    this.isUnderWay = isUnderWay
    for (const [{ freshness }, written] of this.#names) freshness.countUnderWay(written, isUnderWay ? 1 : -1)
  }

  /** However a write that was sent ends, it may have been applied. `proceed` runs when every process knows. */
  report(response: WriteResponse | undefined, proceed = (): void => {}): void {
    let all: Promise<unknown> | undefined
    for (const [each, written] of this.#names) {
      const confirmed = each.announce(
        response ? each.freshness.answered(written, this.#route, this.#request, response) : written,
      )
      all = all && confirmed ? Promise.all([all, confirmed]) : (all ?? confirmed)
    }
    if (all) void all.then(proceed)
    else proceed()
  }
}
