// A flight's client in the plugin. It gives reply-from what undici would have given: a status, headers and a stream.
import { AsyncResource } from 'node:async_hooks'
import type { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { type Client, type ClientWatcher, type OutgoingHead, withOwedCookies } from '../body/client.js'
import type { Failure } from '../http/failure.js'
import type { Route } from '../route/route.js'
import { type HeaderObject, toObject } from './header-object.js'
import { ResponseBody } from './response-body.js'

export type Respond = (
  error: Error | null,
  response?: { statusCode: number; headers: HeaderObject; body: Readable },
) => void

/** One call of `reply.from`, with any retries that reply-from makes for it. */
export interface Forwarding {
  /** It is taken out when the reply closes. */
  reply: FastifyReply | undefined
  /** What `getUpstream` chose. */
  upstream: string | undefined
}

/** An answer of the flights' own, in the form that Fastify's error handlers take. */
export class ProxyError extends Error {
  readonly code: string
  readonly statusCode: number
  readonly headers: HeaderObject

  constructor({ status, error, proxyStatus, detail, retryAfter }: Failure) {
    super(detail)
    this.code = `SINGLEFLIGHT_${error.toUpperCase()}`
    this.statusCode = status
    this.headers = { 'proxy-status': proxyStatus }
    if (retryAfter) this.headers['retry-after'] = String(retryAfter)
  }
}

const NOW = Promise.resolve()

export class ReplyClient implements Client {
  watcher: ClientWatcher | undefined
  owedCookies: readonly string[] | undefined
  isClosed = false
  /** The app's server decides how much a connection may ask for at once. */
  readonly isBacklogged = false
  readonly #whenClosed: Array<() => void> = []
  /** Without it a follower's hooks would find the leader's user in an `AsyncLocalStorage`. */
  readonly #context = new AsyncResource('singleflight')
  readonly #route: Route
  #reply: FastifyReply | undefined
  #respond: Respond | undefined
  #body: ResponseBody | undefined
  #idleTimer: NodeJS.Timeout | undefined

  constructor(route: Route, forwarding: Forwarding | undefined, respond: Respond) {
    const reply = forwarding?.reply
    this.#route = route
    this.#reply = reply
    this.#respond = respond
    this.isClosed = forwarding !== undefined && !reply
    if (!forwarding || !reply) return
    const { raw } = reply
    // reply-from's own retries make a client each, and never close the ones before.
    if (raw.listenerCount('close') > 4) raw.setMaxListeners(raw.getMaxListeners() + 1)
    raw.on('close', () => this.#onReplyClosed(forwarding))
    this.isClosed = raw.destroyed === true || (raw as { stream?: Readable }).stream?.destroyed === true
  }

  whenClosed(run: () => void): void {
    if (this.isClosed) run()
    else this.#whenClosed.push(run)
  }

  send(head: OutgoingHead, body: Buffer): boolean {
    this.#begin(head, body)
    return false
  }

  open(head: OutgoingHead): void {
    this.#begin(head, undefined)
  }

  #begin(head: OutgoingHead, whole: Buffer | undefined): void {
    const { status, headers: list, hasAddedLength } = withOwedCookies(head, this.owedCookies)
    // A hook that changes a chunked body has no reason to look for a length.
    const headers = toObject(hasAddedLength ? list.slice(0, -2) : list)
    const body = new ResponseBody(whole, String(headers['content-type'] ?? ''), () => this.#onRead())
    this.#body = body.on('error', ignore).on('close', () => this.#close())
    this.#later(() => this.#tell(null, { statusCode: status, headers, body }))
  }

  /** Each client gets a copy, since a hook may change the bytes in place. */
  write(chunk: Buffer, onSent?: () => void): boolean {
    const copy = Buffer.from(chunk)
    onSent?.()
    if (this.#push(copy)) return true
    this.#idleTimer ??= setTimeout(() => {
      this.#route.stats.cutOffs.add('idle')
      this.cut()
    }, this.#route.settings.idleTimeout)
    return false
  }

  end(): void {
    this.#push(null)
  }

  #push(chunk: Buffer | null): boolean {
    return this.#context.runInAsyncScope(() => this.#body?.push(chunk) === true)
  }

  cut(): void {
    const error = new Error('The response was cut short.')
    if (!this.#body) return this.#failWith(error)
    // Not before reply-from has the stream, or nobody would hear of it.
    this.#later(() => this.#body?.destroy(error))
    const raw = this.#reply?.raw
    if (!raw?.headersSent) return
    // To an HTTP/1.0 client an orderly close is the end of the body. Only a TCP socket can be reset.
    const isTcp = raw.socket?.remotePort !== undefined && !('encrypted' in raw.socket)
    if (isTcp && raw.req.httpVersion === '1.0') raw.socket.resetAndDestroy()
    else raw.destroy(error)
  }

  fail(failure: Failure): void {
    if (this.#body) this.cut()
    else this.#failWith(failure.cause ?? new ProxyError(failure))
  }

  #failWith(error: Error): void {
    if (this.owedCookies) this.#reply?.header('set-cookie', this.owedCookies)
    this.#later(() => {
      this.#close()
      this.#tell(error)
    })
  }

  /** For all that runs the app's code, which must not run in the middle of a flight's step. */
  #later(run: () => void): void {
    void NOW.then(() => this.#context.runInAsyncScope(run))
  }

  /** A throw in one of the app's callbacks ends that request alone. */
  #tell(...[error, response]: Parameters<Respond>): void {
    const respond = this.#respond
    this.#respond = undefined
    try {
      respond?.(error, response)
    } catch (thrown) {
      this.#body?.destroy()
      if (this.#reply && !this.#reply.sent) this.#reply.send(thrown)
      else this.#route.log.error({ err: thrown }, 'could not pass a response on')
    }
  }

  #onRead(): void {
    clearTimeout(this.#idleTimer)
    this.#idleTimer = undefined
    this.watcher?.onDrain?.()
  }

  /** An app that has answered may go on reading the stream for purposes of its own. */
  #onReplyClosed(forwarding: Forwarding): void {
    // reply-from's request is soon made in the old generation, where even a dead one would keep the reply alive.
    forwarding.reply = undefined
    const body = this.#body
    if (!body || body.wasTaken) this.#close()
    else if (!this.#reply?.raw.writableEnded || body.readableFlowing === null) body.destroy()
  }

  #close(): void {
    if (this.isClosed) return
    this.isClosed = true
    clearTimeout(this.#idleTimer)
    this.watcher?.onGone()
    for (const run of this.#whenClosed.splice(0)) run()
    // After a burst V8 may make a waiter's parts in the old generation, where even dead ones would keep the reply alive.
    this.watcher = undefined
    if (!this.#respond) this.#reply = this.#body = undefined
  }
}

function ignore(): void {}
