// One flight's lock on its key among all processes, and its dealings with those that wait for it.
//
// The back end keeps only the lease. A flight that finds it taken writes to the holder, which treats it like any
// follower: it is let in while the flight is open and told `gone` otherwise. So a result cannot be missed, is never
// stored, and travels only when someone waits for it.
//
// A lease can outlive its flight, for as long as its process holds the response. Whoever meets it asks for a copy.
import { KEPT, LEASE_TIME, type Lease } from './backend.js'
import type { FlightMessage, Link } from './link.js'
import { type Answer, flightOf, holderOf, type Result } from './messages.js'

export type DeliveredResult = Exclude<Result, { kind: 'gone' | 'alone' }>

/** Another process's held response. */
export interface Copy {
  result: Answer & { held: NonNullable<Answer['held']> }
  body: Buffer
  flightId: string
  askedAt: number
}

export type LockEvent =
  /** No fetch is chosen: whichever it will be begins after now, or is announced by `follow`. */
  | { type: 'asking' }
  /** Fetch here. */
  | { type: 'lead' }
  /** Another process's flight fetches, and began to after `beganAfter` on this process's clock. */
  | { type: 'follow'; owner: string; beganAfter: number }
  /** That flight's request has been at the origin for so long. It is 0 while the fetch is queued or backs off. */
  | { type: 'beat'; age: number }
  | { type: 'result'; result: DeliveredResult; body: Buffer }
  /** Nothing more happens until `finish`, or `decline`. */
  | { type: 'copy'; copy: Copy }
  /** The last process that waited for this flight has left. */
  | { type: 'unwanted' }

export interface LockOptions {
  flight: string
  key: string
  /** Only a flight with the same tag may wait for this one. */
  tag: string | undefined
  /** A fetch that has been at the origin for longer than this is replaced instead of followed. */
  maxAge: number
  /** For how long this flight's own fetch has been at the origin. */
  age: () => number
  /** Whether another process's held response could spare this fetch. */
  takesCopy: boolean
  /** In order of preference. */
  links: readonly Link[]
  emit: (event: LockEvent) => void
  onDone: () => void
}

type State =
  | { name: 'claiming'; link: Link }
  | { name: 'leading'; link: Link; renewedAt: number }
  /** `untold` is the `follow` event, for as long as the holder of an old lease may still give way. */
  | { name: 'following'; link: Link; owner: string; heardAt: number; untold?: LockEvent | undefined }
  | { name: 'copying'; link: Link; owner: string; askedAt: number; until: number }
  | { name: 'done' }

const RENEWAL = LEASE_TIME / 4
/** How long the holder of an old lease has to say that its fetch is not as old as the lease. */
const OBJECTION_TIME = 100
/** How long the holder of a response has to begin its answer. With the coordinator's tick that makes 200 ms at most. */
const COPY_TIME = 150
const MAX_FOLLOWING_PROCESSES = 10_000

export class FlightLock {
  readonly flight: string
  readonly #options: LockOptions
  readonly #holder: string
  /** Other processes' flights that wait for this one. */
  readonly #followers = new Set<string>()
  #state: State = { name: 'done' }
  #isOpen = true
  /** It asks for one copy at most, so that holders which have none cannot keep it waiting in turn. */
  #hasAskedForCopy = false

  constructor(options: LockOptions) {
    this.flight = options.flight
    this.#options = options
    this.#holder = holderOf(options.flight)
  }

  get followers(): number {
    return this.#followers.size
  }

  claim(replacing = ''): void {
    const link = this.#options.links.find(({ isUp }) => isUp)
    if (!link || !this.#isOpen) return this.#fetchWithoutLock()
    const claiming: State = { name: 'claiming', link }
    this.#state = claiming
    this.#options.emit({ type: 'asking' })
    const askedAt = performance.now()
    link.leases.claim(this.#options.key, this.#holder, replacing, (lease) => {
      if (this.#state !== claiming) return
      if (lease === undefined) this.claim()
      else if (lease === null) this.#lead(link, askedAt)
      else if (lease.holder.endsWith(KEPT)) void this.#askForCopy(link, lease)
      else void this.#follow(link, lease, askedAt)
    })
  }

  /** For a copy that is of no use here. */
  decline({ flightId }: Copy): void {
    if (this.#state.name === 'copying') this.claim(holderOf(flightId, true))
  }

  /** Lets no more processes in. Those that wait still get the result. */
  close(): void {
    const state = this.#state
    // Steps keep their order, so this also undoes a claim that is still on its way. A process that meets the lease
    // before its release is told `gone`, and takes it.
    if (this.#isOpen && (state.name === 'claiming' || state.name === 'leading') && state.link.isUp)
      state.link.leases.addLazily(['release', this.#options.key, this.#holder])
    this.#isOpen = false
  }

  /** Gives the processes that wait their result, and gives up the lock. */
  finish(result: Result, body?: readonly Buffer[]): void {
    this.close()
    const state = this.#state
    this.#state = { name: 'done' }
    this.#options.onDone()
    if (state.name === 'done') return
    if (state.name === 'following')
      void state.link.send([state.owner], { type: 'leave', from: this.flight, to: state.owner })
    if (this.#followers.size === 0) return
    const to = [...this.#followers]
    this.#followers.clear()
    void state.link.sendResult(this.flight, to, result, body)
  }

  /** Lets another process's flight wait for this one, or tells why not. */
  admit(
    link: Link,
    { from: follower, tag, maxAge }: Extract<FlightMessage, { tag?: unknown }>,
  ): 'admitted' | 'gone' | 'mismatch' {
    const state = this.#state
    // A follower can hear of the lease before its holder does.
    const holdsLease = (state.name === 'claiming' || state.name === 'leading') && state.link === link
    if (!holdsLease || !this.#isOpen || this.#followers.size >= MAX_FOLLOWING_PROCESSES) return 'gone'
    if (maxAge !== undefined && this.#options.age() > maxAge) return 'gone'
    if (tag !== this.#options.tag) return 'mismatch'
    this.#followers.add(follower)
    if (maxAge !== undefined) this.#beat(link, follower)
    return 'admitted'
  }

  receive(message: FlightMessage, body: Buffer): void {
    if (message.type === 'leave') return this.#dismiss(message.from)
    const state = this.#state
    if (state.name === 'copying' && state.owner === message.from) return this.#receiveCopy(state, message, body)
    if (state.name !== 'following' || state.owner !== message.from) return
    state.heardAt = performance.now()
    if (message.type === 'result' && message.result.kind === 'gone') return this.claim(holderOf(state.owner))
    const { untold } = state
    state.untold = undefined
    if (untold) this.#options.emit(untold)
    if (this.#state !== state) return
    if (message.type === 'beat' && message.age !== undefined) this.#options.emit({ type: 'beat', age: message.age })
    if (message.type !== 'result') return
    const { result } = message
    this.#state = { name: 'done' }
    this.#options.onDone()
    if (result.kind === 'alone') this.#options.emit({ type: 'lead' })
    else if (result.kind !== 'gone') this.#options.emit({ type: 'result', result, body })
  }

  onInterrupted(link: Link, cause: 'down' | 'unreadable'): void {
    if ((this.#state.name !== 'following' && this.#state.name !== 'copying') || this.#state.link !== link) return
    if (cause === 'down') this.claim()
    else this.#fetchWithoutLock()
  }

  /** The owner shows that it lives. A follower that hears nothing asks to replace it, which only one can. */
  tick(now: number): void {
    const state = this.#state
    if (state.name === 'following' && now - state.heardAt > LEASE_TIME) this.claim(holderOf(state.owner))
    if (state.name === 'copying' && now > state.until) this.claim(holderOf(state.owner, true))
    if (state.name !== 'leading' || now - state.renewedAt < RENEWAL || !state.link.isUp) return
    state.renewedAt = now
    if (this.#isOpen) state.link.leases.add(['renew', this.#options.key, this.#holder])
    for (const follower of this.#followers) this.#beat(state.link, follower)
  }

  #beat(link: Link, follower: string): void {
    void link
      .send([follower], { type: 'beat', from: this.flight, to: [follower], age: this.#options.age() })
      .then((listeners) => listeners === 0 && this.#dismiss(follower))
  }

  #lead(link: Link, askedAt: number): void {
    this.#state = { name: 'leading', link, renewedAt: askedAt }
    this.#options.emit({ type: 'lead' })
  }

  async #follow(link: Link, lease: Lease, askedAt: number): Promise<void> {
    const owner = flightOf(lease.holder)
    if (!owner || !(lease.age >= 0)) return this.#fetchWithoutLock()
    // Only its holder knows whether an old lease's fetch hangs, or has waited in the queue or for a Retry-After.
    const maxAge = lease.age > this.#options.maxAge ? this.#options.maxAge : undefined
    const heardAt = performance.now() - (maxAge === undefined ? 0 : LEASE_TIME - OBJECTION_TIME)
    const following: State = { name: 'following', link, owner, heardAt }
    this.#state = following
    const sent = link.send([owner], { type: 'wait', from: this.flight, to: owner, tag: this.#options.tag, maxAge })
    const event: LockEvent = { type: 'follow', owner, beganAfter: askedAt - lease.age }
    if (maxAge === undefined) this.#options.emit(event)
    else following.untold = event
    if ((await sent) === 0 && this.#state === following) this.claim(lease.holder)
  }

  async #askForCopy(link: Link, { holder }: Lease): Promise<void> {
    const [owner, askedAt] = [flightOf(holder), performance.now()]
    if (!owner || !this.#options.takesCopy || this.#hasAskedForCopy) return this.claim(holder)
    const copying: State = { name: 'copying', link, owner, askedAt, until: askedAt + COPY_TIME }
    this.#state = copying
    this.#hasAskedForCopy = true
    const listeners = await link.send([owner], { type: 'wait', from: this.flight, to: owner, wantsCopy: true })
    if (listeners === 0 && this.#state === copying) this.claim(holder)
  }

  #receiveCopy(state: State & { name: 'copying' }, message: FlightMessage, body: Buffer): void {
    // A beat says that a large body is on its way.
    state.until = performance.now() + LEASE_TIME
    if (message.type !== 'result') return
    const { result } = message
    if (result.kind !== 'answer' || !result.held) return this.claim(holderOf(state.owner, true))
    const copy = { result: { ...result, held: result.held }, body, flightId: state.owner, askedAt: state.askedAt }
    this.#options.emit({ type: 'copy', copy })
  }

  #dismiss(follower: string): void {
    if (this.#followers.delete(follower) && this.#followers.size === 0) this.#options.emit({ type: 'unwanted' })
  }

  #fetchWithoutLock(): void {
    this.finish({ kind: 'gone' })
    this.#options.emit({ type: 'lead' })
  }
}
