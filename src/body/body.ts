// One response body on its way to any number of readers.
//
// Invariants:
// - There is one copy. Readers are cursors into a list of chunks, and a chunk goes when no cursor can reach it.
// - With a spool, the oldest chunks move to a file, which ends where the list begins. A reader that is still in the
//   file has its cursor at the start of the list.
// - A reader that is not blocked has been given every chunk.
// - A reader gets `end` only after the whole body, and `cut` in every other case.

import type { Policy } from '../config/schema.js'
import type { Fields } from '../http/fields.js'
import { SAMPLE_SIZE } from '../sharing/comparison.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Client, ClientWatcher } from './client.js'
import { costOf, type MemoryAccount } from './memory.js'
import type { Splice } from './splice.js'
import { type Spool, SpoolFile } from './spool.js'

/** The route on which a body travels. */
interface BodyOwner {
  readonly settings: Pick<Policy, 'bufferLimit' | 'maxSharedBody' | 'verify'>
  readonly stats: RouteStats
  readonly log: Log
}

export interface BodySource {
  pause(): void
  resume(): void
  /** Nobody reads any more, and nobody is expected. */
  onNoReaders(): void
}

/** The last link is always empty: it is where the next chunk will go. */
interface Link {
  chunk: Buffer | undefined
  next: Link | undefined
  cursors: number
}

interface Reader extends ClientWatcher {
  client: Client
  splice: Splice | undefined
  at: Link
  sent: number
  /** The chunk that its client has yet to take. That stays in memory, and so it stays on the account. */
  blockedOn: Link | undefined
  /** The bytes that it has from the file, or waits for. */
  fromFile: { length: number; isRead: boolean } | undefined
}

/** Up to this size a body goes out in one write. A larger one goes in pieces, because TLS copies what it is given. */
export const PIECE = 64 * 1024
/** What a reader takes from the file at once, while it has little company. */
const LARGE_PIECE = 4 * PIECE
const FEW_READERS = 64
/** How far a reader may fall behind in memory when the spool takes no more: the default without a spool. */
const MAX_LAG_IN_MEMORY = 128 * 2 ** 20
const EMPTY = Buffer.alloc(0)

export class Body {
  size = 0
  trailers: Fields | undefined
  /** Set where the body is complete and fits one write. */
  whole: Buffer | undefined
  readonly #route: BodyOwner
  readonly #account: MemoryAccount
  readonly #source: BodySource | undefined
  readonly #spool: Spool | undefined
  #file: SpoolFile | undefined
  #spooling: 'idle' | 'writing' | 'refused' = 'idle'
  /** The bytes that come before the list. */
  #base = 0
  /** Under `verify` the first of those stay in memory too, for a late witness to be compared with. */
  #opening: Buffer[] | undefined
  #readers: Set<Reader> | undefined
  #wake: (() => void) | undefined
  #first: Link = { chunk: undefined, next: undefined, cursors: 0 }
  #last = this.#first
  #state: 'growing' | 'complete' | 'cut' = 'growing'
  #keepsReplay = true
  #expected = 0
  #blocked = 0

  constructor(route: BodyOwner, account: MemoryAccount, source?: BodySource, spool?: Spool) {
    this.#route = route
    this.#account = account
    this.#source = source
    this.#spool = spool
  }

  static of(bytes: Buffer, route: BodyOwner, account: MemoryAccount): Body {
    const body = new Body(route, account)
    for (let start = 0; start < bytes.length; start += PIECE) body.push(bytes.subarray(start, start + PIECE))
    body.end(undefined)
    return body
  }

  get isComplete(): boolean {
    return this.#state === 'complete'
  }

  /** Whether `chunks` has all of it. */
  get isInMemory(): boolean {
    return this.#base === 0 && !this.#file
  }

  /** Whether it can go on keeping its start for newcomers. */
  get hasRoom(): boolean {
    return this.size <= this.#route.settings.bufferLimit && !this.#account.memory.isFull && this.#spooling !== 'refused'
  }

  /** Those who read now, and groups of them that are expected. */
  get readerCount(): number {
    return (this.#readers?.size ?? 0) + this.#expected
  }

  /** From the first byte, as far as memory has them without a gap, while the replay is kept. */
  chunks(): Buffer[] {
    const chunks = [...(this.#opening ?? [])]
    if (sizeOf(chunks) < this.#base) return chunks
    for (let link = this.#first; link.chunk && link.next; link = link.next) chunks.push(link.chunk)
    return chunks
  }

  push(chunk: Buffer): void {
    const link = this.#last
    link.chunk = chunk
    link.next = { chunk: undefined, next: undefined, cursors: 0 }
    this.#last = link.next
    this.size += chunk.length
    this.#account.charge(costOf(chunk))
    if (!this.#readers) {
      this.#spill()
      return this.#pace()
    }
    for (const reader of this.#readers) if (!reader.blockedOn) this.#feed(reader)
    // The pace follows the fastest reader, so only one that has company can be at fault for lagging.
    if (this.#blocked > 0 && this.#readers.size > 1) this.#cutStragglers(this.#readers)
    this.#settle()
  }

  end(trailers: Fields | undefined): void {
    this.#state = 'complete'
    this.trailers = trailers
    if (this.#keepsReplay && this.size <= PIECE && !trailers) {
      const { chunk, next } = this.#first
      this.whole = next?.chunk ? Buffer.concat(this.chunks()) : (chunk ?? EMPTY)
    }
    if (this.#readers) for (const reader of this.#readers) if (!reader.blockedOn) this.#feed(reader)
    this.#settle()
  }

  /** The rest will never come. */
  cut(): void {
    this.#state = 'cut'
    if (this.#readers) for (const reader of this.#readers) this.#cutOff(reader, 'upstream')
    this.dropReplay()
  }

  /** From the first byte. Allowed while the replay is kept or readers are expected. */
  addReader(client: Client, splice?: Splice): void {
    const reader: Reader = {
      client,
      splice,
      at: this.#first,
      sent: 0,
      blockedOn: undefined,
      fromFile: undefined,
      onGone: () => {
        this.#remove(reader)
        this.#settle()
      },
      onDrain: () => {
        if (reader.blockedOn && reader.fromFile?.isRead !== false) this.#resume(reader)
      },
    }
    reader.at.cursors++
    this.#readers ??= new Set()
    this.#readers.add(reader)
    client.watcher = reader
    if (this.#state === 'cut') this.#cutOff(reader, 'upstream')
    else this.#feed(reader)
  }

  /** Keeps the first byte within reach until `stopExpecting`. */
  expectReaders(): void {
    this.#expected++
  }

  stopExpecting(): void {
    this.#expected--
    this.#settle()
  }

  /** Keeps a complete body on the account until the function that this gives is called. */
  retain(): () => void {
    this.expectReaders()
    return () => this.stopExpecting()
  }

  /** No newcomer will need the start, so chunks may go once they are read. */
  dropReplay(): void {
    this.#keepsReplay = false
    this.#settle()
  }

  #resume(reader: Reader): void {
    this.#unblock(reader)
    this.#feed(reader)
    this.#settle()
  }

  #feed(reader: Reader): void {
    if (reader.sent < this.#base) return void this.#feedFromFile(reader)
    try {
      for (let link = reader.at; link.chunk && link.next; link = reader.at) {
        link.cursors--
        link.next.cursors++
        reader.at = link.next
        reader.sent += link.chunk.length
        if (writeTo(reader, link.chunk)) continue
        reader.blockedOn = link
        link.cursors++
        this.#blocked++
        return
      }
      if (this.#state !== 'complete') return
      this.#remove(reader)
      reader.client.end(this.trailers)
    } catch (error) {
      this.#onWriteError(reader, error)
    }
  }

  async #feedFromFile(reader: Reader): Promise<void> {
    const length = Math.min(this.readerCount > FEW_READERS ? PIECE : LARGE_PIECE, this.#base - reader.sent)
    const fromFile = { length, isRead: false }
    reader.fromFile = fromFile
    reader.blockedOn = { chunk: undefined, next: undefined, cursors: 1 }
    this.#blocked++
    this.#account.charge(length)
    const chunk = await this.#file?.read(reader.sent, length)
    if (reader.fromFile !== fromFile) return
    try {
      if (!chunk) this.#cutOff(reader, 'spool')
      reader.sent += length
      const hasRoom = chunk !== undefined && writeTo(reader, chunk)
      fromFile.isRead = true
      if (hasRoom && reader.fromFile === fromFile) return this.#resume(reader)
    } catch (error) {
      this.#onWriteError(reader, error)
    }
    this.#settle()
  }

  #onWriteError(reader: Reader, error: unknown): void {
    this.#route.log.error({ err: error }, 'could not write to a client')
    this.#remove(reader)
    reader.client.cut()
  }

  /** Once it has a file it keeps a quarter as much in memory, which is enough for the readers that keep up. */
  #spill(): void {
    const spool = this.#spool
    if (!spool || this.#spooling !== 'idle' || this.#state !== 'growing') return
    const inMemory = this.size - this.#base
    if (inMemory < spool.threshold / (this.#file ? 2 : 1)) return
    const chunks: Buffer[] = []
    let size = 0
    for (let link = this.#first; link.chunk && link.next && inMemory - size > spool.threshold / 4; link = link.next) {
      chunks.push(link.chunk)
      size += link.chunk.length
    }
    this.#spooling = 'writing'
    this.#file ??= new SpoolFile(spool, this.#route, this.#base)
    void this.#file.append(chunks, size).then((isWritten) => {
      this.#spooling = isWritten ? 'idle' : 'refused'
      if (isWritten) this.#forgetSpilt(chunks.length)
      this.#settle()
    })
  }

  #forgetSpilt(links: number): void {
    for (let i = 0; i < links; i++) {
      const isOpening = this.#route.settings.verify && this.#keepsReplay && this.#base <= SAMPLE_SIZE
      const chunk = this.#shift()
      if (isOpening) this.#opening = [...(this.#opening ?? []), chunk]
      else this.#account.charge(-costOf(chunk))
    }
    for (const reader of this.#readers ?? []) {
      if (reader.sent >= this.#base || reader.at === this.#first) continue
      reader.at = this.#first
      reader.at.cursors++
    }
  }

  #shift(): Buffer {
    const link = this.#first
    const chunk = link.chunk as Buffer
    this.#first = link.next as Link
    this.#base += chunk.length
    // Or one dead link in the old generation would keep all later ones alive until a full collection.
    link.next = undefined
    return chunk
  }

  #cutStragglers(readers: Set<Reader>): void {
    const isOverflowing = this.#spooling === 'refused' && this.size - this.#base > MAX_LAG_IN_MEMORY
    const limit = Math.max(
      this.size - this.#route.settings.maxSharedBody,
      isOverflowing ? this.size - MAX_LAG_IN_MEMORY : 0,
    )
    let lead = 0
    for (const reader of readers) lead = Math.max(lead, reader.sent)
    for (const reader of readers) if (reader.sent < limit && reader.sent < lead) this.#cutOff(reader, 'behind')
  }

  #cutOff(reader: Reader, reason: 'behind' | 'upstream' | 'spool'): void {
    this.#route.stats.cutOffs.add(reason)
    this.#remove(reader)
    reader.client.cut()
  }

  #remove(reader: Reader): void {
    if (!this.#readers?.delete(reader)) return
    reader.client.watcher = undefined
    reader.at.cursors--
    this.#unblock(reader)
  }

  #unblock(reader: Reader): void {
    if (!reader.blockedOn) return
    reader.blockedOn.cursors--
    reader.blockedOn = undefined
    this.#blocked--
    const { fromFile } = reader
    reader.fromFile = undefined
    if (fromFile) this.#account.charge(-fromFile.length)
  }

  #settle(): void {
    if (!this.#keepsReplay && this.#expected === 0 && this.#spooling !== 'writing') this.#free()
    this.#spill()
    this.#pace()
    if (this.#state === 'growing' && this.readerCount === 0) this.#source?.onNoReaders()
  }

  /** Lets go of what no reader can reach. */
  #free(): void {
    let freed = 0
    for (const chunk of this.#opening ?? []) freed += costOf(chunk)
    this.#opening = undefined
    if (this.#file && ![...(this.#readers ?? [])].some(({ sent, fromFile }) => fromFile || sent < this.#base)) {
      this.#file.close()
      this.#file = undefined
    }
    // While there is a file, the list must go on beginning where that ends.
    while (!this.#file && this.#first.chunk && this.#first.cursors === 0) freed += costOf(this.#shift())
    if (freed > 0) this.#account.charge(-freed)
  }

  #pace(): void {
    const { memory } = this.#account
    if (this.#wake) memory.stopWaiting(this.#wake)
    if (this.#state !== 'growing') return
    const hungry = (this.#readers?.size ?? 0) - this.#blocked
    const waitsForSlowest = this.#blocked > 0 && memory.isFull
    const waitsForDisk = this.#spooling === 'writing' && this.size - this.#base >= (this.#spool as Spool).threshold
    const isWanted = this.#keepsReplay || (this.#expected === 0 && hungry > 0 && !waitsForSlowest)
    if (isWanted && !waitsForDisk) return this.#source?.resume()
    this.#source?.pause()
    if (!waitsForSlowest) return
    this.#wake ??= () => this.#pace()
    memory.onceRoom(this.#wake)
  }
}

function writeTo({ client, splice }: Reader, chunk: Buffer): boolean {
  return splice
    ? splice
        .piecesOf(chunk)
        .map((piece) => client.write(piece))
        .at(-1) === true
    : client.write(chunk)
}

function sizeOf(chunks: readonly Buffer[]): number {
  return chunks.reduce((sum, { length }) => sum + length, 0)
}
