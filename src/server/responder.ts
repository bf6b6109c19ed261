// Writes answers to one client, and notices when it leaves or stands still.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import { type Client, type ClientWatcher, type OutgoingHead, withOwedCookies } from '../body/client.js'
import type { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import type { Route } from '../route/route.js'
import type { RawRequest } from './admit.js'
import type { ClientConnection } from './client-connection.js'
import type { ResponseEdits } from './response-edits.js'
import { problemOf } from './wire.js'

const UNROUTED_IDLE_TIMEOUT = 10_000
/** What a connection may leave unread while the process is at `memoryLimit`. A full pipeline of small bodies fits. */
const MAX_UNREAD = 2 ** 20
const RESPONDER = Symbol('responder')
/** Where a plugin and the origin both set one of these, the client gets both. Otherwise the plugin's wins. */
const CUMULATIVE = new Set([
  ...['set-cookie', 'vary', 'cache-status', 'server-timing', 'link'],
  // Browsers enforce every policy of a response, so neither can loosen the other.
  ...['content-security-policy', 'content-security-policy-report-only'],
])

type WithResponder = { [RESPONDER]?: Responder }

/** Each request gets its responder before it enters Fastify, so that a client who leaves during a hook is noticed. */
export function responderOf(raw: RawRequest): Responder {
  return (raw as WithResponder)[RESPONDER] as Responder
}

export abstract class Responder<
  Response extends ServerResponse | Http2ServerResponse = ServerResponse | Http2ServerResponse,
> implements Client
{
  readonly connection: ClientConnection
  watcher: ClientWatcher | undefined
  owedCookies: readonly string[] | undefined
  /** Whether the request has passed all hooks. */
  isProxied = false
  /** What plugins have set on the reply. It is absent where there are none. */
  ownHeaders: Fields | undefined
  route: Route | undefined
  /** Its route's `responseHeaders`, and until it has a route those of the top level. */
  edits: ResponseEdits | undefined
  /** The bytes of body that have been handed to the connection. */
  bytes = 0
  /** Whether it has a place in its connection's pipeline, which it must give up. */
  isInPipeline = false
  isClosed = false
  protected hasBegun = false
  protected readonly response: Response
  #idleTimer: NodeJS.Timeout | undefined
  #whenClosed: Array<() => void> | undefined
  #unread = 0

  constructor(response: Response, connection: ClientConnection) {
    this.response = response
    this.connection = connection
    connection.onRequest()
    ;(response.req as WithResponder)[RESPONDER] = this
  }

  /** Tells whether the kernel has taken all of it. */
  protected abstract sendWhole(head: OutgoingHead, body: Buffer): boolean
  protected abstract sendHead(head: OutgoingHead): void
  protected abstract sendEnd(trailers: Fields | undefined): void
  abstract cut(): void

  get isBacklogged(): boolean {
    return this.connection.unread > MAX_UNREAD
  }

  whenClosed(run: () => void): void {
    if (this.isClosed) run()
    else this.#whenClosed = [...(this.#whenClosed ?? []), run]
  }

  send(head: OutgoingHead, body: Buffer): boolean {
    if (this.response.req.method !== 'HEAD') this.bytes = body.length
    if (this.sendWhole(this.withOwnHeaders(head), body) || this.isClosed) return true
    this.#setUnread(body.length)
    return false
  }

  open(head: OutgoingHead): void {
    this.sendHead(this.withOwnHeaders(head))
  }

  withOwnHeaders(given: OutgoingHead): OutgoingHead {
    const head = withOwedCookies(given, this.owedCookies)
    const merged = this.ownHeaders?.names.length ? withPluginHeaders(head, this.ownHeaders) : head
    return this.edits ? this.edits.apply(merged) : merged
  }

  end(trailers: Fields | undefined): void {
    this.sendEnd(this.edits ? trailers?.filter(this.edits.keeps) : trailers)
  }

  write(chunk: Buffer, onSent?: () => void): boolean {
    this.bytes += chunk.length
    const hasRoom = (this.response as ServerResponse).write(chunk, onSent && ((error) => error || onSent()))
    if (hasRoom || this.isClosed) return hasRoom
    this.#setUnread(chunk.length)
    this.expectProgress()
    return false
  }

  fail(failure: Failure, cacheStatus?: string): void {
    if (this.hasBegun || this.response.headersSent) return this.cut()
    const { head, body } = problemOf(failure, cacheStatus)
    this.send(head, body)
  }

  protected readonly close = (): void => {
    if (this.isClosed) return
    this.isClosed = true
    this.connection.onResponseOver()
    this.connection.pipelined?.delete(this.close)
    if (this.#idleTimer) clearTimeout(this.#idleTimer)
    this.watcher?.onGone()
    if (this.#unread > 0) this.#setUnread(0)
    if (this.#whenClosed) for (const run of this.#whenClosed) run()
    if (this.isInPipeline) this.connection.pipeline.leave()
    this.connection.resumeIfIdle()
  }

  protected watchDrain(): void {
    this.response.on('drain', () => {
      clearTimeout(this.#idleTimer)
      this.#idleTimer = undefined
      this.#setUnread(0)
      if (this.response.writableEnded) this.expectProgress()
      this.watcher?.onDrain?.()
    })
  }

  /** Bytes are waiting for the client to take them. */
  protected expectProgress(): void {
    if (this.isClosed) return
    this.#idleTimer ??= setTimeout(() => {
      this.route?.stats.cutOffs.add('idle')
      this.cut()
    }, this.route?.settings.idleTimeout ?? UNROUTED_IDLE_TIMEOUT)
  }

  #setUnread(bytes: number): void {
    this.connection.unread += bytes - this.#unread
    this.#unread = bytes
  }
}

function withPluginHeaders(head: OutgoingHead, own: Fields): OutgoingHead {
  const rest = Fields.from(head.headers).filter((name) => CUMULATIVE.has(name) || !own.has(name))
  return { ...head, headers: [...own.list, ...rest.list], wire: undefined }
}
