// The start of a response's body, gathered for a comparison.
import { createHash } from 'node:crypto'
import { BUSY } from '../body/inspector.js'
import { costOf } from '../body/memory.js'
import { codingOf, type Encoded } from '../http/content-coding.js'
import { type Comparison, compareAsSent, compareContents, SAMPLE_SIZE, type Sample } from '../sharing/comparison.js'
import type { Excuses } from '../sharing/excuses.js'
import type { Proof } from '../sharing/proof.js'
import type { Route } from './route.js'
import type { SharedResponse } from './shared-response.js'

export class Sampling {
  /** Set once the body has ended, or enough of it is here. */
  sample: Sample | undefined
  size = 0
  readonly response: SharedResponse
  readonly #proof: Proof
  readonly #route: Route
  readonly #hash = createHash('sha256')
  /** Given up when memory is short. Equal bodies can then still agree, by their digests. */
  #chunks: Buffer[] | undefined = []
  #cost = 0
  /** Its owner, and each comparison that is under way. */
  #users = 1

  /** The body must still have its start. */
  constructor(response: SharedResponse, proof: Proof, route: Route) {
    this.response = response
    this.#proof = proof
    this.#route = route
    for (const chunk of response.body.chunks()) this.add(chunk)
    if (response.body.isComplete) this.finish(true)
  }

  add(chunk: Buffer): void {
    if (this.sample) return
    const part = chunk.subarray(0, SAMPLE_SIZE - this.size)
    this.#hash.update(part)
    this.size += part.length
    if (this.#route.buffers.memory.isFull) this.#dropChunks()
    if (this.#chunks?.push(part)) {
      this.#cost += costOf(part)
      this.#route.buffers.charge(costOf(part))
    }
    if (part.length < chunk.length) this.finish(false)
  }

  finish(isWhole: boolean): void {
    const { ids, at } = this.#proof
    this.sample ??= { head: this.response.head, digest: this.#hash.digest('base64url'), isWhole, ids, at }
  }

  /** Both must have their samples. */
  async compareWith(other: Sampling): Promise<Comparison> {
    const { inspector, buffers, excuses } = this.#route
    const [a, b] = [this.sample as Sample, other.sample as Sample]
    const [first, second] = [this.#encoded, other.#encoded]
    const asSent = compareAsSent(a, b)
    if (asSent || !first || !second) return asSent ?? 'unknown'
    for (const each of [this, other]) each.#users++
    const result = await inspector.run(
      // Text with marks in it takes two bytes a character.
      {
        bodies: [first, second],
        limit: SAMPLE_SIZE,
        copies: 2,
        work: (bodies) => compareContents(a, b, bodies, excuses as Excuses),
      },
      buffers,
    )
    for (const each of [this, other]) each.release()
    return result === BUSY ? 'unknown' : result
  }

  release(): void {
    if (--this.#users === 0) this.#dropChunks()
  }

  get #encoded(): Encoded | undefined {
    const { head, isWhole } = this.sample as Sample
    return this.#chunks && { chunks: this.#chunks, coding: codingOf(head.fields), isWhole }
  }

  #dropChunks(): void {
    this.#chunks = undefined
    this.#route.buffers.charge(-this.#cost)
    this.#cost = 0
  }
}
