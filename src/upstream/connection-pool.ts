// The command's connections to one server.
//
// The pool is a stack of undici Clients rather than undici's Pool, for three reasons. Pool scans all its connections
// on each dispatch. It cannot withdraw a request that is still connecting. And it hides which socket a request uses,
// which is the only way to tell a close-delimited body that was cut by a reset from one that ended.
import type { buildConnector, Dispatcher } from 'undici'
import type { RouteSettings } from '../config/schema.js'
import type { Fields } from '../http/fields.js'
import { basePathOf } from '../http/path.js'
import { bindsConnection, type Request } from '../key/request.js'
import { forwardedPrefixOf } from '../routing/location.js'
import { strippedPrefixOf, upstreamTarget } from '../routing/router.js'
import { UpstreamConnection } from './connection.js'
import type { Connector } from './connector.js'
import { PooledAttempt } from './pooled-attempt.js'
import type { Attempt, Outbound, ResponseHandler, Transport } from './transport.js'

/** A new connection resolves the name anew, so this is how soon a changed DNS address is in full use. */
const MAX_CONNECTION_AGE = 30_000
const MAX_IDLE_CONNECTIONS = 1024
/**
 * A request that meets the origin's close of an idle connection fails, and a write cannot be sent again. So it takes
 * only a connection that has been idle for less than this. gunicorn closes after 2 s, and says nothing of it.
 */
const MAX_IDLE_FOR_WRITES = 1000
/** Where the origin states its limit, a write stays this far below it, or at half of a short one. */
const MARGIN_FOR_WRITES = 2000
/** How long it is remembered that the origin closed an idle connection even sooner. */
const IDLE_LIMIT_LIFETIME = 60_000

export class ConnectionPool implements Transport {
  readonly #origin: string
  readonly #basePath: string
  /** Given with each request, or undici would reconnect whenever the Host header changes. */
  readonly #servername: string
  readonly #connect: buildConnector.connector
  #idle: UpstreamConnection[] = []
  #idleLimit = { milliseconds: 0, until: 0 }
  #isClosed = false

  constructor(url: string, { server, connect }: Connector) {
    this.#origin = server.origin
    this.#basePath = basePathOf(url)
    this.#servername = server.hostname
    this.#connect = connect
  }

  send(outbound: Outbound, route: RouteSettings, handler: ResponseHandler, now: number): Attempt {
    const { request, fields, upload, upgrade, isRepeatable } = outbound
    const { method, target, head, body } = request
    const connection = this.#acquire(now, isRepeatable && route.retries > 0)
    connection.awaitsHead = true
    const attempt = new PooledAttempt(connection, outbound, handler, this.#release)
    const options = {
      method,
      path: upstreamTarget(route, this.#basePath, target),
      headers: headersFor(request, fields, route),
      body: upload ?? body ?? null,
      upgrade: upgrade ?? null,
      // Nothing is pipelined here. With the default, undici would scan its queue once more for each response.
      blocking: false,
      servername: this.#servername,
      // A connection that has been authenticated as one user must never carry another's request. undici also
      // closes after HEAD, and rightly: a body sent in error would be read as the next request's response.
      reset: bindsConnection(head) || null,
    }
    connection.client.dispatch(options as Dispatcher.DispatchOptions, attempt)
    return attempt
  }

  close(): void {
    this.#isClosed = true
    for (const connection of this.#idle) connection.destroy()
    this.#idle = []
  }

  #acquire(now: number, canBeRetried: boolean): UpstreamConnection {
    for (let connection = this.#idle.pop(); connection; connection = this.#idle.pop()) {
      connection.wasIdleFor = now - (connection.idleSince as number)
      connection.idleSince = undefined
      const isSafe = canBeRetried || connection.wasIdleFor < this.#safeIdleTime(connection, now)
      if (isSafe && now - connection.createdAt < MAX_CONNECTION_AGE) return connection
      connection.destroy()
    }
    return new UpstreamConnection(this.#origin, this.#connect, now, this.#onClosedIdle)
  }

  #safeIdleTime({ keepAliveHint: hint }: UpstreamConnection, now: number): number {
    const { milliseconds, until } = this.#idleLimit
    const usual = hint ? Math.max(hint / 2, hint - MARGIN_FOR_WRITES) : MAX_IDLE_FOR_WRITES
    return now < until ? Math.min(milliseconds, usual) : usual
  }

  readonly #onClosedIdle = (after: number): void => {
    const now = performance.now()
    const milliseconds = after / 2
    if (milliseconds < MAX_IDLE_FOR_WRITES) this.#idleLimit = { milliseconds, until: now + IDLE_LIMIT_LIFETIME }
  }

  /** Takes back a connection whose response has ended. undici closes its socket when it has been idle a while. */
  readonly #release = (connection: UpstreamConnection): void => {
    connection.idleSince = performance.now()
    if (this.#isClosed || this.#idle.length >= MAX_IDLE_CONNECTIONS) connection.close()
    else this.#idle.push(connection)
  }
}

/** The headers as they go on the wire. Without a Host among them, the origin gets its own name. */
export function headersFor(request: Request, fields: Fields, route: RouteSettings): string[] {
  const { head, path } = request
  const list =
    strippedPrefixOf(route, path) && !head.isEdited('x-forwarded-prefix')
      ? [
          ...fields.filter((name) => name !== 'x-forwarded-prefix').list,
          'x-forwarded-prefix',
          forwardedPrefixOf(route, request),
        ]
      : fields.list
  return route.preserveHost && head.host && !route.requestHeaders?.host ? ['host', head.host, ...list] : list
}
