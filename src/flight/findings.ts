// What the pairs that one flight has compared mean for its key.
import { digest } from '../http/digest.js'
import { NETWORK, NO_NAMES, variantKey } from '../key/variant.js'
import type { Agreements } from '../sharing/agreements.js'
import type { Difference } from '../sharing/comparison.js'
import { type Agreement, type Proof, provesNothing } from '../sharing/proof.js'
import type { FetchOutcome } from '../sharing/verdict.js'
import type { Flight } from './flight.js'
import type { HeldResponses } from './held-responses.js'
import { plainKeyOf } from './route.js'
import { Sampling } from './sampling.js'
import type { SharedResponse } from './shared-response.js'
import type { SharingHints } from './sharing-hints.js'

export interface Knowledge {
  readonly agreements: Agreements
  readonly hints: SharingHints
  readonly held: HeldResponses
}

export type ProvenResponse = SharedResponse & { proof: Proof }

export interface Disagreement {
  difference: Difference
  /** Those in which the two requests differed. */
  traits: readonly string[]
  statuses: readonly (number | undefined)[]
  /** For each follower that waits, when it was first sent back after a disagreement. */
  earlier: readonly number[]
  bytes: number
}

export const DIFFERS = { name: 'unshared', unshared: { reason: 'differs', names: NO_NAMES } } as const
export const TOO_SLOW: FetchOutcome = { name: 'unverified', cause: 'slow' }
export const BY_CHANCE: FetchOutcome = { name: 'unverified', cause: 'chance' }

export class Findings {
  readonly #known: Knowledge
  readonly #flight: Flight
  readonly #vary: readonly string[]
  #cachedId: string | undefined
  #hasDisagreed = false

  /** `vary` is what the flight's key already takes in. */
  constructor(known: Knowledge, flight: Flight, vary: readonly string[]) {
    this.#known = known
    this.#flight = flight
    this.#vary = vary
  }

  get agreement(): Agreement | undefined {
    return this.#known.agreements.about(this.#id)
  }

  /** One of the key's variants may have one too, which only the response can tell. */
  get mayHaveAgreement(): boolean {
    return this.#known.agreements.hasAgreements
  }

  /** Set where the key is known to differ, so that nobody need wait. */
  get differing(): ReturnType<Agreements['doubtAbout']> {
    const doubt = this.#known.agreements.hasDoubts ? this.#known.agreements.doubtAbout(this.#id) : undefined
    return doubt?.isConfirmed ? doubt : undefined
  }

  onHead(response: SharedResponse): void {
    const { head, decision, proof } = response
    const { agreements } = this.#known
    // Each variant needs an agreement of its own.
    if (!decision.vary.every((name) => this.#vary.includes(name)))
      this.#cachedId = digest(variantKey(plainKeyOf(this.#flight.key), decision.variant))
    if (!agreements.hasAgreements || provesNothing(head.status)) return
    const agreement = agreements.about(this.#id, statusOf(response), isPrivate(response))
    if (proof) proof.agreement = agreement
  }

  /** Both give what becomes of the followers that wait, if they cannot have this response. */
  agree(response: ProvenResponse, traits: readonly string[]): FetchOutcome | undefined {
    const { agreements } = this.#known
    this.#flight.read.route.stats.verifications.add('agreed')
    // Beside a witness that disagreed, this one shows at most that the answer depends on who asks.
    if (this.#hasDisagreed && !this.differing?.suspects.some((name) => !traits.includes(name))) return undefined
    const varies = agreements.agree(this.#id, statusOf(response), traits, isPrivate(response))
    if (varies) return this.#varyOn(varies)
    response.proof.agreement = agreements.about(this.#id, statusOf(response), isPrivate(response))
    return undefined
  }

  disagree({ difference, traits, statuses, earlier, bytes }: Disagreement): FetchOutcome {
    const { agreements } = this.#known
    const { read, startedAt } = this.#flight
    const isFirstHere = !this.#hasDisagreed
    this.#hasDisagreed = true
    read.route.stats.verifications.add('differed')
    if (difference.part === 'status' && traits.length > 0 && (statuses.includes(401) || statuses.includes(403))) {
      read.route.reportDifference(read.request, difference, traits)
      return this.#varyOn(traits)
    }
    // Data that changes once can spoil every flight that is under way then, but none that begins afterwards. And a
    // crowd is let through only if it has seen both disagreements itself.
    const times = earlier.length > 0 ? earlier : [agreements.doubtAbout(this.#id)?.since ?? Number.POSITIVE_INFINITY]
    const isSecond = isFirstHere && times.some((time) => time <= startedAt)
    const { isConfirmed, suspects } = agreements.disagree(this.#id, traits, isSecond, bytes)
    if (isConfirmed) read.route.reportDifference(read.request, difference, suspects)
    return isConfirmed ? DIFFERS : BY_CHANCE
  }

  /** So that the next burst does not wait to be told again. */
  tooSlow(): FetchOutcome {
    this.#known.agreements.noteTooSlow(this.#id)
    return TOO_SLOW
  }

  /** Two answers in a row can agree without overlapping. If they differ, that proves nothing. */
  async compareWithHeld(response: ProvenResponse): Promise<void> {
    const { agreements, held, hints } = this.#known
    const { read } = this.#flight
    const earlier = held.latest(read, response.head.status)
    if (!earlier?.proof || hints.traitsOf(read.key).length > 0) return
    const traits = earlier.proof.differencesFrom(read.request)
    const proven = response.proof.agreement?.proven
    if (proven && traits.every((name) => proven.has(name))) return
    const [a, b] = [
      new Sampling(earlier, earlier.proof, read.route),
      new Sampling(response, response.proof, read.route),
    ]
    const result = await a.compareWith(b)
    for (const sampling of [a, b]) sampling.release()
    if (result === 'agreed' && !agreements.doubtAbout(this.#id)) this.agree(response, traits)
  }

  get #id(): string {
    this.#cachedId ??= digest(plainKeyOf(this.#flight.key))
    return this.#cachedId
  }

  #varyOn(names: readonly string[]): FetchOutcome {
    this.#known.agreements.split(this.#id)
    this.#known.hints.learnTraits(this.#flight.read.key, names)
    return { name: 'unshared', unshared: { reason: 'vary', names } }
  }
}

/** Two errors in a 200 that agree say nothing of the answers that follow them. */
function statusOf({ head, decision }: SharedResponse): number {
  return decision.carriesError ? -head.status : head.status
}

function isPrivate({ decision }: SharedResponse): boolean {
  return decision.vary.includes(NETWORK)
}
