// A request that has a fetch to itself. Its body and its response are streamed, unless they are small and here already.

import type { Duplex, Readable } from 'node:stream'
import { Body, type BodySource } from '../body/body.js'
import { type Client, type ClientWatcher, type OutgoingHead, oweCookies, sendOwn } from '../body/client.js'
import { unsharedHead } from '../body/shared-response.js'
import { type Failure, INTERNAL_ERROR } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { cacheStatus, endToEnd, type ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { NO_NAMES } from '../key/variant.js'
import { isStateful } from '../reads/stateful.js'
import type { Bypassing, BypassReason } from '../reads/treatment.js'
import type { Route } from '../route/route.js'
import { withoutScope } from '../sharing/scope.js'
import type { Outcome } from '../telemetry/stats.js'
import { Fetch, type FetchHandler } from '../upstream/fetch.js'
import { MAX_WHOLE_BODY, Upload } from '../upstream/transport.js'
import type { FanOut, Recipient } from './fan-out.js'
import type { Invalidation } from './invalidation.js'
import { Write } from './write.js'

/** A request that has been routed, and the client that sent it. */
export interface Exchange {
  route: Route
  request: Request
  client: Client
  /** Its body, unless that is in the request already. */
  upload: Readable | undefined
  /** For a request to upgrade: takes over when the origin agrees. */
  tunnel?: ((fields: Fields, socket: Duplex) => void) | undefined
}

type Flights = { readonly fanOut: FanOut; readonly invalidation: Invalidation }

export function bypass(exchange: Exchange, flights: Flights, treatment: Bypassing): void {
  new Bypass(exchange, flights, treatment).start()
}

class Bypass implements FetchHandler, ClientWatcher, BodySource, Recipient {
  /** Whether it has been recorded. */
  isSettled = false
  readonly #exchange: Exchange
  readonly #flights: Flights
  readonly #write: Write | undefined
  readonly #arrivedAt = performance.now()
  readonly #reason: BypassReason
  readonly fetch: Fetch
  #head: ResponseHead | undefined
  /** Absent where the response came whole. */
  #body: Body | undefined
  /** The end of a write's response. Its length would tell the writer that it is over, before every process knows. */
  #lastChunk: Buffer | undefined
  #failure: Failure | undefined
  #stopUpload: (() => void) | undefined

  constructor(exchange: Exchange, flights: Flights, { name, reason }: Bypassing) {
    this.#exchange = exchange
    this.#flights = flights
    const { siblings } = flights.invalidation
    this.#write = name === 'write' ? new Write(siblings, exchange.route.settings, exchange.request) : undefined
    this.#reason = reason
    this.fetch = new Fetch(exchange.route, this, this.#arrivedAt)
  }

  start(): void {
    const { request, client, upload: source, tunnel } = this.#exchange
    const { length, toUpstreamInBypass: fields } = request.head
    const unread = request.body || length === 0 ? undefined : source
    const body = wholeBodyOf(this.#exchange)
    client.watcher = this
    const upload = unread && !body ? this.#upload(unread) : undefined
    this.#write?.begin('sender')
    if (upload) upload.on('end', () => this.#write?.begin('all'))
    else this.#write?.begin('all')
    this.fetch.send({
      request: body ? { ...request, body } : request,
      fields,
      upload,
      isRepeatable: !this.#write && !unread && !isStateful(request),
      since: this.#arrivedAt,
      isCoalesced: false,
      cause: { reason: this.#reason, names: NO_NAMES },
      upgrade: tunnel && 'websocket',
    })
  }

  onCookies(cookies: string[]): void {
    oweCookies(this.#exchange.client, cookies)
  }

  onWhole(head: ResponseHead, body: Buffer): boolean {
    const { client, route } = this.#exchange
    const send = (): void =>
      this.#relay(head, (outgoing) => {
        client.watcher = undefined
        sendOwn(client, outgoing, body, route.buffers)
      })
    this.#stopUpload?.()
    this.#head = head
    this.#afterEnding(() => this.#flights.fanOut.run([this], send))
    return true
  }

  onHead(head: ResponseHead): void {
    const { route, request, client } = this.#exchange
    const body = new Body(route, route.buffers, this)
    this.#head = head
    this.#body = body
    body.expectReaders()
    this.#afterReporting(() => {
      this.#relay(head, (outgoing) => {
        client.open(outgoing)
        body.addReader(client, route.recorder.onCut(request, 'bypass', head.status))
      })
      body.stopExpecting()
    })
    body.dropReplay()
  }

  onData(chunk: Buffer): void {
    if (this.#write && (this.#body?.size ?? 0) + chunk.length === this.#head?.length) this.#lastChunk = chunk
    else this.#body?.push(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    this.#stopUpload?.()
    this.#afterEnding(() => {
      if (this.#lastChunk) this.#body?.push(this.#lastChunk)
      this.#body?.end(trailers && endToEnd(trailers))
    })
  }

  onUpgrade(fields: Fields, socket: Duplex): void {
    this.#exchange.client.watcher = undefined
    this.#record('bypass', 101, this.#reason)
    this.#exchange.tunnel?.(this.#exchange.request.head.hidesScope ? withoutScope(fields, '') : fields, socket)
  }

  onFailure(failure: Failure): void {
    this.#stopUpload?.()
    this.#failure = failure
    this.#afterEnding(() => {
      if (this.#body) return this.#body.cut()
      if (failure.isRejection) this.#record('rejected', failure.status, failure.error)
      else this.#record('bypass', failure.status, this.#reason)
      this.#exchange.client.fail(failure, this.#cacheStatus)
    })
  }

  onGone(): void {
    this.#record('abandoned')
    this.onNoReaders()
  }

  onNoReaders(): void {
    this.fetch.abort()
    this.#stopUpload?.()
    this.#body?.cut()
    if (!this.#write?.isOver) this.#afterEnding(() => {})
  }

  reject(error: unknown): void {
    this.#exchange.route.log.error({ err: error }, 'could not relay a response')
    this.#record('rejected', INTERNAL_ERROR.status, INTERNAL_ERROR.error)
    this.#exchange.client.fail(INTERNAL_ERROR)
  }

  get #cacheStatus(): string {
    return cacheStatus(this.#reason === 'method' ? 'fwd=method' : 'fwd=bypass')
  }

  #upload(source: Readable): Upload {
    const upload = new Upload().on('error', () => {})
    upload.watch(() => this.fetch.extendDeadline())
    source.pipe(upload)
    // In the plugin it may be a stream of Node's first kind, as form-data makes, which cannot be unpiped.
    this.#stopUpload = () => source.unpipe?.(upload).resume()
    return upload
  }

  #relay(head: ResponseHead, begin: (outgoing: OutgoingHead) => void): void {
    const { client, route, request } = this.#exchange
    try {
      if (client.isBacklogged && route.buffers.memory.isFull) client.cut()
      else if (!client.isClosed) {
        begin(unsharedHead(head, request.head, this.#cacheStatus))
        this.#record('bypass', head.status, this.#reason)
      }
    } catch (error) {
      this.reject(error)
    }
  }

  /** A writer hears nothing until every process knows of its write. */
  #afterReporting(proceed: () => void): void {
    if (this.#write && this.fetch.wasSent)
      this.#write.report(
        this.#head ?? (this.#failure && { status: this.#failure.status, fields: new Fields() }),
        proceed,
      )
    else proceed()
  }

  #afterEnding(proceed: () => void): void {
    this.#write?.end()
    this.#afterReporting(proceed)
  }

  #record(outcome: Outcome, status?: number, reason?: string): void {
    if (this.isSettled) return
    this.isSettled = true
    const { route, request } = this.#exchange
    route.recorder.record(request, { outcome, status, reason, waitMs: performance.now() - this.#arrivedAt })
  }
}

/** Takes a small body that has all arrived out of its stream. */
export function wholeBodyOf({ request: { head, body }, upload }: Exchange): Buffer | undefined {
  if (body || !head.length || head.length > MAX_WHOLE_BODY || upload?.readableLength !== head.length) return undefined
  // An app may give the plugin a stream of text or of objects, whose length is not in bytes.
  if (upload.readableEncoding || upload.readableObjectMode || upload.readableFlowing) return undefined
  const whole: Buffer = upload.read(head.length)
  upload.resume()
  return whole
}
