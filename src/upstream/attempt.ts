// One request on one connection. This is the only file that speaks undici's handler protocol.
import type { Duplex, Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { codeOf } from '../config/error.js'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../policy/failure.js'
import { Fields } from '../policy/fields.js'
import type { Request } from '../policy/request.js'
import { parseResponseHead, type ResponseHead } from '../policy/response.js'
import { upstreamTarget } from '../policy/router.js'
import { failureOf, INCOMPLETE, UNKNOWN_CODING } from './failures.js'
import type { Connection, Member } from './member.js'

export interface Outbound {
  request: Request
  /** The body, where it is still arriving from the client. */
  upload?: Readable | undefined
  /** Whether sending it twice is harmless. */
  isRepeatable: boolean
  upgrade?: 'websocket'
}

/** After `onEnd`, `onFailure`, `onUpgrade` or an abort, nothing more is called. */
export interface AttemptSink {
  onHead(head: ResponseHead): void
  onData(chunk: Buffer): void
  onEnd(trailers: Fields | undefined): void
  onUpgrade(fields: Fields, socket: Duplex): void
  onFailure(failure: Failure, code: string | undefined): void
}

type Controller = Dispatcher.DispatchController

export class Attempt implements Dispatcher.DispatchHandler {
  readonly member: Member
  readonly startedAt: number
  readonly #sink: AttemptSink
  readonly #outbound: Outbound
  readonly #connection: Connection
  #controller: Controller | undefined
  #head: ResponseHead | undefined
  #isPaused = false
  #isOver = false

  constructor(member: Member, outbound: Outbound, sink: AttemptSink, now: number) {
    this.member = member
    this.startedAt = now
    this.#outbound = outbound
    this.#sink = sink
    this.#connection = member.acquire(now)
  }

  /** Whether any of the request may have reached the origin. */
  get wasSent(): boolean {
    return this.#controller !== undefined
  }

  get hasHead(): boolean {
    return this.#head !== undefined
  }

  /** A kept-alive connection can fail although its server is well. */
  get isOnReusedConnection(): boolean {
    return this.#connection.isReused
  }

  send(route: RouteSettings): void {
    const { request, upload, upgrade } = this.#outbound
    const { fields, host, bindsConnection } = request.head
    const options = {
      method: request.method,
      path: upstreamTarget(route, this.member.basePath, request.target),
      headers: route.preserveHost && host ? ['host', host, ...fields.list] : fields.list,
      body: upload ?? request.body ?? null,
      upgrade: upgrade ?? null,
      servername: this.member.servername,
      // A connection that has been authenticated as one user must never carry another's request. undici also
      // closes after HEAD, and rightly: a body sent in error would be read as the next request's response.
      reset: bindsConnection || null,
    }
    this.#connection.client.dispatch(options as Dispatcher.DispatchOptions, this)
  }

  pause(): void {
    this.#isPaused = true
    this.#controller?.pause()
  }

  resume(): void {
    if (!this.#isPaused) return
    this.#isPaused = false
    // undici's parser is shared, and must not be resumed from inside another response's callback.
    queueMicrotask(() => {
      if (!this.#isPaused && !this.#isOver) this.#controller?.resume()
    })
  }

  abort(): void {
    if (this.#isOver) return
    this.#isOver = true
    this.#connection.destroy()
  }

  onRequestStart(controller: Controller): void {
    this.#controller = controller
  }

  onResponseStart(controller: Controller, status: number, _parsed: unknown, phrase?: string): void {
    if (this.#isOver || status < 200) return
    const fields = decode(controller.rawHeaders)
    const coding = fields.get('transfer-encoding')
    if (coding !== undefined && coding.toLowerCase() !== 'chunked') return this.#fail(UNKNOWN_CODING)
    this.#head = parseResponseHead(this.#outbound.request.method, status, phrase, fields)
    this.#sink.onHead(this.#head)
    // undici would wait for the bytes that a 204 or 304 declares, or fail for the lack of them.
    if (!this.#isOver && (status === 204 || status === 304) && (coding || Number(fields.get('content-length')) > 0)) {
      this.abort()
      this.#sink.onEnd(undefined)
    }
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    if (!this.#isOver && chunk.length > 0) this.#sink.onData(chunk)
  }

  onResponseEnd(controller: Controller): void {
    if (this.#isOver) return
    if (this.#connection.wasReset && !this.#head?.isFramed) return this.#fail(INCOMPLETE)
    this.#isOver = true
    // A paused parser would hold up the connection's next request.
    if (controller.paused) this.#connection.client.close(() => {})
    else this.member.release(this.#connection)
    const trailers = controller.rawTrailers as Buffer[] | null
    this.#sink.onEnd(trailers?.length ? decode(trailers) : undefined)
  }

  onRequestUpgrade(controller: Controller, _status: number, _parsed: unknown, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.#isOver = true
    this.#connection.client.close(() => {})
    this.#sink.onUpgrade(decode(controller.rawHeaders), socket)
  }

  onResponseError(_controller: Controller, error: Error): void {
    // undici reports some errors from inside `dispatch`, where the caller is not ready for them.
    queueMicrotask(() => this.#fail(failureOf(error, this.hasHead), codeOf(error)))
  }

  #fail(failure: Failure, code?: string): void {
    if (this.#isOver) return
    this.abort()
    this.#sink.onFailure(failure, code)
  }
}

/** As latin1, which Node writes back byte for byte. */
function decode(raw: unknown): Fields {
  const buffers = raw as Buffer[]
  const fields = new Fields()
  for (let i = 0; i + 1 < buffers.length; i += 2) {
    fields.add((buffers[i] as Buffer).toString('latin1'), (buffers[i + 1] as Buffer).toString('latin1'))
  }
  return fields
}
