// Makes flights and held responses unavailable after a write or an operator's word, here and in the other processes.

import type { RouteSettings } from '../config/schema.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Forget } from '../fleet/messages.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { digest, shorten } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import type { HeaderRules } from '../key/header-rules.js'
import type { Request } from '../key/request.js'
import { resourcesWritten } from '../routing/writes.js'
import { lookupsWrittenBy } from '../scope/scope-lookup.js'
import type { FlightIndex } from './flight-index.js'

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = { paths: readonly string[] } | { prefix: string }

export class Invalidation {
  scoped: readonly HeaderRules[] = []
  /** Those that hear of each other's writes, as the plugin's registrations in one app do. This one is among them. */
  readonly siblings: Set<Invalidation>
  readonly #index: FlightIndex
  readonly #held: HeldResponses
  readonly #coordinator: Coordinator | undefined

  constructor(
    index: FlightIndex,
    held: HeldResponses,
    coordinator: Coordinator | undefined,
    siblings = new Set<Invalidation>(),
  ) {
    this.#index = index
    this.#held = held
    this.#coordinator = coordinator
    this.siblings = siblings.add(this)
  }

  /** Ids that reach Redis are digests, since a path can hold a secret. Without it that work is saved. */
  readonly idOf = (path: string): string => (this.#coordinator?.isShared ? digest(path) : shorten(path))

  /** `confirmed` resolves when other processes have done so too. */
  forget(
    target: ForgetTarget,
    reason: Forget['reason'],
    tellsOthers = true,
  ): { count: number; confirmed: Promise<unknown> | undefined } {
    const forget: Forget =
      'prefix' in target ? { reason, prefix: target.prefix } : { reason, resources: target.paths.map(this.idOf) }
    return { count: this.apply(forget), confirmed: tellsOthers ? this.#coordinator?.announce(forget) : undefined }
  }

  /** `proceed` runs when every process knows, so that the writer hears nothing before that. */
  afterWrite(route: RouteSettings, write: Request, response?: Pick<ResponseHead, 'fields'>, proceed = () => {}): void {
    const paths = resourcesWritten(route, write, response)
    const confirmations = [...this.siblings].flatMap(
      (each) =>
        each.forget({ paths: paths.concat(lookupsWrittenBy(write.head, each.scoped)) }, 'write').confirmed ?? [],
    )
    if (confirmations.length > 0) void Promise.all(confirmations).then(proceed)
    else proceed()
  }

  /** Tells how many open flights and held responses there were. */
  apply(forget: Forget): number {
    const flights = this.#index.byResource.select(forget)
    const open = flights.filter(({ isOpen }) => isOpen)
    for (const flight of flights) {
      const { reading, head } = flight.read.request
      flight.forget(forget.reason)
      // In an MCP session a write may be the cancellation of the leader's call, which the server then never answers.
      if (reading?.ids && head.fields.has('mcp-session-id')) flight.dismissFollowers()
    }
    return open.length + this.#held.forget(forget)
  }
}
