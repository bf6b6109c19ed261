// An origin as a route sees it: its members, its queue and its breaker.
import { codeOf } from '../config/error.js'
import { readCertificates } from '../config/pem.js'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { MemberReading } from '../telemetry/health.js'
import type { Log } from '../telemetry/log.js'
import { Breaker } from './breaker.js'
import { ConnectionPool } from './connection-pool.js'
import { FairQueue, Latency } from './queue.js'
import { Silence } from './silence.js'
import type { Transport } from './transport.js'

const LOG_INTERVAL = 1000
/** How long a failed member is skipped before one request tries it again. */
const REST = 2000

/** One server of an upstream, and whether it is taking requests. */
export class Member {
  readonly url: string
  readonly transport: Transport
  readonly silence = new Silence()
  /** Whether the log last said that it hangs. */
  isLoggedAsHung = false
  down: MemberReading['down']
  triedAt = Number.NEGATIVE_INFINITY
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

  markDown(now: number, cause = this.down): void {
    this.down = cause
    this.#skippedUntil = now + REST
  }

  markUp(): void {
    this.down = undefined
    this.#skippedUntil = 0
  }
}

export class Upstream {
  readonly members: readonly Member[]
  readonly queue: FairQueue | undefined
  readonly breaker: Breaker | undefined
  /** Of this route alone. It is kept only where there is a queue. */
  readonly latency = new Latency()
  readonly #log: Log
  #turn = 0
  #quietUntil = 0

  constructor(members: readonly Member[], queue: FairQueue | undefined, breaker: Breaker | undefined, log: Log) {
    this.members = members
    this.queue = queue
    this.breaker = breaker
    this.#log = log
  }

  /** The next member in turn that is up. When all are down one is tried anyway, since it may be back. */
  pick(now: number, tried: readonly Member[]): Member {
    const { members } = this
    if (members.length === 1) return members[0] as Member
    for (let step = 0; step < members.length; step++) {
      this.#turn = (this.#turn + 1) % members.length
      const member = members[this.#turn] as Member
      if (!tried.includes(member) && member.accepts(now)) return member
    }
    return members.find((member) => !tried.includes(member)) ?? (members[this.#turn] as Member)
  }

  /** One line when a member begins to hang, and one when it answers again. */
  logSilence(member: Member, now: number): void {
    const hangs = member.silence.isHang(now)
    if (hangs === member.isLoggedAsHung) return
    member.isLoggedAsHung = hangs
    const seconds = Math.round(member.silence.length(now) / 1000)
    if (hangs) this.#log.warn({ upstream: member.url, seconds }, 'the upstream takes requests, but answers none')
    else this.#log.info({ upstream: member.url }, 'the upstream answers again')
  }

  /** At most a line a second: an outage must not become a flood. The metrics count every failure. */
  logFailure(route: string, member: Member, failure: Failure): void {
    const now = performance.now()
    if (now < this.#quietUntil) return
    this.#quietUntil = now + LOG_INTERVAL
    this.#log.warn(
      { route, upstream: member.url, error: failure.error, code: codeOf(failure.cause) },
      'upstream request failed',
    )
  }
}

/**
 * Builds the routes' upstreams. Routes that agree on an origin and on a limit share its pool, queue or breaker,
 * and so do a route's old and new settings across a reload.
 */
export class Upstreams {
  readonly #log: Log
  #parts = new Map<string, Member | FairQueue | Breaker>()
  readonly #transport: Transport | undefined

  /** Without a `transport`, each member gets a pool of connections. */
  constructor(log: Log, transport?: Transport) {
    this.#transport = transport
    this.#log = log
  }

  /** Changes nothing if it throws. */
  configure(routes: readonly RouteSettings[]): Upstream[] {
    const parts = new Map<string, Member | FairQueue | Breaker>()
    const shared = <Part extends Member | FairQueue | Breaker>(identity: unknown[], create: () => Part): Part => {
      const key = JSON.stringify(identity)
      const part = (parts.get(key) ?? this.#parts.get(key) ?? create()) as Part
      parts.set(key, part)
      return part
    }
    const upstreams = routes.map((route) => {
      const { upstream, maxUpstreamRequests: slots, maxQueued } = route
      const { breakerFailures: failures, breakerCooldown: cooldown } = route
      const ca = route.upstreamCa && readCertificates(route.upstreamCa, 'upstreamCa')
      const servers = upstream.map((url) => url.replace(/^(https?:\/\/[^/]+).*/, '$1')).sort()
      const onChange = (isOpen: boolean): void =>
        this.#log.warn({ upstream }, isOpen ? 'breaker opened' : 'breaker closed')
      return new Upstream(
        upstream.map((url) =>
          shared(['member', url, ca], () => new Member(url, this.#transport ?? new ConnectionPool(url, ca))),
        ),
        slots ? shared(['queue', servers, slots, maxQueued], () => new FairQueue(slots, maxQueued)) : undefined,
        failures
          ? shared(['breaker', servers, failures, cooldown], () => new Breaker(failures, cooldown, onChange))
          : undefined,
        this.#log,
      )
    })
    for (const [key, part] of this.#parts) if (part instanceof Member && !parts.has(key)) part.transport.close()
    this.#parts = parts
    return upstreams
  }

  close(): void {
    this.configure([])
  }
}
