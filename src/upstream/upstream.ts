// An origin as a route sees it: its members, its queue and its breaker.
import { codeOf } from '../config/error.js'
import { upstreamFiles } from '../config/pem.js'
import type { RouteSettings } from '../config/schema.js'
import type { Failure } from '../http/failure.js'
import type { Log } from '../telemetry/log.js'
import { Breaker } from './breaker.js'
import { Certificates } from './certificates.js'
import { ConnectionPool } from './connection-pool.js'
import { connectorFor } from './connector.js'
import { checkPlanOf, HealthCheck } from './health-check.js'
import { Member } from './member.js'
import { FairQueue, Latency } from './queue.js'
import type { Transport } from './transport.js'

const LOG_INTERVAL = 1000
/** The answers of 502, 503 or 504 in a row after which a member is skipped. */
const BAD_ANSWERS = 3

export class Upstream {
  readonly members: readonly Member[]
  readonly queue: FairQueue | undefined
  readonly breaker: Breaker | undefined
  readonly certificates: Certificates | undefined
  /** Of this route alone. It is kept only where there is a queue. */
  readonly latency = new Latency()
  readonly #log: Log
  #turn = 0
  #quietUntil = 0

  constructor(
    { members, queue, breaker, certificates }: Pick<Upstream, 'members' | 'queue' | 'breaker' | 'certificates'>,
    log: Log,
  ) {
    this.members = members
    this.queue = queue
    this.breaker = breaker
    this.certificates = certificates
    this.#log = log
  }

  /** Whether the origin may be given work that no client has asked for. Under pressure it gets none. */
  allows(work: 'retry' | 'linger' | 'spare' | 'next-flight'): boolean {
    const { queue, breaker } = this
    // A fetch that lingers keeps its slot, and a next flight takes that of the last. Neither may if others wait for one.
    if (work === 'linger' || work === 'next-flight') return !queue?.hasQueued
    // A retry may wait in the queue. A spare that did so would most likely wait for the very fetch that hangs.
    return !breaker?.isOpen && (work === 'retry' || queue?.hasFreeSlot !== false)
  }

  /** Where no member answers well, the trouble is not this one's, and skipping it would only crowd the others. */
  noteAnswer(member: Member, status: number, isBad: boolean, now: number): void {
    member.badAnswers = isBad ? (member.badAnswers ?? 0) + 1 : 0
    const isSick =
      member.badAnswers >= BAD_ANSWERS && this.members.some(({ badAnswers, isDown }) => badAnswers === 0 && !isDown)
    if (!isSick) return member.markUp()
    if (!member.isDown && this.#mayLog(now))
      this.#log.warn({ upstream: member.url, status }, 'a member keeps failing, and is skipped')
    member.markDown(now, `It answers ${status} while another member answers well.`)
  }

  /** The next member in turn that is up. When all are down they take turns anyway, since any may be back. */
  pick(now: number, tried: readonly Member[]): Member {
    const { members } = this
    if (members.length === 1) return members[0] as Member
    for (let step = 0; step < members.length; step++) {
      this.#turn = (this.#turn + 1) % members.length
      const member = members[this.#turn] as Member
      if (!tried.includes(member) && member.accepts(now)) return member
    }
    const untried = members.filter((member) => !tried.includes(member))
    // A member that is up takes its own retry, rather than one that is known to be down.
    const up = members.filter(({ isDown }) => !isDown)
    const left = [up, untried, members].find(({ length }) => length > 0) as readonly Member[]
    const member = left.reduce((a, b) => (b.lastResortAt < a.lastResortAt ? b : a))
    member.lastResortAt = now
    return member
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

type Part = Member | FairQueue | Breaker | Certificates

/**
 * Builds the routes' upstreams. Routes that agree on an origin and on a limit share its pool, queue or breaker,
 * and so do a route's old and new settings across a reload.
 */
export class Upstreams {
  readonly #log: Log
  #parts = new Map<string, Part>()
  readonly #transportTo: ((url: string) => Transport) | undefined

  /** Without `transportTo`, each member gets a pool of connections. */
  constructor(log: Log, transportTo?: (url: string) => Transport) {
    this.#transportTo = transportTo
    this.#log = log
  }

  /** Changes nothing if it throws. */
  configure(routes: readonly RouteSettings[]): Upstream[] {
    const parts = new Map<string, Part>()
    const shared = <Kind extends Part>(identity: unknown[], create: () => Kind): Kind => {
      const key = JSON.stringify(identity)
      const part = (parts.get(key) ?? this.#parts.get(key) ?? create()) as Kind
      parts.set(key, part)
      return part
    }
    const upstreams = routes.map((route) => {
      const { upstream, maxUpstreamRequests: slots, maxQueued } = route
      const { breakerFailures: failures, breakerCooldown: cooldown } = route
      const files = upstreamFiles(route)
      const read = files && new Certificates(files, this.#log)
      // A connection speaks for one client certificate, so routes that differ in theirs share none.
      const tls = [files, read?.current]
      const certificates = read && shared(['certificates', tls], () => read)
      const plan = checkPlanOf(route)
      const memberAt = (url: string): Member => {
        if (this.#transportTo) return new Member(url, this.#transportTo(url), this.#log)
        const connector = connectorFor(url, certificates)
        return new Member(url, new ConnectionPool(url, connector), this.#log, plan && new HealthCheck(plan, connector))
      }
      const servers = upstream.map((url) => url.replace(/^(https?:\/\/[^/]+).*/, '$1')).sort()
      const onChange = (isOpen: boolean): void =>
        this.#log.warn({ upstream }, isOpen ? 'breaker opened' : 'breaker closed')
      const members = upstream.map((url) => shared(['member', url, tls, plan], () => memberAt(url)))
      const queue = slots
        ? shared(['queue', servers, slots, maxQueued], () => new FairQueue(slots, maxQueued))
        : undefined
      const breaker = failures
        ? shared(['breaker', servers, failures, cooldown], () => new Breaker(failures, cooldown, onChange))
        : undefined
      return new Upstream({ members, queue, breaker, certificates }, this.#log)
    })
    for (const [key, part] of this.#parts) if ('close' in part && !parts.has(key)) part.close()
    for (const part of parts.values()) if ('start' in part) part.start()
    this.#parts = parts
    return upstreams
  }

  close(): void {
    this.configure([])
  }
}
