// How one request reaches one server. The command has its own connections, and the plugin has the app's dispatcher.

import type { Duplex } from 'node:stream'
import { Transform, type TransformCallback } from 'node:stream'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { mustPause } from '../singleflight/pacing.js'
import type { FetchCause } from '../telemetry/reasons.js'

/** A body up to this size that has come with its head goes on with it, in either direction, and needs no stream. */
export const MAX_WHOLE_BODY = 64 * 1024

export interface Outbound {
  request: Request
  /** The headers to send. */
  fields: Fields
  /** The body, where it is still arriving from the client. */
  upload?: Upload | undefined
  /** Whether sending it twice is harmless. */
  isRepeatable: boolean
  /** When its client began to wait. */
  since: number
  /** Whether others could have shared its fetch. */
  isCoalesced: boolean
  cause: FetchCause
  upgrade?: 'websocket' | undefined
}

/**
 * What a transport's callers rely on:
 * - A response is one `onHead`, any number of `onData`, and `onEnd`. Interim responses and empty chunks are left out.
 * - `onFailure` can take the place of any of those, and `onUpgrade` that of all. A body that is cut short gets no `onEnd`.
 * - Nothing is called from inside `send`, or after `onEnd`, `onFailure`, `onUpgrade` or an abort.
 * - Calls may come in one tick or in many. A small response that comes in one tick merely takes a quicker path.
 * - After `pause` a few more chunks may come, and the end.
 */
export interface ResponseHandler {
  onHead(head: ResponseHead): void
  onData(chunk: Buffer): void
  onEnd(trailers: Fields | undefined): void
  onFailure(failure: Failure): void
  onUpgrade?(fields: Fields, socket: Duplex): void
}

export interface Attempt {
  /** Whether any of the request may have reached the origin. */
  readonly wasSent: boolean
  /** A kept-alive connection can fail although its server is well. */
  readonly isOnReusedConnection: boolean
  /** It had been idle so long that the origin may have been closing it just then. */
  readonly mayHaveBeenStale: boolean
  pause(): void
  resume(): void
  abort(): void
}

export interface Transport {
  /** It may retry or follow a redirect by itself, so a failure to connect can come after the request has been sent once. */
  readonly maySendTwice?: boolean
  send(outbound: Outbound, route: RouteSettings, handler: ResponseHandler, now: number): Attempt
  /** Requests that are under way finish. */
  close(): void
}

/** A request's body on its way upstream. undici destroys the stream that it is given, so it never gets the client's. */
export class Upload extends Transform {
  readonly #watchers: Array<(chunk: Buffer) => void> = []
  #hasBegun = false

  /** It hears of every chunk, or of none if the first has already passed. */
  watch(onChunk: (chunk: Buffer) => void): boolean {
    if (!this.#hasBegun) this.#watchers.push(onChunk)
    return !this.#hasBegun
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    this.#hasBegun = true
    for (const onChunk of this.#watchers) onChunk(chunk)
    this.push(chunk)
    if (!mustPause(chunk.length, done)) done()
  }
}
