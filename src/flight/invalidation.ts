import type { Coordinator } from '../fleet/coordinator.js'
import type { Forget, Written } from '../fleet/messages.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { tagIdsOnAllHosts } from '../hold/tag-ids.js'
import { tagsNamedBy } from '../http/tags.js'
import type { Flight } from './flight.js'
import { Freshness } from './freshness.js'
import type { LiveFlights } from './live-flights.js'

/** Paths are in the form that `resourceOf` gives. */
export type ForgetTarget = ({ paths: readonly string[] } | { prefix: string } | { tags: readonly string[] }) & {
  stale?: boolean
}

/** What `POST /forget` answers. */
export interface Forgotten {
  /** How many open flights and held responses there were here. */
  forgotten: number
  /** Absent without Redis. */
  replicasTold?: boolean
}

/** For several processes or registrations together. */
export function sumOf(results: readonly Forgotten[]): Forgotten {
  const told = results.flatMap(({ replicasTold }) => replicasTold ?? [])
  const forgotten = results.reduce((sum, each) => sum + each.forgotten, 0)
  return told.length > 0 ? { forgotten, replicasTold: told.every(Boolean) } : { forgotten }
}

export class Invalidation {
  readonly freshness: Freshness
  /** Those that hear of each other's writes, as the plugin's registrations in one app do. This one is among them. */
  readonly siblings: Set<Invalidation>
  readonly #flights: LiveFlights
  readonly #held: HeldResponses
  readonly #coordinator: Coordinator | undefined

  constructor(
    flights: LiveFlights,
    held: HeldResponses,
    coordinator: Coordinator | undefined,
    siblings = new Set<Invalidation>(),
  ) {
    this.#flights = flights
    this.#held = held
    this.#coordinator = coordinator
    this.freshness = new Freshness(coordinator?.isShared === true)
    this.siblings = siblings.add(this)
  }

  /** Resolves when other processes have done so too. */
  async forget(target: ForgetTarget, tellsOthers: boolean): Promise<Forgotten> {
    const how = { reason: 'admin', stale: target.stale ? 'any' : undefined } as const
    const resources = 'paths' in target ? target.paths.map(this.freshness.idOf) : []
    const tags = 'tags' in target ? tagIdsOnAllHosts(tagsNamedBy(target.tags)) : undefined
    const forget: Forget = 'prefix' in target ? { ...how, prefix: target.prefix } : { ...how, resources, tags }
    const counting = new Promise<number>((resolve) => this.apply(forget, resolve))
    const [forgotten, wereTold] = await Promise.all([counting, tellsOthers && this.#coordinator?.announce(forget)])
    return this.#coordinator?.isShared ? { forgotten, replicasTold: wereTold === true } : { forgotten }
  }

  /** Gives a promise where other processes must confirm it. */
  announce(written: Written, stale: Forget['stale'], tags: string[]): Promise<unknown> | undefined {
    const { resources, parents, senders, addresses } = written
    const forget = { reason: 'write', resources, parents, senders, addresses, stale, tags } as const
    this.apply(forget)
    return this.#coordinator?.announce(forget)
  }

  /** It takes effect at once. `onCounted` gets the number of open flights and held responses, when all have been found. */
  apply(forget: Forget, onCounted?: (count: number) => void): void {
    const isWrite = forget.reason === 'write' && 'resources' in forget
    if (isWrite) this.freshness.note(forget)
    else if (forget.reason === 'write') this.freshness.noteUnheardWrites()
    const flights = this.#flights.named(forget)
    const open = flights.filter(({ isOpen }) => isOpen).length
    for (const flight of flights) {
      const { request } = flight.read
      if (isWrite) this.#flights.of(flight.key)?.makeWayForWrite(flight)
      else flight.forget(forget.reason)
      // In an MCP session a write may be the cancellation of the leader's call, which the server then never answers.
      if (request.reading?.ids && request.head.toUpstream.has('mcp-session-id')) flight.dismissFollowers()
    }
    const tags = 'tags' in forget && forget.tags?.length ? this.#held.tags.forget(forget.tags) : undefined
    if (this.#held.isEmpty) onCounted?.(open)
    else this.#held.forget({ ...forget, tags, onDone: (held) => onCounted?.(open + held) })
    if (tags) for (const flight of this.#flights.tagged(tags)) this.forgetIfTagged(flight)
  }

  /** Tells whether a tag of its response has been forgotten since its fetch began. */
  forgetIfTagged(flight: Flight): boolean {
    const { response, read, beganAfter } = flight
    const forgottenAt = response && this.#held.tags.forgottenSince(beganAfter, read.request, response.head.fields)
    if (forgottenAt === undefined) return false
    flight.outdate('newer', forgottenAt)
    flight.forget('admin')
    this.#flights.noteTags(flight)
    return true
  }
}
