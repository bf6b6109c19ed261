// Clients repeat their headers, all but a request id or so. What was worked out for one request then serves the next.
//
// Invariant: what `recall` gives is exactly what working it out afresh would give.
import type { Route } from '../flight/route.js'
import type { Pair } from '../policy/key.js'
import { isId } from '../policy/names.js'
import type { Message, Peer } from '../policy/request.js'
import type { Router } from '../policy/router.js'
import type { Arrival } from './intake.js'

export interface Memo {
  message: Message
  peer: Peer
  router: Router<Route>
  arrival: Arrival
}

/** The memo's method and target, with this message's headers. Protocol and trust follow from the peer's address. */
export function recall(
  memo: Memo | undefined,
  message: Message,
  peer: Peer,
  router: Router<Route>,
): Arrival | undefined {
  if (memo?.router !== router || memo.peer.address !== peer.address) return undefined
  const [old, now] = [memo.message, message]
  if (old.httpVersion !== now.httpVersion || old.authority !== now.authority || old.hasOpenStream !== now.hasOpenStream)
    return undefined
  if (old.rawHeaders.length !== now.rawHeaders.length) return undefined

  let arrival: Arrival | undefined = memo.arrival
  for (let i = 0; arrival && i < now.rawHeaders.length; i += 2) {
    const name = now.rawHeaders[i] as string
    const value = now.rawHeaders[i + 1] as string
    if (name !== old.rawHeaders[i]) return undefined
    if (value !== old.rawHeaders[i + 1]) arrival = withId(arrival, name.toLowerCase(), value)
  }
  return arrival
}

/** Only an id can be swapped: nothing but the fields depends on it, as long as the route leaves it out of the key. */
function withId(arrival: Arrival, name: string, value: string): Arrival | undefined {
  if (arrival.treatment !== 'coalesce' || !isId(name)) return undefined
  const { treatment, route, request, sorted, key } = arrival
  const isNamed = ([other]: Pair): boolean => other === name
  if (sorted.noise.filter(isNamed).length !== 1) return undefined
  const head = { ...request.head, fields: request.head.fields.with(name, value) }
  const noise = sorted.noise.with(sorted.noise.findIndex(isNamed), [name, value])
  return { treatment, route, request: { ...request, head }, sorted: { ...sorted, noise }, key }
}
