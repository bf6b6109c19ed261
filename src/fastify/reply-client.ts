// A flight's client in the plugin. It gives reply-from what undici would have given: a status, headers and a stream.
import { Readable } from 'node:stream'
import * as consumers from 'node:stream/consumers'
import type { FastifyReply } from 'fastify'
import type { Client, ClientWatcher, OutgoingHead } from '../flight/client.js'
import type { Route } from '../flight/route.js'
import type { Failure } from '../policy/failure.js'
import { type HeaderObject, toObject } from './header-object.js'

export type Respond = (
  error: Error | null,
  response?: { statusCode: number; headers: HeaderObject; body: Readable },
) => void

/** An answer of the flights' own, in the form that Fastify's error handlers take. */
export class ProxyError extends Error {
  readonly code: string
  readonly statusCode: number
  readonly headers: HeaderObject

  constructor({ status, error, detail, retryAfter }: Failure) {
    super(detail)
    this.code = `SINGLEFLIGHT_${error.toUpperCase()}`
    this.statusCode = status
    this.headers = { 'proxy-status': `singleflight; error=${error}` }
    if (retryAfter) this.headers['retry-after'] = String(retryAfter)
  }
}

export class ReplyClient implements Client {
  watcher: ClientWatcher | undefined
  isClosed = false
  /** The app's server decides how much a connection may ask for at once. */
  readonly isBacklogged = false
  readonly #whenClosed: Array<() => void> = []
  readonly #route: Route
  readonly #reply: FastifyReply | undefined
  readonly #respond: Respond
  #body: ResponseBody | undefined
  #idleTimer: NodeJS.Timeout | undefined

  constructor(route: Route, reply: FastifyReply | undefined, respond: Respond) {
    this.#route = route
    this.#reply = reply
    this.#respond = respond
    if (!reply) return
    const { raw } = reply
    // reply-from's own retries make a client each, and never close the ones before.
    if (raw.listenerCount('close') > 4) raw.setMaxListeners(raw.getMaxListeners() + 1)
    raw.on('close', () => this.#onReplyClosed())
    this.isClosed = raw.destroyed === true || (raw as { stream?: Readable }).stream?.destroyed === true
  }

  whenClosed(run: () => void): void {
    if (this.isClosed) run()
    else this.#whenClosed.push(run)
  }

  send(head: OutgoingHead, body: Buffer): boolean {
    this.open(head)
    if (body.length > 0) this.write(body)
    this.end()
    return false
  }

  open({ status, headers: list, hasAddedLength }: OutgoingHead): void {
    const body = new ResponseBody(() => this.#onRead())
    this.#body = body.on('error', () => {}).on('close', () => this.#close())
    // A hook that changes a chunked body has no reason to look for a length.
    const headers = toObject(hasAddedLength ? list.slice(0, -2) : list)
    // The app's code runs from here, and must not run in the middle of a flight's step.
    queueMicrotask(() => this.#tell(null, { statusCode: status, headers, body }))
  }

  /** Each client gets a copy, since a hook may change the bytes in place. */
  write(chunk: Buffer): boolean {
    if (this.#body?.push(Buffer.from(chunk))) return true
    this.#idleTimer ??= setTimeout(() => {
      this.#route.stats.cutOffs.add('idle')
      this.cut()
    }, this.#route.settings.idleTimeout)
    return false
  }

  end(): void {
    this.#body?.push(null)
  }

  cut(): void {
    const error = new Error('The response was cut short.')
    if (!this.#body) return this.#failWith(error)
    // Not before reply-from has the stream, or nobody would hear of it.
    queueMicrotask(() => this.#body?.destroy(error))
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
    queueMicrotask(() => {
      this.#close()
      this.#tell(error)
    })
  }

  /** A throw in one of the app's callbacks ends that request alone. */
  #tell(...[error, response]: Parameters<Respond>): void {
    try {
      this.#respond(error, response)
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
  #onReplyClosed(): void {
    const body = this.#body
    if (!body) this.#close()
    else if (!this.#reply?.raw.writableEnded || body.readableFlowing === null) body.destroy()
  }

  #close(): void {
    if (this.isClosed) return
    this.isClosed = true
    clearTimeout(this.#idleTimer)
    this.watcher?.onGone()
    for (const run of this.#whenClosed) run()
  }
}

/** It has the conveniences of undici's own body, which an `onResponse` callback may use. */
class ResponseBody extends Readable {
  constructor(read: () => void) {
    super({ read, highWaterMark: 64 * 1024 })
  }

  text(): Promise<string> {
    return consumers.text(this)
  }

  json(): Promise<unknown> {
    return consumers.json(this)
  }

  bytes(): Promise<Uint8Array> {
    return consumers.buffer(this)
  }

  arrayBuffer(): Promise<ArrayBuffer> {
    return consumers.arrayBuffer(this)
  }

  blob(): Promise<unknown> {
    return consumers.blob(this)
  }

  async dump(): Promise<void> {
    this.destroy()
  }
}
