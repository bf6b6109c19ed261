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

/** The samples for a window. A process with more requests than `BUSY` in one has no time to spare, and takes fewer. */
const [WINDOW, SAMPLES, WHEN_BUSY, BUSY] = [10_000, 600, 100, 30_000]
/** A URL that has lately been asked for so often is taken apart into its keys, since each user may have their own. */
const [HOT, SLOTS] = [32, 4096]
/** When samples are scarce, a key has one, or one run, in so many milliseconds. */
const [GAP, RUN] = [1000, 24]

export class KeyChoice {
  #share = 1
  #window = { since: 0, taken: 0, offered: 0, wanted: SAMPLES }
  /** Each slot counts the hash that has the majority in it (Boyer and Moore). */
  readonly #hashes = new Int32Array(SLOTS)
  readonly #votes = new Float32Array(SLOTS)
  readonly #latest = new Map<number, { share: Share; at: number; run: number }>()

  /** The samples have been handed over, and can stand for no more. `saved` requests came meanwhile, and made no fetch. */
  noteCollected(saved: number): void {
    this.#window.offered += saved
    this.#latest.clear()
  }

  choose({ method, target, head, reading, bodyDigest }: Request, now: number): Share | undefined {
    this.#window.offered++
    if (now > this.#window.since + WINDOW || this.#window.taken > 1.2 * this.#window.wanted) this.#adapt(now)
    // Requests that a setting could make equal are chosen together.
    const body = reading?.key ?? bodyDigest
    const url = quickHash(target.replace(NOISY_PARAMETERS, '') + (body ?? ''), head.length)
    const votes = this.#vote(url)
    const isHot = votes >= HOT
    const hash = isHot ? head.keyed.reduce((sum, part) => quickHash(part, sum), quickHash(method + target, url)) : url
    // A few keys often have most of the traffic, and must not be left to chance.
    const share = Math.min(1, this.#share * Math.max(1, isHot ? this.#vote(hash) : votes))
    if (hash >>> 0 >= share * 2 ** 32) return undefined
    const isUnread = body === undefined && head.length !== 0
    const known = this.#share < 1 || this.#window.taken > SAMPLES ? this.#latest.get(hash) : undefined
    const latest = known && now < known.at + GAP ? known : undefined
    // Bodies that have not been read may all differ. So a run of them is sampled, whose last stands for the rest as other keys.
    if (latest && (!isUnread || latest.run >= RUN)) {
      if (isUnread) latest.share.weight += 1 / share
      else Object.assign(latest.share, { more: latest.share.more + 1, span: now - latest.at })
      return undefined
    }
    const [chosen, run] = [{ weight: 1 / share, more: 0, span: 0 }, 1 + (latest?.run ?? 0)]
    if (isHot && this.#latest.size < SAMPLES) this.#latest.set(hash, { share: chosen, at: latest?.at ?? now, run })
    this.#window.taken++
    return chosen
  }

  #vote(hash: number): number {
    const slot = hash & (SLOTS - 1)
    if ((this.#votes[slot] as number) < 1) this.#hashes[slot] = hash
    const isLeading = this.#hashes[slot] === hash
    this.#votes[slot] = (this.#votes[slot] as number) + (isLeading ? 1 : -1)
    return isLeading ? (this.#votes[slot] as number) : 0
  }

  /** A first burst cuts the share only so far, and it grows by steps, since one key may be all or nothing. */
  #adapt(now: number): void {
    const { since, taken, offered } = this.#window
    const windows = Math.max(now - since, this.#share === 1 ? WINDOW / 8 : 100) / WINDOW
    const wanted = offered * WINDOW > BUSY * (now - since) ? WHEN_BUSY : SAMPLES
    this.#share = Math.min(1, (this.#share * wanted * windows) / Math.max(taken, wanted / 4))
    this.#window = { since: now, taken: 0, offered: 0, wanted }
    this.#votes.set(this.#votes.map((votes) => votes / 2))
  }
}
