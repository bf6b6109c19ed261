// Writes answers to one client, and notices when it leaves or stands still.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Socket } from 'node:net'
import type { Client, ClientWatcher, OutgoingHead } from '../flight/client.js'
import type { Route } from '../flight/route.js'
import type { Failure } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import type { Connection } from './connection.js'
import { problemOf } from './problem.js'
import { serialize } from './wire.js'

const EMPTY = Buffer.alloc(0)
const UNROUTED_IDLE_TIMEOUT = 10_000

export abstract class Responder<
  Response extends ServerResponse | Http2ServerResponse = ServerResponse | Http2ServerResponse,
> implements Client
{
  watcher: ClientWatcher | undefined
  route: Route | undefined
  /** Runs once, when the exchange is over in whatever way. */
  onClosed: (() => void) | undefined
  isClosed = false
  protected hasBegun = false
  protected readonly response: Response
  protected readonly connection: Connection
  #idleTimer: NodeJS.Timeout | undefined

  constructor(response: Response, connection: Connection) {
    this.response = response
    this.connection = connection
    connection.active++
  }

  abstract send(head: OutgoingHead, body: Buffer): void
  abstract open(head: OutgoingHead): void
  abstract end(trailers: Fields | undefined): void
  abstract cut(): void

  write(chunk: Buffer): boolean {
    const hasRoom = (this.response as ServerResponse).write(chunk)
    if (!hasRoom) this.expectProgress()
    return hasRoom
  }

  fail(failure: Failure, cacheStatus?: string): void {
    if (this.hasBegun || this.response.headersSent) return this.cut()
    const { head, body } = problemOf(failure, cacheStatus)
    this.send(head, body)
  }

  protected readonly close = (): void => {
    if (this.isClosed) return
    this.isClosed = true
    this.connection.active--
    this.connection.idleFor = 0
    this.connection.isMidResponse = false
    this.connection.pipelined?.delete(this.close)
    if (this.#idleTimer) clearTimeout(this.#idleTimer)
    this.watcher?.onGone()
    this.onClosed?.()
  }

  protected watchDrain(): void {
    this.response.on('drain', () => {
      clearTimeout(this.#idleTimer)
      this.#idleTimer = undefined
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
}

export class Http1Responder extends Responder<ServerResponse> {
  constructor(response: ServerResponse, connection: Connection) {
    super(response, connection)
    response.on('close', this.close)
    if (response.socket) return
    connection.pipelined ??= new Set()
    connection.pipelined.add(this.close)
  }

  send(head: OutgoingHead, body: Buffer): void {
    const { response, connection } = this
    const { socket, req } = response
    const isOrdinary =
      response.shouldKeepAlive && req.httpVersionMinor === 1 && req.method !== 'HEAD' && !connection.isDraining
    if (socket && isOrdinary && head.headers.at(-2) === 'content-length') return this.#sendPrepared(socket, head, body)
    this.#writeHead(head)
    response.write(body)
    this.end(undefined)
  }

  /**
   * `writeHead` would check and serialize the same headers again for every waiter. Here they all write the same
   * bytes, and `finish` tells Node's server what it would have learnt from `end`: the socket is free for the next.
   */
  #sendPrepared(socket: Socket, head: OutgoingHead, body: Buffer): void {
    head.wire ??= serialize(head, body)
    const [first, second] = head.wire as [Buffer, Buffer?]
    const finish = (error?: Error | null): void => {
      if (!error && !this.isClosed) this.response.emit('finish')
    }
    this.hasBegun = true
    this.connection.isMidResponse = true
    if (second) {
      socket.cork()
      socket.write(first)
      socket.write(second, finish)
      socket.uncork()
    } else socket.write(first, finish)
    if (socket.writableLength > 0) this.expectProgress()
  }

  open(head: OutgoingHead): void {
    this.#writeHead(head)
    this.watchDrain()
    // `flushHeaders` would write non-ASCII header bytes as UTF-8.
    this.response.write(EMPTY)
  }

  end(trailers: Fields | undefined): void {
    if (trailers)
      this.response.addTrailers(trailers.names.map((name, i): [string, string] => [name, trailers.valueAt(i)]))
    this.response.end()
    if (!this.response.writableFinished) this.expectProgress()
  }

  cut(): void {
    const { socket, req } = this.response
    // To an HTTP/1.0 client an orderly close is the end of the body.
    if (req.httpVersion === '1.0' && socket && this.connection.peer.protocol === 'http') socket.resetAndDestroy()
    else this.response.destroy()
  }

  override fail(failure: Failure, cacheStatus?: string): void {
    // After a faulty request there is no telling where the next one starts.
    if (failure.error === 'http_request_error') this.response.shouldKeepAlive = false
    super.fail(failure, cacheStatus)
  }

  #writeHead({ status, phrase, headers }: OutgoingHead): void {
    if (this.connection.isDraining && this.connection.active === 1) this.response.shouldKeepAlive = false
    this.response.writeHead(status, phrase, headers)
    this.connection.isMidResponse = true
  }
}

export class Http2Responder extends Responder<Http2ServerResponse> {
  constructor(response: Http2ServerResponse, connection: Connection) {
    super(response, connection)
    // The response's own `close` does not come for a HEAD, and comes after a reset upload has seemed to end.
    response.stream.on('aborted', this.close).on('close', this.close)
  }

  send(head: OutgoingHead, body: Buffer): void {
    if (!this.#writeHead(head)) return
    this.response.end(body)
    this.expectProgress()
  }

  open(head: OutgoingHead): void {
    this.#writeHead(head)
    this.watchDrain()
  }

  override write(chunk: Buffer): boolean {
    return !this.#isGone && super.write(chunk)
  }

  end(trailers: Fields | undefined): void {
    if (this.#isGone) return
    if (trailers) this.response.addTrailers(joined(trailers.list))
    this.response.end()
    this.expectProgress()
  }

  cut(): void {
    // With an error, the stream is reset with INTERNAL_ERROR instead of NO_ERROR.
    this.response.stream.destroy(new Error('response cut short'))
  }

  get #isGone(): boolean {
    return this.response.stream.closed || this.response.stream.destroyed
  }

  #writeHead({ status, headers }: OutgoingHead): boolean {
    if (this.#isGone) return false
    this.response.writeHead(status, joined(headers))
    return true
  }
}

/** Node's HTTP/2 refuses many repeated fields, so all but Set-Cookie are joined (RFC 9110 section 5.3). */
function joined(list: readonly string[]): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = Object.create(null)
  for (let i = 0; i < list.length; i += 2) {
    const name = (list[i] as string).toLowerCase()
    const value = list[i + 1] as string
    const earlier = headers[name]
    if (name === 'http2-settings') continue
    if (earlier === undefined) headers[name] = value
    else headers[name] = name === 'set-cookie' ? [earlier, value].flat() : `${earlier}, ${value}`
  }
  return headers
}
