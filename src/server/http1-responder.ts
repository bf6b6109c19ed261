import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { OutgoingHead } from '../body/client.js'
import type { FanOut } from '../flight/fan-out.js'
import { type Failure, LARGE_BODY } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import type { ClientConnection } from './client-connection.js'
import { Responder } from './responder.js'
import { serialize } from './wire.js'

const EMPTY = Buffer.alloc(0)

export class Http1Responder extends Responder<ServerResponse> {
  readonly #fanOut: FanOut

  constructor(response: ServerResponse, connection: ClientConnection, fanOut: FanOut) {
    super(response, connection)
    this.#fanOut = fanOut
    response.on('close', this.close)
    if (response.socket) return
    connection.pipelined ??= new Set()
    connection.pipelined.add(this.close)
  }

  protected sendWhole(head: OutgoingHead, body: Buffer): boolean {
    const { response, connection } = this
    const { socket, req } = response
    const isOrdinary =
      response.shouldKeepAlive && req.httpVersionMinor === 1 && req.method !== 'HEAD' && !connection.isDraining
    const isFramed = head.status === 204 || head.status === 304 || head.headers.at(-2) === 'content-length'
    // Plugins' hooks ask the response whether it has been sent, so there it goes through Node.
    if (socket && isOrdinary && isFramed && head.status !== 426 && !this.ownHeaders)
      return this.#sendPrepared(socket, head, body)
    this.#writeHead(head)
    response.write(body)
    this.sendEnd(undefined)
    return response.writableFinished
  }

  /**
   * `writeHead` would check and serialize the same headers again for every waiter. Here they all write the same
   * bytes, and `finish` tells Node's server what it would have learnt from `end`: the socket is free for the next.
   * The crowd benchmark runs at 1.17 times the speed with it. test/server/http1-responder.test.js fails if Node stops
   * taking `finish` for that.
   */
  #sendPrepared(socket: Socket, head: OutgoingHead, body: Buffer): boolean {
    head.wire ??= serialize(head, body)
    const [first, second] = head.wire as [Buffer, Buffer?]
    const finish = (error?: Error | null): void => {
      if (!error && !this.isClosed) this.response.emit('finish')
    }
    this.hasBegun = true
    // Tracers read it from there.
    this.response.statusCode = head.status
    this.connection.isMidResponse = true
    if (second) {
      socket.cork()
      socket.write(first)
      socket.write(second)
      socket.uncork()
    } else socket.write(first)
    if (socket.writableLength === 0) {
      this.#fanOut.whenConvenient(finish)
      return true
    }
    socket.write(EMPTY, finish)
    this.expectProgress()
    return false
  }

  protected sendHead(head: OutgoingHead): void {
    this.#writeHead(head)
    this.watchDrain()
    // `flushHeaders` would write non-ASCII header bytes as UTF-8.
    this.response.write(EMPTY)
  }

  protected sendEnd(trailers: Fields | undefined): void {
    if (trailers)
      this.response.addTrailers(trailers.names.map((name, i): [string, string] => [name, trailers.valueAt(i)]))
    this.response.end()
    if (!this.response.writableFinished) this.expectProgress()
  }

  cut(): void {
    const { socket, req } = this.response
    // To an HTTP/1.0 client an orderly close is the end of the body.
    if (req.httpVersion === '1.0' && socket && !('encrypted' in socket)) socket.resetAndDestroy()
    else this.response.destroy()
  }

  override fail(failure: Failure, cacheStatus?: string): void {
    // After a faulty request there is no telling where the next one starts. A large body is read and dropped instead,
    // for `keepAliveTimeout` at most: closing over it sends a reset, which could destroy the answer.
    if (failure.error === 'http_request_error' && failure !== LARGE_BODY) this.response.shouldKeepAlive = false
    super.fail(failure, cacheStatus)
  }

  #writeHead({ status, phrase, headers }: OutgoingHead): void {
    if (this.connection.isDraining && this.connection.active === 1) this.response.shouldKeepAlive = false
    // Upgrade is for one hop, so Connection must name it (RFC 9110 section 7.8).
    const persistence = this.response.shouldKeepAlive ? 'keep-alive' : 'close'
    const all = status === 426 ? ['Connection', `Upgrade, ${persistence}`, ...headers] : headers
    this.response.writeHead(status, phrase, this.ownHeaders ? grouped(all) : all)
    this.connection.isMidResponse = true
  }
}

/** Once a plugin has called `setHeader`, Node 20 keeps only the last of a name that comes twice in a flat list. */
function grouped(list: readonly string[]): string[] {
  const fields = Fields.from(list)
  const entries = [...new Set(fields.names)].map((name) => [list[fields.names.indexOf(name) * 2], fields.all(name)])
  return entries.flat() as string[]
}
