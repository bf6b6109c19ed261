// What the pairs that one flight has compared mean for its key.

import type { SharedResponse } from '../body/shared-response.js'
import { detach } from '../http/digest.js'
import { provesNothing } from '../http/status.js'
import { MAX_TRAITS, REST } from '../key/traits.js'
import { isPersonal, NO_NAMES, union, variantKey } from '../key/variant.js'
import { asksToWait } from '../reads/long-poll.js'
import { plainKeyOf, type Read } from '../route/route.js'
import type { Fingerprint } from '../sharing/comparison.js'
import { compare } from '../sharing/comparison.js'
import { MAX_VARY } from '../sharing/decision.js'
import type { KeyMemory, Mismatch } from '../sharing/key-memory.js'
import type { Agreement } from '../sharing/proof.js'

type Answer = Pick<SharedResponse, 'head' | 'decision'>

const MAX_PROVEN = 2 * MAX_TRAITS
const PAIRS_TO_RECOVER = 3
/** Bounds the work of comparing a key that goes on differing. */
const BYTES_A_MILLISECOND = 1024

export class Agreements {
  readonly #memory: KeyMemory
  readonly #read: Read
  readonly #flightKey: string
  readonly #vary: readonly string[]
  /** The key of the variant that the pairs belong to. */
  #key: string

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
    if (provesNothing(response.head.status)) return undefined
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
    const { mismatch } = this.#memory.of(this.#key)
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
    if (known) known.proven = proven
    else this.#memory.set(this.#key, kind.status === 304 ? 'agreementOn304' : 'agreement', { ...kind, proven })
    return undefined
  }

  disagree(traits: readonly string[], confirms: boolean, bytes: number): Readonly<Mismatch> {
    const known = this.mismatch
    const mismatch = {
      since: known?.since ?? performance.now(),
      causes: known?.causes.filter((name) => traits.includes(name)) ?? traits.map(detach),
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
