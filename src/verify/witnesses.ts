// The witnesses of one flight: whether another would show more, and what each shows beside the leader's response.

import type { ResponseSample } from '../body/sample.js'
import { patternOf } from '../http/path-pattern.js'
import type { Request } from '../key/request.js'
import { isParameter, showTraits } from '../key/traits.js'
import { NO_NAMES, variantOf } from '../key/variant.js'
import type { FlightView } from '../route/observer.js'
import { type Comparison, compare, type Difference } from '../sharing/comparison.js'
import { isNarrower } from '../sharing/decision.js'
import { NOWHERE, type Place, placeOfDifference } from '../sharing/difference.js'
import { areClose } from '../sharing/proof.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { Agreements } from './agreements.js'
import type { LeaderResponse } from './leader-response.js'
import { Witness } from './witness.js'

const MAX_WITNESSES = 4
/** How long after both heads the bodies may take to give enough for a comparison. */
export const SAMPLING_TIME = 5000
const LEAST_HANG = 1000
export const DIFFERS: FetchOutcome = { name: 'unshared', unshared: { reason: 'differs', names: NO_NAMES } }
export const TOO_SLOW: FetchOutcome = { name: 'unverified', cause: 'slow' }
export const BY_CHANCE: FetchOutcome = { name: 'unverified', cause: 'chance' }
export const UNPROVEN: FetchOutcome = { name: 'unverified', cause: 'unproven' }

export class Witnesses {
  /** When one of them first disagreed with the leader. */
  disagreedAt: number | undefined
  readonly #flight: FlightView
  readonly #agreements: Agreements
  readonly #onProgress: (outcome?: FetchOutcome) => void
  readonly #all: Witness[] = []
  /** The earliest disagreement that has sent back any of the followers who wait for them. */
  #firstDisagreement: number | undefined

  /** `onProgress` gets an outcome where the followers that are left must be sent back. */
  constructor(flight: FlightView, agreements: Agreements, onProgress: (outcome?: FetchOutcome) => void) {
    this.#flight = flight
    this.#agreements = agreements
    this.#onProgress = onProgress
  }

  get wereCalled(): boolean {
    return this.#all.length > 0
  }

  get haveRoom(): boolean {
    return this.#all.length < MAX_WITNESSES
  }

  get arePending(): boolean {
    return this.#all.some(isPending)
  }

  get haveFailed(): boolean {
    return this.#all.some(hasFailed)
  }

  call(request: Request): Witness {
    const witness = new Witness(request, () => this.#onProgress())
    this.#all.push(witness)
    return witness
  }

  noteWaiting(disagreedAt: number): void {
    this.#firstDisagreement = Math.min(this.#firstDisagreement ?? disagreedAt, disagreedAt)
  }

  /** The traits in which a request differs from the leader. Another process's leader is known only by its response. */
  differencesOf(request: Request, own: LeaderResponse | undefined, except?: ReadonlySet<string>): readonly string[] {
    if (own) return own.proof.differencesFrom(request, except)
    const { isRemote, read } = this.#flight
    return isRemote ? NO_NAMES : request.head.differences.from(read.request.head.traits, except)
  }

  /** Whether a request with these `untested` traits would show something that the pending witnesses will not. */
  wouldLearnFrom(untested: readonly string[], own: LeaderResponse | undefined, hasAgreed: boolean): boolean {
    const causes = hasAgreed ? NO_NAMES : (this.#agreements.mismatch?.causes ?? NO_NAMES)
    if (untested.length + causes.length === 0) return false
    const tested = this.#all.filter(isPending).map(({ request }) => this.differencesOf(request, own))
    if (untested.some((name) => !tested.some((traits) => traits.includes(name)))) return true
    // After a disagreement, one that is like the leader in a possible cause tells whether that cause mattered.
    return causes.some((name) => !untested.includes(name) && tested.every((traits) => traits.includes(name)))
  }

  /** For a key that differs: whether this request's response is worth comparing. */
  mayShowRecovery(request: Request, own: LeaderResponse | undefined): boolean {
    const { causes = NO_NAMES, restsUntil = 0 } = this.#agreements.mismatch ?? {}
    if (!this.haveRoom || performance.now() < restsUntil) return false
    // The last place is reserved for a request that can rule out one of the possible causes.
    const isLast = this.#all.length === MAX_WITNESSES - 1
    return !isLast || causes.some((name) => !this.differencesOf(request, own).includes(name))
  }

  /** Concludes what can be concluded by now. */
  compareWith(own: LeaderResponse | undefined): void {
    for (const witness of this.#all) {
      if (witness.state === 'lost') this.#fail(witness)
      else if (witness.state === 'fetching' && own?.sample) this.#hear(witness, own, own.sample)
    }
  }

  dismissAll(counts: boolean): void {
    for (const witness of this.#all.filter(isPending)) {
      if (counts) this.#flight.read.route.stats.verifications.add('inconclusive')
      witness.dismiss('done')
    }
  }

  #hear(witness: Witness, own: LeaderResponse, ours: ResponseSample): void {
    const { response, sample: theirs, time } = witness
    if (!theirs || !response) {
      // A fetch that hangs must not keep the followers for all of `timeout`.
      const least = this.#flight.read.route.settings.forgetAfter === 'auto' ? LEAST_HANG : SAMPLING_TIME
      const patience = Math.max(least, 2 * (performance.now() - this.#flight.startedAt))
      witness.timer ??= setTimeout(() => this.#fail(witness), patience)
      return
    }
    if (this.#awaitsCloserWitness(witness, own)) return
    const { decision } = own.response
    const result = compare(ours.fingerprint, theirs.fingerprint)
    if (variantOf(decision.vary, witness.request) !== decision.variant) witness.dismiss('done')
    else if (!areClose(own.time, time)) this.#fail(witness)
    else if (result !== 'agreed' && result !== 'unknown') this.#conclude(witness, own, result)
    else if (isNarrower(response.decision, decision)) this.#conclude(witness, own, 'headers')
    else if (result === 'agreed') this.#conclude(witness, own, result)
    else if (ours.result && theirs.result) void this.#compareContents(witness, own, ours, theirs)
    else witness.timer ??= setTimeout(() => this.#onTooSlow(witness, ours), SAMPLING_TIME)
  }

  /** What a witness that is more like the leader shows decides how this one's disagreement is to be read. */
  #awaitsCloserWitness({ request }: Witness, own: LeaderResponse): boolean {
    if (!this.#agreements.mismatch || this.#agreements.keyDiffers) return false
    const distance = this.differencesOf(request, own).length
    return this.#all.some((other) => other.isPending && this.differencesOf(other.request, own).length < distance)
  }

  async #compareContents(
    witness: Witness,
    own: LeaderResponse,
    ours: ResponseSample,
    theirs: ResponseSample,
  ): Promise<void> {
    witness.state = 'comparing'
    clearTimeout(witness.timer)
    await Promise.all([ours.lookInto(), theirs.lookInto()])
    const result = compare(ours.fingerprint, theirs.fingerprint)
    const { isRemote, read } = this.#flight
    const sent = [isRemote ? undefined : read.request.head.traits, witness.request.head.traits] as const
    const names = this.differencesOf(witness.request, own)
    const place =
      result === 'body'
        ? await ours.readWith([theirs], ([a, b]) => placeOfDifference([a?.text ?? '', b?.text ?? ''], sent, names))
        : undefined
    if (own.isDiscarded) this.#fail(witness)
    else this.#conclude(witness, own, result, place)
  }

  /** Followers give up on a leader's body that is slow. If the witness's was quick, that was only bad luck. */
  #onTooSlow(witness: Witness, ours: ResponseSample): void {
    const areBothSlow = !ours.result && !witness.sample?.result
    if (areBothSlow) this.#agreements.noteTooSlow()
    if (!ours.result) this.#onProgress(areBothSlow ? TOO_SLOW : UNPROVEN)
    this.#fail(witness)
  }

  #fail(witness: Witness): void {
    if (!witness.isPending) return
    this.#flight.read.route.stats.verifications.add('inconclusive')
    witness.dismiss('failed')
  }

  #conclude(witness: Witness, own: LeaderResponse, result: Comparison, place = NOWHERE): void {
    if (!witness.isPending) return
    const { outdatedBy, overlapsWrite, read } = this.#flight
    // A write between the two fetches explains any difference. A gate that has shut has outdated its flight itself.
    const isExplained = (outdatedBy === 'newer' || overlapsWrite) && !this.disagreedAt
    if (result === 'agreed' && own.mayBeGivenAnew(witness)) this.#askForAnotherPair()
    else if (result === 'agreed') this.#agree(own, this.differencesOf(witness.request, own))
    else if (result === 'unknown' || isExplained) read.route.stats.verifications.add('inconclusive')
    else {
      this.#onProgress(this.#disagree(own, witness, result, place))
      own.proof.withdraw()
    }
    witness.dismiss('done')
  }

  /** The followers take another flight, whose witness goes out together with its leader. */
  #askForAnotherPair(): void {
    this.#flight.read.route.stats.verifications.add('inconclusive')
    this.disagreedAt ??= performance.now()
    this.#onProgress(BY_CHANCE)
  }

  #agree(own: LeaderResponse, traits: readonly string[]): void {
    this.#flight.read.route.stats.verifications.add('agreed')
    // Beside a witness that disagreed, this one shows at most that the answer depends on who asks.
    const causes = this.#agreements.keyDiffers ? this.#agreements.mismatch?.causes : undefined
    if (this.disagreedAt && !causes?.some((name) => !traits.includes(name))) return
    const names = own.agree(traits)
    if (names) this.#onProgress(variesOn(names))
  }

  #disagree(own: LeaderResponse, witness: Witness, difference: Difference, { member, repeats }: Place): FetchOutcome {
    const { read, startedAt } = this.#flight
    const { stats, settings, log } = read.route
    const traits = this.differencesOf(witness.request, own)
    const report = (between: readonly string[]): void => {
      const found = { path: patternOf(read.request.path), difference, member, ...showTraits(between) }
      stats.differences.add(settings.name, found, log)
    }
    stats.verifications.add('differed')
    const isFirstHere = !this.disagreedAt
    this.disagreedAt ??= performance.now()
    const isDenied = [own.response, witness.response].some((each) => [401, 403].includes(each?.head.status ?? 0))
    // A closer witness has agreed, so what is left of the earlier pair's differences is the cause.
    const left = own.proof.proven ? (this.#agreements.mismatch?.causes ?? NO_NAMES) : NO_NAMES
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
    const confirms = isFirstHere && first <= startedAt
    const { isConfirmed, causes } = this.#agreements.disagree(traits, confirms, witness.sample?.size ?? 0)
    if (isConfirmed) report(causes)
    return isConfirmed ? DIFFERS : BY_CHANCE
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
