// What a response passes before followers get it. The flight asks `stepFor` about each follower, carries out the answer,
// and asks again whenever the gate has made progress. The gate itself moves nobody.

import type { ResponseSample } from '../body/sample.js'
import type { SharedResponse } from '../body/shared-response.js'
import type { HeldResponses } from '../hold/held-responses.js'
import { patternOf } from '../http/path-pattern.js'
import { isInParts, isLiveFeed } from '../http/response.js'
import type { Request } from '../key/request.js'
import { isParameter, showTraits } from '../key/traits.js'
import { NO_NAMES, variantOf } from '../key/variant.js'
import type { Ending, FlightView } from '../route/observer.js'
import { type Comparison, compare, type Difference } from '../sharing/comparison.js'
import { isNarrower, type Unshared } from '../sharing/decision.js'
import { NOWHERE, type Place, placeOfDifference } from '../sharing/difference.js'
import type { Agreement, Proof } from '../sharing/proof.js'
import { isBeyondLifetime } from '../sharing/proof.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { Agreements } from './agreements.js'
import { type GateEvent, type GateState, stateAfter } from './states.js'
import { sampleOf, Witness } from './witness.js'

export interface Follower {
  readonly read: { readonly request: Request }
  readonly isSettled: boolean
  /** When it was first sent back because two responses disagreed. */
  disagreedAt: number
}

/** It makes a fetch of its own, which the witness watches. `unshared` is set where it would have had to anyway. */
export type Testify = { name: 'testify'; witness: Witness; unshared?: Unshared }
export type Step = 'pass' | 'wait' | Testify | FetchOutcome

type ProvenResponse = SharedResponse & { proof: Proof }

const MAX_WITNESSES = 4
/** How long after both heads the bodies may take to give enough for a comparison. */
const SAMPLING_TIME = 5000
const LEAST_HANG = 1000
const DIFFERS = { name: 'unshared', unshared: { reason: 'differs', names: NO_NAMES } } as const
const TOO_SLOW: FetchOutcome = { name: 'unverified', cause: 'slow' }
const BY_CHANCE: FetchOutcome = { name: 'unverified', cause: 'chance' }
export const UNPROVEN: FetchOutcome = { name: 'unverified', cause: 'unproven' }

export class Gate {
  /** Resolves when a complete response has been compared with all that came before it. */
  settled: Promise<void> = Promise.resolve()
  readonly #flight: FlightView
  readonly #agreements: Agreements
  readonly #held: HeldResponses | undefined
  readonly #onProgress: () => void
  readonly #witnesses: Witness[] = []
  #state: GateState = 'no-head'
  /** The leader's, where it needs a proof. */
  #response: ProvenResponse | undefined
  #sample: ResponseSample | undefined
  /** Set while its body has yet to be compared with the answer that has agreed before. */
  #candidate: Agreement | undefined
  /** Limits the followers' wait for that. */
  #timer: NodeJS.Timeout | undefined
  /** What becomes of followers once the gate is shut. */
  #outcome = UNPROVEN
  /** A follower that is like the leader, who gave up. The response goes to it alone, so it needs no proof. */
  #standIn: Follower | undefined
  #disagreedAt: number | undefined
  /** The earliest `disagreedAt` of the followers that have waited here. */
  #firstDisagreement: number | undefined
  #isStepDue = false

  constructor(flight: FlightView, agreements: Agreements, held: HeldResponses | undefined, onProgress: () => void) {
    this.#held = held
    this.#flight = flight
    this.#agreements = agreements
    this.#onProgress = onProgress
  }

  get isShut(): boolean {
    return this.#state === 'shut'
  }

  /** Whether the key is known to differ, so that nobody need wait. */
  get keyDiffers(): boolean {
    return this.#agreements.mismatch?.isConfirmed === true
  }

  /** Whether a witness has yet to be compared with this flight's response. */
  get isComparing(): boolean {
    return this.#witnesses.some(isPending)
  }

  /** Whether followers will pass, with no witness, if the body turns out to be the one that has agreed. */
  get isChecking(): boolean {
    return this.#candidate !== undefined
  }

  stepFor(follower: Follower): Step {
    const { request } = follower.read
    if (this.#state === 'open' || this.#response?.proof.covers(request) || this.#standsIn(follower)) return 'pass'
    if (this.#disagreedAt) follower.disagreedAt = Math.min(follower.disagreedAt, this.#disagreedAt)
    if (this.isShut) return this.#outcome
    if (this.keyDiffers) return this.stepAlone(follower)
    this.#beginSampling()
    // Where a step is due, the whole crowd is about to be asked again.
    if (this.#isStepDue) return 'wait'
    if (this.#needsWitness(request)) return this.#call(request)
    this.#firstDisagreement = Math.min(this.#firstDisagreement ?? follower.disagreedAt, follower.disagreedAt)
    if (this.isChecking && this.#flight.phase === 'streaming')
      this.#timer ??= setTimeout(() => this.#giveUpOnBody(), SAMPLING_TIME)
    const mayCallLater = this.#state === 'sampling' && (this.#mayCall || this.isChecking)
    if (this.#state === 'no-head' || this.isComparing || mayCallLater) return 'wait'
    this.#shut(this.#hasFailed ? BY_CHANCE : UNPROVEN)
    return this.#outcome
  }

  /** Where the key differs. A few fetches are still compared, to see it recover. */
  stepAlone({ read: { request } }: Follower): Testify | FetchOutcome {
    const { causes = NO_NAMES, restsUntil = 0, isSlow } = this.#agreements.mismatch ?? {}
    const canCompare = this.#flight.phase === 'waiting' || this.#response !== undefined
    // The last witness is reserved for a request that can rule out one of the possible causes.
    const isLast = this.#witnesses.length === MAX_WITNESSES - 1
    const isOfUse = !isLast || causes.some((name) => !this.#differencesOf(request).includes(name))
    if (!canCompare || this.#witnesses.length >= MAX_WITNESSES || performance.now() < restsUntil || !isOfUse)
      return isSlow ? TOO_SLOW : DIFFERS
    return { ...this.#call(request), unshared: { reason: isSlow ? 'unverified' : 'differs', names: NO_NAMES } }
  }

  onHead(response: SharedResponse): void {
    const { proof, decision, head } = response
    const candidate = this.#agreements.noteHead(response)
    // A retry may have found the flight another leader.
    if (!this.#flight.hasLostLeader) this.#standIn = undefined
    this.#candidate = proof && !this.isShut ? candidate : undefined
    this.#response = proof && (response as ProvenResponse)
    if (proof && this.#flight.read.route.settings.cache !== undefined) this.#agreements.isUnvouched = !proof.isVouched
    this.#on(proof ? 'head' : 'plain-head')
    if (!proof) this.#dismissAll(decision.unshared === undefined)
    else if (isLiveFeed(head) || isInParts(head)) this.#giveUpOnBody()
    else if (this.isComparing || candidate) this.#beginSampling()
    this.stepSoon()
  }

  onRetry(): void {
    this.#endSampling()
    this.#response = undefined
    this.#on('retry')
  }

  onEnd({ name }: Ending): void {
    if (name === 'complete' && this.#witnesses.length === 0 && this.#held) this.settled = this.#compareInARow()
    if (name === 'complete') return
    this.#endSampling()
    this.#dismissAll(name === 'failed')
    this.#response = undefined
    this.#on('give-up')
  }

  /** For when nobody waits and no witness is left. Until the flight is closed, a newcomer may still need the sample. */
  rest(): void {
    if (!this.#flight.isOpen) this.#endSampling()
  }

  /** Not at once: whoever calls this is in the middle of a step. */
  readonly stepSoon = (): void => {
    if (this.#isStepDue) return
    this.#isStepDue = true
    queueMicrotask(() => {
      this.#isStepDue = false
      for (const witness of this.#witnesses) this.#hear(witness)
      this.#onProgress()
    })
  }

  #on(event: GateEvent): void {
    this.#state = stateAfter(this.#state, event)
  }

  #shut(outcome: FetchOutcome): void {
    this.#outcome = outcome
    this.#stopChecking()
    this.#on('give-up')
  }

  get #hasFailed(): boolean {
    return this.#witnesses.some(hasFailed)
  }

  /** After a write, a witness would see other data than the leader did. */
  get #mayCall(): boolean {
    return this.#witnesses.length < MAX_WITNESSES && this.#flight.isSent && this.#flight.outdatedBy !== 'newer'
  }

  #standsIn(follower: Follower): boolean {
    const isVacant = this.#flight.hasLostLeader && this.#standIn?.isSettled !== false
    if (!isVacant && follower !== this.#standIn) return false
    this.#standIn = this.#differencesOf(follower.read.request).length === 0 ? follower : undefined
    return this.#standIn !== undefined
  }

  /** Whether its response could show something that no agreement and no other witness will. */
  #needsWitness(request: Request): boolean {
    // Where one has failed, the origin gets no other until the leader is out of the way.
    const isEarly = this.#state !== 'comparing' && this.#hasFailed
    if (!this.#mayCall || isEarly || !(this.#response || this.#flight.read.route.verifies(request))) return false
    const isKnown = this.#response !== undefined && !this.isChecking
    const proven = (this.#response?.proof.agreement ?? (isKnown ? undefined : this.#agreements.expected))?.proven
    const untested = this.#differencesOf(request, proven)
    // Under `cache` the head will probably show that none is needed.
    const mayBeVouched = !this.#response && this.#flight.read.route.settings.cache !== undefined
    if (mayBeVouched && !this.#agreements.isUnvouched && !untested.some(isBeyondLifetime)) return false
    if (!this.isComparing) return !proven || untested.length > 0
    const causes = this.#agreements.mismatch?.causes ?? NO_NAMES
    return untested.length + causes.length > 0 && this.#addsToWitnesses(untested, causes, proven !== undefined)
  }

  #addsToWitnesses(untested: readonly string[], causes: readonly string[], hasAgreed: boolean): boolean {
    const tested = this.#witnesses.filter(isPending).map((each) => this.#differencesOf(each.request))
    if (untested.some((name) => !tested.some((traits) => traits.includes(name)))) return true
    // After a disagreement, one that is like the leader in a possible cause tells whether that cause mattered.
    return (
      !hasAgreed && causes.some((name) => !untested.includes(name) && tested.every((traits) => traits.includes(name)))
    )
  }

  /** Another process's leader is known only once its response is here. */
  #differencesOf(request: Request, except?: ReadonlySet<string>): readonly string[] {
    if (this.#response) return this.#response.proof.differencesFrom(request, except)
    const { isRemote, read } = this.#flight
    return isRemote ? NO_NAMES : request.head.differences.from(read.request.head.traits, except)
  }

  #call(request: Request): Testify {
    const witness = new Witness(request, this.stepSoon)
    this.#witnesses.push(witness)
    this.#beginSampling()
    return { name: 'testify', witness }
  }

  #hear(witness: Witness): void {
    const [response, own, theirs] = [this.#response, this.#sample, witness.sample]
    if (witness.state === 'lost') return this.#conclude(witness, 'failed')
    if (witness.state !== 'fetching' || !response || !own) return
    if (!theirs || !witness.response) {
      // A fetch that hangs must not keep the followers for all of `timeout`.
      const least = this.#flight.read.route.settings.forgetAfter === 'auto' ? LEAST_HANG : SAMPLING_TIME
      const patience = Math.max(least, 2 * (performance.now() - this.#flight.startedAt))
      if (own.result) witness.timer ??= setTimeout(() => this.#conclude(witness, 'failed'), patience)
      return
    }
    if (this.#awaitsCloserWitness(witness)) return
    const { vary, variant } = response.decision
    const result = compare(own.fingerprint, theirs.fingerprint)
    if (variantOf(vary, witness.request) !== variant) witness.dismiss('done')
    else if (result !== 'agreed' && result !== 'unknown') this.#conclude(witness, result)
    else if (isNarrower(witness.response.decision, response.decision)) this.#conclude(witness, 'headers')
    else if (result === 'agreed') this.#conclude(witness, result)
    else if (own.result && theirs.result) void this.#compareContents(witness, own, theirs)
    else witness.timer ??= setTimeout(() => this.#onTooSlow(witness), SAMPLING_TIME)
  }

  /** What a witness that is more like the leader shows decides how this one's disagreement is to be read. */
  #awaitsCloserWitness({ request }: Witness): boolean {
    if (!this.#agreements.mismatch || this.keyDiffers) return false
    const distance = this.#differencesOf(request).length
    return this.#witnesses.some((other) => other.isPending && this.#differencesOf(other.request).length < distance)
  }

  async #compareContents(witness: Witness, own: ResponseSample, theirs: ResponseSample): Promise<void> {
    witness.state = 'comparing'
    clearTimeout(witness.timer)
    await Promise.all([own.lookInto(), theirs.lookInto()])
    const result = compare(own.fingerprint, theirs.fingerprint)
    const { isRemote, read } = this.#flight
    const sent = [isRemote ? undefined : read.request.head.traits, witness.request.head.traits] as const
    const names = this.#differencesOf(witness.request)
    const place =
      result === 'body'
        ? await own.readWith([theirs], ([a, b]) => placeOfDifference([a?.text ?? '', b?.text ?? ''], sent, names))
        : undefined
    this.#conclude(witness, this.#sample === own ? result : 'failed', place)
  }

  /** Equal bytes are known at once. The state moves on later, so that the flight keeps the body's start until then. */
  async #onSampled(response: ProvenResponse, sample: ResponseSample): Promise<void> {
    const candidate = this.#candidate
    const isOpen = candidate?.fingerprint.content && compare(candidate.fingerprint, sample.fingerprint) === 'unknown'
    if (isOpen) await sample.lookInto()
    if (candidate && !this.isShut) response.proof.agreement = this.#agreements.noteBody(response, sample.fingerprint)
    await undefined
    if (this.#response !== response) return
    this.#stopChecking()
    this.#on('sampled')
    this.stepSoon()
  }

  /** Two answers in a row can agree without overlapping. If they differ, that proves nothing. */
  async #compareInARow(): Promise<void> {
    const [response, { read, outdatedBy, isRemote }] = [this.#response, this.#flight]
    const { route, request } = read
    const earlier = response && !outdatedBy && !isRemote ? this.#held?.latest(read, response.head.status) : undefined
    if (!response || !earlier?.proof) return
    const [traits, proven] = [earlier.proof.differencesFrom(request), response.proof.agreement?.proven]
    if (proven && traits.every((name) => proven.has(name))) return
    const [a, b] = [sampleOf(earlier, earlier.proof, route), this.#beginSampling() as ResponseSample]
    b.retain()
    if (compare(a.fingerprint, b.fingerprint) === 'unknown') await Promise.all([a.lookInto(), b.lookInto()])
    else if (this.isChecking && !proven) await b.lookInto()
    const isSame = compare(a.fingerprint, b.fingerprint) === 'agreed'
    if (isSame && !this.#agreements.mismatch) this.#agree(response, b, traits)
    for (const sample of [a, b]) sample.release()
  }

  /** For a feed, and a body that takes too long although the last one did not. Its followers fetch alone. */
  #giveUpOnBody(): void {
    this.#agreements.noteTooSlow()
    this.#shut(TOO_SLOW)
    this.#dismissAll(true)
    this.stepSoon()
  }

  /** One slow body beside a quick one is bad luck. */
  #onTooSlow(witness: Witness): void {
    if (this.#state === 'sampling') {
      if (!witness.sample?.result) this.#agreements.noteTooSlow()
      this.#shut(witness.sample?.result ? UNPROVEN : TOO_SLOW)
    }
    this.#conclude(witness, 'failed')
  }

  #conclude(witness: Witness, result: Comparison | 'failed', place = NOWHERE): void {
    if (!witness.isPending) return
    const [response, { outdatedBy, overlapsWrite, read }] = [this.#response, this.#flight]
    const sample = this.#sample
    // A write between the two fetches explains any difference.
    const isExplained = result !== 'agreed' && (outdatedBy === 'newer' || overlapsWrite) && !this.isShut
    const isInconclusive = !response || !sample || result === 'failed' || result === 'unknown' || isExplained
    if (isInconclusive) read.route.stats.verifications.add('inconclusive')
    else if (result === 'agreed') this.#agree(response, sample, this.#differencesOf(witness.request))
    else this.#withdraw(response, this.#disagree(response, witness, result, place))
    witness.dismiss(result === 'failed' ? result : 'done')
  }

  #agree(response: ProvenResponse, sample: ResponseSample, traits: readonly string[]): void {
    this.#flight.read.route.stats.verifications.add('agreed')
    // Beside a witness that disagreed, this one shows at most that the answer depends on who asks.
    const causes = this.keyDiffers ? this.#agreements.mismatch?.causes : undefined
    if (this.#disagreedAt && !causes?.some((name) => !traits.includes(name))) return
    const names = this.#agreements.agree(response, sample.fingerprint, traits)
    if (names) return this.#withdraw(response, variesOn(names))
    const agreement = this.#agreements.covering(response, sample.fingerprint)
    response.proof.agreement = agreement
    // The next response may differ from these two in what is excused, and only the content can show that.
    if (agreement?.fingerprint === sample.fingerprint) void sample.lookInto()
  }

  #disagree(
    { head, proof }: ProvenResponse,
    witness: Witness,
    difference: Difference,
    { member, repeats }: Place,
  ): FetchOutcome {
    const { read, startedAt } = this.#flight
    const { stats, settings, log } = read.route
    const traits = this.#differencesOf(witness.request)
    const report = (between: readonly string[]): void => {
      const found = { path: patternOf(read.request.path), difference, member, ...showTraits(between) }
      stats.differences.add(settings.name, found, log)
    }
    stats.verifications.add('differed')
    const isFirstHere = !this.#disagreedAt
    this.#disagreedAt ??= performance.now()
    const isDenied = [head.status, witness.response?.head.status].some((status) => status === 401 || status === 403)
    // A closer witness has agreed, so what is left of the earlier pair's differences is the cause.
    const left = proof.agreement?.proven ? (this.#agreements.mismatch?.causes ?? NO_NAMES) : NO_NAMES
    const shown = difference === 'status' && isDenied ? traits : repeats
    const found = shown.length > 0 ? shown : left.filter((name) => traits.includes(name))
    if (found.length > 0) {
      // A page that repeats its query is nothing that an operator need hear of.
      if (!found.every(isParameter)) report(found)
      return variesOn(this.#agreements.splitBy(found))
    }
    // Data that changes once can spoil every flight that is under way. So a mismatch is confirmed only by a flight that
    // began after the first one. Where followers wait, one of them must have been sent back by that.
    const first = this.#firstDisagreement ?? this.#agreements.mismatch?.since ?? Number.POSITIVE_INFINITY
    const { isConfirmed, causes } = this.#agreements.disagree(
      traits,
      isFirstHere && first <= startedAt,
      witness.sample?.size ?? 0,
    )
    if (isConfirmed) report(causes)
    return isConfirmed ? DIFFERS : BY_CHANCE
  }

  /** The response goes to no more followers, whatever other flights come to agree on. */
  #withdraw({ proof }: ProvenResponse, outcome: FetchOutcome): void {
    proof.agreement = undefined
    this.#shut(outcome)
  }

  #dismissAll(counts: boolean): void {
    for (const witness of this.#witnesses.filter(isPending)) {
      if (counts) this.#flight.read.route.stats.verifications.add('inconclusive')
      witness.dismiss('done')
    }
  }

  #beginSampling(): ResponseSample | undefined {
    const response = this.#response
    if (!response || this.#sample) return this.#sample
    const onDone = (sample: ResponseSample): void => void this.#onSampled(response, sample)
    this.#sample = sampleOf(response, response.proof, this.#flight.read.route, onDone)
    return this.#sample
  }

  #endSampling(): void {
    if (!this.#sample?.result || this.#flight.phase !== 'ended') this.#stopChecking()
    this.#sample?.release()
    this.#sample = undefined
  }

  #stopChecking(): void {
    if (this.#timer) clearTimeout(this.#timer)
    this.#candidate = this.#timer = undefined
  }
}

/** These two stand here so that a step makes no closure. In a burst, that garbage would cause a collection. */
function isPending(witness: Witness): boolean {
  return witness.isPending
}

function hasFailed({ state }: Witness): boolean {
  return state === 'failed'
}

function variesOn(names: readonly string[]): FetchOutcome {
  return { name: 'unshared', unshared: { reason: 'vary', names } }
}
