// One server of an upstream, and whether it is taking requests.
import type { Log } from '../telemetry/log.js'
import type { HealthCheck } from './health-check.js'
import { Silence } from './silence.js'
import type { Transport } from './transport.js'

/** How long a failed member is skipped before one request tries it again. */
const REST = 2000
const FAILED_CHECKS = 2

export class Member {
  readonly url: string
  readonly transport: Transport
  readonly silence = new Silence()
  /** Whether the log last said that it hangs. */
  isLoggedAsHung = false
  /** Its answers of 502, 503 or 504 in a row. It is absent until it has answered. */
  badAnswers: number | undefined
  /** When a request or a check last went to it. */
  triedAt = 0
  /** When it last took a request because no member would. */
  lastResortAt = 0
  readonly #log: Log
  readonly #check: HealthCheck | undefined
  #isChecking = false
  #failedChecks = 0
  /** Only a check clears this one: a server that is shutting down fails its checks, and still answers well. */
  #checkFault: string | undefined
  #requestFault: string | undefined
  #skippedUntil = 0

  constructor(url: string, transport: Transport, log: Log, check?: HealthCheck) {
    this.url = url
    this.transport = transport
    this.#log = log
    this.#check = check
  }

  /** Why it is down, in a sentence or two. */
  get fault(): string | undefined {
    return this.#checkFault ?? this.#requestFault
  }

  get isDown(): boolean {
    return this.fault !== undefined
  }

  /** Whether a request should come here now. One that is down takes one in each period of rest, unless it has checks. */
  accepts(now: number): boolean {
    if (!this.isDown) return true
    if (this.#check || this.#skippedUntil > now) return false
    this.#skippedUntil = now + REST
    return true
  }

  markDown(now: number, fault: string): void {
    this.#skippedUntil = now + REST
    this.#requestFault = fault
  }

  markUp(): void {
    this.#requestFault = undefined
  }

  start(): void {
    if (!this.#isChecking) void this.#check?.run((fault) => this.#onChecked(fault))
    this.#isChecking = true
  }

  close(): void {
    this.#check?.close()
    this.transport.close()
  }

  #onChecked(fault: string | undefined): void {
    const upstream = this.url
    this.triedAt = performance.now()
    if (fault === undefined) {
      if (this.#checkFault) this.#log.info({ upstream }, 'a member passes its health check again')
      this.#failedChecks = 0
      this.#checkFault = this.#requestFault = undefined
    } else if (++this.#failedChecks >= FAILED_CHECKS) {
      if (!this.#checkFault) this.#log.warn({ upstream, cause: fault }, 'a member fails its health check')
      this.#checkFault = `Its health check fails. ${fault}`
    }
  }
}
