// Under `verify`, what lets a response go to a follower: an agreement that covers all in which it differs from the leader.
import { detach, digest } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { isOutage } from '../http/response.js'
import type { Request } from '../key/request.js'
import type { Traits } from '../key/traits.js'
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
  traits: Array<[name: string, digest: string]>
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
  #leader: { request: Request; response: Fields } | { traits: Traits; ids: string[] }

  /** It does no work until there is a follower. */
  constructor(leader: { request: Request; response: Fields } | Sealed) {
    this.#leader = 'request' in leader ? leader : { traits: new Map(leader.traits), ids: leader.ids }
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
    return 'traits' in leader
      ? differencesBetween(leader.traits, head.traits, except, digest)
      : differencesBetween(leader.request.head.traits, head.traits, except)
  }

  /** Lets go of the leader's request. */
  seal(): Sealed {
    const leader = this.#leader
    if ('traits' in leader) return { traits: [...leader.traits], ids: leader.ids }
    const traits = new Map([...leader.request.head.traits].map(([name, value]) => [detach(name), digest(value)]))
    this.#leader = { traits, ids: this.ids.map(detach) }
    return this.seal()
  }
}

/** The names of the traits that differ. `inFormOfA` makes a value of `b` comparable. */
export function differencesBetween(
  a: Traits,
  b: Traits,
  except: ReadonlySet<string>,
  inFormOfA: (value: string) => string = String,
): string[] {
  const names: string[] = []
  for (const [name, value] of b) if (!except.has(name) && a.get(name) !== inFormOfA(value)) names.push(name)
  for (const name of a.keys()) if (!except.has(name) && !b.has(name)) names.push(name)
  return names
}
