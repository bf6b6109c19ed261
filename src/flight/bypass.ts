// A request that has a fetch to itself, streamed in both directions.
import type { Duplex, Readable } from 'node:stream'
import { Body, type BodySource } from '../body/body.js'
import { type Client, type ClientWatcher, outgoingHead } from '../body/client.js'
import { type Failure, INTERNAL_ERROR } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import { cacheStatus, endToEnd, type ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { isCoalesced, type ProtocolName } from '../reads/protocol.js'
import { isStateful } from '../reads/stateful.js'
import { resourcesWritten } from '../routing/writes.js'
import { fieldsToRelay, withoutScope } from '../sharing/scope.js'
import type { Outcome } from '../telemetry/stats.js'
import { Fetch, type FetchHandler } from '../upstream/fetch.js'
import { Upload } from '../upstream/transport.js'
import type { Route } from './route.js'

/** A request that has been routed, and the client that sent it. */
export interface Exchange {
  route: Route
  request: Request
  client: Client
  /** Its body, unless that is in the request already. */
  upload: Readable | undefined
  /** The protocol whose write it is. */
  protocol?: ProtocolName | undefined
  /** For a request to upgrade: takes over when the origin agrees. */
  tunnel?: ((fields: Fields, socket: Duplex) => void) | undefined
}

type BypassReason = 'upgrade' | 'method' | 'route' | 'body' | 'stateful' | ProtocolName

/** Gives a promise where other processes must confirm it. */
export type ForgetWritten = (paths: readonly string[], writer: RequestHead) => Promise<unknown> | undefined

/** A write also forgets the flights and held responses on its path. */
export function bypass(exchange: Exchange, forgetWritten: ForgetWritten, isWrite: boolean): void {
  new Bypass(exchange, forgetWritten, isWrite).start()
}

class Bypass implements FetchHandler, ClientWatcher, BodySource {
  readonly #exchange: Exchange
  readonly #forgetWritten: ForgetWritten
  readonly #isWrite: boolean
  readonly #arrivedAt = performance.now()
  readonly #reason: BypassReason
  readonly #fetch: Fetch
  #response: { head: ResponseHead; body: Body } | undefined
  #stopUpload: (() => void) | undefined
  #isRecorded = false

  constructor(exchange: Exchange, forgetWritten: ForgetWritten, isWrite: boolean) {
    this.#exchange = exchange
    this.#forgetWritten = forgetWritten
    this.#isWrite = isWrite
    this.#reason = reasonFor(exchange)
    this.#fetch = new Fetch(exchange.route, this, this.#arrivedAt)
  }

  start(): void {
    const { request, client, upload: source, tunnel } = this.#exchange
    const upload = source && !request.body && request.head.length !== 0 ? this.#upload(source) : undefined
    const isRepeatable = !this.#isWrite && !upload && !isStateful(request)
    client.watcher = this
    this.#fetch.send({
      request,
      fields: request.head.fieldsForBypass,
      upload,
      isRepeatable,
      since: this.#arrivedAt,
      isCoalesced: false,
      upgrade: tunnel && 'websocket',
    })
  }

  onHead(head: ResponseHead): void {
    const { route } = this.#exchange
    const body = new Body(route, route.buffers, this)
    this.#response = { head, body }
    body.expectReaders()
    this.#afterForgetting(() => this.#relay(head, body))
    body.dropReplay()
  }

  onData(chunk: Buffer): void {
    this.#response?.body.push(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    this.#stopUpload?.()
    const end = (): void => this.#response?.body.end(trailers && endToEnd(trailers))
    // An origin that streams its answer may go on applying the write until the end.
    if (this.#response?.head.hasBody && this.#response.head.length === undefined) this.#afterForgetting(end)
    else end()
  }

  onUpgrade(fields: Fields, socket: Duplex): void {
    this.#exchange.client.watcher = undefined
    this.#record('bypass', 101, this.#reason)
    this.#exchange.tunnel?.(this.#exchange.request.head.hidesScope ? withoutScope(fields, '') : fields, socket)
  }

  onFailure(failure: Failure): void {
    this.#stopUpload?.()
    this.#afterForgetting(() => {
      if (this.#response) return this.#response.body.cut()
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
    this.#fetch.abort()
    this.#stopUpload?.()
    this.#response?.body.cut()
    this.#afterForgetting(() => {})
  }

  pause(): void {
    this.#fetch.pause()
  }

  resume(): void {
    this.#fetch.resume()
  }

  get #cacheStatus(): string {
    return cacheStatus(this.#reason === 'method' ? 'fwd=method' : 'fwd=bypass')
  }

  #upload(source: Readable): Upload {
    const upload = new Upload().on('error', () => {})
    upload.watch(() => this.#fetch.extendDeadline())
    source.pipe(upload)
    this.#stopUpload = () => source.unpipe(upload).resume()
    return upload
  }

  #relay(head: ResponseHead, body: Body): void {
    const { client, route, request } = this.#exchange
    try {
      if (client.isBacklogged && route.buffers.memory.isFull) client.cut()
      else if (!client.isClosed) {
        client.open(outgoingHead(head, fieldsToRelay(head, request.head), this.#cacheStatus, head.length))
        body.addReader(client)
        this.#record('bypass', head.status, this.#reason)
      }
    } catch (error) {
      route.log.error({ err: error }, 'could not relay a response')
      this.#record('rejected', INTERNAL_ERROR.status, INTERNAL_ERROR.error)
      client.fail(INTERNAL_ERROR)
    }
    body.stopExpecting()
  }

  /** However a write that was sent ends, it may have been applied. Its client hears nothing until every process knows. */
  #afterForgetting(proceed: () => void): void {
    const { route, request } = this.#exchange
    const paths =
      this.#isWrite && this.#fetch.wasSent ? resourcesWritten(route.settings, request, this.#response?.head) : undefined
    const confirmed = paths && this.#forgetWritten(paths, request.head)
    if (confirmed) void confirmed.then(proceed)
    else proceed()
  }

  #record(outcome: Outcome, status?: number, reason?: string): void {
    if (this.#isRecorded) return
    this.#isRecorded = true
    const { route, request } = this.#exchange
    route.record(request, { outcome, status, reason, waitMs: performance.now() - this.#arrivedAt })
  }
}

function reasonFor({ route: { settings }, request, tunnel, protocol }: Exchange): BypassReason {
  if (tunnel) return 'upgrade'
  if (!settings.coalesce) return 'route'
  if (isStateful(request)) return 'stateful'
  if (protocol) return protocol
  if (settings.graphql && request.method === 'POST') return 'graphql'
  return isCoalesced(request.method, settings) && !request.head.overridesMethod ? 'body' : 'method'
}
