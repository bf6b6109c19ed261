// Starts the requests that one turn of the event loop has read, together at its end.
//
// Code that runs many times in a row stays in the CPU's caches, from which each system call would drive it. That gains
// 5% on lone reads and on a crowd. A small body has been parsed by then too, so it needs no stream.
//
// It also keeps new connections from starving. Node accepts one connection in each turn, so under load a crowd of new
// clients would wait for seconds. While connections are coming in, only a few requests start in each turn.
import { atEndOfTurn } from '../singleflight/turn.js'

const REQUESTS_A_TURN = 8
/** It covers the time in which the primary hands a worker its next connection. */
const LINGER = 20

export class Intake {
  #waiting: Array<() => void> = []
  #next = 0
  #lastConnectionAt = Number.NEGATIVE_INFINITY
  /** One turn can take longer than `LINGER`. */
  #hasAccepted = false

  onConnection(): void {
    this.#lastConnectionAt = performance.now()
    this.#hasAccepted = true
  }

  /** `start` must not throw. */
  add(start: () => void): void {
    if (this.#waiting.push(start) === 1) atEndOfTurn(this.#turn)
  }

  readonly #turn = (): void => {
    const isAccepting = this.#hasAccepted || performance.now() - this.#lastConnectionAt < LINGER
    let room = isAccepting ? REQUESTS_A_TURN : Number.POSITIVE_INFINITY
    this.#hasAccepted = false
    for (; room > 0 && this.#next < this.#waiting.length; room--) this.#waiting[this.#next++]?.()
    if (this.#next * 2 >= this.#waiting.length) {
      this.#waiting = this.#waiting.slice(this.#next)
      this.#next = 0
    }
    if (this.#waiting.length > 0) setImmediate(this.#turn)
  }
}
