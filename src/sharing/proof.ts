// Under `verify`, what lets a response go to a follower: the origin has given this very answer twice, to requests that
// differed in all in which the follower differs from the leader.

import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import type { Request } from '../key/request.js'
import { differencesBetween, type SealedTraits, seal } from '../key/traits.js'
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
}

export class Proof {
  agreement: Agreement | undefined
  readonly at = Date.now()
  #leader: { request: Request; response: Fields } | Sealed

  /** It does no work until there is a follower. */
  constructor(leader: { request: Request; response: Fields } | Sealed) {
    this.#leader = leader
  }

  get ids(): string[] {
    const leader = this.#leader
    return 'ids' in leader ? leader.ids : idsIn(leader.request.head.fields, leader.response)
  }

  covers(follower: Request): boolean {
    const proven = this.agreement?.proven
    return proven !== undefined && this.differencesFrom(follower, proven).length === 0
  }

  differencesFrom({ head }: Request, except?: ReadonlySet<string>): string[] {
    const leader = this.#leader
    return differencesBetween('traits' in leader ? leader.traits : leader.request.head.traits, head.traits, except)
  }

  /** Lets go of the leader's request. */
  seal(): Sealed {
    const leader = this.#leader
    this.#leader = 'traits' in leader ? leader : { traits: seal(leader.request.head.traits), ids: this.ids.map(detach) }
    return this.#leader
  }
}
