// An origin may refuse a request for something that is not in its key: its address, its user agent, its noise.
// Such a refusal reaches a follower only when nothing that sets the follower apart can have caused it.
import { digest } from '../http/digest.js'
import { ADDRESS_HEADERS } from '../key/names.js'
import type { Request } from '../key/request.js'

/** For each trait, a digest of the value that all the refused requests had, or null where they differed. */
export type Suspects = readonly (string | null)[]

export interface Refusal {
  /** One refusal proves nothing, so it goes to no follower. */
  isFirst: boolean
  suspects: Suspects
}

const OTHER_ADDRESSES = [...ADDRESS_HEADERS.filter((name) => name !== 'x-client-port'), 'forwarded']

/** The likeliest cause comes first. */
const TRAITS: ReadonlyArray<(request: Request) => string> = [
  ({ head }) => head.clientAddress,
  ({ head }) => OTHER_ADDRESSES.map((name) => head.fields.get(name)).join('\n'),
  ({ head }) => head.fields.get('user-agent') ?? '',
  ({ head }) => head.fields.get('referer') ?? '',
  // It differs only in ignored parameters.
  ({ target }) => target,
]
const CLIENT_TRAITS = 3

export function isRefusal(status: number): boolean {
  return status === 400 || status === 403 || status === 429 || status === 431
}

/** `earlier` is what the refusals just before this one had in common. */
export function refusalOf(refused: Request, earlier: Suspects | undefined): Refusal {
  const own = TRAITS.map((trait) => digest(trait(refused)))
  return { isFirst: !earlier, suspects: earlier ? own.map((value, i) => (value === earlier[i] ? value : null)) : own }
}

export function appliesTo({ isFirst, suspects }: Refusal, follower: Request): boolean {
  return !isFirst && TRAITS.every((trait, i) => suspects[i] === null || suspects[i] === digest(trait(follower)))
}

/** Names a client, which is an address and a user agent. */
export function clientOf(request: Request): string {
  return digest(JSON.stringify(TRAITS.slice(0, CLIENT_TRAITS).map((trait) => trait(request))))
}

/** Orders waiters so that the one least like `failed` comes first. Equals keep their order. */
export function unlikeFirst<Item extends { read: { request: Request } }>(
  items: readonly Item[],
  failed: Request,
): Item[] {
  const values = TRAITS.map((trait) => trait(failed))
  const distanceOf = (request: Request): number =>
    TRAITS.reduce((sum, trait, i) => 2 * sum + Number(trait(request) !== values[i]), 0)
  return items
    .map((item) => ({ item, distance: distanceOf(item.read.request) }))
    .sort((a, b) => b.distance - a.distance)
    .map(({ item }) => item)
}
