// Leases and messages kept by the primary process, for workers that have no Redis.

import { needsCompaction } from '../singleflight/compaction.js'
import { type Grant, type PermitRequest, RateLog } from '../upstream/rate-log.js'
import { type Backend, type Inbox, KEPT, type Lease, type LeaseStep } from './backend.js'
import { Channel, type Port } from './channel.js'

/** A worker that has this much unread is frozen. It is sent no more, and learns of the gap when it wakes. */
const MAX_UNREAD = 64 * 2 ** 20
const MESSAGE_OVERHEAD = 1024
/** A worker says that it has read its messages once for so many bytes, and not for each. */
const RECEIPT_INTERVAL = 2 ** 20

interface BrokerMethods {
  subscribe(processId: string): void
  lease(steps: readonly LeaseStep[]): Array<Lease | null>
  takePermits(key: string, request: PermitRequest): Grant
  send(processIds: readonly string[] | null, message: Buffer): number
}

interface WorkerMethods {
  deliver(message: Buffer): void
  overflowed(): void
  counted(workers: number): void
}

/** The primary's side. */
export class PrimaryBroker {
  /** These need no expiry: a lease goes with its worker, and followers replace one whose holder is silent. */
  #leases = new Map<string, { holder: string; since: number; port: Port }>()
  /** One for each upstream and rate that the settings have had. */
  readonly #rateLogs = new Map<string, RateLog>()
  readonly #channels = new Set<Channel<WorkerMethods>>()
  readonly #inboxes = new Map<string, (message: Buffer) => void>()

  attach(port: Port): void {
    let processId = ''
    let unread = 0
    let uncounted = 0
    const deliver = (message: Buffer): void => {
      const cost = message.length + MESSAGE_OVERHEAD
      unread += cost
      uncounted += cost
      if (uncounted < RECEIPT_INTERVAL) return channel.notify('deliver', message)
      const read = uncounted
      const onRead = (): void => {
        unread -= read
      }
      uncounted = 0
      channel.call('deliver', message).then(onRead, onRead)
      if (unread <= MAX_UNREAD) return
      this.#inboxes.delete(processId)
      channel.notify('overflowed')
    }
    const dropLeases = (): void => {
      for (const [key, lease] of this.#leases) if (lease.port === port) this.#leases.delete(key)
    }
    const methods: BrokerMethods = {
      subscribe: (id) => {
        processId = id
        this.#inboxes.set(id, deliver)
        // It released none while it took the primary for unreachable.
        dropLeases()
        for (const each of this.#channels.add(channel)) each.notify('counted', this.#channels.size)
      },
      takePermits: (key, request) => {
        if (!this.#rateLogs.has(key)) this.#rateLogs.set(key, new RateLog())
        return (this.#rateLogs.get(key) as RateLog).take(performance.now(), request)
      },
      lease: (steps) => this.#lease(port, steps),
      send: (processIds, message) => {
        const inboxes = (processIds ?? [...this.#inboxes.keys()]).flatMap((id) => this.#inboxes.get(id) ?? [])
        for (const inbox of inboxes) if (processIds || inbox !== deliver) inbox(message)
        return inboxes.length
      },
    }
    const channel = new Channel<WorkerMethods>(port, methods)
    port.once('disconnect', () => {
      this.#inboxes.delete(processId)
      this.#channels.delete(channel)
      dropLeases()
    })
  }

  #lease(port: Port, steps: readonly LeaseStep[]): Array<Lease | null> {
    const now = performance.now()
    const answers: Array<Lease | null> = []
    for (const [name, key, holder, replacing] of steps) {
      const lease = this.#leases.get(key)
      if (name === 'release' && lease?.holder === holder) this.#leases.delete(key)
      if (name === 'keep' && (!lease || lease.holder.endsWith(KEPT) || lease.holder + KEPT === holder))
        this.#leases.set(key, { holder, since: now, port })
      if (name !== 'claim') continue
      const isTaken = lease && lease.holder !== replacing && lease.holder !== holder
      answers.push(isTaken ? { holder: lease.holder, age: now - lease.since } : null)
      if (!isTaken) this.#leases.set(key, { holder, since: now, port })
    }
    if (needsCompaction(this.#leases)) this.#leases = new Map(this.#leases)
    return answers
  }
}

/** A worker's side. */
export class PrimaryBackend implements Backend {
  readonly name = 'primary'
  /** Longer than for Redis: the primary competes with its workers for the same CPUs. */
  readonly patience = 1000
  processes = 1
  readonly #channel: Channel<BrokerMethods>
  readonly #processId: string
  #inbox: Inbox | undefined

  constructor(port: Port, processId: string) {
    const methods: WorkerMethods = {
      deliver: (message) => this.#inbox?.onMessage(message),
      counted: (workers) => {
        this.processes = workers
      },
      overflowed: () => this.#inbox?.onLost(new Error('too many unread messages')),
    }
    this.#channel = new Channel<BrokerMethods>(port, methods)
    this.#processId = processId
  }

  async open(inbox: Inbox): Promise<void> {
    this.#inbox = inbox
  }

  probe(): Promise<unknown> {
    return this.#channel.call('subscribe', this.#processId)
  }

  async lease(steps: readonly LeaseStep[]): Promise<Array<Lease | null>> {
    if (steps.some(([name]) => name === 'claim')) return this.#channel.call('lease', steps)
    this.#channel.notify('lease', steps)
    return []
  }

  takePermits(key: string, request: PermitRequest): Promise<Grant> {
    return this.#channel.call('takePermits', key, request)
  }

  send(processIds: readonly string[], message: Buffer): Promise<number> {
    return this.#channel.call('send', processIds, message)
  }

  async post(processIds: readonly string[], message: Buffer): Promise<void> {
    this.#channel.notify('send', processIds, message)
  }

  sendLarge(processIds: readonly string[], message: Buffer): Promise<number> {
    return this.send(processIds, message)
  }

  broadcast(message: Buffer): Promise<number> {
    return this.#channel.call('send', null, message)
  }

  close(): void {
    this.#inbox = undefined
  }
}
