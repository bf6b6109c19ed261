// One response body on its way to any number of readers.
//
// Invariants:
// - There is one copy. Readers are cursors into a list of chunks, and a chunk goes when no cursor can reach it.
// - A reader that is not blocked has been given every chunk.
// - A reader gets `end` only after the whole body, and `cut` in every other case.

import type { Policy } from '../config/schema.js'
import type { Fields } from '../http/fields.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats } from '../telemetry/stats.js'
import type { Client, ClientWatcher } from './client.js'
import { costOf, type MemoryAccount } from './memory.js'
import type { Splice } from './splice.js'

/** The route on which a body travels. */
interface BodyOwner {
  readonly settings: Pick<Policy, 'maxSharedBody'>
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
}

/** Up to this size a body goes out in one write. A larger one goes in pieces, because TLS copies what it is given. */
export const PIECE = 64 * 1024
const EMPTY = Buffer.alloc(0)

export class Body {
  size = 0
  trailers: Fields | undefined
  /** Set where the body is complete and fits one write. */
  whole: Buffer | undefined
  readonly #route: BodyOwner
  readonly #account: MemoryAccount
  readonly #source: BodySource | undefined
  #readers: Set<Reader> | undefined
  #wake: (() => void) | undefined
  #first: Link = { chunk: undefined, next: undefined, cursors: 0 }
  #last = this.#first
  #state: 'growing' | 'complete' | 'cut' = 'growing'
  #keepsReplay = true
  #expected = 0
  #blocked = 0

  constructor(route: BodyOwner, account: MemoryAccount, source?: BodySource) {
    this.#route = route
    this.#account = account
    this.#source = source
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

  /** Those who read now, and groups of them that are expected. */
  get readerCount(): number {
    return (this.#readers?.size ?? 0) + this.#expected
  }

  /** All the bytes, while the replay is kept. */
  chunks(): Buffer[] {
    const chunks: Buffer[] = []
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
    if (!this.#readers) return void this.#pace()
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
      onGone: () => {
        this.#remove(reader)
        this.#settle()
      },
      onDrain: () => {
        if (!reader.blockedOn) return
        this.#unblock(reader)
        this.#feed(reader)
        this.#settle()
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

  #feed(reader: Reader): void {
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
      this.#route.log.error({ err: error }, 'could not write to a client')
      this.#remove(reader)
      reader.client.cut()
    }
  }

  #cutStragglers(readers: Set<Reader>): void {
    const limit = this.size - this.#route.settings.maxSharedBody
    let lead = 0
    for (const reader of readers) lead = Math.max(lead, reader.sent)
    for (const reader of readers) if (reader.sent < limit && reader.sent < lead) this.#cutOff(reader, 'behind')
  }

  #cutOff(reader: Reader, reason: 'behind' | 'upstream'): void {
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
  }

  #settle(): void {
    if (!this.#keepsReplay && this.#expected === 0) {
      let freed = 0
      for (let link = this.#first; link.chunk && link.next && link.cursors === 0; link = this.#first) {
        freed += costOf(link.chunk)
        this.#first = link.next
        // Or one dead link in the old generation would keep all later ones alive until a full collection.
        link.next = undefined
      }
      if (freed > 0) this.#account.charge(-freed)
    }
    this.#pace()
    if (this.#state === 'growing' && this.readerCount === 0) this.#source?.onNoReaders()
  }

  #pace(): void {
    const { memory } = this.#account
    if (this.#wake) memory.stopWaiting(this.#wake)
    if (this.#state !== 'growing') return
    const hungry = (this.#readers?.size ?? 0) - this.#blocked
    const waitsForSlowest = this.#blocked > 0 && memory.isFull
    if (this.#keepsReplay || (this.#expected === 0 && hungry > 0 && !waitsForSlowest)) return this.#source?.resume()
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
