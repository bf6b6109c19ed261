// Under `verify`, what lets a response go to a follower: the origin has given this very answer twice, to requests that
// differed in all in which the follower differs from the leader.

import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import type { Request } from '../key/request.js'
import { CREDENTIALS, REST, type SealedTraits, seal } from '../key/traits.js'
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
  /** The origin has stated a lifetime, and so needs no witness for what any cache would overlook. */
  readonly isVouched: boolean
  #leader: { request: Request; response: Fields } | Sealed

  /** It does no work until there is a follower. */
  constructor(leader: { request: Request; response: Fields } | Sealed, isVouched = false) {
    this.#leader = leader
    this.isVouched = isVouched
  }

  get ids(): string[] {
    const leader = this.#leader
    return 'ids' in leader ? leader.ids : idsIn(leader.request.head.fields, leader.response)
  }

  covers(follower: Request): boolean {
    const proven = this.agreement?.proven
    if (!this.isVouched) return proven !== undefined && this.differencesFrom(follower, proven).length === 0
    return !this.differencesFrom(follower, proven).some(isBeyondLifetime)
  }

  differencesFrom({ head }: Request, except?: ReadonlySet<string>): readonly string[] {
    const leader = this.#leader
    return head.differences.from('traits' in leader ? leader.traits : leader.request.head.traits, except)
  }

  /** Lets go of the leader's request. */
  seal(): Sealed {
    const leader = this.#leader
    this.#leader = 'traits' in leader ? leader : { traits: seal(leader.request.head.traits), ids: this.ids.map(detach) }
    return this.#leader
  }
}

/** A lifetime is for one URL, and two users' answers are too dear to take on trust. */
export function isBeyondLifetime(trait: string): boolean {
  return trait.startsWith(':?') || trait === CREDENTIALS || trait === REST
}
