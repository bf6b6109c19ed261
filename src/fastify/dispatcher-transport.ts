// Sends fetches through the app's dispatcher. It uses `request` alone, as reply-from does, so any dispatcher will do.
import { EventEmitter } from 'node:events'
import type { Readable } from 'node:stream'
import { BalancedPool, type Dispatcher } from 'undici'
import type { RouteSettings } from '../config/schema.js'
import { Fields } from '../http/fields.js'
import { parseResponseHead } from '../http/response.js'
import { bindsConnection } from '../key/request.js'
import { failureOf, isConnectFailure } from '../upstream/failures.js'
import type { Attempt, Outbound, ResponseHandler, Transport } from '../upstream/transport.js'
import type { Requester } from './dispatcher.js'
import { flatten, toObject } from './header-object.js'

export class DispatcherTransport implements Transport {
  readonly #dispatcher: Requester

  constructor(dispatcher: Requester) {
    this.#dispatcher = dispatcher
  }

  send({ request, fields, upload }: Outbound, route: RouteSettings, handler: ResponseHandler): Attempt {
    const { method, target, head, body, dispatch } = request
    const attempt = new DispatcherAttempt(method, handler)
    const headers = toObject(fields.list)
    if (head.host) headers.host = head.host
    const options = {
      origin: this.#dispatcher instanceof BalancedPool ? undefined : dispatch?.origin,
      headersTimeout: dispatch?.headersTimeout,
      bodyTimeout: dispatch?.bodyTimeout,
      // A connection that has been authenticated as one user must never carry another's request.
      reset: bindsConnection(head) || undefined,
      method,
      // reply-from has put the base path before every target but a lookup's, whose route has no `scopePath` itself.
      path: route.scopePath === undefined ? (dispatch?.lookupBase ?? '') + target : target,
      headers,
      body: upload ?? body ?? null,
      signal: attempt.signal,
    }
    // Some dispatchers answer, or throw, before they return.
    let isSending = true
    const onResponse = (error: Error | null, response?: Dispatcher.ResponseData): void =>
      isSending ? queueMicrotask(() => attempt.onResponse(error, response)) : attempt.onResponse(error, response)
    try {
      this.#dispatcher.request(options as Dispatcher.RequestOptions, onResponse)
    } catch (error) {
      onResponse(error as Error)
    }
    isSending = false
    return attempt
  }

  /** The dispatcher is closed by whoever made it. */
  close(): void {}
}

class DispatcherAttempt implements Attempt {
  readonly signal = new EventEmitter()
  readonly isOnReusedConnection = false
  readonly mayHaveBeenStale = false
  /** A dispatcher does not tell when it has begun to write. */
  wasSent = true
  readonly #method: string
  readonly #handler: ResponseHandler
  #body: Readable | undefined
  #isOver = false

  constructor(method: string, handler: ResponseHandler) {
    this.#method = method
    this.#handler = handler
  }

  onResponse(error: Error | null, response: Dispatcher.ResponseData | undefined): void {
    if (error || !response) return this.#fail(error as Error)
    const { statusCode, headers, body } = response
    this.#body = body.on('error', (fault: Error) => this.#fail(fault))
    if (this.#isOver) return void body.destroy()
    const head = parseResponseHead(this.#method, statusCode, undefined, Fields.from(flatten(headers)))
    // undici fails a 204 or 304 that declares a length, but only after its headers.
    if (head.hasBody) {
      body.on('data', (chunk: Buffer) => this.#isOver || this.#handler.onData(chunk)).on('end', () => this.#end())
    } else body.resume()
    this.#handler.onHead(head)
    if (!head.hasBody) this.#end()
  }

  pause(): void {
    this.#body?.pause()
  }

  resume(): void {
    this.#body?.resume()
  }

  abort(): void {
    if (this.#isOver) return
    this.#isOver = true
    if (this.#body) this.#body.destroy()
    else this.signal.emit('abort')
  }

  #end(): void {
    if (this.#isOver) return
    this.#isOver = true
    this.#handler.onEnd(undefined)
  }

  #fail(error: Error): void {
    if (this.#isOver) return
    this.#isOver = true
    const failure = failureOf(error, this.#body !== undefined)
    this.wasSent = !isConnectFailure(failure)
    this.#handler.onFailure(failure.causedBy(error))
  }
}
