// One request on one connection. This is the only file that speaks undici's handler protocol.

import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import type { Failure } from '../http/failure.js'
import { Fields, inLowerCase } from '../http/fields.js'
import { parseResponseHead, type ResponseHead } from '../http/response.js'
import type { UpstreamConnection } from './connection.js'
import { failureOf, INCOMPLETE, UNKNOWN_CODING } from './failures.js'
import type { Attempt, Outbound, ResponseHandler } from './transport.js'

type Controller = Dispatcher.DispatchController
type Parsed = Record<string, unknown>
type Release = (connection: UpstreamConnection) => void

const MAY_BE_STALE_AFTER = 500

export class PooledAttempt implements Attempt, Dispatcher.DispatchHandler {
  wasSent = false
  readonly #connection: UpstreamConnection
  readonly #outbound: Outbound
  readonly #handler: ResponseHandler
  readonly #release: Release
  #controller: Controller | undefined
  #head: ResponseHead | undefined
  #isPaused = false
  #isOver = false

  constructor(connection: UpstreamConnection, outbound: Outbound, handler: ResponseHandler, release: Release) {
    this.#connection = connection
    this.#outbound = outbound
    this.#handler = handler
    this.#release = release
  }

  get isOnReusedConnection(): boolean {
    return this.#connection.wasIdleFor !== undefined
  }

  get mayHaveBeenStale(): boolean {
    return (this.#connection.wasIdleFor ?? 0) > MAY_BE_STALE_AFTER
  }

  /** undici hears of it at the next chunk. Until then the response can still end, and leave its connection usable. */
  pause(): void {
    this.#isPaused = true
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
    this.wasSent = true
    this.#controller = controller
    // An upload's next write could meet a reset before an early response has been parsed.
    this.#connection.mayGather = !this.#outbound.upload
  }

  onResponseStart(controller: Controller, status: number, parsed: Parsed, phrase?: string): void {
    if (!this.#isOver && status >= 200) this.#takeHead(status, phrase, fieldsOf(controller.rawHeaders, parsed))
    if (this.#isPaused) controller.pause()
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    if (!this.#isOver && chunk.length > 0) this.#handler.onData(chunk)
    if (this.#isPaused) controller.pause()
  }

  onResponseEnd({ paused, rawTrailers }: Controller): void {
    if (this.#isOver) return
    if (this.#connection.wasReset && !this.#head?.isFramed) return this.#fail(INCOMPLETE)
    this.#isOver = true
    // A paused parser would hold up the connection's next request.
    if (paused) this.#connection.close()
    else this.#release(this.#connection)
    this.#handler.onEnd(rawTrailers?.length ? fieldsOf(rawTrailers) : undefined)
  }

  onRequestUpgrade({ rawHeaders }: Controller, _status: number, _headers: unknown, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.#isOver = true
    this.#connection.close()
    this.#handler.onUpgrade?.(fieldsOf(rawHeaders), socket)
  }

  onResponseError(_controller: Controller, given: Error): void {
    const error = this.#connection.tlsFault ?? given
    // undici reports some errors from inside `dispatch`, where the caller is not ready for them.
    queueMicrotask(() => this.#fail(failureOf(error, this.#head !== undefined).causedBy(error)))
  }

  #takeHead(status: number, phrase: string | undefined, fields: Fields): void {
    const coding = fields.get('transfer-encoding')
    if (coding !== undefined && coding.toLowerCase() !== 'chunked') return this.#fail(UNKNOWN_CODING)
    this.#head = parseResponseHead(this.#outbound.request.method, status, phrase, fields)
    const hint = fields.get('keep-alive')
    this.#connection.keepAliveHint = hint ? 1000 * Number(/timeout=(\d+)/.exec(hint)?.[1] ?? 0) : 0
    this.#handler.onHead(this.#head)
    // undici would wait for the bytes that a 204 or 304 declares, or fail for the lack of them.
    if (!this.#isOver && (status === 204 || status === 304) && (coding || Number(fields.get('content-length')) > 0)) {
      this.abort()
      this.#handler.onEnd(undefined)
    }
  }

  #fail(failure: Failure): void {
    if (this.#isOver) return
    this.abort()
    this.#handler.onFailure(failure)
  }
}

/** undici's object of headers has lost their order and spelling, but has decoded their values. Node writes latin1 back. */
function fieldsOf(raw: Controller['rawHeaders'], parsed?: Parsed): Fields {
  const [list, fields] = [raw as Buffer[], new Fields()]
  for (let i = 0; i + 1 < list.length; i += 2) {
    const { name, value: lowerCased } = inLowerCase.entryFor(list[i] as Buffer)
    const value = parsed?.[lowerCased]
    fields.add(name, typeof value === 'string' ? value : (list[i + 1] as Buffer).toString('latin1'), lowerCased)
  }
  return fields
}
