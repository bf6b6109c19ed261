// Where the bytes of one body are: the newest in a list in memory, and with a spool the oldest in a file.
//
// Invariants:
// - The file ends where the list begins.
// - Every chunk in memory is on the account.

import type { Policy } from '../config/schema.js'
import { SAMPLE_SIZE } from '../sharing/comparison.js'
import { type Account, costOf } from './memory.js'
import { type Spool, SpoolFile, type SpoolUser } from './spool.js'

/** The route on which a body travels. */
export interface BodyOwner extends SpoolUser {
  readonly settings: Pick<Policy, 'bufferLimit' | 'maxSharedBody' | 'verify'>
}

/** The last link is always empty: it is where the next chunk will go. */
export interface Link {
  chunk: Buffer | undefined
  next: Link | undefined
  /** How many readers keep it from being freed. */
  cursors: number
}

export class ChunkStore {
  size = 0
  /** The bytes that come before the list. */
  base = 0
  first: Link = { chunk: undefined, next: undefined, cursors: 0 }
  /** Whether a newcomer may yet need the first byte. */
  keepsReplay = true
  readonly #route: BodyOwner
  readonly #account: Account
  readonly #spool: Spool | undefined
  readonly #keptInMemory: number
  #last = this.first
  #file: SpoolFile | undefined
  #spooling: 'idle' | 'writing' | 'refused' = 'idle'
  /** Under `verify` the first spooled bytes stay in memory too, for a late witness to be compared with. */
  #opening: Buffer[] | undefined

  constructor(route: BodyOwner, account: Account, spool: Spool | undefined, keptInMemory: number) {
    this.#keptInMemory = keptInMemory
    this.#route = route
    this.#account = account
    this.#spool = spool
  }

  get isInMemory(): boolean {
    return this.base === 0 && !this.#file
  }

  /** Whether the spool takes no more of it. */
  get isRefused(): boolean {
    return this.#spooling === 'refused'
  }

  get waitsForDisk(): boolean {
    return this.#spooling === 'writing' && this.size - this.base >= (this.#spool as Spool).threshold
  }

  /** From the first byte, as far as memory has them without a gap. */
  chunks(): Buffer[] {
    const chunks = [...(this.#opening ?? [])]
    if (chunks.reduce((sum, { length }) => sum + length, 0) < this.base) return chunks
    for (let link = this.first; link.chunk && link.next; link = link.next) chunks.push(link.chunk)
    return chunks
  }

  push(chunk: Buffer): void {
    const link = this.#last
    link.chunk = chunk
    link.next = { chunk: undefined, next: undefined, cursors: 0 }
    this.#last = link.next
    this.size += chunk.length
    this.#account.charge(costOf(chunk))
  }

  /** For bytes before `base`. Undefined unless the file has them all. */
  read(offset: number, length: number): Promise<Buffer | undefined> | undefined {
    return this.#file?.read(offset, length)
  }

  /**
   * Moves the oldest chunks to the file if it is time, whatever cursors they have, and then calls `afterTry`. Once it has
   * a file it keeps a quarter as much in memory, which is enough for the readers that keep up.
   */
  spill(afterTry: () => void): void {
    const spool = this.#spool
    if (!spool || this.#spooling !== 'idle') return
    if (!this.#file && this.size <= this.#keptInMemory && this.keepsReplay && !this.#account.memory.isFull) return
    const inMemory = this.size - this.base
    if (inMemory < spool.threshold / (this.#file ? 2 : 1)) return
    const chunks: Buffer[] = []
    let size = 0
    for (let link = this.first; link.chunk && link.next && inMemory - size > spool.threshold / 4; link = link.next) {
      chunks.push(link.chunk)
      size += link.chunk.length
    }
    this.#spooling = 'writing'
    this.#file ??= new SpoolFile(spool, this.#route, this.base)
    void this.#file.append(chunks, size).then((isWritten) => {
      this.#spooling = isWritten ? 'idle' : 'refused'
      if (isWritten) this.#forgetSpilt(chunks.length)
      afterTry()
    })
  }

  /** Lets go of the chunks before the first cursor, and of the file unless `isFileRead` says that it is in use. */
  free(isFileRead: () => boolean): void {
    if (this.keepsReplay || this.#spooling === 'writing') return
    let freed = 0
    for (const chunk of this.#opening ?? []) freed += costOf(chunk)
    this.#opening = undefined
    if (this.#file && !isFileRead()) {
      this.#file.close()
      this.#file = undefined
    }
    while (!this.#file && this.first.chunk && this.first.cursors === 0) freed += costOf(this.#shift())
    if (freed > 0) this.#account.charge(-freed)
  }

  #forgetSpilt(links: number): void {
    for (let i = 0; i < links; i++) {
      const isOpening = this.#route.settings.verify && this.keepsReplay && this.base <= SAMPLE_SIZE
      const chunk = this.#shift()
      if (isOpening) this.#opening = [...(this.#opening ?? []), chunk]
      else this.#account.charge(-costOf(chunk))
    }
  }

  #shift(): Buffer {
    const link = this.first
    const chunk = link.chunk as Buffer
    this.first = link.next as Link
    this.base += chunk.length
    // Or one dead link in the old generation would keep all later ones alive until a full collection.
    link.next = undefined
    return chunk
  }
}
