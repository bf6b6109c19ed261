// Under `verify`, what lets a response go to a follower: an agreement that covers all in which it differs from the leader.
import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { isOutage } from '../http/response.js'
import type { Request } from '../key/request.js'
import { differencesBetween, type SealedTraits, seal } from '../key/traits.js'
import { idsIn } from './excuses.js'

export interface Agreement {
  readonly status: number
  /** Whether the pair was marked as personal, which `auto` overlooks within one network. */
  readonly isPrivate: boolean
  /** The traits in which agreeing pairs have differed. It becomes undefined when a pair disagrees. */
  proven: ReadonlySet<string> | undefined
}

/** What may be kept of a leader, or told to another process: digests of its traits, and its ids. */
export interface Sealed {
  traits: SealedTraits
  ids: string[]
}

export const NO_TRAITS: ReadonlySet<string> = new Set()

/** Trouble says nothing of what the answer would be. It is shared without a witness, so that it meets no herd. */
export function provesNothing(status: number): boolean {
  return isOutage(status) || status === 429
}

export class Proof {
  agreement: Agreement | undefined
  /** A follower that stands in for a leader who left. The response goes to it alone, so it needs no agreement. */
  heir: WeakRef<Request> | undefined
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

  vouchesFor(follower: Request): boolean {
    const proven = this.agreement?.proven
    return (
      follower === this.heir?.deref() || (proven !== undefined && this.differencesFrom(follower, proven).length === 0)
    )
  }

  differencesFrom({ head }: Request, except = NO_TRAITS): string[] {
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
