// An origin may refuse a request for something that is not in its key: its address, its user agent, its noise.
// Such a refusal reaches a follower only when nothing that sets the follower apart can have caused it.
import { digest } from '../http/digest.js'
import type { Request } from '../key/request.js'
import { CREDENTIALS, differencesBetween, isAddress, type SealedTraits, seal } from '../key/traits.js'

/** What a run of refused requests had in common. */
export interface Refusal {
  /** Of the latest. */
  traits: SealedTraits
  /** The traits in which they differed, and which so cannot be the cause. Absent after one refusal, which proves nothing. */
  ruledOut?: string[] | undefined
}

export function isRefusal(status: number): boolean {
  return status === 400 || status === 403 || status === 429 || status === 431
}

export function refusalOf({ head: { traits } }: Request, earlier: Refusal | undefined): Refusal {
  const differences = earlier && differencesBetween(earlier.traits, traits)
  const ruledOut = differences && [...new Set([...(earlier.ruledOut ?? []), ...differences])]
  return { traits: seal(traits), ruledOut }
}

export function appliesTo({ traits, ruledOut }: Refusal, { head }: Request): boolean {
  return ruledOut !== undefined && differencesBetween(traits, head.traits).every((name) => ruledOut.includes(name))
}

/** Names a client, which is its addresses and its user agent. */
export function clientOf({ head: { traits } }: Request): string {
  return digest(JSON.stringify([...traits].filter(([name]) => isAddress(name) || name === ':user-agent').sort()))
}

/** Orders waiters so that the one least like `failed` comes first. Equals keep their order. */
export function unlikeFirst<Item extends { read: { request: Request } }>(
  items: readonly Item[],
  failed: Request,
): Item[] {
  const distanceOf = ({ head }: Request): number =>
    differencesBetween(failed.head.traits, head.traits).reduce((sum, name) => sum + weightOf(name), 0)
  return items
    .map((item) => ({ item, distance: distanceOf(item.read.request) }))
    .sort((a, b) => b.distance - a.distance)
    .map(({ item }) => item)
}

/** The address is the likeliest cause, and then the user agent. Credentials make variants, which are dealt with apart. */
function weightOf(trait: string): number {
  if (trait === CREDENTIALS) return 0
  return isAddress(trait) ? 10_000 : trait === ':user-agent' ? 100 : 1
}
