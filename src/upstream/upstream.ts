// An origin as a route sees it: its members, its queue and its breaker.
import { codeOf } from '../config/error.js'
import { upstreamFiles } from '../config/pem.js'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { Log } from '../telemetry/log.js'
import { Breaker } from './breaker.js'
import { Certificates } from './certificates.js'
import { ConnectionPool } from './connection-pool.js'
import { type Connector, connectorFor } from './connector.js'
import { checkPlanOf, HealthCheck } from './health-check.js'
import { Member } from './member.js'
import { Rates } from './permits.js'
import { FairQueue, Latency } from './queue.js'
import { ServerState } from './server-state.js'
import type { Transport } from './transport.js'

const LOG_INTERVAL = 1000
/** The answers of 502, 503 or 504, or unanswered waits, in a row after which a member is skipped. */
const FAILURES_IN_A_ROW = 3

export class Upstream {
  readonly members: readonly Member[]
  readonly queue: FairQueue | undefined
  readonly breaker: Breaker | undefined
  readonly certificates: Certificates | undefined
  /** Of this route alone. It is kept only where there is a queue. */
  readonly latency = new Latency()
  readonly #log: Log
  /** The members, beginning with the one that has gone longest without a request of this route. */
  readonly #byLastUse: Set<Member>
  #turn = 0
  #quietUntil = 0

  constructor(
    { members, queue, breaker, certificates }: Pick<Upstream, 'members' | 'queue' | 'breaker' | 'certificates'>,
    log: Log,
  ) {
    this.members = members
    this.#byLastUse = new Set(members)
    this.queue = queue
    this.breaker = breaker
    this.certificates = certificates
    this.#log = log
  }

  /** Whether the origin may be given work that no client has asked for. Under pressure it gets none. */
  allows(work: 'retry' | 'linger' | 'spare' | 'refresh' | 'next-flight'): boolean {
    const { queue, breaker } = this
    if ((work === 'spare' || work === 'refresh') && queue?.hasSpareRate === false) return false
    if (work === 'refresh') return true
    // A fetch that lingers keeps its slot, and a next flight takes that of the last. Neither may if others wait for one.
    if (work === 'linger' || work === 'next-flight') return !queue?.hasQueued
    // A retry may wait in the queue. A spare that did so would most likely wait for the very fetch that hangs.
    return !breaker?.isOpen && (work === 'retry' || queue?.hasFreeSlot !== false)
  }

  /** `status` is absent for a wait that ended unanswered. */
  noteOutcome({ url: upstream, state }: Member, status: number | undefined, isBad: boolean, now: number): void {
    state.failuresInARow = isBad ? (state.failuresInARow ?? 0) + 1 : 0
    // Where no member answers well, the trouble is not this one's, and skipping it would only crowd the others.
    const isSick =
      state.failuresInARow >= FAILURES_IN_A_ROW &&
      this.members.some((other) => other.state.failuresInARow === 0 && !other.isDown(now))
    if (isSick) {
      if (!state.fault && this.#mayLog(now))
        this.#log.warn({ upstream, status }, 'a member keeps failing, and is skipped')
      const symptom = status === undefined ? 'leaves requests unanswered' : `answers ${status}`
      state.markDown(now, `It ${symptom} while another member answers well.`)
    } else if (status !== undefined) state.fault = undefined
  }

  /**
   * The member with the fewest requests open, and on a tie the one that has gone longest without a request. A member
   * that fails quickly always has the fewest, so one that has failed lately competes only when it is its turn.
   */
  pick(now: number, tried: readonly Member[]): Member {
    if (this.members.length === 1) return this.members[0] as Member
    const candidates = this.#candidates(now, tried)
    const inTurn = candidates[this.#turn % candidates.length] as Member
    if (tried.length === 0) this.#turn++
    const competes = (member: Member): boolean =>
      member === inTurn || (candidates.includes(member) && member.state.probation === 0 && !member.isDown(now))
    const lessBusy = (a: Member, b: Member): Member => (b.state.silence.awaited < a.state.silence.awaited ? b : a)
    // One that is down takes its turn however busy it looks, since only a request can show that it is back.
    const member = inTurn.isDown(now) ? inTurn : [...this.#byLastUse].filter(competes).reduce(lessBusy)
    this.#byLastUse.delete(member)
    this.#byLastUse.add(member)
    return member
  }

  /** A member that is up takes its own retry, rather than one that is down. When all are down, any may be back. */
  #candidates(now: number, tried: readonly Member[]): readonly Member[] {
    const untried = this.members.filter((member) => !tried.includes(member))
    const accepting = untried.filter((member) => member.accepts(now))
    if (accepting.length > 0) return accepting
    const up = this.members.filter((member) => !member.isDown(now))
    return [up, untried].find(({ length }) => length > 0) ?? this.members
  }

  /** One line when a member begins to hang, and one when it answers again. */
  logSilence({ url: upstream, state }: Member, now: number): void {
    const hangs = state.silence.isHang(now)
    if (hangs === state.isLoggedAsHung) return
    state.isLoggedAsHung = hangs
    const seconds = Math.round(state.silence.length(now) / 1000)
    if (hangs) this.#log.warn({ upstream, seconds }, 'the upstream takes requests, but answers none')
    else this.#log.info({ upstream }, 'the upstream answers again')
  }

  logFailure(route: string, { url: upstream }: Member, { error, detail, cause }: Failure): void {
    if (this.#mayLog(performance.now()))
      this.#log.warn({ route, upstream, error, code: codeOf(cause), detail }, 'upstream request failed')
  }

  /** At most a line a second: an outage must not become a flood. The metrics count every failure. */
  #mayLog(now: number): boolean {
    if (now < this.#quietUntil) return false
    this.#quietUntil = now + LOG_INTERVAL
    return true
  }
}

type Part = Transport | ServerState | HealthCheck | FairQueue | Breaker | Certificates

/**
 * Builds the routes' upstreams. Routes that agree on an origin and on a limit share its pool, state, check, queue
 * or breaker, and so do a route's old and new settings across a reload.
 */
export class Upstreams {
  readonly #log: Log
  #parts = new Map<string, Part>()
  /** By route and server. */
  #checks = new Map<string, HealthCheck>()
  readonly #rates: Rates
  readonly #transportTo: ((url: string) => Transport) | undefined

  /** Without `transportTo`, each member gets a pool of connections, and its health check. */
  constructor(log: Log, transportTo?: (url: string) => Transport, rates = new Rates()) {
    this.#rates = rates
    this.#transportTo = transportTo
    this.#log = log
  }

  /** Changes nothing if it throws. */
  configure(routes: readonly RouteSettings[]): Upstream[] {
    const parts = new Map<string, Part>()
    const checks = new Map<string, HealthCheck>()
    const shared = <Kind extends Part>(identity: unknown[], create: () => Kind): Kind => {
      const key = JSON.stringify(identity)
      const part = (parts.get(key) ?? this.#parts.get(key) ?? create()) as Kind
      parts.set(key, part)
      return part
    }
    const upstreams = routes.map((route) => {
      const { upstream, maxUpstreamRequests: slots, maxUpstreamRate: rate, maxQueued } = route
      const { breakerFailures: failures, breakerCooldown: cooldown } = route
      const files = upstreamFiles(route)
      const read = files && new Certificates(files, this.#log)
      // A connection speaks for one client certificate, so routes that differ in theirs share none.
      const tls = [files, read?.current]
      const certificates = read && shared(['certificates', tls], () => read)
      const plan = this.#transportTo ? undefined : checkPlanOf(route)
      const memberAt = (url: string): Member => {
        const server = serverOf(url)
        const connect = (): Connector => connectorFor(server, certificates)
        const transport = shared(
          ['pool', url, tls],
          () => this.#transportTo?.(url) ?? new ConnectionPool(url, connect()),
        )
        // A server may refuse one client certificate and take another.
        const state = shared(['state', server, files], () => new ServerState())
        const check =
          plan && shared(['check', server, tls, plan], () => new HealthCheck(server, plan, connect(), state, this.#log))
        if (check) checks.set(`${route.name} ${server}`, check)
        return new Member(url, transport, state, check)
      }
      const servers = upstream.map(serverOf).sort()
      const onChange = (isOpen: boolean): void =>
        this.#log.warn({ upstream }, isOpen ? 'breaker opened' : 'breaker closed')
      const members = upstream.map(memberAt)
      const newQueue = (): FairQueue =>
        new FairQueue(slots ?? Number.POSITIVE_INFINITY, maxQueued, rate && this.#rates.permitsFor(servers, rate))
      const queue = slots || rate ? shared(['queue', servers, slots, maxQueued, rate], newQueue) : undefined
      const breaker = failures
        ? shared(['breaker', servers, failures, cooldown], () => new Breaker(failures, cooldown, onChange))
        : undefined
      return new Upstream({ members, queue, breaker, certificates }, this.#log)
    })
    for (const [key, part] of this.#parts) if ('close' in part && !parts.has(key)) part.close()
    for (const part of parts.values()) if (part instanceof Certificates) part.start()
    for (const [place, check] of checks) check.takeOverFrom(this.#checks.get(place))
    HealthCheck.startAll(new Set(checks.values()))
    this.#parts = parts
    this.#checks = checks
    return upstreams
  }

  close(): void {
    this.configure([])
  }
}

/** An upstream's URL without its base path. */
function serverOf(url: string): string {
  return url.replace(/^(https?:\/\/[^/]+).*/, '$1')
}
