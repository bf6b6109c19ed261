// One request on one connection. This is the only file that speaks undici's handler protocol.
//
// It speaks the older of the two in undici 7. The newer wraps it, and parses all headers into an object that the proxy
// has no use for, which takes 4% of a lone request's CPU time.
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import type { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { parseResponseHead, type ResponseHead } from '../http/response.js'
import type { UpstreamConnection } from './connection.js'
import { failureOf, INCOMPLETE, UNKNOWN_CODING } from './failures.js'
import type { Attempt, Outbound, ResponseHandler } from './transport.js'

type Release = (connection: UpstreamConnection) => void

const MAY_BE_STALE_AFTER = 500

export class PooledAttempt implements Attempt, Dispatcher.DispatchHandler {
  wasSent = false
  readonly #connection: UpstreamConnection
  readonly #outbound: Outbound
  readonly #handler: ResponseHandler
  readonly #release: Release
  #resume: (() => void) | undefined
  #head: ResponseHead | undefined
  #isPaused = false
  #isParserPaused = false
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

  pause(): void {
    this.#isPaused = true
  }

  resume(): void {
    if (!this.#isPaused) return
    this.#isPaused = false
    // undici's parser is shared, and must not be resumed from inside another response's callback.
    queueMicrotask(() => {
      if (this.#isPaused || this.#isOver || !this.#isParserPaused) return
      this.#isParserPaused = false
      this.#resume?.()
    })
  }

  abort(): void {
    if (this.#isOver) return
    this.#isOver = true
    this.#connection.destroy()
  }

  onConnect(): void {
    this.wasSent = true
    // An upload's next write could meet a reset before an early response has been parsed.
    this.#connection.mayGather = !this.#outbound.upload
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, phrase: string): boolean {
    this.#resume = resume
    if (!this.#isOver && status >= 200) this.#takeHead(status, phrase, decode(raw))
    return this.#goesOn()
  }

  onData(chunk: Buffer): boolean {
    if (!this.#isOver && chunk.length > 0) this.#handler.onData(chunk)
    return this.#goesOn()
  }

  onComplete(trailers: unknown[] | null): void {
    if (this.#isOver) return
    if (this.#connection.wasReset && !this.#head?.isFramed) return this.#fail(INCOMPLETE)
    this.#isOver = true
    // A paused parser would hold up the connection's next request.
    if (this.#isParserPaused) this.#connection.close()
    else this.#release(this.#connection)
    this.#handler.onEnd(trailers?.length ? decode(trailers) : undefined)
  }

  onUpgrade(_status: number, raw: unknown[] | null, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.#isOver = true
    this.#connection.close()
    this.#handler.onUpgrade?.(decode(raw ?? []), socket)
  }

  onError(error: Error): void {
    // undici reports some errors from inside `dispatch`, where the caller is not ready for them.
    queueMicrotask(() => this.#fail(failureOf(error, this.#head !== undefined).causedBy(error)))
  }

  #takeHead(status: number, phrase: string, fields: Fields): void {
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

  #goesOn(): boolean {
    this.#isParserPaused = this.#isPaused
    return !this.#isPaused
  }

  #fail(failure: Failure): void {
    if (this.#isOver) return
    this.abort()
    this.#handler.onFailure(failure)
  }
}

/** As latin1, which Node writes back byte for byte. */
function decode(raw: readonly unknown[]): Fields {
  const fields = new Fields()
  for (let i = 0; i + 1 < raw.length; i += 2) fields.add(textAt(raw, i), textAt(raw, i + 1))
  return fields
}

/** The short texts of the latest heads, by their place. */
const latest = new Array<string>(64).fill('')

/** An origin repeats most of its head. To compare bytes instead of making a string saves 2% of a lone request's CPU time. */
function textAt(raw: readonly unknown[], place: number): string {
  const bytes = raw[place] as Buffer
  const { length } = bytes
  if (place >= latest.length || length > 64) return bytes.toString('latin1')
  const known = latest[place] as string
  let same = 0
  if (known.length === length) while (same < length && known.charCodeAt(same) === bytes[same]) same++
  if (known.length !== length || same < length) latest[place] = bytes.toString('latin1')
  return latest[place] as string
}
