// From Node's request to the proxy's: its head, its route, its treatment and its key.
import { type IncomingMessage, METHODS } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { Read, Route } from '../flight/route.js'
import { badRequest, Failure } from '../policy/failure.js'
import type { SortedHead } from '../policy/key.js'
import { pathOf } from '../policy/path.js'
import { type Message, parseRequestHead, type Request, type RequestHead } from '../policy/request.js'
import type { Router } from '../policy/router.js'
import { type Treatment, treatmentOf } from '../policy/treatment.js'
import type { Connection } from './connection.js'
import { type Memo, recall } from './memo.js'

export type RawRequest = IncomingMessage | Http2ServerRequest

export type Arrival =
  ({ treatment: 'coalesce' } & Read) | { treatment: Exclude<Treatment, 'coalesce'>; route: Route; request: Request }

export const FORWARDED_METHODS = METHODS.filter((method) => method !== 'CONNECT')
export const UNSUPPORTED = badRequest('The proxy does not forward this method or form of target.', 501)
const KNOWN_METHODS = new Set(FORWARDED_METHODS)
const MAX_PIPELINED = 256
const TOO_MANY = badRequest('Too many requests are pipelined on this connection.', 429)

export class Intake {
  /** Replaced on reload. */
  router: Router<Route>
  readonly #processId: string
  /** The last request of any connection: a burst through one load balancer is many copies of it. */
  #latest: Memo | undefined

  constructor(router: Router<Route>, processId: string) {
    this.router = router
    this.#processId = processId
  }

  read(raw: RawRequest, connection: Connection): Arrival | Failure {
    if (connection.pipelined && connection.pipelined.size > MAX_PIPELINED) return TOO_MANY
    const { method = '', url: sentTarget = '', rawHeaders, httpVersion } = raw
    const absolute = sentTarget.startsWith('/') ? undefined : /^https?:\/\/([^/?#]+)\/?(.*)$/is.exec(sentTarget)
    if (absolute === null) return UNSUPPORTED
    const target = absolute ? `/${absolute[2]}` : sentTarget
    const hasOpenStream = httpVersion === '2.0' && 'stream' in raw && !raw.stream.endAfterHeaders
    const message: Message = { rawHeaders, httpVersion, authority: absolute?.[1], hasOpenStream }

    let last = recall(connection.memo, message, connection.peer, this.router)
    if (!last) {
      connection.memo = this.#latest
      last = recall(connection.memo, message, connection.peer, this.router)
    }
    if (last?.request.target === target && last.request.method === method) return last

    if (!KNOWN_METHODS.has(method)) return UNSUPPORTED
    const head = last?.request.head ?? parseRequestHead(message, connection.peer, this.#processId)
    if (head instanceof Failure) return head
    const arrival = this.#route(method, target, head, last)
    if (arrival instanceof Failure) return arrival
    this.#latest = { message, peer: connection.peer, router: this.router, arrival }
    connection.memo = this.#latest
    return arrival
  }

  #route(method: string, target: string, head: RequestHead, last: Arrival | undefined): Arrival | Failure {
    const request: Request = { method, target, path: pathOf(target), head }
    const route = this.router.match(head.host, request.path)
    if (route instanceof Failure) return route
    const treatment = treatmentOf(request, route.settings)
    if (treatment !== 'coalesce') return { treatment, route, request }
    const sorted: SortedHead =
      last?.treatment === 'coalesce' && last.route === route ? last.sorted : route.keys.sort(head)
    return { treatment, route, request, sorted, key: route.keys.keyOf(request, sorted) }
  }
}
