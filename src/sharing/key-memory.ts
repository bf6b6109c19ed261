// What has been learnt about each key in the last minute, so that the next burst does not wait to be told again.
//
// Invariant: a fact that is lost costs a wait or a witness, and never lets a response or a herd through.
import { LRUCache } from 'lru-cache'
import { detach } from '../http/digest.js'
import type { SealedTraits } from '../key/traits.js'
import { NO_NAMES } from '../key/variant.js'
import type { Fingerprint } from './comparison.js'
import type { SharingDecision } from './decision.js'
import type { Agreement, FetchTime } from './proof.js'

/** Pairs of a key's responses that did not agree. */
export interface Mismatch {
  /** When the first pair disagreed. */
  readonly since: number
  /** The traits in which every disagreeing pair differed, and no agreeing one. */
  causes: readonly string[]
  /** A second pair has disagreed, so the key's requests go straight upstream. */
  readonly isConfirmed: boolean
  /** Its pairs did not disagree, but were too slow to compare. */
  readonly isSlow?: boolean
  agreedInARow: number
  /** No more pairs are compared before this. */
  readonly restsUntil: number
}

/** An answer that came once, and whose followers have taken the key's next flight to see it come again. */
export interface PassedOn {
  readonly fingerprint: Fingerprint
  /** Resolves once the fingerprint has its content. */
  readonly isLookedInto: Promise<unknown>
  readonly traits: SealedTraits
  readonly vary: readonly string[]
  readonly time: FetchTime
  readonly writerIds: readonly string[]
  /** A write came during its fetch, and would explain another answer. */
  readonly wasWritten: boolean
}

/** What sharing has lately saved a key's clients in waiting, beside going direct. */
export interface TimeSaved {
  /** In lengths of a fetch. It is negative where they have waited longer. */
  fetches: number
  /** Unless the key is asked again by then, it is no longer busy, and this counts for nothing. */
  until: number
}

export interface Facts {
  /** What its last response said about sharing. Varnish calls the unshareable half of this hit-for-miss. */
  hint?: Pick<SharingDecision, 'unshared' | 'vary'>
  /** The traits that `verify` has found its answer to depend on. No response says so, so none can take it back. */
  splitBy?: readonly string[]
  /** Until this time its last answer would have been of use, had it been a whole response and not a conditional one. */
  wholeWanted?: { readonly until: number }
  /** An answer whose fetch began after this could not be held. No other process's older one may take its place. */
  unheld?: { readonly beganAfter: number }
  agreement?: Agreement
  /** Two 304s have no bodies, so what they show is kept apart. */
  agreementOn304?: Agreement
  /** Its last response was not the one that had agreed, so the next will probably need a witness too. */
  hasChanged?: true
  /** Under `cache`: its last response stated no lifetime. */
  isUnvouched?: true
  /** The traits in which pairs have agreed, on any answer. If a later pair disagrees, the data has more likely changed. */
  harmless?: Set<string>
  mismatch?: Mismatch
  passedOn?: PassedOn
  timeSaved?: TimeSaved
}

interface Known {
  facts: Facts
  ends: Map<keyof Facts, number>
  /** No fact ends before this, so each request of a crowd need not go through them all. */
  firstEnd: number
}

const MAX_KEYS = 20_000
export const FACT_LIFETIME = 60_000
export const NO_FACTS: Readonly<Facts> = {}

export class KeyMemory {
  // With `max`, the table would take all its room at start-up.
  readonly #byKey = new LRUCache<string, Known>({
    maxSize: MAX_KEYS,
    sizeCalculation: () => 1,
  })

  /** Under `verify` each follower of a crowd asks for its key four times, which took 2% of its CPU time. */
  #latest: { key: string; entry: Known | undefined } | undefined

  of(key: string): Readonly<Facts> {
    const entry = this.#find(key)
    if (!entry) return NO_FACTS
    const now = performance.now()
    if (now < entry.firstEnd) return entry.facts
    for (const [name, end] of entry.ends) if (end <= now) this.set(key, name, undefined)
    entry.firstEnd = Math.min(...entry.ends.values())
    return entry.ends.size > 0 ? entry.facts : NO_FACTS
  }

  /** Most keys lack any one fact, and that is known without a look at the clock. */
  get<Name extends keyof Facts>(key: string, name: Name): Facts[Name] | undefined {
    return this.#find(key)?.facts[name] && this.of(key)[name]
  }

  /** Each fact has its own minute. */
  set<Name extends keyof Facts>(key: string, name: Name, value: Facts[Name] | undefined): void {
    const known = this.#find(key)
    if (!known && !value) return
    this.#latest = undefined
    const entry = known ?? { facts: {}, ends: new Map(), firstEnd: 0 }
    Object.assign(entry.facts, { [name]: value })
    if (value) entry.ends.set(name, performance.now() + FACT_LIFETIME)
    else entry.ends.delete(name)
    if (entry.ends.size === 0) this.#byKey.delete(key)
    else if (!known) this.#byKey.set(detach(key), entry)
  }

  noteSharing(key: string, { unshared, vary = NO_NAMES }: Partial<NonNullable<Facts['hint']>>): void {
    const isLasting = (unshared && !unshared.isByChance) || vary.length > 0
    this.set(key, 'hint', isLasting ? { unshared, vary } : undefined)
  }

  forgetHints(): void {
    for (const key of [...this.#byKey.keys()]) this.set(key, 'hint', undefined)
  }

  #find(key: string): Known | undefined {
    if (this.#byKey.size === 0) return undefined
    if (this.#latest?.key !== key) this.#latest = { key, entry: this.#byKey.get(key) }
    return this.#latest.entry
  }
}
