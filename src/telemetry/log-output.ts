// Writes log lines to a standard stream without ever making the process wait. What cannot be written is dropped.
//
// A thread does the writing, even to a pipe. Whether a pipe blocks is shared with every process that has it, and
// starting a child that inherits it turns blocking on.
import { fstatSync, write, writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

/** In characters. */
const MAX_PENDING = 8 * 2 ** 20
/** A full pipe is tried again after a millisecond, and then ever less often. */
const MAX_RETRY_DELAY = 20
/** A write that takes longer than this is held up. */
const MAX_WRITE_TIME = 100
const LINE_FEED = 0x0a

export class LogOutput {
  /** In lines. */
  dropped = 0
  readonly #fd: 1 | 2
  #pending = ''
  #isWriting = false
  #inThreadSince = Number.POSITIVE_INFINITY
  /** Whether a write that failed has left half a line behind. */
  #isTorn = false

  constructor(fd: 1 | 2) {
    const kind = fstatSync(fd)
    this.#fd = fd
    // Opening Node's own stream turns a pipe's blocking off, so that as a rule no thread is held up either.
    if (kind.isFIFO() || kind.isSocket()) process[fd === 1 ? 'stdout' : 'stderr'].on('error', () => {})
    else if (kind.isFile()) process.on('exit', () => this.#writeAtExit())
  }

  /** Whether a thread is held up in a write. Node would wait for it at exit. */
  get isBlocked(): boolean {
    return performance.now() - this.#inThreadSince > MAX_WRITE_TIME
  }

  /** Takes whole lines. */
  write(lines: string): void {
    if (this.#pending.length + lines.length > MAX_PENDING) return this.#drop(lines)
    this.#pending += lines
    if (!this.#isWriting) this.#writePending()
  }

  /** Waits until all is written, or for so long. */
  async flush(milliseconds: number): Promise<void> {
    for (const deadline = performance.now() + milliseconds; this.#isWriting && performance.now() < deadline; )
      await sleep(5)
  }

  #writePending(): void {
    const text = this.#pending
    this.#pending = ''
    this.#isWriting = text !== ''
    if (this.#isWriting) this.#writeInThread(Buffer.from(this.#isTorn ? `\n${text}` : text))
  }

  #writeInThread(bytes: Buffer, retryDelay = 1): void {
    this.#inThreadSince = performance.now()
    write(this.#fd, bytes, (error, written) => {
      this.#inThreadSince = Number.POSITIVE_INFINITY
      if (error?.code === 'EAGAIN') {
        setTimeout(() => this.#writeInThread(bytes, Math.min(retryDelay * 2, MAX_RETRY_DELAY)), retryDelay).unref()
        return
      }
      if (error) this.#drop(bytes.toString().replace(/^\n/, ''))
      else this.#isTorn = bytes[written - 1] !== LINE_FEED
      if (!error && written < bytes.length) this.#writeInThread(bytes.subarray(written))
      else this.#writePending()
    })
  }

  #writeAtExit(): void {
    try {
      if (this.#pending) writeSync(this.#fd, this.#pending)
    } catch {
      // There is nobody left to tell.
    }
  }

  #drop(lines: string): void {
    for (let at = lines.indexOf('\n'); at !== -1; at = lines.indexOf('\n', at + 1)) this.dropped++
  }
}
