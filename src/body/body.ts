// One response body on its way to any number of readers.
//
// Invariants:
// - There is one copy. Readers are cursors into the store's list, and a chunk goes when no cursor can reach it.
// - A reader that is still in the store's file has its cursor at the start of the list.
// - A reader that is not blocked has been given every chunk.
// - A reader gets `end` only after the whole body, and `cut` in every other case.

import type { Fields } from '../http/fields.js'
import { mustPause } from '../singleflight/pacing.js'
import { type BodyOwner, ChunkStore, type Link } from './chunk-store.js'
import type { Client, ClientWatcher } from './client.js'
import type { Account } from './memory.js'
import type { Splice } from './splice.js'
import { LARGE_PIECE, recycle, type Spool } from './spool.js'

export interface BodySource {
  readonly fetch: { pause(): void; resume(): void; readonly isStalled: boolean }
  /** Nobody reads any more, and nobody is expected. */
  onNoReaders(): void
}

/** Sees a body's bytes as they come. While it wants more, no slow client sets the pace. */
export interface BodyTap {
  readonly wantsMore: boolean
  onData(chunk: Buffer): void
  onEnd(): void
}

interface Reader extends ClientWatcher {
  client: Client
  onCut: (() => void) | undefined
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
const FEW_READERS = 32
/** How far a reader may fall behind in memory when the spool takes no more: the default without a spool. */
const MAX_LAG_IN_MEMORY = 128 * 2 ** 20
const EMPTY = Buffer.alloc(0)

export class Body {
  trailers: Fields | undefined
  /** Set where the body is complete and fits one write. */
  whole: Buffer | undefined
  readonly #route: BodyOwner
  readonly #account: Account
  readonly #source: BodySource | undefined
  readonly #store: ChunkStore
  #readers: Set<Reader> | undefined
  #tap: BodyTap | undefined
  #wake: (() => void) | undefined
  #state: 'growing' | 'complete' | 'cut' = 'growing'
  #expected = 0
  #blocked = 0

  /** The spool is not used while the body is no larger than `keptInMemory`. */
  constructor(route: BodyOwner, account: Account, source?: BodySource, spool?: Spool, keptInMemory = 0) {
    this.#route = route
    this.#account = account
    this.#source = source
    this.#store = new ChunkStore(route, account, spool, keptInMemory)
  }

  static of(bytes: Buffer, route: BodyOwner, account: Account): Body {
    const body = new Body(route, account)
    for (let start = 0; start < bytes.length; start += PIECE) body.push(bytes.subarray(start, start + PIECE))
    body.end(undefined)
    return body
  }

  get isComplete(): boolean {
    return this.#state === 'complete'
  }

  get size(): number {
    return this.#store.size
  }

  /** Whether it keeps its start for newcomers. */
  get hasStart(): boolean {
    return this.#store.keepsReplay
  }

  /** Whether `chunks` has all of it. */
  get isInMemory(): boolean {
    return this.#store.isInMemory
  }

  /** Whether it can go on keeping its start for newcomers. */
  get hasRoom(): boolean {
    return (
      this.size <= this.#route.settings.bufferLimit && this.#account.memory.allows(this.size) && !this.#store.isRefused
    )
  }

  get clientCount(): number {
    return this.#readers?.size ?? 0
  }

  /** The clients that read now, and groups of them that are expected. */
  get readerCount(): number {
    return this.clientCount + this.#expected
  }

  /** From the first byte, as far as memory has them without a gap, while the replay is kept. */
  chunks(): Buffer[] {
    return this.#store.chunks()
  }

  /** The body must still have its start. It has one tap at a time. */
  tap(tap: BodyTap): void {
    this.#tap = tap
    for (const chunk of this.chunks()) tap.onData(chunk)
    if (this.isComplete) tap.onEnd()
  }

  push(chunk: Buffer): void {
    this.#tap?.onData(chunk)
    this.#store.push(chunk)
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
    this.#tap?.onEnd()
    if (this.#store.keepsReplay && this.size <= PIECE && !trailers) {
      const { chunk, next } = this.#store.first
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
  addReader(client: Client, onCut?: () => void, splice?: Splice): void {
    const reader: Reader = {
      client,
      onCut,
      splice,
      at: this.#store.first,
      sent: 0,
      blockedOn: undefined,
      fromFile: undefined,
      onGone: () => {
        if (!reader.blockedOn && this.#source?.fetch.isStalled) this.#route.stats.gaveUp++
        this.#remove(reader)
        this.#settle()
      },
      onDrain: () => {
        const { blockedOn, fromFile } = reader
        const resume = (): void => void (reader.blockedOn === blockedOn && this.#resume(reader))
        if (blockedOn && fromFile?.isRead !== false && !mustPause(blockedOn.chunk?.length ?? 0, resume)) resume()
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

  /** An account for a view of this complete body. It charges nothing, and keeps this body on its own account meanwhile. */
  lend(): Account {
    let [used, release] = [0, (): void => {}]
    const charge = (bytes: number): void => {
      if (used === 0) release = this.retain()
      used += bytes
      if (used === 0) release()
    }
    return { memory: this.#account.memory, charge }
  }

  /** No newcomer will need the start, so chunks may go once they are read. */
  dropReplay(): void {
    this.#store.keepsReplay = false
    this.#settle()
  }

  #resume(reader: Reader): void {
    this.#unblock(reader)
    this.#feed(reader)
    this.#settle()
  }

  #feed(reader: Reader): void {
    if (reader.sent < this.#store.base) return void this.#feedFromFile(reader)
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
    const length = Math.min(this.readerCount > FEW_READERS ? PIECE : LARGE_PIECE, this.#store.base - reader.sent)
    const fromFile = { length, isRead: false }
    reader.fromFile = fromFile
    reader.blockedOn = { chunk: undefined, next: undefined, cursors: 1 }
    this.#blocked++
    this.#account.charge(length)
    const chunk = await this.#store.read(reader.sent, length)
    if (reader.fromFile !== fromFile) return
    try {
      if (!chunk) this.#cutOff(reader, 'spool')
      reader.sent += length
      const hasRoom = chunk !== undefined && writeTo(reader, chunk, () => recycle(chunk))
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

  #spill(): void {
    if (this.#state === 'growing') this.#store.spill(this.#afterSpill)
  }

  readonly #afterSpill = (): void => {
    const { base, first } = this.#store
    for (const reader of this.#readers ?? []) {
      if (reader.sent >= base || reader.at === first) continue
      reader.at = first
      first.cursors++
    }
    this.#settle()
  }

  #cutStragglers(readers: Set<Reader>): void {
    const isOverflowing = this.#store.isRefused && this.size - this.#store.base > MAX_LAG_IN_MEMORY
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
    reader.onCut?.()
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
    if (this.#expected === 0) this.#store.free(this.#isFileRead)
    this.#spill()
    this.#pace()
    if (this.#state === 'growing' && this.readerCount === 0) this.#source?.onNoReaders()
  }

  readonly #isFileRead = (): boolean =>
    [...(this.#readers ?? [])].some(({ sent, fromFile }) => fromFile || sent < this.#store.base)

  #pace(): void {
    const { memory } = this.#account
    if (this.#wake) memory.stopWaiting(this.#wake)
    if (this.#state !== 'growing') return
    const hungry = (this.#readers?.size ?? 0) - this.#blocked
    const waitsForSlowest = this.#blocked > 0 && memory.isFull
    const isTapped = this.#tap?.wantsMore && (this.#expected > 0 || !memory.isFull)
    const isWanted = this.#store.keepsReplay || isTapped || (this.#expected === 0 && hungry > 0 && !waitsForSlowest)
    if (isWanted && !this.#store.waitsForDisk) return this.#source?.fetch.resume()
    this.#source?.fetch.pause()
    if (!waitsForSlowest) return
    this.#wake ??= () => this.#pace()
    memory.onceRoom(this.#wake)
  }
}

function writeTo({ client, splice }: Reader, chunk: Buffer, onSent?: () => void): boolean {
  return splice
    ? splice
        .piecesOf(chunk)
        .map((piece) => client.write(piece))
        .at(-1) === true
    : client.write(chunk, onSent)
}
