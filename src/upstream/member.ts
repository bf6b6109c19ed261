// One server of an upstream, and whether it is taking requests.
import type { Transport } from './transport.js'

/** How long a failed member is skipped before one request tries it again. */
const REST = 2000

export class Member {
  readonly url: string
  readonly transport: Transport
  #skippedUntil = 0

  constructor(url: string, transport: Transport) {
    this.url = url
    this.transport = transport
  }

  get isDown(): boolean {
    return this.#skippedUntil > 0
  }

  /** Whether a request should come here now. A member that is down takes one in each period of rest. */
  accepts(now: number): boolean {
    if (this.#skippedUntil > now) return false
    if (this.isDown) this.markDown(now)
    return true
  }

  markDown(now: number): void {
    this.#skippedUntil = now + REST
  }

  markUp(): void {
    this.#skippedUntil = 0
  }
}
