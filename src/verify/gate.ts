// What a response passes before followers get it. The flight asks `stepFor` about each follower, carries out the answer,
// and asks again whenever the gate has made progress. The gate itself moves nobody.
//
//   no-head ──head──▶ sampling ──recognised──▶ comparing
//      │ │               │                        │
//      │ └───────────────┴────────give up─────────┴──▶ shut
//      └──a head that needs no proof──▶ open
//
// A retry takes it back to `no-head`, unless it is shut.

import type { SharedResponse } from '../body/shared-response.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { isInParts, isLiveFeed } from '../http/response.js'
import type { Request } from '../key/request.js'
import { NO_NAMES } from '../key/variant.js'
import type { Ending, FlightView } from '../route/observer.js'
import type { Unshared } from '../sharing/decision.js'
import { isBeyondLifetime, isCloseTo } from '../sharing/proof.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { Agreements } from './agreements.js'
import { LeaderResponse } from './leader-response.js'
import type { Witness } from './witness.js'
import { BY_CHANCE, DIFFERS, SAMPLING_TIME, TOO_SLOW, UNPROVEN, Witnesses } from './witnesses.js'

export interface Follower {
  readonly read: { readonly request: Request }
  readonly arrivedAt: number
  readonly isSettled: boolean
  /** When it was first sent back because two responses disagreed. */
  disagreedAt: number
}

/** The follower makes a fetch of its own, which the witness watches. `unshared` is set where it would have had to anyway. */
export type Testify = { name: 'testify'; witness: Witness; unshared?: Unshared }
export type Step = 'pass' | 'wait' | Testify | FetchOutcome

type State =
  /** The leader's response has yet to begin. Witnesses can be called already. */
  | { name: 'no-head'; own?: undefined }
  /** The response needs no proof, so every follower passes. */
  | { name: 'open'; own?: undefined }
  /** It needs one, and has yet to be compared with the key's earlier answers. The timer limits the wait for a slow body. */
  | { name: 'sampling'; own: LeaderResponse; timer?: NodeJS.Timeout }
  /** Only a witness can still show more. A follower passes once an agreement covers it. */
  | { name: 'comparing'; own: LeaderResponse }
  /** Followers that no agreement covers are sent back with this outcome. */
  | { name: 'shut'; own: LeaderResponse | undefined; outcome: FetchOutcome }

const NO_HEAD: State = { name: 'no-head' }
const NEW_ANSWER: FetchOutcome = { name: 'unverified', cause: 'new' }

export class Gate {
  readonly #flight: FlightView
  readonly #agreements: Agreements
  readonly #held: HeldResponses | undefined
  readonly #witnesses: Witnesses
  readonly #onProgress: () => void
  #state = NO_HEAD
  /** A follower that is like the leader, who gave up. The response goes to it alone, so it needs no proof. */
  #standIn: Follower | undefined
  #isStepDue = false

  constructor(flight: FlightView, agreements: Agreements, held: HeldResponses | undefined, onProgress: () => void) {
    this.#held = held
    this.#flight = flight
    this.#agreements = agreements
    this.#onProgress = onProgress
    this.#witnesses = new Witnesses(flight, agreements, (outcome) => {
      if (outcome) this.#shut(outcome)
      this.stepSoon()
    })
  }

  get isShut(): boolean {
    return this.#state.name === 'shut'
  }

  /** Whether the key is known to differ, so that nobody need wait. */
  get keyDiffers(): boolean {
    return this.#agreements.keyDiffers
  }

  /** Whether a witness has yet to be compared with this flight's response. */
  get isComparing(): boolean {
    return this.#witnesses.arePending
  }

  /** Whether followers will pass, with no witness, if the body turns out to be one that the origin has given before. */
  get isChecking(): boolean {
    return this.#state.name === 'sampling' && this.#state.own.mayBeKnown
  }

  /** Resolves when a complete response has been compared with those that came before it. */
  get settled(): Promise<void> | undefined {
    return this.#state.own?.recognised
  }

  stepFor(follower: Follower): Step {
    const [state, { request }] = [this.#state, follower.read]
    if (state.name === 'open' || state.own?.proof.covers(request) || this.#standsIn(follower)) return 'pass'
    const disagreedAt = this.#witnesses.disagreedAt ?? state.own?.disagreedAt
    if (disagreedAt) follower.disagreedAt = Math.min(follower.disagreedAt, disagreedAt)
    if (state.name === 'shut') return state.outcome
    if (this.keyDiffers) return this.stepAlone(follower)
    state.own?.beginSampling()
    // Where a step is due, the whole crowd is about to be asked again.
    if (this.#isStepDue) return 'wait'
    if (this.#needsWitness(follower)) return this.#call(request)
    this.#witnesses.noteWaiting(follower.disagreedAt)
    const waitsForBodyAlone = this.isChecking || this.#witnesses.haveFailed
    if (state.name === 'sampling' && waitsForBodyAlone && this.#flight.phase === 'streaming')
      state.timer ??= setTimeout(() => this.#giveUpOnBody(), SAMPLING_TIME)
    const mayLearnMore =
      state.name === 'sampling' && (this.#mayCall || this.isChecking || this.#flight.phase === 'ended')
    if (state.name === 'no-head' || this.isComparing || mayLearnMore) return 'wait'
    // The key's next flight is the witness, if this response is complete enough to be compared with that one's.
    const isPassedOn = state.own.passOn()
    return this.#shut(this.#witnesses.haveFailed || disagreedAt ? BY_CHANCE : isPassedOn ? NEW_ANSWER : UNPROVEN)
  }

  /** Where the key differs, each follower fetches for itself. A few of those fetches are compared, to see it recover. */
  stepAlone({ read: { request } }: Follower): Testify | FetchOutcome {
    const { own } = this.#state
    const { isSlow } = this.#agreements.mismatch ?? {}
    const canCompare = this.#flight.phase === 'waiting' || own !== undefined
    if (!canCompare || !this.#witnesses.mayShowRecovery(request, own)) return isSlow ? TOO_SLOW : DIFFERS
    return { ...this.#call(request), unshared: { reason: isSlow ? 'unverified' : 'differs', names: NO_NAMES } }
  }

  /** The follower who is least like the leader. As the next flight's leader it lets that pair vouch for the most. */
  leastAlike<Each extends Follower>(followers: readonly Each[]): Each | undefined {
    let [found, most] = [followers[0], 0]
    for (const follower of followers) {
      const { length } = this.#witnesses.differencesOf(follower.read.request, this.#state.own)
      if (length > most) [found, most] = [follower, length]
    }
    return found
  }

  /** These waiters get the response now. */
  onAnswered(waiters: readonly Follower[]): void {
    const { own } = this.#state
    if (own) this.#agreements.noteWaits(waiters, own.time, own.sample !== undefined)
  }

  onHead(response: SharedResponse): void {
    const { proof, decision, head } = response
    const own = LeaderResponse.of(response, this.#flight, this.#agreements, this.stepSoon)
    // A retry may have found the flight another leader.
    if (!this.#flight.hasLostLeader) this.#standIn = undefined
    if (proof && this.#flight.read.route.settings.cache !== undefined) this.#agreements.isUnvouched = !proof.isVouched
    if (this.#state.name === 'shut') this.#state = { ...this.#state, own }
    else this.#state = own ? { name: 'sampling', own } : { name: 'open' }
    if (!own) this.#witnesses.dismissAll(decision.unshared === undefined)
    else if (isLiveFeed(head) || isInParts(head)) this.#giveUpOnBody()
    else if (this.isComparing || this.isChecking) own.beginSampling()
    this.stepSoon()
  }

  onRetry(): void {
    const state = this.#state
    this.#enter(state.name === 'shut' ? { ...state, own: undefined } : NO_HEAD)
  }

  onEnd({ name }: Ending): void {
    const state = this.#state
    if (name === 'complete') return state.own?.onComplete(this.#witnesses.wereCalled ? undefined : this.#held)
    this.#witnesses.dismissAll(name === 'failed')
    if (state.name !== 'open') this.#enter({ name: 'shut', own: undefined, outcome: UNPROVEN })
  }

  /** For when nobody waits and no witness is left. Until the flight is closed, a newcomer may still need the sample. */
  rest(): void {
    if (!this.#flight.isOpen) this.#state.own?.release()
  }

  /** The step comes later, because whoever calls this is in the middle of one. */
  readonly stepSoon = (): void => {
    if (this.#isStepDue) return
    this.#isStepDue = true
    queueMicrotask(() => {
      const { name, own } = this.#state
      this.#isStepDue = false
      if (name === 'sampling' && own.isRecognised) this.#enter({ name: 'comparing', own })
      this.#witnesses.compareWith(own)
      this.#onProgress()
    })
  }

  #enter(next: State): void {
    const state = this.#state
    if (state.name === 'sampling') clearTimeout(state.timer)
    if (state.own !== next.own) state.own?.discard()
    this.#state = next
  }

  #shut(outcome: FetchOutcome): FetchOutcome {
    this.#enter({ name: 'shut', own: this.#state.own, outcome })
    return outcome
  }

  /** For a feed, and a body that takes too long although the last one did not. Its followers fetch alone. */
  #giveUpOnBody(): void {
    this.#agreements.noteTooSlow()
    this.#shut(TOO_SLOW)
    this.#witnesses.dismissAll(true)
    this.stepSoon()
  }

  #standsIn(follower: Follower): boolean {
    const isVacant = this.#flight.hasLostLeader && this.#standIn?.isSettled !== false
    if (!isVacant && follower !== this.#standIn) return false
    const isAlike = this.#witnesses.differencesOf(follower.read.request, this.#state.own).length === 0
    this.#standIn = isAlike ? follower : undefined
    return isAlike
  }

  /** After a write, a witness would see other data than the leader did. */
  get #mayCall(): boolean {
    const [{ hasBegun, isBackingOff, outdatedBy, phase }, { own }] = [this.#flight, this.#state]
    if (!hasBegun || isBackingOff || outdatedBy === 'newer' || !this.#witnesses.haveRoom) return false
    // After the end the next flight is the witness. But where the origin has just failed one, that could fail everybody.
    return (
      phase !== 'ended' || (this.#witnesses.haveFailed && own !== undefined && isCloseTo(own.time, performance.now()))
    )
  }

  /** Whether this follower's own request should go out now, beside the leader's. */
  #needsWitness({ read: { request }, disagreedAt }: Follower): boolean {
    const [{ name, own }, flight] = [this.#state, this.#flight]
    // Where one has failed, the origin gets no other until the leader is out of the way.
    if (!this.#mayCall || (name !== 'comparing' && this.#witnesses.haveFailed)) return false
    if (!own && !flight.read.route.verifies(request)) return false
    // A follower that has seen one pair disagree is owed a second pair at once.
    const hasDisagreed = disagreedAt < Number.POSITIVE_INFINITY
    if (
      !hasDisagreed &&
      flight.phase !== 'streaming' &&
      !this.#witnesses.haveFailed &&
      this.#agreements.mayWaitForNext(flight)
    )
      return false
    const expected = hasDisagreed || (own && !this.isChecking) ? undefined : this.#agreements.expectedFor(flight)
    const proven = own?.proof.proven ?? expected
    const untested = this.#witnesses.differencesOf(request, own, proven)
    // Under `cache` the head will probably show that none is needed.
    const mayBeVouched = !own && flight.read.route.settings.cache !== undefined && !this.#agreements.isUnvouched
    if (mayBeVouched && !untested.some(isBeyondLifetime)) return false
    if (!this.isComparing) return !proven || untested.length > 0
    return this.#witnesses.wouldLearnFrom(untested, own, proven !== undefined)
  }

  #call(request: Request): Testify {
    const witness = this.#witnesses.call(request)
    this.#state.own?.beginSampling()
    return { name: 'testify', witness }
  }
}
