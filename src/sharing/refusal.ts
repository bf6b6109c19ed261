// An origin may refuse a request for something that is not in its key: its address, its user agent, its noise.
// Such a refusal reaches a follower only when nothing that sets the follower apart can have caused it.

import type { Request } from '../key/request.js'
import { differencesBetween, distanceBetween, type SealedTraits, seal } from '../key/traits.js'

/** What a run of refused requests had in common. */
export interface Refusal {
  /** Of the latest. */
  traits: SealedTraits
  /** The traits in which they differed, and which so cannot be the cause. Absent after one refusal, which proves nothing. */
  ruledOut?: string[] | undefined
}

export function refusalOf({ head: { traits } }: Request, earlier: Refusal | undefined): Refusal {
  const differences = earlier && differencesBetween(earlier.traits, traits)
  const ruledOut = differences && [...new Set([...(earlier.ruledOut ?? []), ...differences])]
  return { traits: seal(traits), ruledOut }
}

export function appliesTo({ traits, ruledOut }: Refusal, { head }: Request): boolean {
  return ruledOut !== undefined && differencesBetween(traits, head.traits).every((name) => ruledOut.includes(name))
}

/** Orders waiters so that the one least like `failed` comes first. Equals keep their order. */
export function unlikeFirst<Item extends { read: { request: Request } }>(
  items: readonly Item[],
  failed: Request,
): Item[] {
  return items
    .map((item) => ({ item, distance: distanceBetween(failed.head.traits, item.read.request.head.traits) }))
    .sort((a, b) => b.distance - a.distance)
    .map(({ item }) => item)
}
