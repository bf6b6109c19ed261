// The disk that a process may use for bodies on their way. Its files have no names, so they cannot outlive it.

import { randomUUID } from 'node:crypto'
import { closeSync, constants, openSync, unlinkSync } from 'node:fs'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { codeOf, messageOf, SetupError } from '../config/error.js'
import type { Settings } from '../config/schema.js'
import type { Log } from '../telemetry/log.js'
import type { RouteStats, SpoolFailure } from '../telemetry/stats.js'

/** The route on which a body travels. */
export interface SpoolUser {
  readonly stats: RouteStats
  readonly log: Log
}

/** Linux's O_TMPFILE, which makes a file that never has a name. Node does not know the flag. */
const NAMELESS = 0o20000000 | constants.O_DIRECTORY | constants.O_RDWR | constants.O_EXCL
const MAX_IN_MEMORY = 8 * 2 ** 20
const MIN_IN_MEMORY = 128 * 1024
const LOG_INTERVAL = 60_000
/** What a reader takes from the file at once, while it has little company. */
export const LARGE_PIECE = 512 * 1024
const MAX_SPARE_PIECES = 16

/** A new buffer of this size costs more in page faults than the read that fills it, so they are used again. */
const sparePieces: Buffer[] = []

/** For what `SpoolFile.read` gave, once nothing refers to it. */
export function recycle(piece: Buffer): void {
  if (piece.length === LARGE_PIECE && sparePieces.length < MAX_SPARE_PIECES) sparePieces.push(piece)
}

/** Undefined without `spoolLimit`. It throws if the folder cannot be used. */
export function spoolFor({ spoolLimit, spoolDir, memoryLimit }: Settings): Spool | undefined {
  if (spoolLimit === undefined) return undefined
  const folder = spoolDir ?? tmpdir()
  try {
    const path = pathIn(folder)
    closeSync(openSync(path, 'wx', 0o600))
    unlinkSync(path)
  } catch (error) {
    throw new SetupError(`spoolDir: cannot make a file in ${folder} (${codeOf(error) ?? messageOf(error)}).`)
  }
  // A few downloads must not fill a small `memoryLimit` before any of them reaches the spool.
  return new Spool(folder, spoolLimit, Math.max(MIN_IN_MEMORY, Math.min(MAX_IN_MEMORY, memoryLimit / 32)))
}

function pathIn(folder: string): string {
  return join(folder, `singleflight-${randomUUID()}`)
}

export class Spool {
  /** A body may keep so much in memory before it must use the spool. */
  readonly threshold: number
  readonly limit: number
  readonly #folder: string
  #free: number
  #quietUntil = 0

  constructor(folder: string, limit: number, threshold: number) {
    this.#folder = folder
    this.limit = this.#free = limit
    this.threshold = threshold
  }

  /** A negative count gives room back. Tells whether there was room. */
  take(bytes: number, { stats }: SpoolUser): boolean {
    if (bytes > this.#free) return false
    this.#free -= bytes
    stats.spooledBytes += bytes
    return true
  }

  async open(): Promise<FileHandle> {
    const nameless = process.platform === 'linux' && (await open(this.#folder, NAMELESS, 0o600).catch(() => undefined))
    if (nameless) return nameless
    const path = pathIn(this.#folder)
    const handle = await open(path, 'wx+', 0o600)
    await unlink(path).catch((error: unknown) => handle.close().then(() => Promise.reject(error)))
    return handle
  }

  noteFailure(reason: SpoolFailure, error: unknown, { stats, log }: SpoolUser): void {
    stats.spoolFailures.add(reason)
    if (performance.now() < this.#quietUntil) return
    this.#quietUntil = performance.now() + LOG_INTERVAL
    log.warn(
      { reason, code: codeOf(error) },
      reason === 'full' ? 'the spool is full; raise spoolLimit' : 'the spool failed; check spoolDir',
    )
  }
}

/** A stretch of one body. It grows at its end, and is read anywhere. */
export class SpoolFile {
  readonly #spool: Spool
  readonly #user: SpoolUser
  /** Where in the body it begins. */
  readonly #start: number
  #handle: Promise<FileHandle> | undefined
  #taken = 0

  constructor(spool: Spool, user: SpoolUser, start: number) {
    this.#spool = spool
    this.#user = user
    this.#start = start
  }

  /** One at a time. After one that fails, all that came before can still be read. */
  async append(chunks: readonly Buffer[], size: number): Promise<boolean> {
    const position = this.#taken
    let step: SpoolFailure = 'full'
    try {
      if (!this.#spool.take(size, this.#user)) throw new RangeError()
      this.#taken += size
      step = 'open'
      this.#handle ??= this.#spool.open()
      const handle = await this.#handle
      step = 'write'
      // Node goes on after a short write, so one that ends short has met an error.
      if ((await handle.writev(chunks, position)).bytesWritten < size) throw new RangeError()
      return true
    } catch (error) {
      this.#spool.noteFailure(step, error, this.#user)
      return false
    }
  }

  /** Undefined unless it has all those bytes. */
  async read(offset: number, length: number): Promise<Buffer | undefined> {
    try {
      const handle = await (this.#handle as Promise<FileHandle>)
      const piece = (length === LARGE_PIECE && sparePieces.pop()) || Buffer.allocUnsafeSlow(length)
      const { buffer, bytesRead } = await handle.read(piece, 0, length, offset - this.#start)
      if (bytesRead < length) throw new RangeError()
      return buffer
    } catch (error) {
      if (this.#handle) this.#spool.noteFailure('read', error, this.#user)
      return undefined
    }
  }

  /** Not while an append is under way. Its room is free once the disk's is. */
  close(): void {
    const closed = this.#handle?.then((handle) => handle.close()).catch(() => {})
    this.#handle = undefined
    void Promise.resolve(closed).then(() => this.#spool.take(-this.#taken, this.#user))
  }
}
