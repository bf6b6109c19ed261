// Chooses the fetches to sample by a hash of what they ask for, as SHARDS does (Waldspurger and others, 2015). A key is
// so seen either each time or never, and its repeats can be replayed. The share that is chosen follows the load.
import { crc32 } from 'node:zlib'
import type { Request } from '../key/request.js'
import { NOISY_PARAMETERS } from './known-names.js'

/** What a sample stands for: `weight` keys like its own, and for each `more` fetches that followed within `span`. */
export interface Share {
  weight: number
  more: number
  span: number
}

const [SAMPLES_A_WINDOW, WINDOW] = [500, 10_000]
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
    if (now > this.#window.since + WINDOW || this.#window.taken >= 2 * SAMPLES_A_WINDOW) this.#adapt(now)
    // Requests that a setting could make equal are chosen together.
    const body = reading?.key ?? bodyDigest
    const url = crc32(target.replace(NOISY_PARAMETERS, '') + (body ?? head.length ?? ''))
    const isHot = this.#vote(url)
    const keyOf = (): number => crc32(`${method} ${target} ${head.keyed.join()}`, url)
    const [hash, share] = isHot ? [keyOf(), Math.min(1, BOOST * this.#share)] : [url, this.#share]
    // A CRC is linear, so keys that count upwards would be chosen in runs.
    if (Math.imul(hash, 0x9e3779b1) >>> 0 >= share * 2 ** 32) return undefined

    const isScarce = this.#share < 1 || this.#window.taken > SAMPLES_A_WINDOW
    const latest = isHot && isScarce && (body !== undefined || !head.length) ? this.#latest.get(hash) : undefined
    if (latest && now < latest.at + GAP) {
      Object.assign(latest.share, { more: latest.share.more + 1, span: now - latest.at })
      return undefined
    }
    const chosen = { weight: 1 / share, more: 0, span: 0 }
    if (isHot && this.#latest.size < SAMPLES_A_WINDOW) this.#latest.set(hash, { share: chosen, at: now })
    this.#window.taken++
    return chosen
  }

  #vote(url: number): boolean {
    const slot = url % SLOTS
    const votes = this.#votes[slot] as number
    if (votes === 0) this.#urls[slot] = url
    const isLeading = this.#urls[slot] === (url | 0)
    this.#votes[slot] = isLeading ? Math.min(votes + 1, HOT) : votes - 1
    return isLeading && votes === HOT
  }

  /** One burst can cut the share to no less than a tenth. */
  #adapt(now: number): void {
    const { since, taken } = this.#window
    const allowed = (0.8 * SAMPLES_A_WINDOW * Math.max(now - since, WINDOW / 4)) / WINDOW
    this.#share = Math.min(1, (this.#share * allowed) / taken)
    this.#window = { since: now, taken: 0 }
  }
}
