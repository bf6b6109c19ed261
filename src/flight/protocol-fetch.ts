// The fetch of a protocol's read. The flight hears of the response's head only once its body has been looked into, so a
// flight needs to know nothing of protocols.
//
// Nobody waits for that longer than a flight would buffer, except followers whose answer depends on it: those of a
// JSON-RPC call, and of a URL that has yet to show that it speaks the protocol. Their leader goes ahead of them. Any other
// response is passed on, and is looked into at its end only to tell whether it may be held.

import { Body, PIECE } from '../body/body.js'
import { BUSY, MAX_INSPECTION_TIME } from '../body/inspector.js'
import { SharedResponse } from '../body/shared-response.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { codingOf, type Decoded } from '../http/content-coding.js'
import { INTERNAL_ERROR } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { PARTIAL_SUCCESS } from '../http/status.js'
import { NO_NAMES } from '../key/variant.js'
import { type Inspected, inspect } from '../reads/inspection.js'
import type { Protocol } from '../reads/protocol.js'
import { forLeaderAlone, refused, type SharingDecision, type Unshared } from '../sharing/decision.js'
import type { Steps } from '../singleflight/steps.js'
import type { FetchCause } from '../telemetry/reasons.js'
import { BUFFERING_TIME, type Flight } from './flight.js'
import type { Invalidation } from './invalidation.js'
import { endBody, OwnFetch } from './own-fetch.js'
import { Write } from './write.js'

/** The most that is looked into, as sent and as decoded. `bufferLimit` may lower it. */
const MAX_INSPECTED = 8 * 2 ** 20
const NOT_A_READ: Unshared = { reason: 'not-a-read', names: NO_NAMES }
const TOO_LARGE: Unshared = { reason: 'too-large', names: NO_NAMES }
const HAS_STATE: Unshared = { reason: 'token', names: ['requestState'] }

/** A body may not have been looked into because of what it is, or because there was no time or memory just then. */
type Finding = Inspected | 'unreadable' | 'busy'

/** A response of which the flight has yet to hear. */
interface Pending {
  readonly head: ResponseHead
  readonly decision: SharingDecision
  readonly body: Body
  timer?: NodeJS.Timeout
  end?: { trailers: Fields | undefined }
  isJudged: boolean
}

export class ProtocolFetch extends OwnFetch {
  readonly #protocol: Protocol
  readonly #invalidation: Invalidation
  readonly #wasSure: boolean
  #pending: Pending | undefined
  /** Set once the leader has gone ahead, and reads this body. */
  #ahead: Pending | undefined
  #isJudged = false
  #isInspecting = false
  #inspectsAtEnd = false

  constructor(
    flight: Flight,
    held: HeldResponses | undefined,
    cause: FetchCause,
    protocol: Protocol,
    invalidation: Invalidation,
  ) {
    super(flight, held, cause)
    this.#protocol = protocol
    this.#invalidation = invalidation
    this.#wasSure = flight.read.route.protocols.isSureRead(flight.read.request)
  }

  get isWanted(): boolean {
    const body = this.#ahead?.body
    return this.#isInspecting || (body?.isComplete === false && body.readerCount > 0)
  }

  /** Even a lone request's answer shows whether it was a read. */
  protected override get mayRelay(): boolean {
    return false
  }

  protected override takeHead(head: ResponseHead): void {
    const [flight, { answerType }] = [this.flight, this.#protocol]
    const { route, request } = flight.read
    const decision = this.decide(head)
    const pending: Pending = { head, decision, body: new Body(route, route.buffers, this), isJudged: false }
    const type = head.fields.get('content-type') ?? ''
    this.#pending = pending
    // An event stream has no end to wait for, and nobody shares one.
    if (decision.unshared?.reason === 'event-stream') this.#conclude(pending, 'unreadable')
    else if (answerType) this.#conclude(pending, { shape: type === answerType ? 'answer' : 'other', mayHaveId: false })
    else if (this.#wasSure && !this.#needsBody(pending)) this.#pass(pending, this.#withoutLooking(decision))
    else if ((head.length ?? 0) > this.#limit) this.#conclude(pending, 'unreadable')
    else if (!request.reading?.ids && !isJson(head))
      this.#conclude(pending, type.startsWith('multipart/') ? 'unreadable' : { shape: 'other', mayHaveId: false })
    else pending.timer = setTimeout(() => this.#stopWaiting(pending), BUFFERING_TIME)
  }

  override onBodyPending(): void {
    if (!this.#pending) super.onBodyPending()
  }

  override onData(chunk: Buffer): void {
    const pending = this.#pending
    const body = (pending ?? this.#ahead)?.body
    if (!body) return super.onData(chunk)
    body.push(chunk)
    if (pending && body.size > this.#limit) this.#conclude(pending, 'unreadable')
    else if (pending && !this.flight.read.route.buffers.memory.allows(body.size)) this.#conclude(pending, 'busy')
  }

  override onEnd(trailers: Fields | undefined): void {
    const pending = this.#pending
    if (pending) pending.end = { trailers }
    if (pending && !pending.isJudged) this.#inspect(pending, (finding) => this.#conclude(pending, finding))
    const ahead = this.#ahead
    if (ahead)
      this.#afterForgetting(ahead.head, () => {
        endBody(ahead, trailers)
        if (!pending) this.flight.end({ name: 'relayed', status: ahead.head.meaning })
      })
    else if (!pending) this.#end(trailers)
  }

  override rewind(): boolean {
    if (this.#ahead) return false
    return this.#drop() || super.rewind()
  }

  override afterEnd(): void {
    const ahead = this.#ahead
    this.#drop()
    super.afterEnd()
    if (ahead && !ahead.end && !ahead.body.isComplete) ahead.body.cut()
    // With no answer to go by, it may have been a write, and may have been applied.
    if (!this.#wasSure && !this.#isJudged && this.fetch.wasSent) queueMicrotask(() => this.#afterWrite(undefined))
  }

  protected override get isRepeatable(): boolean {
    return this.#wasSure
  }

  get #followersNeedIt(): boolean {
    return !this.#wasSure || this.flight.read.request.reading?.ids !== undefined
  }

  /** Where only an error is sought, a body that is large or slow is taken to have none until its end. */
  get #limit(): number {
    return Math.min(this.#followersNeedIt ? MAX_INSPECTED : PIECE, this.flight.read.route.settings.bufferLimit)
  }

  #needsBody({ head, decision }: Pending): boolean {
    const flight = this.flight
    const { route, request } = flight.read
    const isLone = flight.waiters <= 1 && !flight.isWantedByOthers && flight.plan.kind !== 'witness'
    if (request.reading?.ids) return !decision.unshared && (route.holds || !isLone)
    const mayHaveError = this.#protocol.hasErrorsIn200 === true && head.status === 200 && isJson(head)
    return mayHaveError && (route.holds || decision.unshared !== undefined || (route.settings.verify && !isLone))
  }

  /** A lone JSON-RPC call gets the origin's own bytes. They have its id in them, so nobody may join any more. */
  #withoutLooking(decision: SharingDecision): SharingDecision {
    const isOwn = this.flight.read.request.reading?.ids && !decision.unshared
    return isOwn ? forLeaderAlone({ ...TOO_LARGE, isByChance: true }) : decision
  }

  #stopWaiting(pending: Pending): void {
    if (!this.#followersNeedIt) return this.#conclude(pending, 'busy')
    const { head, body } = pending
    const flight = this.flight
    pending.timer = setTimeout(() => this.#conclude(pending, 'busy'), MAX_INSPECTION_TIME - BUFFERING_TIME)
    this.#afterForgetting(head, () => {
      if (this.#pending !== pending || pending.isJudged) return
      const decision = forLeaderAlone(TOO_LARGE)
      this.#ahead = pending
      if (pending.end) endBody(pending, pending.end.trailers)
      flight.answerLeader(
        new SharedResponse({
          head,
          decision,
          body,
          fetchIds: flight,
          validators: flight.plan.validators,
          proof: undefined,
        }),
      )
      if (body.readerCount === 0 && !body.isComplete) this.#ahead = undefined
    })
  }

  #inspect({ head, body }: Pick<Pending, 'head' | 'body'>, proceed: (finding: Finding) => void): void {
    const { request, route } = this.flight.read
    const protocol = this.#protocol
    const work = function* ([plain]: Array<Decoded | undefined>): Steps<Finding> {
      return plain?.isWhole ? yield* inspect(protocol, request, head, plain) : 'unreadable'
    }
    const bodies = [{ chunks: body.chunks(), coding: codingOf(head.fields), isWhole: true }]
    const release = body.retain()
    this.#isInspecting = true
    route.inspector
      .run({ bodies, limit: Math.min(MAX_INSPECTED, route.settings.bufferLimit), work }, route.buffers)
      .finally(release)
      .then((finding) => proceed(finding === BUSY ? 'busy' : finding))
      .catch((error: unknown) => {
        route.log.error({ err: error }, 'could not look into a response')
        this.onFailure(INTERNAL_ERROR)
      })
  }

  /** Tells whether the request was a read. */
  #noteShape({ status }: ResponseHead, finding: Finding): boolean {
    const { route, request } = this.flight.read
    const isSeen = typeof finding === 'object'
    const isInShape = isSeen && finding.shape !== 'other' && [200, PARTIAL_SUCCESS].includes(status)
    const isOutOfShape = isSeen && !isInShape && status < 300
    if (isInShape || isOutOfShape) route.protocols.noteShape(request, isInShape)
    return isInShape || route.protocols.isVouchedFor(request) || (this.#wasSure && !isOutOfShape)
  }

  #conclude(pending: Pending, finding: Finding): void {
    if (this.#pending !== pending || pending.isJudged) return
    const { head, decision, body } = pending
    const isRead = this.#noteShape(head, finding)
    pending.isJudged = this.#isJudged = true
    if (decision.unshared?.reason === 'event-stream') return this.#pass(pending, decision)
    if (isRead) return this.#passRead(pending, finding)
    const unshared = { ...NOT_A_READ, isByChance: finding === 'busy' }
    // This pauses the fetch.
    const release = body.retain()
    body.dropReplay()
    // As any writer, the leader hears nothing until every process knows.
    const pass = (): void => {
      this.#pass(pending, forLeaderAlone(unshared, head.status >= 500))
      release()
    }
    this.#afterWrite(head, () => queueMicrotask(pass))
  }

  #passRead(pending: Pending, finding: Finding): void {
    const { head, decision } = pending
    const hasIds = this.flight.read.request.reading?.ids !== undefined
    if (typeof finding === 'string') {
      this.#inspectsAtEnd = !hasIds && !decision.unshared && this.flight.read.route.holds
      const isOwn = hasIds && !decision.unshared
      return this.#pass(pending, isOwn ? forLeaderAlone({ ...TOO_LARGE, isByChance: finding === 'busy' }) : decision)
    }
    const { shape, template, mayHaveId } = finding
    const carriesError = shape === 'error'
    // A server that lacks a persisted query says `private`, and will not say so once it has the query.
    if (decision.unshared) return this.#pass(pending, { ...decision, isTentative: carriesError })
    if (shape === 'personal') return this.#pass(pending, forLeaderAlone(HAS_STATE))
    if (template) return this.#pass(pending, { ...decision, carriesError, slots: template.slots }, template)
    if (!hasIds || (head.status >= 300 && !mayHaveId)) return this.#pass(pending, { ...decision, carriesError })
    // An error that names no call may be the fault of the leader's id, and one that quotes the id is the leader's own.
    this.#pass(pending, forLeaderAlone(refused(), true))
  }

  #pass(pending: Pending, decision: SharingDecision, template?: Inspected['template']): void {
    if (this.#pending !== pending) return
    const chunks = template?.pieces ?? pending.body.chunks()
    this.#drop()
    if (this.flight.phase === 'ended') return
    this.receive(template?.head ?? pending.head, decision)
    // The rest of the body is then the leader's alone.
    if (this.#ahead && !pending.end) return
    for (const chunk of chunks) super.onData(chunk)
    if (pending.end) this.#end(template ? undefined : pending.end.trailers)
    else if (pending.isJudged) super.onBodyPending()
  }

  #end(trailers: Fields | undefined): void {
    const flight = this.flight
    const { response } = flight
    if (!response || !this.#inspectsAtEnd) return super.onEnd(trailers)
    const { head, body, decision } = response
    const end = (finding: Finding): void => {
      decision.carriesError =
        typeof finding === 'string' || !this.#noteShape(head, finding) || finding.shape === 'error'
      flight.end({ name: 'complete', response })
    }
    endBody(response, trailers)
    if (flight.outdatedBy || !body.isInMemory || body.size > MAX_INSPECTED) return end('unreadable')
    this.#inspect(response, end)
    flight.awaitBody()
  }

  #drop(): boolean {
    const pending = this.#pending
    this.#pending = undefined
    if (!pending) return false
    clearTimeout(pending.timer)
    if (this.#ahead) pending.body.dropReplay()
    else pending.body.cut()
    if (!this.#ahead) this.fetch.resume()
    return true
  }

  /** A request that is not sure to be a read may have been a write. */
  #afterForgetting(head: ResponseHead, proceed: () => void): void {
    if (this.#wasSure) proceed()
    else this.#afterWrite(head, proceed)
  }

  #afterWrite(head: ResponseHead | undefined, proceed?: () => void): void {
    const { route, request } = this.flight.read
    new Write(this.#invalidation.siblings, route.settings, request).report(head, proceed)
  }
}

function isJson({ fields }: ResponseHead): boolean {
  return /^[^;]*[/+]json\s*(;|$)/i.test(fields.get('content-type') ?? '')
}
