// What flights ask when there is more than one process: fetch here, or wait for another's result?

import { digest } from '../http/digest.js'
import { needsCompaction } from '../singleflight/compaction.js'
import { atEndOfTurn } from '../singleflight/turn.js'
import type { Log } from '../telemetry/log.js'
import type { LinkHealth } from '../telemetry/metrics.js'
import type { Grant, PermitRequest } from '../upstream/rate-log.js'
import type { Backend } from './backend.js'
import { FlightLock, type LockOptions } from './flight-lock.js'
import { Link, type LinkEvent } from './link.js'
import { type Answer, type Forget, holderOf } from './messages.js'

const TICK = 50
const GONE = { kind: 'gone' } as const
/** A forget that has so many ids takes no further write. */
const MAX_IDS = 256
const KINDS = ['resources', 'parents', 'senders', 'addresses', 'tags'] as const

/** Undefined where the response may not be given any more. */
export type Giver = () => { result: Answer; body: Buffer[] } | undefined

export class Coordinator {
  /** In order of preference: leases go through the first that is up, and forgets through all. */
  readonly links: readonly Link[]
  /** Applies a forget that came from another process. */
  onForget: (forget: Forget) => void = () => {}
  #locks = new Map<string, FlightLock>()
  /** By the flight that fetched it, each response that this process holds for the others. */
  readonly #kept = new Map<string, Giver>()
  /** The writes of this turn, which one forget announces. */
  #written: { ids: Array<Set<string>>; count: number; confirmed: Promise<boolean> } | undefined
  #ticker: NodeJS.Timeout | undefined

  constructor(backends: readonly Backend[], processId: string, log: Log) {
    this.links = backends.map(
      (backend) => new Link(backend, processId, (link, event) => this.#onEvent(link, event), log),
    )
  }

  get isUp(): boolean {
    return this.links.some((link) => link.isUp)
  }

  /** Whether what it is told goes beyond this proxy's own processes. */
  get isShared(): boolean {
    return this.links[0]?.backend.name === 'redis'
  }

  /** Only the first back end knows of all processes. */
  get keepsRates(): boolean {
    return this.links[0]?.isUp === true
  }

  get processes(): number {
    return Math.max(...this.links.map(({ backend }) => backend.processes))
  }

  takePermits(key: string, request: PermitRequest): Promise<Grant | undefined> {
    const link = this.links[0] as Link
    return link.guard(link.backend.takePermits(key, request))
  }

  get health(): LinkHealth[] {
    return this.links.map(({ backend, isUp, errors }) => ({ backend: backend.name, isUp, errors }))
  }

  async open(): Promise<void> {
    await Promise.all(this.links.map((link) => link.open()))
  }

  /** What has been sent is delivered first. */
  async close(): Promise<void> {
    await this.#written?.confirmed
    // `sync` may join a ping that has left without them.
    for (const link of this.links) link.leases.flush()
    await Promise.all(this.links.map((link) => link.sync()))
    clearInterval(this.#ticker)
    for (const link of this.links) link.close()
  }

  /** The caller keeps the lock and then calls its `claim`. The back end sees the key's digest only. */
  lock({ flight, key, tag, maxAge, age, takesCopy, emit }: Omit<LockOptions, 'links' | 'onDone'>): FlightLock {
    const { links } = this
    const onDone = (): void => {
      this.#locks.delete(flight)
      if (needsCompaction(this.#locks)) this.#locks = new Map(this.#locks)
    }
    const lock = new FlightLock({
      flight,
      key: digest(key),
      tag: tag && digest(tag),
      maxAge,
      age,
      takesCopy,
      emit,
      links,
      onDone,
    })
    this.#locks.set(lock.flight, lock)
    this.#ticker ??= setInterval(() => this.#tick(), TICK).unref()
    return lock
  }

  /** Keeps these keys' leases for a flight that has ended. Gives the function that releases them. */
  keep(flight: string, keys: readonly string[], lifetime: number, give: Giver): (() => void) | undefined {
    const link = this.links.find(({ isUp }) => isUp)
    if (!link) return undefined
    const [holder, digests] = [holderOf(flight, true), keys.map(digest)]
    this.#kept.set(flight, give)
    for (const key of digests) link.leases.add(['keep', key, holder, lifetime])
    return this.#releaserOf(link, flight, digests)
  }

  /**
   * Resolves when no other process will answer a new request from what was forgotten. It gives false if a back end could
   * not be reached, and never rejects.
   */
  announce(forget: Forget): Promise<boolean> {
    if (forget.reason !== 'write' || 'prefix' in forget || forget.stale) return this.#announceNow(forget)
    if (!this.#written || this.#written.count >= MAX_IDS) {
      const ids = KINDS.map(() => new Set<string>())
      const confirmed = new Promise<boolean>((resolve) =>
        atEndOfTurn(() => {
          if (this.#written?.ids === ids) this.#written = undefined
          const lists = KINDS.flatMap((kind, i) => (ids[i]?.size ? [[kind, [...ids[i]]]] : []))
          resolve(this.#announceNow({ reason: 'write', resources: [], ...Object.fromEntries(lists) }))
        }),
      )
      this.#written = { ids, count: 0, confirmed }
    }
    for (const [i, ids] of this.#written.ids.entries()) {
      const before = ids.size
      for (const id of forget[KINDS[i] as (typeof KINDS)[number]] ?? []) ids.add(id)
      this.#written.count += ids.size - before
    }
    return this.#written.confirmed
  }

  /** Undefined if this process has heard of all writes that had finished at `time`; else ask again after the promise. */
  catchUp(time: number): Promise<void> | undefined {
    let waiting: Promise<void> | undefined
    for (const link of this.links) if (!link.isCurrentAt(time)) waiting = link.sync()
    return waiting
  }

  /** It stands apart, so that its closure keeps only the digests alive. */
  #releaserOf({ leases }: Link, flight: string, digests: readonly string[]): () => void {
    return () => {
      this.#kept.delete(flight)
      for (const key of digests) leases.addLazily(['release', key, holderOf(flight, true)])
    }
  }

  #announceNow(forget: Forget): Promise<boolean> {
    return Promise.all(this.links.map((link) => link.announce(forget))).then((taken) => taken.every(Boolean))
  }

  #onEvent(link: Link, event: LinkEvent): void {
    if (event.type === 'forget') return this.onForget(event.forget)
    if (event.type === 'interrupted') {
      for (const lock of [...this.#locks.values()]) lock.onInterrupted(link, event.cause)
      return
    }
    const { message, body } = event
    if (message.type !== 'wait') {
      for (const flight of [message.to].flat()) this.#locks.get(flight)?.receive(message, body)
      return
    }
    if (message.wantsCopy) {
      // A process that is out of touch may have missed a write.
      const { result = GONE, body } = (link.isUp && this.#kept.get(message.to)?.()) || {}
      return void link.sendResult(message.to, [message.from], result, body)
    }
    const kind = this.#locks.get(message.to)?.admit(link, message) ?? 'gone'
    if (kind !== 'admitted') void link.sendResult(message.to, [message.from], { kind })
  }

  #tick(): void {
    if (this.#locks.size === 0) {
      clearInterval(this.#ticker)
      this.#ticker = undefined
      return
    }
    // Followers send nothing while they wait, so only a ping shows that the back end has frozen.
    void this.links.find((link) => link.isUp)?.sync()
    const now = performance.now()
    for (const lock of this.#locks.values()) lock.tick(now)
  }
}
