// Writes log lines to a standard stream without ever making the process wait. What cannot be written is dropped.
import { fstatSync, write, writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

/** In characters. */
const MAX_PENDING = 8 * 2 ** 20
const RETRY_DELAY = 20
const LINE_FEED = 0x0a

export class LogOutput {
  /** In lines. */
  dropped = 0
  readonly #fd: 1 | 2
  /** A pipe or socket, which Node writes without blocking. Files and terminals would block, so threads write those. */
  readonly #stream: NodeJS.WriteStream | undefined
  #pending = ''
  #isWriting = false
  /** Whether a write that failed has left half a line behind. */
  #isTorn = false

  constructor(fd: 1 | 2) {
    const kind = fstatSync(fd)
    this.#fd = fd
    if (kind.isFIFO() || kind.isSocket())
      this.#stream = (fd === 1 ? process.stdout : process.stderr).on('error', () => {})
    else if (kind.isFile()) process.on('exit', () => this.#writeAtExit())
  }

  /** Whether a thread is held up in a write. Node would wait for it at exit. */
  get isBlocked(): boolean {
    return this.#isWriting && !this.#stream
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
    if (!this.#isWriting) return
    if (!this.#stream) return this.#writeInThread(Buffer.from(this.#isTorn ? `\n${text}` : text))
    this.#stream.write(text, (error) => {
      if (error) this.#drop(text)
      this.#writePending()
    })
  }

  #writeInThread(bytes: Buffer): void {
    write(this.#fd, bytes, (error, written) => {
      if (error?.code === 'EAGAIN') return void setTimeout(() => this.#writeInThread(bytes), RETRY_DELAY).unref()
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
