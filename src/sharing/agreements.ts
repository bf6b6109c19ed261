// What pairs of responses have lately shown about each key. It holds digests of keys and names of traits, and no value.
//
// Invariant: an entry that is lost costs a witness, and never lets a response or a herd through.
import { detach } from '../http/digest.js'
import { MAX_TRAITS, REST } from '../key/traits.js'
import { keyTable } from './key-table.js'
import type { Agreement } from './proof.js'

interface Doubt {
  /** When the first pair disagreed. */
  readonly since: number
  /** The traits in which every disagreeing pair differed, and no agreeing one. */
  suspects: readonly string[]
  /** A second pair has disagreed, so the key's requests go straight upstream. */
  isConfirmed: boolean
  /** Its pairs did not disagree, but were too slow to compare. */
  readonly isSlow?: boolean
  agreedInARow: number
  /** No more pairs are compared before this. */
  readonly restsUntil: number
}

const MAX_KEYS = 10_000
const LIFETIME = 60_000
const MAX_PROVEN = 2 * MAX_TRAITS
const PAIRS_TO_RECOVER = 3
/** Bounds the work of comparing a key that goes on differing. */
const BYTES_A_MILLISECOND = 1024

export class Agreements {
  readonly #agreements = keyTable<Agreement>(MAX_KEYS, LIFETIME)
  readonly #doubts = keyTable<Doubt>(MAX_KEYS, LIFETIME)
  /** The table's size would also count those that are over. A second more covers its coarser clock. */
  #lastEndsAt = 0

  /** These two spare a lone request the digest of its key. */
  get hasAgreements(): boolean {
    return performance.now() < this.#lastEndsAt
  }

  get hasDoubts(): boolean {
    return this.#doubts.size > 0
  }

  /**
   * A response with another status ends the agreement, and so does one that is marked private where the pair was not.
   * What a pair of 200s has shown holds for a 304. Two 304s have no bodies, so what they show is kept apart.
   */
  about(id: string, status?: number, isPrivate = false): Agreement | undefined {
    const [whole, bodiless] = [this.#agreements.get(id), this.#agreements.get(bodilessId(id))]
    if (status === undefined) return whole ?? bodiless
    const agreement = status === 304 ? (bodiless ?? whole) : whole
    const fitsStatus = agreement?.status === status || (agreement?.status === 200 && status === 304)
    if (agreement && fitsStatus && (agreement.isPrivate || !isPrivate)) return agreement
    if (agreement || bodiless) this.#end(id)
    return undefined
  }

  doubtAbout(id: string): Readonly<Doubt> | undefined {
    return this.#doubts.get(id)
  }

  /**
   * For a pair that agreed although it differed in these traits. Later pairs add traits to an agreement but no time.
   * Gives the traits that the key varies on, if this pair shows that only those made others disagree.
   */
  agree(id: string, status: number, traits: readonly string[], isPrivate = false): readonly string[] | undefined {
    const doubt = this.#doubts.get(id)
    const suspects = doubt?.suspects.filter((name) => !traits.includes(name)) ?? []
    if (doubt?.isConfirmed && suspects.length === 0 && ++doubt.agreedInARow < PAIRS_TO_RECOVER) return undefined
    if (doubt && suspects.length > 0 && !doubt.isConfirmed) doubt.suspects = suspects
    else this.#doubts.delete(id)
    if (doubt?.isConfirmed && suspects.length > 0) return suspects

    const found = this.about(id, status, isPrivate)
    const known = found?.status === status && found.isPrivate === isPrivate ? found : undefined
    if (found && !known && status !== 304) this.#end(id)
    const names = [...(known?.proven ?? []), ...traits.filter((name) => name !== REST).map(detach)]
    const proven = new Set([...new Set(names)].slice(0, MAX_PROVEN))
    this.#lastEndsAt = performance.now() + LIFETIME + 1000
    if (known) known.proven = proven
    else this.#agreements.set(status === 304 ? bodilessId(id) : id, { status, isPrivate, proven })
    return undefined
  }

  disagree(id: string, traits: readonly string[], confirms: boolean, bytes: number): Readonly<Doubt> {
    const known = this.#doubts.get(id)
    const doubt = {
      since: known?.since ?? performance.now(),
      suspects: known?.suspects.filter((name) => traits.includes(name)) ?? traits.map(detach),
      isConfirmed: confirms || known?.isConfirmed === true,
      agreedInARow: 0,
      restsUntil: performance.now() + bytes / BYTES_A_MILLISECOND,
    }
    this.#end(id)
    this.#doubts.set(id, doubt)
    return doubt
  }

  noteTooSlow(id: string): void {
    const since = performance.now()
    this.#doubts.set(id, { since, suspects: [], isConfirmed: true, isSlow: true, agreedInARow: 0, restsUntil: 0 })
  }

  /** The key's variants start afresh, each under an id of its own. */
  split(id: string): void {
    this.#end(id)
    this.#doubts.delete(id)
  }

  /** Held responses that rely on it stop being served too. */
  #end(id: string): void {
    for (const each of [id, bodilessId(id)]) {
      const agreement = this.#agreements.peek(each)
      if (agreement) agreement.proven = undefined
      this.#agreements.delete(each)
    }
  }
}

function bodilessId(id: string): string {
  return `?${id}`
}
