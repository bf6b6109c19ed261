// What the pairs that one flight has compared mean for its key.

import type { SharedResponse } from '../body/shared-response.js'
import { detach } from '../http/digest.js'
import { provesNothing } from '../http/status.js'
import { differencesBetween, MAX_TRAITS, REST } from '../key/traits.js'
import { isPersonal, NO_NAMES, union, variantKey } from '../key/variant.js'
import { asksToWait } from '../reads/long-poll.js'
import type { FlightView } from '../route/observer.js'
import { plainKeyOf, type Read } from '../route/route.js'
import type { Fingerprint } from '../sharing/comparison.js'
import { compare } from '../sharing/comparison.js'
import { MAX_VARY } from '../sharing/decision.js'
import type { KeyMemory, Mismatch, PassedOn, TimeSaved } from '../sharing/key-memory.js'
import { type Agreement, type FetchTime, isCloseTo } from '../sharing/proof.js'

type Answer = Pick<SharedResponse, 'head' | 'decision'>

const MAX_PROVEN = 2 * MAX_TRAITS
const PAIRS_TO_RECOVER = 3
/** Bounds the work of comparing a key that goes on differing. */
const BYTES_A_MILLISECOND = 1024
/** The bounds of the time that a key's clients have saved, in lengths of a fetch. */
const [MOST_LOST, MOST_SAVED] = [16, 32]
/** So much of a fetch is set aside each time that waiters are answered, for the proxy's own time. The simulator chose it. */
const MARGIN = 0.06
/** A key is busy if it is asked again within so many lengths of a fetch. */
const BUSY_WITHIN = 5

export class Agreements {
  readonly #memory: KeyMemory
  readonly #read: Read
  readonly #flightKey: string
  readonly #vary: readonly string[]
  /** The key of the variant that the pairs belong to. */
  #key: string
  /** A crowd asks for this once each. */
  #expected: { passedOn: PassedOn; leader: Read; names: ReadonlySet<string> } | undefined

  /** `vary` is what the flight's key takes in beyond the read's. */
  constructor(memory: KeyMemory, { key, vary, read }: { key: string; vary: readonly string[]; read: Read }) {
    this.#memory = memory
    this.#read = read
    this.#vary = vary
    this.#key = this.#flightKey = plainKeyOf(key)
  }

  /** The agreement that will probably cover the next response. A long poll waits for news, which a late witness would miss. */
  get expected(): Agreement | undefined {
    const { agreement, agreementOn304, hasChanged } = this.#memory.of(this.#key)
    return hasChanged || asksToWait(this.#read.request) ? undefined : (agreement ?? agreementOn304)
  }

  /** The traits that will probably be proven once this flight has its response. Undefined where it will probably be new. */
  expectedFor({ read, isRemote, beganAfter }: FlightView): ReadonlySet<string> | undefined {
    const { passedOn } = this
    const agreed = this.expected?.proven
    // A flight that is still queued will be sent too late to be compared with the last one.
    if (!passedOn || !isCloseTo(passedOn.time, beganAfter) || asksToWait(read.request)) return agreed
    if (this.#expected?.passedOn !== passedOn || this.#expected.leader !== read) {
      const names = isRemote ? NO_NAMES : differencesBetween(passedOn.traits, read.request.head.traits)
      this.#expected = { passedOn, leader: read, names: new Set([...(agreed ?? []), ...names]) }
    }
    return this.#expected.names
  }

  get passedOn(): PassedOn | undefined {
    return this.#memory.get(this.#key, 'passedOn')
  }

  set passedOn(answer: PassedOn) {
    this.#memory.set(this.#key, 'passedOn', answer)
  }

  /**
   * Whether this flight's followers can do without an early witness. If its answer is new, each then waits for one more
   * fetch. They may do so only out of the time that the key's clients have lately saved, so that on average nobody is slower
   * than going direct. That rules out a key that is new or rarely asked, a crowd, and data that changes with every fetch.
   */
  mayWaitForNext({ startedAt, waiters, read }: FlightView): boolean {
    const saved = this.#memory.get(this.#key, 'timeSaved')
    if (!saved || startedAt > saved.until || saved.fetches < waiters - 1) return false
    // A next flight that had to queue would be too far from this one to agree with it.
    return !asksToWait(read.request) && read.route.upstream.allows('next-flight')
  }

  /**
   * These waiters are answered now. Going direct, each would have waited for as long as this fetch took. Only a flight that
   * `isShared` puts the key on record or keeps it there.
   */
  noteWaits(
    waiters: ReadonlyArray<{ arrivedAt: number }>,
    { began, answered, ended }: FetchTime,
    isShared: boolean,
  ): void {
    const known = this.#memory.get(this.#key, 'timeSaved')
    if (!known && !isShared) return
    const now = performance.now()
    const length = Math.max(1, (ended < now ? ended : answered) - began)
    let fetches = known && began < known.until ? known.fetches : 0
    if (waiters.length > 0) fetches -= MARGIN
    for (const { arrivedAt } of waiters) fetches += 1 - (now - arrivedAt) / length
    const saved = { fetches: Math.max(-MOST_LOST, Math.min(MOST_SAVED, fetches)), until: now + BUSY_WITHIN * length }
    if (isShared) this.#memory.set(this.#key, 'timeSaved', saved)
    else Object.assign(known as TimeSaved, saved)
  }

  get keyDiffers(): boolean {
    return this.mismatch?.isConfirmed === true
  }

  get isUnvouched(): boolean {
    return this.#memory.of(this.#read.key).isUnvouched === true
  }

  set isUnvouched(value: boolean) {
    this.#memory.set(this.#read.key, 'isUnvouched', value || undefined)
  }

  get mismatch(): Readonly<Mismatch> | undefined {
    return this.#memory.get(this.#key, 'mismatch')
  }

  /** Gives the agreement that may cover this response, as far as its head can tell. A response of another kind ends it. */
  noteHead(response: Answer): Agreement | undefined {
    const { vary, variant } = response.decision
    // Each variant needs an agreement of its own.
    if (!vary.every((name) => this.#vary.includes(name))) this.#key = variantKey(this.#flightKey, variant)
    if (provesNothing(response.head.meaning)) return undefined
    const found = this.#candidateFor(response)
    if (!found) this.#noteChange()
    return found
  }

  /** Gives the agreement that is on this very answer. Any other answer ends it. */
  noteBody(response: Answer, fingerprint: Fingerprint): Agreement | undefined {
    const found = this.covering(response, fingerprint)
    if (!found) this.#noteChange()
    // Its own witness may have been heard first.
    else if (found.fingerprint !== fingerprint) this.#memory.set(this.#key, 'hasChanged', undefined)
    return found
  }

  /** A 304 gives nothing away, so what a pair of 200s has shown holds for it. */
  covering(response: Answer, fingerprint: Fingerprint): Agreement | undefined {
    const found = this.#candidateFor(response)
    const isSame = found?.status !== response.head.status || compare(found.fingerprint, fingerprint) === 'agreed'
    return isSame ? found : undefined
  }

  /** A pair that was not marked private shows nothing of a response that is. */
  #candidateFor(response: Answer): Agreement | undefined {
    const { status } = response.head
    const facts = this.#memory.of(this.#key)
    const found = (status === 304 && facts.agreementOn304) || facts.agreement
    const fitsStatus = found?.status === status || (found?.status === 200 && status === 304)
    return found && fitsStatus && (found.isPrivate || !isPersonal(response.decision.vary)) ? found : undefined
  }

  /**
   * For a pair that agreed although it differed in these traits. Later pairs add traits to an agreement but no time.
   * Gives the traits that the key varies on, if this pair shows that only those made others disagree.
   */
  agree(response: Answer, fingerprint: Fingerprint, traits: readonly string[]): readonly string[] | undefined {
    const { mismatch, harmless } = this.#memory.of(this.#key)
    const causes = mismatch?.causes.filter((name) => !traits.includes(name)) ?? []
    if (mismatch?.isConfirmed && causes.length > 0) return this.splitBy(causes)
    if (mismatch?.isConfirmed && ++mismatch.agreedInARow < PAIRS_TO_RECOVER) return undefined
    if (mismatch && causes.length > 0) mismatch.causes = causes
    else this.#memory.set(this.#key, 'mismatch', undefined)

    const kind = { fingerprint, status: response.head.status, isPrivate: isPersonal(response.decision.vary) }
    const found = this.covering(response, fingerprint)
    const known = found?.status === kind.status && found.isPrivate === kind.isPrivate ? found : undefined
    if (!known && kind.status !== 304) this.#noteChange()
    const names = [...(known?.proven ?? []), ...traits.filter((name) => name !== REST).map(detach)]
    const proven = new Set([...new Set(names)].slice(0, MAX_PROVEN))
    if (!harmless) this.#memory.set(this.#key, 'harmless', new Set(proven))
    else for (const name of proven) if (harmless.size < MAX_PROVEN) harmless.add(name)
    if (known) known.proven = proven
    else this.#memory.set(this.#key, kind.status === 304 ? 'agreementOn304' : 'agreement', { ...kind, proven })
    return undefined
  }

  disagree(traits: readonly string[], confirms: boolean, bytes: number): Readonly<Mismatch> {
    const { mismatch: known, harmless } = this.#memory.of(this.#key)
    const mismatch = {
      since: known?.since ?? performance.now(),
      causes:
        known?.causes.filter((name) => traits.includes(name)) ??
        traits.filter((name) => !harmless?.has(name)).map(detach),
      isConfirmed: confirms || known?.isConfirmed === true,
      agreedInARow: 0,
      restsUntil: performance.now() + bytes / BYTES_A_MILLISECOND,
    }
    this.#end()
    this.#memory.set(this.#key, 'mismatch', mismatch)
    return mismatch
  }

  noteTooSlow(): void {
    const slow = { causes: [], isConfirmed: true, isSlow: true, agreedInARow: 0, restsUntil: 0 }
    this.#memory.set(this.#key, 'mismatch', { ...slow, since: performance.now() })
  }

  /** The key's requests are kept apart by these traits from now on, and each group starts afresh. */
  splitBy(names: readonly string[]): readonly string[] {
    const { splitBy = NO_NAMES } = this.#memory.of(this.#read.key)
    this.#end()
    this.#memory.set(this.#key, 'mismatch', undefined)
    this.#memory.set(this.#read.key, 'splitBy', union(splitBy, names.map(detach)).slice(0, MAX_VARY))
    return names
  }

  #noteChange(): void {
    const { agreement, agreementOn304 } = this.#memory.of(this.#key)
    if (agreement ?? agreementOn304) this.#memory.set(this.#key, 'hasChanged', true)
    this.#end()
  }

  /** Held responses that rely on it stop being served too. */
  #end(): void {
    for (const name of ['agreement', 'agreementOn304'] as const) {
      const agreement = this.#memory.of(this.#key)[name]
      if (agreement) agreement.proven = undefined
      this.#memory.set(this.#key, name, undefined)
    }
  }
}
