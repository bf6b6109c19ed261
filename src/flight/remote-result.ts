// A flight's ending as it travels to the processes that wait for it, and back again.

import { Body } from '../body/body.js'
import { SharedResponse } from '../body/shared-response.js'
import type { DeliveredResult } from '../fleet/flight-lock.js'
import type { Answer, Result } from '../fleet/messages.js'
import { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { parseResponseHead } from '../http/response.js'
import { isRefusal } from '../http/status.js'
import { SCOPE } from '../key/names.js'
import type { Ending } from '../route/observer.js'
import { isTentative, MAX_VARY, type Unshared, withoutLeaderFields } from '../sharing/decision.js'
import { Proof } from '../sharing/proof.js'
import { failed } from '../sharing/verdict.js'
import type { Flight } from './flight.js'

/** Redis drops a subscriber that falls far behind, so larger bodies do not travel. */
const MAX_TRAVELLING_BODY = 8 * 2 ** 20
const ALONE = { result: { kind: 'alone' } } as const

export function resultOf(ending: Ending, flight: Flight): { result: Result; body?: Buffer[] } {
  const { route, request } = flight.read
  if (ending.name === 'failed') {
    const { status, error, detail, isRejection } = ending.failure
    // A full queue or an open breaker is this process's alone.
    return isRejection
      ? ALONE
      : { result: { kind: 'failure', status: status as 502 | 504, error, detail, onlyClient: ending.onlyClient } }
  }
  if (ending.name !== 'complete') return { result: { kind: 'gone' } }
  const { response } = ending
  if (!canTravel(response)) return ALONE
  const result = answerOf(response, route.recorder.parts.accessLog || request.tracing !== undefined)
  if (result.leader) result.leader = { ...result.leader, writerIds: flight.writerIds }
  return { result: { ...result, took: flight.age }, body: response.body.chunks() }
}

export function canTravel({ body, decision }: SharedResponse): boolean {
  return !body.trailers && body.isInMemory && body.size <= MAX_TRAVELLING_BODY && decision.vary.length <= MAX_VARY
}

export function answerOf({ head, decision, body, fetchIds, proof }: SharedResponse, isTraced: boolean): Answer {
  return {
    kind: 'answer',
    status: head.status,
    phrase: head.phrase,
    headers: withoutLeaderFields(head.fields, decision).list,
    size: body.size,
    vary: [...decision.vary],
    variant: decision.variant,
    echoes: [...decision.echoes],
    refusal: decision.refusal,
    trace: isTraced ? fetchIds.leaderTrace : {},
    leader: proof?.seal(),
    proven: proof?.proven && [...proof.proven],
    isVouched: proof?.isVouched,
    carriesError: decision.carriesError,
    slots: decision.slots && [...decision.slots],
  }
}

export function unsharedResult({ reason, names, refusal }: Unshared, status: number, isTentative: boolean): Result {
  return { kind: 'objection', reason, names: [...names], status, refusal, isTentative }
}

/** Undefined means fetching here. */
export function endingOf(result: DeliveredResult, bytes: Buffer, flight: Flight): Ending | undefined {
  const { route } = flight.read
  if (result.kind === 'mismatch') return { name: 'other-validators' }
  if (result.kind === 'failure')
    return failed(new Failure(result.status, result.error, result.detail), route.settings, result.onlyClient)
  if (result.kind === 'objection') {
    const { reason, names, refusal, status, isTentative } = result
    return { name: 'unshared', unshared: { reason, names, refusal, isTentative }, status }
  }
  const response = responseOf(result, bytes, flight, { flightId: flight.flightId, validators: flight.plan.validators })
  return response && { name: 'complete', response }
}

/** The sender's word is not taken: the sharing rules are applied here again. Undefined where it fails them. */
export function responseOf(
  result: Answer,
  bytes: Buffer,
  { read: { route, request } }: Flight,
  { flightId, validators }: { flightId: string; validators: string | undefined },
): SharedResponse | undefined {
  const { vary, variant, echoes, refusal, carriesError, slots } = result
  const head = parseResponseHead(request.method, result.status, result.phrase, Fields.from(result.headers))
  const isWhole = head.hasBody ? (head.length ?? bytes.length) === bytes.length : bytes.length === 0
  // Only the sender knows its leader's scope, and can tell whether the response names another.
  const namesAllVary = route.sharing.varyOf(head, request, head.fields.get(SCOPE)).every((name) => vary.includes(name))
  const isShareable =
    route.sharing.whyUnshareable(head, request).length === 0 && (refusal !== undefined || !isRefusal(head.status))
  const ids = request.reading?.ids?.length ?? 0
  const fitsIds =
    slots?.every(({ at, call }, i) => call < ids && at <= bytes.length && at >= (slots[i - 1]?.at ?? 0)) ??
    (ids === 0 || head.status >= 300)
  if (!isWhole || !fitsIds || !namesAllVary || !isShareable || !route.buffers.memory.allows(bytes.length))
    return undefined
  const decision = {
    unshared: undefined,
    vary,
    variant,
    echoes,
    refusal,
    isTentative: isTentative(head.status, vary),
    carriesError,
    slots,
  }
  const isVouched = result.isVouched === true && route.isVouchedFor(head, request)
  const proof = result.leader && new Proof(result.leader, isVouched, result.proven)
  if (route.needsProof(head, decision, request) && !proof) return undefined
  const [fetchIds, body] = [{ flightId, leaderTrace: result.trace }, Body.of(bytes, route, route.buffers)]
  return new SharedResponse({ head, decision, body, fetchIds, validators, proof })
}
