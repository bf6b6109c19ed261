// What flights ask when there is more than one process: fetch here, or wait for another's result?
import { digest } from '../policy/digest.js'
import type { Log } from '../telemetry/log.js'
import type { Backend } from './backend.js'
import { type FlightMessage, Link, type LinkListener } from './link.js'
import type { Forget } from './messages.js'
import { Ticket, type TicketHolder, type TicketOffice } from './ticket.js'

const TICK = 50

export class Coordinator implements LinkListener, TicketOffice {
  /** In order of preference: leases go through the first that is up, and forgets through all. */
  readonly links: readonly Link[]
  /** Applies a forget that came from another process. */
  onForget: (forget: Forget) => void = () => {}
  readonly #tickets = new Map<string, Ticket>()
  #ticker: NodeJS.Timeout | undefined

  constructor(backends: readonly Backend[], processId: string, log: Log) {
    this.links = backends.map((backend) => new Link(backend, processId, this, log))
  }

  async open(): Promise<void> {
    await Promise.all(this.links.map((link) => link.open()))
  }

  close(): void {
    clearInterval(this.#ticker)
    for (const link of this.links) link.close()
  }

  /** The caller keeps the ticket and then calls its `claim`. The back end sees the key's digest only. */
  issue(flight: string, key: string, maxAge: number, holder: TicketHolder): Ticket {
    const ticket = new Ticket(flight, digest(key), maxAge, holder, this)
    this.#tickets.set(flight, ticket)
    this.#ticker ??= setInterval(() => this.#tick(), TICK).unref()
    return ticket
  }

  /** Resolves when no other process will answer a new request from what was forgotten. It never rejects. */
  async announce(forget: Forget): Promise<void> {
    await Promise.all(this.links.map((link) => link.announce(forget)))
  }

  /** Undefined if this process has heard of all writes that had finished at `time`; else ask again after the promise. */
  catchUp(time: number): Promise<void> | undefined {
    let waiting: Promise<void> | undefined
    for (const link of this.links) if (!link.isCurrentAt(time)) waiting = link.sync()
    return waiting
  }

  link(): Link | undefined {
    return this.links.find((link) => link.isUp)
  }

  remove(ticket: Ticket): void {
    this.#tickets.delete(ticket.flight)
  }

  onFlightMessage(link: Link, message: FlightMessage, body: Buffer): void {
    if (message.type !== 'wait') {
      for (const flight of [message.to].flat()) this.#tickets.get(flight)?.receive(message, body)
    } else if (!this.#tickets.get(message.to)?.admit(link, message.from)) {
      void link.send([message.from], { type: 'result', from: message.to, to: [message.from], result: { kind: 'gone' } })
    }
  }

  onDoubt(link: Link, cause: 'down' | 'unreadable'): void {
    for (const ticket of [...this.#tickets.values()]) ticket.onDoubt(link, cause)
  }

  #tick(): void {
    if (this.#tickets.size === 0) {
      clearInterval(this.#ticker)
      this.#ticker = undefined
      return
    }
    // Followers send nothing while they wait, so only a ping shows that the back end has frozen.
    void this.link()?.sync()
    const now = performance.now()
    for (const ticket of this.#tickets.values()) ticket.tick(now)
  }
}
