// One server of an upstream as a route reaches it, and whether it is taking requests.
import { LEAST_PATIENCE } from '../telemetry/stats.js'
import type { HealthCheck } from './health-check.js'
import type { ServerState } from './server-state.js'
import type { Transport } from './transport.js'

/** How long a member that is down is skipped before one request tries it again. */
const REST = 2000
/** One that is silent rests longer. A request that it refuses moves on to another member, but one that it keeps is lost. */
const LONG_REST = 10_000

export class Member {
  readonly url: string
  readonly transport: Transport
  readonly state: ServerState
  readonly check: HealthCheck | undefined

  constructor(url: string, transport: Transport, state: ServerState, check: HealthCheck | undefined) {
    this.url = url
    this.transport = transport
    this.state = state
    this.check = check
  }

  /** Why it is down, in a sentence or two. A hang is not among these, since the monitor judges it over all workers. */
  get fault(): string | undefined {
    return this.check?.fault ?? this.state.fault
  }

  isDown(now: number): boolean {
    return this.fault !== undefined || this.state.silence.isHang(now)
  }

  /** Whether a request may come here now. One that is down takes one after each rest, unless a check will clear its fault. */
  accepts(now: number): boolean {
    if (!this.isDown(now)) return true
    if (this.check && this.fault !== undefined) return false
    return now - this.state.triedAt >= (this.state.silence.length(now) >= LEAST_PATIENCE ? LONG_REST : REST)
  }
}
