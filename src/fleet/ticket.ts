// One flight's dealings with the other processes.
//
// The back end keeps only the lease. A flight that finds it taken writes to the holder, which treats it like any
// follower: it is let in while the flight is open and told `gone` otherwise. So a result cannot be missed, is never
// stored, and travels only when someone waits for it.
import { LEASE_TIME } from './backend.js'
import type { FlightMessage, Link } from './link.js'
import { flightOf, holderOf, type Result } from './messages.js'

export type Delivered = Exclude<Result, { kind: 'gone' | 'alone' }>

/** The flight's side of a ticket. */
export interface TicketHolder {
  /** No fetch is chosen: whichever it will be begins after now, or is announced by `onFollow`. */
  onAsking(): void
  /** Fetch here. */
  onLead(): void
  /** Another process's flight fetches, and began to after `beganAfter` on this process's clock. */
  onFollow(flight: string, beganAfter: number): void
  onResult(result: Delivered, body: Buffer): void
  /** The last process that waited for this flight has left. */
  onUnwanted(): void
}

export interface TicketOffice {
  /** The link to claim through, if one is up. */
  link(): Link | undefined
  remove(ticket: Ticket): void
}

type State =
  | { name: 'claiming'; link: Link }
  | { name: 'leading'; link: Link; renewedAt: number }
  | { name: 'following'; link: Link; owner: string; heardAt: number }
  | { name: 'done' }

const RENEWAL = LEASE_TIME / 4
const MAX_FOLLOWING_PROCESSES = 10_000

export class Ticket {
  readonly flight: string
  readonly #key: string
  readonly #maxAge: number
  readonly #holder: TicketHolder
  readonly #office: TicketOffice
  /** Other processes' flights that wait for this one. */
  readonly #followers = new Set<string>()
  #state: State = { name: 'done' }
  #isOpen = true

  /** A lease older than `maxAge` is taken over instead of followed. */
  constructor(flight: string, key: string, maxAge: number, holder: TicketHolder, office: TicketOffice) {
    this.flight = flight
    this.#key = key
    this.#maxAge = maxAge
    this.#holder = holder
    this.#office = office
  }

  get followers(): number {
    return this.#followers.size
  }

  async claim(replacing = ''): Promise<void> {
    const link = this.#office.link()
    if (!link || !this.#isOpen) return this.#goAlone()
    const claiming: State = { name: 'claiming', link }
    this.#state = claiming
    this.#holder.onAsking()
    const askedAt = performance.now()
    const lease = await link.guard(link.backend.claim(this.#key, holderOf(this.flight), replacing))
    if (this.#state !== claiming) return
    if (!lease) return this.claim()

    const owner = flightOf(lease.holder)
    if (owner === this.flight) {
      this.#state = { name: 'leading', link, renewedAt: askedAt }
      return this.#holder.onLead()
    }
    if (!owner || !(lease.age >= 0)) return this.#goAlone()
    if (lease.age > this.#maxAge) return this.claim(lease.holder)
    const following: State = { name: 'following', link, owner, heardAt: performance.now() }
    this.#state = following
    const sent = link.send([owner], { type: 'wait', from: this.flight, to: owner })
    this.#holder.onFollow(owner, askedAt - lease.age)
    if ((await sent) === 0 && this.#state === following) return this.claim(lease.holder)
  }

  /** Lets no more processes in. Those that wait still get the result. */
  close(): void {
    const state = this.#state
    // Commands keep their order, so this also undoes a claim that is still on its way.
    if (this.#isOpen && (state.name === 'claiming' || state.name === 'leading') && state.link.isUp) {
      void state.link.guard(state.link.backend.release(this.#key, holderOf(this.flight)))
    }
    this.#isOpen = false
  }

  /** Gives the processes that wait their result, and ends the ticket. */
  finish(result: Result, body?: readonly Buffer[]): void {
    this.close()
    const state = this.#state
    this.#state = { name: 'done' }
    this.#office.remove(this)
    if (state.name === 'done') return
    if (state.name === 'following')
      void state.link.send([state.owner], { type: 'leave', from: this.flight, to: state.owner })
    const to = [...this.#followers]
    this.#followers.clear()
    if (to.length > 0) void state.link.send(to, { type: 'result', from: this.flight, to, result }, body)
  }

  /** Whether another process's flight may wait for this one. */
  admit(link: Link, follower: string): boolean {
    const state = this.#state
    // A follower can hear of the lease before its holder does.
    const holdsLease = (state.name === 'claiming' || state.name === 'leading') && state.link === link
    if (!holdsLease || !this.#isOpen || this.#followers.size >= MAX_FOLLOWING_PROCESSES) return false
    this.#followers.add(follower)
    return true
  }

  receive(message: FlightMessage, body: Buffer): void {
    if (message.type === 'leave') return this.#dismiss(message.from)
    const state = this.#state
    if (state.name !== 'following' || state.owner !== message.from) return
    state.heardAt = performance.now()
    if (message.type !== 'result') return
    const { result } = message
    if (result.kind === 'gone') return void this.claim(holderOf(state.owner))
    this.#state = { name: 'done' }
    this.#office.remove(this)
    if (result.kind === 'alone') this.#holder.onLead()
    else this.#holder.onResult(result, body)
  }

  onDoubt(link: Link, cause: 'down' | 'unreadable'): void {
    if (this.#state.name !== 'following' || this.#state.link !== link) return
    if (cause === 'down') void this.claim()
    else this.#goAlone()
  }

  /** The owner shows that it lives. A follower that hears nothing asks to replace it, which only one can. */
  tick(now: number): void {
    const state = this.#state
    if (state.name === 'following' && now - state.heardAt > LEASE_TIME) void this.claim(holderOf(state.owner))
    if (state.name !== 'leading' || now - state.renewedAt < RENEWAL || !state.link.isUp) return
    state.renewedAt = now
    if (this.#isOpen) void state.link.guard(state.link.backend.renew(this.#key, holderOf(this.flight)))
    for (const follower of this.#followers) {
      void state.link
        .send([follower], { type: 'beat', from: this.flight, to: [follower] })
        .then((listeners) => listeners === 0 && this.#dismiss(follower))
    }
  }

  #dismiss(follower: string): void {
    if (this.#followers.delete(follower) && this.#followers.size === 0) this.#holder.onUnwanted()
  }

  #goAlone(): void {
    this.finish({ kind: 'gone' })
    this.#holder.onLead()
  }
}
