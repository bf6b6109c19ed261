// A flight's fetch in this process: it chooses whose request is sent, and has the response judged.

import type { BodySource } from '../body/body.js'
import { Body, PIECE } from '../body/body.js'
import { SharedResponse } from '../body/shared-response.js'
import type { Entry, EntryParts } from '../hold/entry.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { conditionFor, confirms, renewed } from '../hold/renewal.js'
import type { Failure } from '../http/failure.js'
import { Fields, type Pair } from '../http/fields.js'
import { endToEnd, type ResponseHead } from '../http/response.js'
import { clientOf } from '../key/traits.js'
import { type SharingDecision, sharedTrailers } from '../sharing/decision.js'
import { Proof } from '../sharing/proof.js'
import { unlikeFirst } from '../sharing/refusal.js'
import { failed } from '../sharing/verdict.js'
import { type FetchCause, RETRY } from '../telemetry/reasons.js'
import { Fetch, type FetchHandler } from '../upstream/fetch.js'
import type { Outbound } from '../upstream/transport.js'
import type { Flight, Source } from './flight.js'
import type { Waiter } from './waiter.js'

export class OwnFetch implements Source, FetchHandler, BodySource {
  hasBegun = false
  protected readonly flight: Flight
  fetch: Fetch
  /** The one client whose request has failed in every try so far, or null once a second has been tried. */
  #onlyClient: string | null | undefined
  #cause: FetchCause
  #held: HeldResponses | undefined
  /** The held response about which the origin is asked, and the function that lets its body go. */
  #renewing: { parts: EntryParts; release: () => void } | undefined

  /** `timeout` runs from now, whenever `start` follows. With `held`, it may ask whether a held response is still right. */
  constructor(flight: Flight, held: HeldResponses | undefined, cause: FetchCause) {
    this.#held = held
    this.#cause = cause
    this.flight = flight
    this.fetch = new Fetch(flight.read.route, this, flight.startedAt)
  }

  get beganAfter(): number {
    return this.fetch.sentAt
  }

  get isBackingOff(): boolean {
    return this.fetch.isBackingOff
  }

  get waiters(): number {
    return this.flight.waiters
  }

  get isOptional(): boolean {
    const { plan, waiters } = this.flight
    return plan.kind === 'spare' || (plan.kind === 'refresh' && waiters === 0)
  }

  get wantedUntil(): number {
    const { read, isWantedByOthers, waiting } = this.flight
    const { waitTimeout } = read.route.settings
    return !waitTimeout || isWantedByOthers ? Number.POSITIVE_INFINITY : waiting.lastArrival + waitTimeout
  }

  /** Sends the request of whoever has waited longest. */
  start(): void {
    if (this.flight.endIfUnwanted()) return
    this.hasBegun = true
    this.flight.read.route.stats.flightsActive++
    this.fetch.send(this.#outboundOf(this.flight.waiting.first))
    // It is queued. A witness that queues behind it will be sent at about the same time.
    if (!this.flight.isSent) this.flight.onFetchChanged()
  }

  onCookies(cookies: string[]): void {
    this.flight.leader?.owe(cookies)
  }

  onSentOrBackingOff(): void {
    this.flight.onFetchChanged()
  }

  onNoReaders(): void {
    this.flight.endIfUnwanted()
  }

  afterEnd(): void {
    this.fetch.abort()
    this.#renew(undefined)
  }

  onWhole(head: ResponseHead, body: Buffer): boolean {
    const held = head.status === 304 ? this.#renewing?.parts : undefined
    if (!held && !this.#mayBeFiltered(head)) return this.mayRelay && this.flight.relay(head, body)
    if (held && confirms(head.fields, held)) this.#answerWith(held, head.fields)
    else this.#fetchWhole()
    return true
  }

  onHead(head: ResponseHead): void {
    if (this.#mayBeFiltered(head)) return this.#fetchWhole()
    this.takeHead(this.#renewing ? { ...head, renewedBy: head.status } : head)
  }

  onBodyPending(): void {
    this.flight.awaitBody()
  }

  onData(chunk: Buffer): void {
    this.flight.push(chunk)
  }

  onEnd(trailers: Fields | undefined): void {
    const { response } = this.flight
    if (!response) return
    endBody(response, trailers)
    this.flight.end({ name: 'complete', response })
  }

  onFailure(failure: Failure): void {
    const { read } = this.flight
    const mayBeCausedByRequest = failure.status === 502 && this.fetch.wasSent
    const onlyClient =
      mayBeCausedByRequest && this.#onlyClient === clientOf(read.request) ? this.#onlyClient : undefined
    const isOurs = this.flight.hasBegun && !this.flight.isRemote
    this.flight.end(failed(failure, read.route.settings, onlyClient, isOurs ? read.request : undefined))
  }

  rewind(): boolean {
    return this.flight.rewind()
  }

  /** It may have been this very request that broke the origin, so the least similar one is tried next. */
  outboundForRetry(): Outbound {
    const { read, waiting } = this.flight
    const client = clientOf(read.request)
    this.#onlyClient = this.#onlyClient === undefined || this.#onlyClient === client ? client : null
    return this.#outboundOf(unlikeFirst(waiting.all(), read.request)[0])
  }

  outboundAfterQueue(): Outbound | undefined {
    const { leader, waiting } = this.flight
    return leader && !waiting.has(leader) && waiting.first ? this.#outboundOf(waiting.first) : undefined
  }

  protected takeHead(head: ResponseHead): void {
    this.receive(head, this.decide(head))
  }

  protected get mayRelay(): boolean {
    return true
  }

  protected get isRepeatable(): boolean {
    return true
  }

  protected decide(head: ResponseHead): SharingDecision {
    const { read, leader } = this.flight
    return read.route.sharing.decide(head, read.request, leader?.unshared?.refusal)
  }

  protected receive(head: ResponseHead, decision: SharingDecision): void {
    const flight = this.flight
    const { route, request } = flight.read
    const body = new Body(
      route,
      route.buffers,
      this,
      route.spool,
      decision.unshared ? 0 : route.keptInMemory(request, head),
    )
    const needsProof = route.needsProof(head, decision, request)
    const proof = needsProof
      ? new Proof({ request, response: head.fields }, route.isVouchedFor(head, request))
      : undefined
    flight.receive(
      new SharedResponse({ head, decision, body, fetchIds: flight, validators: flight.plan.validators, proof }),
    )
  }

  #answerWith(held: EntryParts, notModified: Fields): void {
    this.flight.read.route.stats.revalidations++
    this.takeHead(renewed(held, notModified, this.flight.read))
    for (let at = 0; at < held.bytes.length; at += PIECE) this.onData(held.bytes.subarray(at, at + PIECE))
    this.onEnd(undefined)
  }

  /** Some APIs take If-Modified-Since for a filter, and answer with only what has changed. No client has asked for that. */
  #mayBeFiltered({ status }: ResponseHead): boolean {
    return status < 300 && this.#renewing?.parts.response.head.fields.has('etag') === false
  }

  #fetchWhole(): void {
    this.fetch.abort()
    this.#held = undefined
    this.#cause = RETRY
    this.fetch = new Fetch(this.flight.read.route, this, this.flight.startedAt)
    this.fetch.send(this.#outboundOf(this.flight.waiting.first))
  }

  #outboundOf(leader: Waiter | undefined): Outbound {
    this.flight.lead(leader)
    const { request } = this.flight.read
    const since = leader?.arrivedAt ?? this.flight.startedAt
    // Another leader may be of another variant.
    const condition = this.#renew(
      this.flight.plan.validators === undefined ? this.#held?.renewable(this.flight.read) : undefined,
    )
    const fields = condition ? Fields.from([...request.head.toUpstream.list, ...condition]) : request.head.toUpstream
    return { request, fields, isRepeatable: this.isRepeatable, since, isCoalesced: true, cause: this.#cause }
  }

  /** Gives the header that asks about this entry. */
  #renew(entry: Entry | undefined): Pair | undefined {
    this.#renewing?.release()
    this.#renewing = entry && { parts: entry.parts, release: entry.parts.response.body.retain() }
    return entry && conditionFor(entry.parts.response.head, this.flight.read.request)
  }
}

export function endBody(
  { body, decision }: Pick<SharedResponse, 'body' | 'decision'>,
  trailers: Fields | undefined,
): void {
  body.end(trailers && sharedTrailers(endToEnd(trailers), decision))
}
