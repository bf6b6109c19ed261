// Under `verify`, what lets a response go to a follower: the origin has given this very answer twice, to requests that
// differed in all in which the follower differs from the leader.

import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import type { Request } from '../key/request.js'
import { CREDENTIALS, differencesBetween, REST, type SealedTraits, seal } from '../key/traits.js'
import type { Fingerprint } from './comparison.js'
import { idsIn } from './excuses.js'

export interface Agreement {
  /** Of the answer that agreed. It vouches for no other. */
  readonly fingerprint: Fingerprint
  readonly status: number
  /** Whether the pair was marked as personal, which `auto` overlooks within limits. */
  readonly isPrivate: boolean
  /** The traits in which agreeing pairs have differed. It becomes undefined when the agreement is ended. */
  proven: ReadonlySet<string> | undefined
}

/** What may be kept of a leader, or told to another process: digests of its traits, and its ids. */
export interface Sealed {
  traits: SealedTraits
  ids: string[]
  /** Only another process gives these. They are its flight's `writerIds`. */
  writerIds?: string[] | undefined
}

/** When a fetch was sent, when its head came, and when it ended. The last is infinite until then. */
export interface FetchTime {
  began: number
  answered: number
  ended: number
}

/** What a claim among processes, or a look into a body, may put between one flight's end and the next one's start. */
const LEAST_GAP = 50

/**
 * Whether two fetches can agree: they overlap, or the second followed the first as soon as a queue let it. Fetches that are
 * further apart prove nothing, since a lock says "yours" to each of them.
 */
export function areClose(a: FetchTime, b: FetchTime): boolean {
  return isCloseTo(a, b.began) && isCloseTo(b, a.began)
}

/** Whether a fetch that is sent at this time would be close to that one. */
export function isCloseTo({ began, answered, ended }: FetchTime, sentAt: number): boolean {
  return sentAt < Number.POSITIVE_INFINITY && sentAt - ended <= Math.max(LEAST_GAP, answered - began)
}

/** Whether two fetches were sent so nearly at once that no client could have acted on one answer before the other came. */
export function areSimultaneous(a: FetchTime, b: FetchTime): boolean {
  const shorter = Math.min(a.answered - a.began, b.answered - b.began)
  return Math.abs(a.began - b.began) <= Math.max(LEAST_GAP, shorter) / 10
}

export class Proof {
  agreement: Agreement | undefined
  readonly at = Date.now()
  /** The origin has stated a lifetime, and so needs no witness for what any cache would overlook. */
  readonly isVouched: boolean
  /** What the process that fetched it had proven of it. */
  #provenElsewhere: ReadonlySet<string> | undefined
  #leader: { request: Request; response: Fields } | Sealed

  /** It does no work until there is a follower. */
  constructor(
    leader: { request: Request; response: Fields } | Sealed,
    isVouched = false,
    provenElsewhere?: readonly string[],
  ) {
    this.#provenElsewhere = provenElsewhere && new Set(provenElsewhere)
    this.#leader = leader
    this.isVouched = isVouched
  }

  get ids(): string[] {
    const leader = this.#leader
    return 'ids' in leader ? leader.ids : idsIn(leader.request.head.toUpstream, leader.response)
  }

  get remoteWriterIds(): string[] | undefined {
    return 'traits' in this.#leader ? this.#leader.writerIds : undefined
  }

  /** The traits in which a follower may differ from the leader. Undefined while the answer has come only once. */
  get proven(): ReadonlySet<string> | undefined {
    return this.agreement ? this.agreement.proven : this.#provenElsewhere
  }

  /** After a disagreement the response goes to no more followers, whatever other flights come to agree on. */
  withdraw(): void {
    this.agreement = this.#provenElsewhere = undefined
  }

  covers(follower: Request): boolean {
    const { proven } = this
    if (!this.isVouched) return proven !== undefined && this.differencesFrom(follower, proven).length === 0
    return !this.differencesFrom(follower, proven).some(isBeyondLifetime)
  }

  differencesFrom({ head }: Request, except?: ReadonlySet<string>): readonly string[] {
    const leader = this.#leader
    return head.differences.from('traits' in leader ? leader.traits : leader.request.head.traits, except)
  }

  get sealedTraits(): SealedTraits {
    const leader = this.#leader
    return 'traits' in leader ? leader.traits : seal(leader.request.head.traits)
  }

  /** For another leader, of whom only digests are left. */
  differencesFromSealed(other: SealedTraits): string[] {
    return differencesBetween(new Map(this.sealedTraits), new Map(other))
  }

  /** Lets go of the leader's request. */
  seal(): Sealed {
    const leader = this.#leader
    this.#leader = 'traits' in leader ? leader : { traits: this.sealedTraits, ids: this.ids.map(detach) }
    return this.#leader
  }
}

/** A lifetime is for one URL, and two users' answers are too dear to take on trust. */
export function isBeyondLifetime(trait: string): boolean {
  return trait.startsWith(':?') || trait === CREDENTIALS || trait === REST
}
