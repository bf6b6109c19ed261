// Joins a flight to the coordinator. The flight either fetches for all processes, or mirrors one that does.
import type { Coordinator } from '../fleet/coordinator.js'
import type { Result } from '../fleet/messages.js'
import type { Delivered, Ticket, TicketHolder } from '../fleet/ticket.js'
import { Failure } from '../policy/failure.js'
import { Fields } from '../policy/fields.js'
import { parseResponseHead } from '../policy/response.js'
import { MAX_VARY, type Objection, REFUSED, withoutLeaderFields } from '../policy/sharing.js'
import type { Provenance } from '../telemetry/access-log.js'
import { Answer } from './answer.js'
import { Body } from './body.js'
import type { Flight } from './flight.js'
import type { Crew, Tower } from './tower.js'

/** Redis drops a subscriber that falls far behind, so larger bodies do not travel. */
const MAX_TRAVELLING_BODY = 8 * 2 ** 20

export class FleetCrew implements Crew, TicketHolder {
  provenance: Provenance | undefined
  readonly #flight: Flight
  readonly #tower: Tower
  readonly #ticket: Ticket

  constructor(flight: Flight, tower: Tower, coordinator: Coordinator) {
    const maxAge = flight.read.route.settings.forgetAfter ?? Number.POSITIVE_INFINITY
    this.#flight = flight
    this.#tower = tower
    this.#ticket = coordinator.issue(flight.flightId, flight.key, maxAge, this)
  }

  start(): void {
    void this.#ticket.claim()
  }

  isWanted(): boolean {
    // A mirror with no waiter of its own still tells the next flight when to take off.
    const isAwaited = this.provenance !== undefined && this.#flight.isOpen && this.#tower.hasNext(this.#flight.key)
    return isAwaited || this.#ticket.followers > 0
  }

  onClose(): void {
    this.#ticket.close()
  }

  onObjection({ reason, names }: Objection): void {
    this.#ticket.finish({ kind: 'objection', reason, names: [...names] })
  }

  onStream(): void {
    this.#ticket.finish({ kind: 'alone' })
  }

  onEnd(ending: Answer | Failure | undefined): number {
    const { followers } = this.#ticket
    const result = followers > 0 ? this.#resultOf(ending) : ({ kind: 'gone' } as const)
    this.#ticket.finish(result, result.kind === 'answer' ? (ending as Answer).body.chunks() : undefined)
    return result.kind === 'answer' || result.kind === 'failure' ? followers : 0
  }

  onAsking(): void {
    this.provenance = undefined
    this.#flight.beganAfter = Number.POSITIVE_INFINITY
    this.#tower.callNext(this.#flight.key)
  }

  onLead(): void {
    this.provenance = undefined
    this.#flight.fetch()
    this.#tower.callNext(this.#flight.key)
  }

  onFollow(owner: string, beganAfter: number): void {
    const flight = this.#flight
    this.provenance = { flightId: owner, leaderTrace: {} }
    flight.beganAfter = beganAfter
    const tooLate = [...flight.call.callers].filter((waiter) => waiter.isTooLateFor(beganAfter))
    for (const waiter of tooLate) this.#tower.waitForNext(waiter, flight.key)
    if (!flight.isOpen) this.#tower.callNext(flight.key)
    flight.onDeserted()
  }

  onResult(result: Delivered, bytes: Buffer): void {
    const flight = this.#flight
    if (result.kind === 'failure') return flight.onFailure(new Failure(result.status, result.error, result.detail))
    if (result.kind === 'objection') {
      const objection = result.reason === 'refused' ? REFUSED : { reason: result.reason, names: result.names }
      flight.close()
      this.#tower.onObjection(flight, objection)
      for (const waiter of [...flight.call.callers]) this.#tower.sendBack(waiter, objection, flight)
      return flight.abort()
    }
    const answer = this.#answerFrom(result, bytes)
    if (!answer) return this.onLead()
    flight.receive(answer)
    flight.land()
  }

  onUnwanted(): void {
    this.#flight.onDeserted()
  }

  #resultOf(ending: Answer | Failure | undefined): Result {
    if (!ending) return { kind: 'gone' }
    if (ending instanceof Failure) {
      // A full queue or an open breaker is this process's alone.
      if (ending.isRejection) return { kind: 'alone' }
      return { kind: 'failure', status: ending.status as 502 | 504, error: ending.error, detail: ending.detail }
    }
    const { head, terms, body, provenance } = ending
    if (body.trailers || body.size > MAX_TRAVELLING_BODY || terms.vary.length > MAX_VARY) return { kind: 'alone' }
    return {
      kind: 'answer',
      status: head.status,
      phrase: head.phrase,
      headers: withoutLeaderFields(head.fields, terms).list,
      size: body.size,
      vary: [...terms.vary],
      variant: terms.variant,
      echoes: [...terms.echoes],
      trace: this.#flight.read.route.logsAccess ? provenance.leaderTrace : {},
    }
  }

  /** The sender's word is not taken: the sharing rules are applied here again. */
  #answerFrom(result: Extract<Result, { kind: 'answer' }>, bytes: Buffer): Answer | undefined {
    const { route, request } = this.#flight.read
    const { vary, variant, echoes } = result
    const head = parseResponseHead(request.method, result.status, result.phrase, Fields.from(result.headers))
    const isWhole = head.hasBody ? (head.length ?? bytes.length) === bytes.length : bytes.length === 0
    const namesAllVary = route.sharing.varyOf(head).every((name) => vary.includes(name))
    if (!isWhole || !namesAllVary || route.sharing.objectionTo(head) || route.buffers.memory.isFull) return undefined
    const provenance = { flightId: this.provenance?.flightId ?? '', leaderTrace: result.trace }
    return new Answer(
      head,
      { objection: undefined, vary, variant, echoes },
      Body.of(bytes, route, route.buffers),
      provenance,
    )
  }
}
