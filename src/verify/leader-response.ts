// The response that waits at a gate, and whether the origin has given it before: as the answer that has agreed, as the one
// whose followers took this flight, or as the one that is held.

import type { ResponseSample } from '../body/sample.js'
import type { SharedResponse } from '../body/shared-response.js'
import type { HeldResponses } from '../hold/held-responses.js'
import type { FlightView } from '../route/observer.js'
import { compare } from '../sharing/comparison.js'
import { isNarrower } from '../sharing/decision.js'
import type { PassedOn } from '../sharing/key-memory.js'
import { type Agreement, areClose, areSimultaneous, type FetchTime, type Proof } from '../sharing/proof.js'
import type { Agreements } from './agreements.js'
import { sampleOf } from './witness.js'

export class LeaderResponse {
  readonly response: SharedResponse
  readonly proof: Proof
  readonly time: FetchTime
  sample: ResponseSample | undefined
  /** Resolves as `isRecognised` becomes true. It is absent until the sample is complete. */
  recognised: Promise<void> | undefined
  isRecognised = false
  /** Set if it is not the answer whose followers took this flight, and no write explains that. */
  disagreedAt: number | undefined
  readonly #flight: FlightView
  readonly #agreements: Agreements
  readonly #onProgress: () => void
  /** The agreement that its head fits. */
  readonly #candidate: Agreement | undefined
  readonly #previous: PassedOn | undefined
  #isReleased = false
  #isDiscarded = false

  /** Undefined where the response needs no proof. Even then it may end the key's agreement. */
  static of(
    response: SharedResponse,
    flight: FlightView,
    agreements: Agreements,
    onProgress: () => void,
  ): LeaderResponse | undefined {
    const candidate = agreements.noteHead(response)
    return response.proof && new LeaderResponse(response, flight, agreements, candidate, onProgress)
  }

  private constructor(
    response: SharedResponse,
    flight: FlightView,
    agreements: Agreements,
    candidate: Agreement | undefined,
    onProgress: () => void,
  ) {
    this.response = response
    this.proof = response.proof as Proof
    const answered = performance.now()
    const began = flight.isRemote ? answered - flight.age : flight.beganAfter
    this.time = { began, answered, ended: Number.POSITIVE_INFINITY }
    this.#flight = flight
    this.#agreements = agreements
    this.#onProgress = onProgress
    this.#candidate = candidate
    const { passedOn } = agreements
    this.#previous = passedOn && areClose(passedOn.time, this.time) ? passedOn : undefined
  }

  /** Whether there is an earlier answer that its body could turn out to equal. */
  get mayBeKnown(): boolean {
    return !this.#isReleased && (this.#candidate ?? this.#previous) !== undefined
  }

  /** Most responses have no follower and no earlier answer, and are never sampled. */
  beginSampling(): void {
    if (this.sample || this.#isReleased) return
    this.sample = sampleOf(this.response, this.proof, this.#flight.read.route, (sample) => {
      this.recognised = this.#recognise(sample)
    })
  }

  /** With `held`, it is also compared with the response that it is about to replace there. */
  onComplete(held: HeldResponses | undefined): void {
    const { read, outdatedBy, isRemote } = this.#flight
    this.time.ended = performance.now()
    const earlier = this.#previous || outdatedBy || isRemote ? undefined : held?.latest(read, this.response.head.status)
    if (!earlier?.proof || this.#isReleased) return
    const traits = earlier.proof.differencesFrom(read.request)
    const { proven } = this.proof
    if (proven && traits.every((name) => proven.has(name))) return
    this.beginSampling()
    this.isRecognised = false
    this.recognised = this.#compareWithHeld(sampleOf(earlier, earlier.proof, read.route), traits)
  }

  /** Leaves it for the key's next flight to be compared with. Tells whether enough of it is here for that. */
  passOn(): boolean {
    const { sample, response, proof, time } = this
    if (!sample?.result) return false
    const { outdatedBy, overlapsWrite } = this.#flight
    this.#agreements.passedOn = {
      fingerprint: sample.fingerprint,
      isLookedInto: sample.lookInto(),
      traits: proof.sealedTraits,
      vary: response.decision.vary,
      time,
      writerIds: this.writerIds,
      wasWritten: outdatedBy === 'newer' || overlapsWrite,
    }
    return true
  }

  get writerIds(): readonly string[] {
    return this.proof.remoteWriterIds ?? this.#flight.writerIds
  }

  /**
   * Whether a write may have made the origin give this answer a second time. A lock says "yours" to Ann, Ann releases it, and
   * it says "yours" to Bob. So a first pair proves nothing if, between its answers, the client who was answered first wrote
   * anything or anybody wrote to the path.
   */
  mayBeGivenAnew(other: Pick<PassedOn, 'time' | 'writerIds'>): boolean {
    if (this.proof.proven || areSimultaneous(this.time, other.time)) return false
    const first = other.time.answered <= this.time.answered ? other : this
    return this.#flight.haveWrittenSince(first.writerIds, first.time.answered)
  }

  /** For a pair that agreed although it differed in these traits. Gives the traits that the key turns out to vary on. */
  agree(traits: readonly string[]): readonly string[] | undefined {
    const sample = this.sample as ResponseSample
    const names = this.#agreements.agree(this.response, sample.fingerprint, traits)
    const agreement = names ? undefined : this.#agreements.covering(this.response, sample.fingerprint)
    this.proof.agreement = agreement
    // The next response may differ from these two in what is excused, and only the content can show that.
    if (agreement?.fingerprint === sample.fingerprint) void sample.lookInto()
    return names
  }

  /** Gives the sample's memory back. A comparison that has begun goes on. */
  release(): void {
    if (!this.#isReleased) this.sample?.release()
    this.#isReleased = true
  }

  /** For a response that was cut short, or is fetched again. Nothing is concluded from it any more. */
  discard(): void {
    this.release()
    this.#isDiscarded = true
  }

  get isDiscarded(): boolean {
    return this.#isDiscarded
  }

  /** Equal bytes are known at once. Other bodies are looked into first, since they may differ only in what is excused. */
  async #recognise(sample: ResponseSample): Promise<void> {
    const [candidate, previous] = [this.#candidate, this.#previous]
    // A body that is complete already ends its sample before `beginSampling` has returned.
    this.sample = sample
    const { fingerprint } = sample
    const mayBeCandidate = candidate?.fingerprint.content && compare(candidate.fingerprint, fingerprint) === 'unknown'
    if (mayBeCandidate || (previous && compare(previous.fingerprint, fingerprint) === 'unknown'))
      await Promise.all([sample.lookInto(), previous?.isLookedInto])
    if (this.#isDiscarded) return
    if (candidate) this.proof.agreement = this.#agreements.noteBody(this.response, fingerprint)
    if (previous) this.#compareWithPrevious(previous, sample)
    this.#finish()
  }

  #compareWithPrevious(previous: PassedOn, { fingerprint }: ResponseSample): void {
    const { read, outdatedBy, overlapsWrite } = this.#flight
    const result = compare(previous.fingerprint, fingerprint)
    const isSame = result === 'agreed' && !isNarrower({ vary: previous.vary }, this.response.decision)
    const isExplained = result === 'unknown' || previous.wasWritten || outdatedBy === 'newer' || overlapsWrite
    const isVoid = isSame && this.mayBeGivenAnew(previous)
    const hasAgreed = isSame && !isVoid
    read.route.stats.verifications.add(hasAgreed ? 'agreed' : isExplained || isVoid ? 'inconclusive' : 'differed')
    // Data may change between two fetches in a row. So this marks only the followers, for whom the next pair decides.
    if (isVoid || (!isSame && !isExplained)) this.disagreedAt = performance.now()
    if (hasAgreed && !this.#agreements.keyDiffers) this.agree(this.proof.differencesFromSealed(previous.traits))
  }

  /** Under `hold`, two answers in a row can agree however far apart they are. If they differ, that proves nothing. */
  async #compareWithHeld(held: ResponseSample, traits: readonly string[]): Promise<void> {
    const [own, recognised] = [this.sample as ResponseSample, this.recognised]
    const isOpen = compare(held.fingerprint, own.fingerprint) === 'unknown'
    own.retain()
    await Promise.all([recognised, isOpen && held.lookInto(), isOpen && own.lookInto()])
    if (compare(held.fingerprint, own.fingerprint) === 'agreed' && !this.#agreements.mismatch) {
      this.#flight.read.route.stats.verifications.add('agreed')
      this.agree(traits)
    }
    for (const sample of [held, own]) sample.release()
    this.#finish()
  }

  #finish(): void {
    this.isRecognised = true
    this.#onProgress()
  }
}
