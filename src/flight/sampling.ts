// The start of a response's body, gathered for a comparison.
import { createHash } from 'node:crypto'
import { costOf, type MemoryAccount } from '../body/memory.js'
import { type Comparison, compare, SAMPLE_SIZE, type Sample } from '../sharing/comparison.js'
import type { Excuses } from '../sharing/excuses.js'
import type { Proof } from '../sharing/proof.js'
import type { SharedResponse } from './shared-response.js'

export class Sampling {
  /** Set once the body has ended, or enough of it is here. */
  sample: Sample | undefined
  readonly response: SharedResponse
  readonly #proof: Proof
  readonly #account: MemoryAccount
  readonly #hash = createHash('sha256')
  /** Given up when memory is short. Equal bodies can then still agree, by their digests. */
  #chunks: Buffer[] | undefined = []
  #size = 0
  #cost = 0

  /** The body must still have its start. */
  constructor(response: SharedResponse, proof: Proof, account: MemoryAccount) {
    this.response = response
    this.#proof = proof
    this.#account = account
    for (const chunk of response.body.chunks()) this.add(chunk)
    if (response.body.isComplete) this.finish(true)
  }

  add(chunk: Buffer): void {
    if (this.sample) return
    const part = chunk.subarray(0, SAMPLE_SIZE - this.#size)
    this.#hash.update(part)
    this.#size += part.length
    if (this.#account.memory.isFull) this.release()
    if (this.#chunks?.push(part)) {
      this.#cost += costOf(part)
      this.#account.charge(costOf(part))
    }
    if (part.length < chunk.length) this.finish(false)
  }

  finish(isWhole: boolean): void {
    if (this.sample) return
    const { ids, at } = this.#proof
    const bytes = this.#chunks && Buffer.concat(this.#chunks)
    this.sample = { head: this.response.head, digest: this.#hash.digest('base64url'), bytes, isWhole, ids, at }
    this.#chunks = undefined
  }

  /** Both must have their samples. */
  compareWith(other: Sampling, excuses: Excuses): Promise<Comparison> {
    return compare(this.sample as Sample, other.sample as Sample, excuses)
  }

  release(): void {
    this.#chunks = undefined
    this.#account.charge(-this.#cost)
    this.#cost = 0
  }
}
