// A request that has a fetch to itself, streamed in both directions.
import { type Duplex, PassThrough, type Readable } from 'node:stream'
import { Body, type Source } from '../flight/body.js'
import { type ClientWatcher, outgoingHead } from '../flight/client.js'
import type { Flights } from '../flight/flights.js'
import type { Route } from '../flight/route.js'
import { type Failure, INTERNAL_ERROR } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import type { Request } from '../policy/request.js'
import { cacheStatus, endToEnd, type ResponseHead } from '../policy/response.js'
import { isCoalesced } from '../policy/treatment.js'
import { resourcesWritten } from '../policy/writes.js'
import type { Outcome } from '../telemetry/stats.js'
import { Fetch, type FetchSink } from '../upstream/fetch.js'
import type { Responder } from './responder.js'

export interface Passage {
  route: Route
  request: Request
  raw: Readable
  client: Responder
  isWrite: boolean
  /** For a request to upgrade: takes over when the origin agrees. */
  tunnel?: (fields: Fields, socket: Duplex) => void
}

type BypassReason = 'upgrade' | 'method' | 'graphql' | 'route' | 'body'

/** Called when the origin's head is in and may be shown. It must call `relay`. */
export type HeadListener = (status: number, relay: () => void) => void

export class Bypass implements FetchSink, ClientWatcher, Source {
  readonly #passage: Passage
  readonly #flights: Flights
  readonly #onHead: HeadListener
  readonly #arrivedAt = performance.now()
  readonly #reason: BypassReason
  readonly #fetch: Fetch
  #response: { head: ResponseHead; body: Body } | undefined
  #stopUpload: (() => void) | undefined
  #isRecorded = false

  constructor(passage: Passage, flights: Flights, onHead: HeadListener) {
    this.#passage = passage
    this.#flights = flights
    this.#onHead = onHead
    this.#reason = reasonFor(passage)
    this.#fetch = new Fetch(passage.route, this, this.#arrivedAt)
  }

  start(): void {
    const { request, client, isWrite, tunnel } = this.#passage
    const upload = request.body || request.head.length === 0 ? undefined : this.#upload()
    client.watcher = this
    this.#fetch.send({ request, upload, isRepeatable: !isWrite && !upload, ...(tunnel && { upgrade: 'websocket' }) })
  }

  onHead(head: ResponseHead): void {
    const { route } = this.#passage
    const body = new Body(route, route.buffers, this)
    this.#response = { head, body }
    body.expectReaders()
    this.#afterForgetting(() => this.#onHead(head.status, () => this.#relay(head, body)))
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
    this.#passage.client.watcher = undefined
    this.#record('bypass', 101, this.#reason)
    this.#passage.tunnel?.(fields, socket)
  }

  onFailure(failure: Failure): void {
    this.#stopUpload?.()
    this.#afterForgetting(() => {
      if (this.#response) return this.#response.body.cut()
      if (failure.isRejection) this.#record('rejected', failure.status, failure.error)
      else this.#record('bypass', failure.status, this.#reason)
      this.#passage.client.fail(failure, this.#cacheStatus)
    })
  }

  onGone(): void {
    this.#record('abandoned', undefined, undefined)
    this.onDeserted()
  }

  onDeserted(): void {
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

  /** undici destroys the stream that it is given, and that must not take the client's socket with it. */
  #upload(): Readable {
    const { raw } = this.#passage
    const upload = new PassThrough().on('error', () => {})
    const onProgress = (): void => this.#fetch.extendDeadline()
    raw.pipe(upload)
    raw.on('data', onProgress)
    this.#stopUpload = () => raw.off('data', onProgress).unpipe(upload).resume()
    return upload
  }

  #relay(head: ResponseHead, body: Body): void {
    const { client, route } = this.#passage
    try {
      if (!client.isClosed) {
        client.open(outgoingHead(head, endToEnd(head.fields), this.#cacheStatus, head.length))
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

  /** However a write ends, it may have been applied. Its client hears nothing until every process knows. */
  #afterForgetting(proceed: () => void): void {
    const { route, request, isWrite } = this.#passage
    const paths = isWrite ? resourcesWritten(route.settings, request, this.#response?.head) : undefined
    const confirmed = paths && this.#flights.forget({ paths }, 'write').confirmed
    if (confirmed) void confirmed.then(proceed)
    else proceed()
  }

  #record(outcome: Outcome, status: number | undefined, reason: string | undefined): void {
    if (this.#isRecorded) return
    this.#isRecorded = true
    const { route, request } = this.#passage
    route.record(request, { outcome, status, reason, waitMs: performance.now() - this.#arrivedAt })
  }
}

function reasonFor({ route: { settings }, request, tunnel }: Passage): BypassReason {
  if (tunnel) return 'upgrade'
  if (!settings.coalesce) return 'route'
  if (settings.graphql && request.method === 'POST') return 'graphql'
  return isCoalesced(request.method, settings) && !request.head.overridesMethod ? 'body' : 'method'
}
