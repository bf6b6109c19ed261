// What becomes of a waiter. This is the only place that decides it, for a response from this process, from another or
// from hold. It changes nothing: the flight table carries the verdict out. Under `verify` a follower also needs a proof.

import type { Policy } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { ResponseHead } from '../http/response.js'
import { provesNothing } from '../http/status.js'
import { mayCrossCredentials } from '../key/header-rules.js'
import { VALIDATORS } from '../key/names.js'
import type { Request } from '../key/request.js'
import { clientOf } from '../key/traits.js'
import { variantOf } from '../key/variant.js'
import { refused, type SharingDecision, type Unshared } from './decision.js'
import { appliesTo } from './refusal.js'
import { isNotModified, needsValidators, tagOf } from './revalidation.js'

/** A response, as far as a verdict depends on it. */
export type Offer = {
  readonly name: 'response'
  readonly head: ResponseHead
  readonly decision: SharingDecision
  /** The validators that the origin saw. Its own judgement of those stands. */
  readonly validators: string | undefined
}

export interface FailedFetch {
  readonly name: 'failed'
  readonly failure: Failure
  /** Set if every try was this one client's, whose request may be what broke the origin. */
  readonly onlyClient?: string | undefined
  /** Set if other users wait too: the leader's credentials, or null where it is in another process. */
  readonly user?: string | null | undefined
}

export type FetchOutcome =
  | Offer
  | FailedFetch
  /** Another process, or the key's last flight, had a response that may not be shared. */
  | { readonly name: 'unshared'; readonly unshared: Unshared; readonly status?: number }
  /** Another process revalidates this key with other validators. */
  | { readonly name: 'other-validators' }
  /**
   * The flight's gate has not let this waiter pass: by `chance` (witnesses failed, or disagreed for the first time),
   * because bodies are too `slow` to compare, because the answer is `new` to clients like it and the next flight must give
   * it again, or because it is `unproven` and cannot be compared with that flight's.
   */
  | { readonly name: 'unverified'; readonly cause: 'chance' | 'slow' | 'new' | 'unproven' }

export interface Candidate {
  readonly read: { readonly request: Request; readonly validators: string | undefined }
  readonly timesSentBack: number
  readonly isWitness?: boolean
}

export type Verdict =
  | { readonly name: 'answer' }
  /** The client has the body already, so the proxy makes a 304. */
  | { readonly name: 'not-modified' }
  | { readonly name: 'stale' }
  /** As a follower it would have needed no place in the queue, so being a witness must not cost it its answer. */
  | { readonly name: 'rejoin' }
  /** Take another flight, with the others whom the reason does not set apart. */
  | { readonly name: 'regroup'; readonly unshared: Unshared }
  /** Take the flight that carries no validators. */
  | { readonly name: 'plain' }
  | { readonly name: 'alone'; readonly unshared: Unshared }
  /** It only looked like a read, and goes upstream as the write that it may be. */
  | { readonly name: 'write'; readonly unshared: Unshared }
  | { readonly name: 'fail' }

const ANSWER: Verdict = { name: 'answer' }
const NOT_MODIFIED: Verdict = { name: 'not-modified' }
const STALE: Verdict = { name: 'stale' }
const UNVERIFIED: Unshared = { reason: 'unverified', names: [] }
const NEW_ANSWER: Unshared = { ...UNVERIFIED, takesNext: true }
const PLAIN: Verdict = { name: 'plain' }
const FAIL: Verdict = { name: 'fail' }
/** After this many regroupings a waiter fetches alone, so that a fickle origin cannot keep it going round. */
const MAX_REGROUPINGS = 3

/** `hasStale` says that `staleIfError` has an older response for this waiter. It counts only in trouble. */
export function verdictFor(waiter: Candidate, outcome: FetchOutcome, isLeader = false, hasStale = false): Verdict {
  if (outcome.name === 'failed' && outcome.failure.isRejection && waiter.isWitness) return { name: 'rejoin' }
  if (outcome.name === 'failed') return afterFailure(waiter, outcome, hasStale)
  if (outcome.name === 'other-validators') return PLAIN
  if (outcome.name === 'unverified') {
    if (outcome.cause === 'chance') return { name: 'regroup', unshared: { ...UNVERIFIED, isByChance: true } }
    if (outcome.cause === 'slow') return { name: 'alone', unshared: UNVERIFIED }
    return sendBack(waiter, outcome.cause === 'new' && waiter.timesSentBack < MAX_REGROUPINGS ? NEW_ANSWER : UNVERIFIED)
  }
  if (hasStale && isTrouble(outcome)) return STALE
  if (outcome.name === 'unshared') return sendBack(waiter, outcome.unshared)

  const { request, validators } = waiter.read
  const { head, decision } = outcome
  if (outcome.validators !== undefined && outcome.validators !== validators) return PLAIN
  const isUnseen = validators !== outcome.validators
  if (isUnseen && needsValidators(head, request.head)) return sendBack(waiter, { reason: 'vary', names: VALIDATORS })
  const unshared = isLeader ? undefined : unsharedFor(request, decision)
  if (unshared) return sendBack(waiter, unshared)
  return isUnseen && head.status === 200 && isNotModified(request.head, tagOf(head.fields)) ? NOT_MODIFIED : ANSWER
}

/** `leader` is absent where it is in another process. */
export function failed(failure: Failure, policy: Policy, onlyClient?: string, leader?: Request): FailedFetch {
  const mayBeOneUsers = !failure.isRejection && mayCrossCredentials(policy)
  return { name: 'failed', failure, onlyClient, user: mayBeOneUsers ? (leader?.head.credentials ?? null) : undefined }
}

export function givesResponse({ name }: Verdict): boolean {
  return name === 'answer' || name === 'not-modified'
}

export function isTrouble(outcome: FetchOutcome): boolean {
  if (outcome.name === 'response') return provesNothing(outcome.head.meaning)
  return outcome.name === 'failed' || (outcome.name === 'unshared' && provesNothing(outcome.status ?? 0))
}

function unsharedFor(follower: Request, decision: SharingDecision): Unshared | undefined {
  const { unshared, vary, variant, refusal, isTentative } = decision
  if (unshared) return unshared
  if (variantOf(vary, follower) !== variant) return { reason: 'vary', names: vary, isTentative }
  return refusal && !appliesTo(refusal, follower) ? refused(refusal) : undefined
}

/** Those whose own request was not tried get one more flight: it may have been the leader's that was slow or harmful. */
function afterFailure(
  { read, timesSentBack }: Candidate,
  { onlyClient, user }: FailedFetch,
  hasStale: boolean,
): Verdict {
  const isOtherClient = onlyClient !== undefined && clientOf(read.request) !== onlyClient
  const isOtherUser = user !== undefined && read.request.head.credentials !== user
  const isUntried = timesSentBack === 0 && (isOtherClient || isOtherUser)
  if (isUntried && (onlyClient !== undefined || !hasStale)) return { name: 'regroup', unshared: refused() }
  return hasStale ? STALE : FAIL
}

function sendBack({ timesSentBack }: Candidate, unshared: Unshared): Verdict {
  if (unshared.reason === 'not-a-read') return { name: 'write', unshared }
  const regroups =
    ['vary', 'refused', 'unverified', 'no-answer'].includes(unshared.reason) && timesSentBack < MAX_REGROUPINGS
  return { name: regroups ? 'regroup' : 'alone', unshared }
}
