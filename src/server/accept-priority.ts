// Keeps new connections from starving. Node accepts one connection in each turn of its event loop, and a turn serves
// every request that is ready. Under load a crowd of new clients would wait for seconds. So while connections are
// coming in, only a few requests start in each turn, which makes the turns short.

const REQUESTS_A_TURN = 16
/** It covers the time in which the primary hands a worker its next connection. */
const LINGER = 20

export class AcceptPriority {
  #deferred: Array<() => void> = []
  #next = 0
  #room = Number.POSITIVE_INFINITY
  #lastConnectionAt = 0
  #isTurnDue = false

  onConnection(): void {
    this.#lastConnectionAt = performance.now()
    if (this.#room === Number.POSITIVE_INFINITY) this.#room = REQUESTS_A_TURN
  }

  /** Tells whether a request may start now. If not, give it to `defer`. */
  admit(): boolean {
    if (this.#room === Number.POSITIVE_INFINITY) return true
    this.#scheduleTurn()
    return this.#room-- > 0
  }

  defer(start: () => void): void {
    this.#deferred.push(start)
  }

  #scheduleTurn(): void {
    if (!this.#isTurnDue) setImmediate(this.#turn)
    this.#isTurnDue = true
  }

  readonly #turn = (): void => {
    this.#isTurnDue = false
    this.#room = performance.now() - this.#lastConnectionAt < LINGER ? REQUESTS_A_TURN : Number.POSITIVE_INFINITY
    for (; this.#room > 0 && this.#next < this.#deferred.length; this.#room--) this.#deferred[this.#next++]?.()
    if (this.#next * 2 >= this.#deferred.length) {
      this.#deferred = this.#deferred.slice(this.#next)
      this.#next = 0
    }
    if (this.#room === 0) this.#scheduleTurn()
  }
}
