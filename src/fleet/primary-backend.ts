// Leases and messages kept by the primary process, for workers that have no Redis.
import type { Backend, Inbox, Lease } from './backend.js'
import { Channel, type Port } from './channel.js'

const TOPIC = 'fleet'
/** A worker that has this much unread is frozen. It is sent no more, and learns of the gap when it wakes. */
const MAX_UNREAD = 64 * 2 ** 20
const MESSAGE_OVERHEAD = 1024

interface BrokerMethods {
  subscribe(processId: string): void
  claim(key: string, holder: string, replacing: string): Lease
  release(key: string, holder: string): void
  send(processIds: readonly string[] | undefined, message: Buffer): number
}

interface WorkerMethods {
  deliver(message: Buffer): void
  overflowed(): void
}

/** The primary's side. */
export class PrimaryBroker {
  /** These need no expiry: a lease goes with its worker, and followers replace one whose holder is silent. */
  readonly #leases = new Map<string, { holder: string; since: number; port: Port }>()
  readonly #inboxes = new Map<string, (message: Buffer) => void>()

  attach(port: Port): void {
    let processId = ''
    let unread = 0
    const deliver = (message: Buffer): void => {
      const cost = message.length + MESSAGE_OVERHEAD
      unread += cost
      const onRead = (): void => {
        unread -= cost
      }
      channel.call('deliver', message).then(onRead, onRead)
      if (unread <= MAX_UNREAD) return
      this.#inboxes.delete(processId)
      channel.notify('overflowed')
    }
    const methods: BrokerMethods = {
      subscribe: (id) => {
        processId = id
        this.#inboxes.set(id, deliver)
      },
      claim: (key, holder, replacing) => {
        const now = performance.now()
        const lease = this.#leases.get(key)
        if (lease && lease.holder !== replacing) return { holder: lease.holder, age: now - lease.since }
        this.#leases.set(key, { holder, since: now, port })
        return { holder, age: 0 }
      },
      release: (key, holder) => {
        if (this.#leases.get(key)?.holder === holder) this.#leases.delete(key)
      },
      send: (processIds, message) => {
        const inboxes = (processIds ?? [...this.#inboxes.keys()]).flatMap((id) => this.#inboxes.get(id) ?? [])
        for (const inbox of inboxes) inbox(message)
        return inboxes.length
      },
    }
    const channel = new Channel<WorkerMethods>(port, TOPIC, methods)
    port.once('disconnect', () => {
      this.#inboxes.delete(processId)
      for (const [key, lease] of this.#leases) if (lease.port === port) this.#leases.delete(key)
    })
  }
}

/** A worker's side. */
export class PrimaryBackend implements Backend {
  readonly name = 'primary'
  /** Longer than for Redis: the primary competes with its workers for the same CPUs. */
  readonly patience = 1000
  readonly #channel: Channel<BrokerMethods>
  readonly #processId: string
  #inbox: Inbox | undefined

  constructor(port: Port, processId: string) {
    const methods: WorkerMethods = {
      deliver: (message) => this.#inbox?.onMessage(message),
      overflowed: () => this.#inbox?.onLost(new Error('too many unread messages')),
    }
    this.#channel = new Channel<BrokerMethods>(port, TOPIC, methods)
    this.#processId = processId
  }

  async open(inbox: Inbox): Promise<void> {
    this.#inbox = inbox
  }

  probe(): Promise<unknown> {
    return this.#channel.call('subscribe', this.#processId)
  }

  claim(key: string, holder: string, replacing: string): Promise<Lease> {
    return this.#channel.call('claim', key, holder, replacing)
  }

  async renew(): Promise<void> {}

  async release(key: string, holder: string): Promise<void> {
    this.#channel.notify('release', key, holder)
  }

  send(processIds: readonly string[], message: Buffer): Promise<number> {
    return this.#channel.call('send', processIds, message)
  }

  sendLarge(processIds: readonly string[], message: Buffer): Promise<number> {
    return this.send(processIds, message)
  }

  broadcast(message: Buffer): Promise<number> {
    return this.#channel.call('send', undefined, message)
  }

  close(): void {
    this.#inbox = undefined
  }
}
