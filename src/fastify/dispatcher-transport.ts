// Sends fetches through a dispatcher. Of the app's own it uses `request` alone, as reply-from does, so any will do.
import { EventEmitter } from 'node:events'
import type { Readable } from 'node:stream'
import { BalancedPool, type Dispatcher, errors } from 'undici'
import type { RouteSettings } from '../config/schema.js'
import { Fields } from '../http/fields.js'
import { parseResponseHead } from '../http/response.js'
import { bindsConnection } from '../key/request.js'
import { failureOf, isConnectFailure } from '../upstream/failures.js'
import type { Attempt, Outbound, ResponseHandler, Transport } from '../upstream/transport.js'
import type { Requester } from './dispatcher.js'
import { flatten, toObject } from './header-object.js'

export class DispatcherTransport implements Transport {
  readonly maySendTwice: boolean
  readonly #dispatcher: Requester
  readonly #agent: Dispatcher | undefined

  /** `agent` is the same dispatcher, if the plugin has made it. It then needs no stream for each response. */
  constructor(dispatcher: Requester, agent: Dispatcher | undefined) {
    this.maySendTwice = !agent
    this.#agent = agent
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
      signal: this.#agent ? undefined : attempt.signal,
    }
    if (this.#agent) {
      this.#agent.dispatch(options as Dispatcher.DispatchOptions, attempt)
      return attempt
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

class DispatcherAttempt implements Attempt, Dispatcher.DispatchHandler {
  readonly isOnReusedConnection = false
  readonly mayHaveBeenStale = false
  /** A dispatcher does not tell when it has begun to write. */
  wasSent = true
  readonly #method: string
  readonly #handler: ResponseHandler
  #signal: EventEmitter | undefined
  #body: Readable | undefined
  #controller: Dispatcher.DispatchController | undefined
  #hasHead = false
  #isPaused = false
  #isOver = false

  constructor(method: string, handler: ResponseHandler) {
    this.#method = method
    this.#handler = handler
  }

  get signal(): EventEmitter {
    this.#signal ??= new EventEmitter()
    return this.#signal
  }

  onResponse(error: Error | null, response: Dispatcher.ResponseData | undefined): void {
    if (error || !response) return this.#fail(error as Error)
    const { statusCode, headers, body } = response
    this.#body = body.on('error', (fault: Error) => this.#fail(fault))
    if (this.#isOver) return void body.destroy()
    body.on('data', (chunk: Buffer) => this.#isOver || this.#handler.onData(chunk)).on('end', () => this.#end())
    this.#takeHead(statusCode, headers)
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    if (this.#isOver) controller.abort(new errors.RequestAbortedError())
  }

  onResponseStart(controller: Dispatcher.DispatchController, status: number, headers: Record<string, unknown>): void {
    if (!this.#isOver && status >= 200) this.#takeHead(status, headers)
    if (this.#isPaused && !this.#isOver) controller.pause()
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (!this.#isOver && chunk.length > 0) this.#handler.onData(chunk)
    if (this.#isPaused && !this.#isOver) controller.pause()
  }

  onResponseEnd(): void {
    this.#end()
  }

  onResponseError(_controller: unknown, error: Error): void {
    // undici reports some errors from inside `dispatch`, where the caller is not ready for them.
    queueMicrotask(() => this.#fail(error))
  }

  pause(): void {
    this.#isPaused = true
    this.#body?.pause()
  }

  resume(): void {
    this.#isPaused = false
    this.#body?.resume()
    // undici's parser is shared, and must not be resumed from inside another response's callback.
    if (this.#controller?.paused) queueMicrotask(() => this.#isPaused || this.#isOver || this.#controller?.resume())
  }

  abort(): void {
    if (this.#isOver) return
    this.#isOver = true
    if (this.#body) this.#body.destroy()
    else this.#signal?.emit('abort')
    this.#controller?.abort(new errors.RequestAbortedError())
  }

  #takeHead(status: number, headers: Record<string, unknown>): void {
    const head = parseResponseHead(this.#method, status, undefined, Fields.from(flatten(headers)))
    this.#hasHead = true
    this.#handler.onHead(head)
    // undici fails a 204 or 304 that declares a length, but only after its headers.
    if (!head.hasBody) this.#end()
  }

  #end(): void {
    if (this.#isOver) return
    this.#isOver = true
    this.#handler.onEnd(undefined)
  }

  #fail(error: Error): void {
    if (this.#isOver) return
    this.#isOver = true
    const failure = failureOf(error, this.#hasHead)
    this.wasSent = !isConnectFailure(failure)
    this.#handler.onFailure(failure.causedBy(error))
  }
}
