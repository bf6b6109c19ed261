// The start of a body, gathered to be compared. What it keeps is on the account until it is released.
import { createHash, type Hash } from 'node:crypto'
import { codingOf, type Decoded, type Encoded } from '../http/content-coding.js'
import type { ResponseHead } from '../http/response.js'
import { contentOf, type Fingerprint, fingerprintOf, SAMPLE_SIZE } from '../sharing/comparison.js'
import type { Excuses } from '../sharing/excuses.js'
import type { Steps } from '../singleflight/steps.js'
import type { BodyTap } from './body.js'
import { BUSY, type Inspector } from './inspector.js'
import { costOf, type MemoryAccount } from './memory.js'

export class Sample implements BodyTap {
  size = 0
  /** Set once the body has ended, or has passed the limit. */
  result: { digest: string; isWhole: boolean } | undefined
  readonly #account: MemoryAccount
  readonly #limit: number
  readonly #hash: Hash
  /** Given up when memory is short. Equal bodies can then still agree, by their digests. */
  #chunks: Buffer[] | undefined = []
  #cost = 0
  #users = 1

  constructor(account: MemoryAccount, limit: number, salt: string) {
    this.#account = account
    this.#limit = limit
    this.#hash = createHash('sha256').update(salt)
  }

  get wantsMore(): boolean {
    return !this.result && this.#users > 0
  }

  onData(chunk: Buffer): void {
    if (!this.wantsMore) return
    const part = chunk.subarray(0, this.#limit - this.size)
    this.#hash.update(part)
    this.size += part.length
    if (!this.#account.memory.allows(this.size)) this.#dropChunks()
    if (this.#chunks?.push(part)) {
      this.#cost += costOf(part)
      this.#account.charge(costOf(part))
    }
    if (part.length < chunk.length) this.onEnd(false)
  }

  onEnd(isWhole = true): void {
    this.result ??= { digest: this.#hash.digest('base64url'), isWhole }
  }

  /** Undefined where its bytes have been given up. */
  encoded(coding: string): Encoded | undefined {
    return this.#chunks && { chunks: this.#chunks, coding, isWhole: this.result?.isWhole === true }
  }

  retain(): void {
    this.#users++
  }

  release(): void {
    if (--this.#users === 0) this.#dropChunks()
  }

  #dropChunks(): void {
    this.#chunks = undefined
    this.#account.charge(-this.#cost)
    this.#cost = 0
  }
}

interface Tools {
  readonly buffers: MemoryAccount
  readonly inspector: Inspector
  readonly excuses: Excuses
}

export class ResponseSample extends Sample {
  readonly fingerprint: Fingerprint
  /** Runs when the body has ended, or enough of it is here. */
  onDone: ((sample: ResponseSample) => void) | undefined
  readonly #head: ResponseHead
  readonly #tools: Tools
  readonly #exchange: { readonly ids: readonly string[]; readonly at: number }
  readonly #salt: string
  #looking: Promise<unknown> | undefined

  /** `ids` and `at` are those that `Excuses.apply` takes. */
  constructor(head: ResponseHead, tools: Tools, exchange: { ids: readonly string[]; at: number }, salt = '') {
    super(tools.buffers, SAMPLE_SIZE, salt)
    this.fingerprint = fingerprintOf(head, salt)
    this.#head = head
    this.#tools = tools
    this.#exchange = exchange
    this.#salt = salt
  }

  override onEnd(isWhole = true): void {
    // One that was released has missed some of the body, and says nothing of it.
    if (!this.wantsMore) return
    super.onEnd(isWhole)
    const { digest } = this.result as unknown as { digest: string }
    this.fingerprint.asSent = `${digest} ${codingOf(this.#head.fields)} ${isWhole ? 'whole' : this.#head.length}`
    this.onDone?.(this)
  }

  /**
   * Adds the content to the fingerprint, unless there is no time or no memory for that. It never rejects. `edit` sees the
   * text, and may excuse more of it.
   */
  lookInto(edit = (text: string): string => text): Promise<unknown> {
    const [{ fingerprint }, head, salt] = [this, this.#head, this.#salt]
    this.#looking ??= this.readWith([], function* ([read]): Steps<void> {
      // A body that cannot be decoded agrees only byte for byte.
      fingerprint.content = read
        ? yield* contentOf(head, read.plain, edit(read.text), salt)
        : { blocks: `${fingerprint.asSent}`, isWhole: true, length: undefined }
    })
    return this.#looking
  }

  /** Gives `work` this body and those of `others`, decoded and with marks in place of what is excused. */
  async readWith<Result>(
    others: readonly ResponseSample[],
    work: (bodies: Array<{ plain: Decoded; text: string } | undefined>) => Steps<Result>,
  ): Promise<Result | undefined> {
    const { inspector, buffers, excuses } = this.#tools
    const samples = [this, ...others]
    const bodies = samples.flatMap((each) => each.encoded(codingOf(each.#head.fields)) ?? [])
    if (bodies.length < samples.length) return undefined
    const exchanges = samples.map((each) => each.#exchange)
    const excuse = function* (decoded: Array<Decoded | undefined>): Steps<Result> {
      const read = []
      for (const [i, { ids, at }] of exchanges.entries()) {
        const plain = decoded[i]
        read.push(plain && { plain, text: yield* excuses.apply(plain.bytes, ids, at) })
      }
      return yield* work(read)
    }
    for (const each of samples) each.retain()
    // Text with marks in it takes two bytes a character.
    const job = inspector.run({ bodies, limit: SAMPLE_SIZE, copies: 2, work: excuse }, buffers)
    const result = await job.catch(() => undefined)
    for (const each of samples) each.release()
    return result === BUSY ? undefined : result
  }
}
