// Keeps certificates as their files have them, for the listener and for upstreams.
//
// The files are read, and not watched: the kubelet renews a Secret by swapping a symlink above them, which a watch misses.
import { X509Certificate } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { messageOf } from '../config/error.js'
import { checkPems, type PemFiles, type Pems, readPems } from '../config/pem.js'
import type { Log } from '../telemetry/log.js'

const READ_INTERVAL = 1000

export class Certificates {
  /** Replaced as a whole, and only by files that can be used together. */
  current: Pems
  readonly #files: PemFiles
  readonly #log: Log
  /** What the last reading gave, or why it failed, and how many in a row have given that. */
  #seen: Pems | string | undefined
  #times = 0
  #timer: NodeJS.Timeout | undefined

  /** Throws a `SetupError` unless the files can be used. */
  constructor(files: PemFiles, log: Log) {
    this.#files = files
    this.#log = log
    this.current = checkPems(files, readPems(files))
  }

  /** In seconds since the epoch. It is absent where there is only an authority. */
  get expiresAt(): number | undefined {
    const { cert } = this.current
    return cert ? Date.parse(new X509Certificate(cert).validTo) / 1000 : undefined
  }

  start(onRenewal?: () => void): void {
    this.#timer ??= setInterval(() => this.#renew() && onRenewal?.(), READ_INTERVAL).unref()
  }

  close(): void {
    clearInterval(this.#timer)
  }

  /** A change counts once two readings agree, since a chain that is half written can look whole. */
  #renew(): boolean {
    const seen = this.#read()
    this.#times = isDeepStrictEqual(seen, this.#seen) ? this.#times + 1 : 1
    this.#seen = seen
    if (this.#times !== 2 || isDeepStrictEqual(seen, this.current)) return false
    try {
      if (typeof seen === 'string') throw new Error(seen)
      this.current = checkPems(this.#files, seen)
    } catch (error) {
      this.#log.error({ cause: messageOf(error) }, 'a changed certificate cannot be used; the old one stays in force')
      return false
    }
    this.#log.info({ files: Object.values(this.#files.paths) }, 'renewed a certificate')
    return true
  }

  #read(): Pems | string {
    try {
      return readPems(this.#files)
    } catch (error) {
      return messageOf(error)
    }
  }
}
