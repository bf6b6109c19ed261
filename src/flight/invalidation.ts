// Makes flights and held responses unavailable after a write or an operator's word, here and in the other processes.
import type { Coordinator } from '../fleet/coordinator.js'
import type { Forget } from '../fleet/messages.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { digest, shorten } from '../http/digest.js'
import type { HeaderRules } from '../key/header-rules.js'
import type { RequestHead } from '../key/request-head.js'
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

  /** Gives a promise where other processes must confirm it. */
  forgetWritten(paths: readonly string[], writer: RequestHead): Promise<unknown> | undefined {
    let all: Promise<unknown> | undefined
    for (const each of this.siblings) {
      const { confirmed } = each.forget({ paths: paths.concat(lookupsWrittenBy(writer, each.scoped)) }, 'write')
      all = all && confirmed ? Promise.all([all, confirmed]) : (all ?? confirmed)
    }
    return all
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
