// Pipelined requests on one HTTP/1.1 connection. They may run side by side only if all are safe (RFC 9112 section 9.3.2).
import type { IncomingMessage } from 'node:http'
import { isMethodOverride } from '../key/names.js'
import { isSafe } from '../key/request.js'

/** Their responses wait in memory for those before them, so only so many run at once. */
const MAX_RUNNING = 16

export class Pipeline {
  #running = 0
  #latest: IncomingMessage | undefined
  #waiting: Array<{ request: IncomingMessage; start: () => void }> | undefined

  /** Tells whether the request may run now. If so, it must call `leave` when its response is over. */
  enter(request: IncomingMessage): boolean {
    return !this.#waiting?.length && this.#admit(request)
  }

  /** For a request that could not enter. When `start` is called it has entered. */
  wait(request: IncomingMessage, start: () => void): void {
    this.#waiting ??= []
    this.#waiting.push({ request, start })
  }

  leave(): void {
    if (--this.#running === 0) this.#latest = undefined
    while (this.#waiting?.[0] && this.#admit(this.#waiting[0].request)) this.#waiting.shift()?.start()
  }

  /** The connection is gone. */
  clear(): void {
    this.#waiting = undefined
  }

  #admit(request: IncomingMessage): boolean {
    if (this.#latest && (this.#running >= MAX_RUNNING || !isRead(this.#latest) || !isRead(request))) return false
    this.#running++
    this.#latest = request
    return true
  }
}

function isRead({ method = '', headers }: IncomingMessage): boolean {
  return isSafe(method) && !Object.keys(headers).some(isMethodOverride)
}
