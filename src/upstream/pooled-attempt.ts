// One request on one connection. This is the only file that speaks undici's handler protocol.
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import type { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { parseResponseHead, type ResponseHead } from '../http/response.js'
import type { UpstreamConnection } from './connection.js'
import { failureOf, INCOMPLETE, UNKNOWN_CODING } from './failures.js'
import type { Attempt, ResponseHandler } from './transport.js'

type Controller = Dispatcher.DispatchController
type Release = (connection: UpstreamConnection) => void

const MAY_BE_STALE_AFTER = 500

export class PooledAttempt implements Attempt, Dispatcher.DispatchHandler {
  readonly #connection: UpstreamConnection
  readonly #method: string
  readonly #handler: ResponseHandler
  readonly #release: Release
  #controller: Controller | undefined
  #head: ResponseHead | undefined
  #isPaused = false
  #isOver = false

  constructor(connection: UpstreamConnection, method: string, handler: ResponseHandler, release: Release) {
    this.#connection = connection
    this.#method = method
    this.#handler = handler
    this.#release = release
  }

  get wasSent(): boolean {
    return this.#controller !== undefined
  }

  get isOnReusedConnection(): boolean {
    return this.#connection.wasIdleFor !== undefined
  }

  get mayHaveBeenStale(): boolean {
    return (this.#connection.wasIdleFor ?? 0) > MAY_BE_STALE_AFTER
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
    this.#head = parseResponseHead(this.#method, status, phrase, fields)
    this.#connection.keepAliveHint = 1000 * Number(/timeout=(\d+)/.exec(fields.get('keep-alive') ?? '')?.[1] ?? 0)
    this.#handler.onHead(this.#head)
    // undici would wait for the bytes that a 204 or 304 declares, or fail for the lack of them.
    if (!this.#isOver && (status === 204 || status === 304) && (coding || Number(fields.get('content-length')) > 0)) {
      this.abort()
      this.#handler.onEnd(undefined)
    }
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    if (!this.#isOver && chunk.length > 0) this.#handler.onData(chunk)
  }

  onResponseEnd(controller: Controller): void {
    if (this.#isOver) return
    if (this.#connection.wasReset && !this.#head?.isFramed) return this.#fail(INCOMPLETE)
    this.#isOver = true
    // A paused parser would hold up the connection's next request.
    if (controller.paused) this.#connection.close()
    else this.#release(this.#connection)
    const trailers = controller.rawTrailers as Buffer[] | null
    this.#handler.onEnd(trailers?.length ? decode(trailers) : undefined)
  }

  onRequestUpgrade(controller: Controller, _status: number, _parsed: unknown, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.#isOver = true
    this.#connection.close()
    this.#handler.onUpgrade?.(decode(controller.rawHeaders), socket)
  }

  onResponseError(_controller: Controller, error: Error): void {
    // undici reports some errors from inside `dispatch`, where the caller is not ready for them.
    queueMicrotask(() => this.#fail(failureOf(error, this.#head !== undefined).causedBy(error)))
  }

  #fail(failure: Failure): void {
    if (this.#isOver) return
    this.abort()
    this.#handler.onFailure(failure)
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
