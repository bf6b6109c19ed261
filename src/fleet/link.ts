// This process's connection to one back end: its health, and the two halves of read-after-write.
//
// A writer waits until every process has confirmed its forget, or for CONFIRM_WAIT. A reader trusts what its process
// has in flight or on hold only if a ping, sent less than TRUST_TIME before the read arrived, has come back behind
// all earlier messages. As TRUST_TIME < CONFIRM_WAIT, a process that was frozen while a write finished finds that out
// before it answers anyone.
import { messageOf, SetupError } from '../config/error.js'
import type { Log } from '../telemetry/log.js'
import type { Backend } from './backend.js'
import { LeaseQueue } from './lease-queue.js'
import { decode, encode, FORGET_ALL, type Forget, type Message, processOf, type Result } from './messages.js'

const CONFIRM_WAIT = 200
const TRUST_TIME = 190
const RECOVERY_INTERVAL = 250
const MAX_SMALL_MESSAGE = 16 * 1024

export type FlightMessage = Extract<Message, { to: unknown }>

export type LinkEvent =
  | { type: 'message'; message: FlightMessage; body: Buffer }
  | { type: 'forget'; forget: Forget }
  /** Results that were on their way over this link cannot be counted on. */
  | { type: 'interrupted'; cause: 'down' | 'unreadable' }

type Listener = (link: Link, event: LinkEvent) => void

export class Link {
  readonly backend: Backend
  /** It is flushed before each message, so that whoever acts on that does not meet a lease that is over. */
  readonly leases = new LeaseQueue(async (steps) => (this.isUp ? this.guard(this.backend.lease(steps)) : undefined))
  readonly #processId: string
  readonly #listener: Listener
  readonly #log: Log
  /** By serial: what to do when a ping or a confirmation comes in. */
  readonly #expected = new Map<number, () => void>()
  #state: 'opening' | 'up' | 'down' | 'closed' = 'opening'
  #serial = 0
  #syncedAt = Number.NEGATIVE_INFINITY
  #syncing: Promise<void> | undefined
  #owesForget = false
  #loggedCause = ''
  #recovery: NodeJS.Timeout | undefined
  errors = 0

  constructor(backend: Backend, processId: string, listener: Listener, log: Log) {
    this.backend = backend
    this.#processId = processId
    this.#listener = listener
    this.#log = log.child({ coordinator: backend.name })
  }

  get isUp(): boolean {
    return this.#state === 'up'
  }

  async open(): Promise<void> {
    await this.backend.open({
      onMessage: (bytes) => this.#receive(bytes),
      onLost: (error) => this.#goDown(error),
      onWarning: (text) => this.#log.warn(text),
    })
    if (this.#state === 'opening') await this.#recover()
  }

  close(): void {
    this.#state = 'closed'
    clearTimeout(this.#recovery)
    this.backend.close()
  }

  /** An operation's result, or undefined when it failed or took too long, which takes the link down. */
  guard<T>(operation: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve) => {
      let isSettled = false
      const settle = (value: T | undefined, error?: unknown): void => {
        if (isSettled) return
        isSettled = true
        clearTimeout(timer)
        if (error) this.#goDown(error)
        resolve(value)
      }
      const { patience } = this.backend
      const giveUp = (): void => settle(undefined, new Error(`no answer in ${patience} ms`))
      const dueAt = performance.now() + patience
      // It may be this process that was slow. One more turn of the loop reads an answer that is already here, and
      // after a long stall the request may not even have left, so that gets its time again.
      let timer = setTimeout(() => {
        if (performance.now() - dueAt < patience / 2) setImmediate(giveUp)
        else timer = setTimeout(() => setImmediate(giveUp), patience)
      }, patience)
      operation.then(settle, (error: unknown) => settle(undefined, error))
    })
  }

  /** Tells how many of the flights' processes were listening. */
  send(flights: readonly string[], message: Message): Promise<number | undefined> {
    this.leases.flush()
    return this.guard(this.backend.send(processesOf(flights), encode(message)))
  }

  /** The time that a large body takes says nothing of the back end's health. */
  async sendResult(from: string, to: string[], result: Result, body?: readonly Buffer[]): Promise<void> {
    const bytes = encode({ type: 'result', from, to, result }, body)
    const processes = processesOf(to)
    if (bytes.length <= MAX_SMALL_MESSAGE) return this.#post(processes, bytes)
    // This gives the body a whole lease's time to arrive.
    void this.send(to, { type: 'beat', from, to })
    const listeners = await this.backend.sendLarge(processes, bytes).catch(() => 0)
    if (listeners < processes.length) void this.send(to, { type: 'result', from, to, result: { kind: 'alone' } })
  }

  /** Whether this process has heard of every write that had finished at `time`. */
  isCurrentAt(time: number): boolean {
    if (!this.isUp) return true
    const age = time - this.#syncedAt
    // Renewed early, so that under steady load no request waits for it.
    if (age > TRUST_TIME / 2) void this.sync()
    return age < TRUST_TIME
  }

  sync(): Promise<void> {
    if (!this.isUp) return Promise.resolve()
    this.#syncing ??= this.#ping().then(() => {
      this.#syncing = undefined
    })
    return this.#syncing
  }

  /** Tells whether the back end took it. */
  async announce(forget: Forget): Promise<boolean> {
    const serial = ++this.#serial
    let unconfirmed = 0
    let onConfirmed = (): void => {}
    this.#expected.set(serial, () => --unconfirmed === 0 && onConfirmed())
    const message = encode({ type: 'forget', from: this.#processId, serial, forget })
    this.leases.flush()
    const listeners = this.isUp ? await this.guard(this.backend.broadcast(message)) : undefined
    if (listeners === undefined) this.#owesForget = true
    else unconfirmed += listeners - 1
    if (unconfirmed > 0) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, CONFIRM_WAIT)
        onConfirmed = () => resolve(void clearTimeout(timer))
      })
    }
    this.#expected.delete(serial)
    return listeners !== undefined
  }

  #post(processIds: readonly string[], message: Buffer): void {
    this.leases.flush()
    void this.guard(this.backend.post(processIds, message))
  }

  async #ping(): Promise<boolean> {
    const serial = ++this.#serial
    const sentAt = performance.now()
    const returned = new Promise<void>((resolve) => this.#expected.set(serial, resolve))
    this.leases.flush()
    const sent = this.backend.send([this.#processId], encode({ type: 'ping', serial }))
    const isAnswered = (await this.guard(Promise.all([sent, returned]))) !== undefined
    this.#expected.delete(serial)
    if (isAnswered) this.#syncedAt = sentAt
    return isAnswered
  }

  #receive(bytes: Buffer): void {
    const message = decode(bytes)
    if (!message) {
      // It could have been a forget or a result. Assume both.
      this.errors++
      this.#listener(this, { type: 'forget', forget: FORGET_ALL })
      return this.#listener(this, { type: 'interrupted', cause: 'unreadable' })
    }
    const { content, body } = message
    if ('to' in content) this.#listener(this, { type: 'message', message: content, body })
    else if (content.type !== 'forget') this.#expected.get(content.serial)?.()
    else if (content.from !== this.#processId) {
      this.#listener(this, { type: 'forget', forget: content.forget })
      this.#post([content.from], encode({ type: 'ack', serial: content.serial }))
    }
  }

  #goDown(error: unknown): void {
    if (this.#state === 'closed') return
    const cause = messageOf(error)
    // An outage takes one line, unless it turns out to be one that only the operator can end.
    if (this.#state !== 'down' || (error instanceof SetupError && cause !== this.#loggedCause)) {
      this.#loggedCause = cause
      this.#log.warn({ cause }, 'coordinator unreachable; coalescing without it until it recovers')
    }
    if (this.#state === 'down') return
    this.#state = 'down'
    this.errors++
    this.#listener(this, { type: 'interrupted', cause: 'down' })
    this.#recoverLater()
  }

  #recoverLater(): void {
    this.#recovery = setTimeout(() => void this.#recover(), RECOVERY_INTERVAL).unref()
  }

  /** One probe at a time, however long it takes, so that nothing piles up before a frozen back end. */
  async #recover(): Promise<void> {
    const wasDown = this.#state === 'down'
    const probed = this.backend.probe().then(() => true)
    const isUsable = await (wasDown ? probed.catch((error: unknown) => this.#goDown(error)) : this.guard(probed))
    const isBack = isUsable && (await this.#ping())
    // A link that went down meanwhile has its own recovery under way.
    if (this.#state !== (wasDown ? 'down' : 'opening')) return
    if (!isBack) return this.#recoverLater()
    this.#state = 'up'
    // Writes went unheard until now, and after an outage in both directions.
    this.#listener(this, { type: 'forget', forget: FORGET_ALL })
    if (wasDown) this.#log.info('coordinator recovered')
    if (this.#owesForget) {
      this.#owesForget = false
      void this.announce(FORGET_ALL)
    }
  }
}

function processesOf(flights: readonly string[]): string[] {
  return [...new Set(flights.map(processOf))]
}
