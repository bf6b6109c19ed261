// The fetch of a protocol's read. Where the body decides who may have the response, it is read whole before the flight
// hears of its head. So a flight needs to know nothing of protocols.

import { PIECE } from '../body/body.js'
import { costOf } from '../body/memory.js'
import { INTERNAL_ERROR } from '../http/failure.js'
import type { Fields } from '../http/fields.js'
import { PARTIAL_SUCCESS, type ResponseHead } from '../http/response.js'
import { NO_NAMES } from '../key/variant.js'
import { type Inspected, inspect } from '../reads/inspection.js'
import type { Protocol } from '../reads/protocol.js'
import { resourcesWritten } from '../routing/writes.js'
import { forLeaderAlone, refused, type SharingDecision, type Unshared } from '../sharing/decision.js'
import type { ForgetWritten } from './bypass.js'
import type { Flight } from './flight.js'
import { OwnFetch } from './own-fetch.js'
import { Witness } from './witness.js'

/** The most that is looked into, as sent and as decoded. `bufferLimit` may lower it. */
const MAX_INSPECTED = 8 * 2 ** 20
const NOT_A_READ: Unshared = { reason: 'not-a-read', names: NO_NAMES }
const TOO_LARGE: Unshared = { reason: 'too-large', names: NO_NAMES }
const HAS_STATE: Unshared = { reason: 'token', names: ['requestState'] }
/** What must be assumed of a body that could not be looked into. */
const UNSEEN: Inspected = { shape: 'error', mayHaveId: true }

interface Kept {
  head: ResponseHead
  decision: SharingDecision
  chunks: Buffer[]
  cost: number
  size: number
  end?: { trailers: Fields | undefined }
  isBeingJudged: boolean
}

export class ProtocolFetch extends OwnFetch {
  readonly #flight: Flight
  readonly #protocol: Protocol
  readonly #forgetWritten: ForgetWritten
  readonly #wasSure: boolean
  #kept: Kept | undefined
  #isJudged = false

  constructor(flight: Flight, protocol: Protocol, forgetWritten: ForgetWritten) {
    super(flight)
    this.#flight = flight
    this.#protocol = protocol
    this.#forgetWritten = forgetWritten
    this.#wasSure = flight.read.route.protocols.isSureRead(flight.read.request)
  }

  /** Even a lone request's answer shows whether it was a read. */
  override onWhole(): boolean {
    return false
  }

  override onHead(head: ResponseHead): void {
    const decision = this.decide(head)
    const kept: Kept = { head, decision, chunks: [], cost: 0, size: 0, isBeingJudged: false }
    const [protocol, { request }] = [this.#protocol, this.#flight.read]
    this.#kept = kept
    // An event stream has no end to wait for, and nobody shares one.
    if (decision.unshared?.reason === 'event-stream') this.#conclude(kept, undefined)
    else if (protocol.depth === 0)
      this.#conclude(kept, { ...protocol.judge(undefined, head, request, ''), mayHaveId: false })
    else if (this.#wasSure && !this.#needsBody(kept)) this.#pass(kept, this.#withoutLooking(decision))
    else if ((head.length ?? 0) > this.#limit) this.#conclude(kept, undefined)
    else if (!request.reading?.ids && !isJson(head))
      this.#conclude(
        kept,
        /^multipart\//.test(head.fields.get('content-type') ?? '') ? undefined : { shape: 'other', mayHaveId: false },
      )
  }

  override onBodyPending(): void {
    if (!this.#kept) super.onBodyPending()
  }

  override onData(chunk: Buffer): void {
    const kept = this.#kept
    if (!kept) return super.onData(chunk)
    const { buffers } = this.#flight.read.route
    kept.chunks.push(chunk)
    kept.size += chunk.length
    kept.cost += costOf(chunk)
    buffers.charge(costOf(chunk))
    if (kept.size <= this.#limit && !buffers.memory.isFull) return
    if (kept.isBeingJudged) this.pause()
    else this.#conclude(kept, undefined)
  }

  override onEnd(trailers: Fields | undefined): void {
    const kept = this.#kept
    if (!kept) return super.onEnd(trailers)
    kept.end = { trailers }
    if (kept.isBeingJudged) return
    kept.isBeingJudged = true
    const { request, route } = this.#flight.read
    inspect(this.#protocol, request, kept.head, Buffer.concat(kept.chunks), this.#limit)
      .then((inspected) => this.#conclude(kept, inspected))
      .catch((error: unknown) => {
        route.log.error({ err: error }, 'could not look into a response')
        this.onFailure(INTERNAL_ERROR)
      })
  }

  override rewind(): boolean {
    return this.#drop() || super.rewind()
  }

  override afterEnd(): void {
    this.#drop()
    super.afterEnd()
    // With no answer to go by, it may have been a write, and may have been applied.
    if (!this.#wasSure && !this.#isJudged && this.wasSent) queueMicrotask(() => void this.#forget(undefined))
  }

  protected override get isRepeatable(): boolean {
    return this.#wasSure
  }

  get #limit(): number {
    return Math.min(MAX_INSPECTED, this.#flight.read.route.settings.bufferLimit)
  }

  #needsBody({ head, decision }: Kept): boolean {
    const flight = this.#flight
    const { route, request } = flight.read
    const isLone = flight.waiters <= 1 && !flight.isWantedByOthers && !flight.observerOf(Witness)
    if (request.reading?.ids) return !decision.unshared && (route.holds || !isLone)
    const mayHaveError = this.#protocol.hasErrorsIn200 === true && head.status === 200 && isJson(head)
    return mayHaveError && (route.holds || decision.unshared !== undefined || (route.settings.verify && !isLone))
  }

  /** A lone JSON-RPC call gets the origin's own bytes. They have its id in them, so nobody may join any more. */
  #withoutLooking(decision: SharingDecision): SharingDecision {
    const isOwn = this.#flight.read.request.reading?.ids && !decision.unshared
    return isOwn ? forLeaderAlone({ ...TOO_LARGE, isPassing: true }) : decision
  }

  /** `inspected` is undefined where the body could not be looked into. */
  #conclude(kept: Kept, inspected: Inspected | undefined): void {
    if (this.#kept !== kept) return
    const { head } = kept
    const { route, request } = this.#flight.read
    const isInShape =
      inspected !== undefined && inspected.shape !== 'other' && [200, PARTIAL_SUCCESS].includes(head.status)
    const isOutOfShape = inspected !== undefined && !isInShape && head.status < 300
    const isRead = isInShape || route.protocols.isVouchedFor(request) || (this.#wasSure && !isOutOfShape)
    if (isInShape || isOutOfShape) route.protocols.noteShape(request, isInShape)
    kept.isBeingJudged = this.#isJudged = true
    if (kept.decision.unshared?.reason === 'event-stream') return this.#pass(kept, kept.decision)
    if (isRead) return this.#passRead(kept, inspected)
    const pass = (): void => this.#pass(kept, forLeaderAlone(NOT_A_READ, head.status >= 500))
    // As any writer, the leader hears nothing until every process knows.
    void Promise.resolve(this.#forget(head)).then(pass)
  }

  #passRead(kept: Kept, inspected: Inspected | undefined): void {
    const { head, decision } = kept
    const { shape, template, mayHaveId } = inspected ?? UNSEEN
    const carriesError = shape === 'error'
    // A server that lacks a persisted query says `private`, and will not say so once it has the query.
    if (decision.unshared) return this.#pass(kept, { ...decision, isTentative: inspected?.shape === 'error' })
    if (shape === 'personal') return this.#pass(kept, forLeaderAlone(HAS_STATE))
    if (template) return this.#pass(kept, { ...decision, carriesError, slots: template.slots }, template)
    if (!this.#flight.read.request.reading?.ids || (head.status >= 300 && !mayHaveId))
      return this.#pass(kept, { ...decision, carriesError })
    // An error that names no call may be the fault of the leader's id, and one that quotes the id is the leader's own.
    this.#pass(kept, inspected ? forLeaderAlone(refused(), true) : forLeaderAlone(TOO_LARGE))
  }

  #pass(kept: Kept, decision: SharingDecision, template?: Inspected['template']): void {
    if (this.#kept !== kept) return
    this.#drop()
    this.receive(template?.head ?? kept.head, decision)
    // A copy, so that a batch's many pieces go out in few writes.
    const whole = template && Buffer.concat(template.pieces)
    if (whole) for (let at = 0; at < whole.length; at += PIECE) super.onData(whole.subarray(at, at + PIECE))
    else for (const chunk of kept.chunks) super.onData(chunk)
    if (kept.end) super.onEnd(template ? undefined : kept.end.trailers)
    else if (kept.isBeingJudged) super.onBodyPending()
  }

  #drop(): boolean {
    const kept = this.#kept
    this.#kept = undefined
    if (!kept) return false
    this.#flight.read.route.buffers.charge(-kept.cost)
    this.resume()
    return true
  }

  #forget(head: ResponseHead | undefined): Promise<unknown> | undefined {
    const { route, request } = this.#flight.read
    return this.#forgetWritten(resourcesWritten(route.settings, request, head), request.head)
  }
}

function isJson({ fields }: ResponseHead): boolean {
  return /^[^;]*[/+]json\s*(;|$)/i.test(fields.get('content-type') ?? '')
}
