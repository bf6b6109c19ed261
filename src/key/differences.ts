// One request's differences from a leader. A follower is asked for them at each step of its flight, so the last result is kept.
import { differencesBetween, type SealedTraits, type Traits } from './traits.js'

export class Differences {
  readonly #own: Traits
  #leader: Traits | SealedTraits | undefined
  #except: ReadonlySet<string> | undefined
  #names: readonly string[] = []

  constructor(own: Traits) {
    this.#own = own
  }

  /** As `differencesBetween`. Both arguments are known again by their identity, so neither may ever be changed. */
  from(leader: Traits | SealedTraits, except?: ReadonlySet<string>): readonly string[] {
    // A list that was made with exceptions says nothing of those.
    if (leader !== this.#leader || (this.#except && except !== this.#except)) {
      this.#names = differencesBetween(leader, this.#own, except)
      this.#leader = leader
      this.#except = except
    }
    return !except || except === this.#except || this.#names.length === 0 ? this.#names : without(except, this.#names)
  }
}

function without(except: ReadonlySet<string>, names: readonly string[]): string[] {
  return names.filter((name) => !except.has(name))
}
