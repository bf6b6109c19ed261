import { detach } from '../http/digest.js'
import { NO_NAMES, union } from '../key/variant.js'
import { MAX_VARY, type SharingDecision } from '../sharing/decision.js'
import { keyTable } from '../sharing/key-table.js'
import type { Ending, Flight, FlightObserver } from './flight.js'
import type { SharedResponse } from './shared-response.js'

export type SharingHint = Pick<SharingDecision, 'unshared' | 'vary'>

const MAX_HINTS = 10_000
const LIFETIME = 60_000

/**
 * What a key's last response said about sharing, so that the next burst does not wait to be told again.
 * Varnish calls the unshareable half of this hit-for-miss.
 */
export class SharingHints implements FlightObserver {
  readonly #byKey = keyTable<SharingHint>(MAX_HINTS, LIFETIME)

  /** The traits that `verify` has found a key's answer to depend on. No response says so, so none can take it back. */
  readonly #traits = keyTable<readonly string[]>(MAX_HINTS, LIFETIME)

  traitsOf(key: string): readonly string[] {
    return (this.#traits.size > 0 && this.#traits.get(key)) || NO_NAMES
  }

  learnTraits(key: string, names: readonly string[]): void {
    this.#traits.set(detach(key), union(this.traitsOf(key), names.map(detach)).slice(0, MAX_VARY))
  }

  about(key: string): SharingHint | undefined {
    return this.#byKey.size === 0 ? undefined : this.#byKey.get(key)
  }

  clear(): void {
    this.#byKey.clear()
  }

  /** A key that has had no crowd needs no hint, but one that has a hint must be able to lose it. */
  canMiss({ read }: Flight): boolean {
    return !this.about(read.key)
  }

  afterHead({ read }: Flight, { decision }: SharedResponse): void {
    if (!decision.isTentative) this.#learn(read.key, decision)
  }

  afterEnd({ read }: Flight, ending: Ending): void {
    if (ending.name === 'unshared' && ending.unshared.reason !== 'refused' && !ending.unshared.isTentative)
      this.#learn(read.key, { unshared: ending.unshared, vary: NO_NAMES })
  }

  #learn(key: string, { unshared, vary }: SharingHint): void {
    if ((unshared && !unshared.isPassing) || vary.length > 0) this.#byKey.set(detach(key), { unshared, vary })
    else if (this.#byKey.size > 0) this.#byKey.delete(key)
  }
}
