// Chooses the fetches to sample by a hash of what they ask for, as SHARDS does (Waldspurger and others, 2015). A key is
// so seen either each time or never, and its repeats can be replayed. The share that is chosen follows the load.
import { quickHash } from '../http/digest.js'
import type { Request } from '../key/request.js'
import { NOISY_PARAMETERS } from './known-names.js'

/** What a sample stands for: `weight` keys like its own, and for each `more` fetches that followed within `span`. */
export interface Share {
  weight: number
  more: number
  span: number
}

/** While all keys are chosen, a burst may take more than a window's samples. */
const [SAMPLES_A_WINDOW, BURST, WINDOW] = [300, 800, 10_000]
/** A few URLs often have most of the traffic, and must not be left to chance. One that is asked so often is likelier chosen. */
const [HOT, BOOST] = [32, 8]
const SLOTS = 4096
/** When samples are scarce, a key has at most one in so many milliseconds. */
const GAP = 250

export class KeyChoice {
  #share = 1
  #window = { since: 0, taken: 0 }
  /** Each slot counts the URL that has the majority in it (Boyer and Moore). */
  readonly #urls = new Int32Array(SLOTS)
  readonly #votes = new Uint8Array(SLOTS)
  readonly #latest = new Map<number, { share: Share; at: number }>()

  /** The samples have been handed over, and can stand for no more. */
  noteCollected(): void {
    this.#latest.clear()
  }

  choose({ method, target, head, reading, bodyDigest }: Request, now: number): Share | undefined {
    const most = this.#share === 1 ? BURST : 1.5 * SAMPLES_A_WINDOW
    if (now > this.#window.since + WINDOW || this.#window.taken >= most) this.#adapt(now)
    // Requests that a setting could make equal are chosen together.
    const body = reading?.key ?? bodyDigest
    const stem = target.includes('?') ? target.replace(NOISY_PARAMETERS, '') : target
    const url = quickHash(body ? stem + body : stem, head.length)
    const isHot = this.#vote(url)
    const hash = isHot ? head.keyed.reduce((sum, part) => quickHash(part, sum), quickHash(method + target, url)) : url
    const share = isHot ? Math.min(1, BOOST * this.#share) : this.#share
    if (hash >>> 0 >= share * 2 ** 32) return undefined

    const latest = this.#share < 1 || this.#window.taken > BURST / 2 ? this.#latest.get(hash) : undefined
    if (latest && now < latest.at + GAP) {
      // Bodies that have not been read may all differ, and so count as other keys.
      if (body === undefined && head.length !== 0) latest.share.weight += 1 / share
      else Object.assign(latest.share, { more: latest.share.more + 1, span: now - latest.at })
      return undefined
    }
    const chosen = { weight: 1 / share, more: 0, span: 0 }
    if (isHot && this.#latest.size < BURST) this.#latest.set(hash, { share: chosen, at: now })
    this.#window.taken++
    return chosen
  }

  #vote(url: number): boolean {
    const slot = url & (SLOTS - 1)
    const votes = this.#votes[slot] as number
    if (votes === 0) this.#urls[slot] = url
    const isLeading = this.#urls[slot] === url
    this.#votes[slot] = isLeading ? Math.min(votes + 1, HOT) : votes - 1
    return isLeading && votes === HOT
  }

  /** A first burst cuts the share only so far, and it grows by steps, since one key may be all or nothing. */
  #adapt(now: number): void {
    const { since, taken } = this.#window
    const allowed = (SAMPLES_A_WINDOW * Math.max(now - since, this.#share === 1 ? WINDOW / 4 : 100)) / WINDOW
    this.#share = Math.min(1, (this.#share * allowed) / Math.max(taken, SAMPLES_A_WINDOW / 4))
    this.#window = { since: now, taken: 0 }
  }
}
