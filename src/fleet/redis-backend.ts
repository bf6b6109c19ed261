// Leases as expiring keys and messages as publications, on Redis or Valkey.
import { isIP } from 'node:net'
import { Redis } from 'ioredis'
import type { Backend, Inbox, Lease } from './backend.js'
import { defineScripts, type Scripts } from './redis-scripts.js'
import { within } from './within.js'

const FIRST_CONNECT_WAIT = 1000
/** Below the one second that is the least `timeout` after which Redis closes an idle client. */
const KEEP_ALIVE_INTERVAL = 400
/** Bodies that are on their way to Redis. Past this the processes that wait fetch for themselves. */
const MAX_BYTES_IN_TRANSIT = 32 * 2 ** 20
/** What a primary says once it has been demoted. */
const DEMOTED = /\b(READONLY|MASTERDOWN|UNBLOCKED)\b/

export class RedisBackend implements Backend {
  readonly name = 'redis'
  readonly patience = 200
  readonly #commands: Redis & Scripts
  /** One connection for both channels keeps forgets and flight messages in order. */
  readonly #subscriber: Redis
  /** Large bodies have connections of their own, so that nothing waits behind one. Trouble there is no outage. */
  readonly #bodyPublisher: Redis & Scripts
  readonly #bodySubscriber: Redis
  readonly #prefix: string
  readonly #processId: string
  #bytesInTransit = 0
  #keepAlive: NodeJS.Timeout | undefined

  constructor(url: string, namespace: string, processId: string) {
    const { protocol, hostname } = new URL(url)
    const isNamed = protocol === 'rediss:' && !hostname.startsWith('[') && !isIP(hostname)
    const connect = (): Redis =>
      new Redis(url, {
        lazyConnect: true,
        // A command that is late is of no use, and one sent twice could do harm.
        enableOfflineQueue: false,
        autoResendUnfulfilledCommands: false,
        maxRetriesPerRequest: 0,
        autoResubscribe: false,
        connectTimeout: 2000,
        socketTimeout: 5000,
        disconnectTimeout: 100,
        disableClientInfo: true,
        retryStrategy: (tries) => Math.min(tries * 100, 1000),
        reconnectOnError: ({ message }) => this.#leaveIfDemoted(message),
        // Hosted services choose the database by this name.
        ...(isNamed && { tls: { servername: hostname } }),
      })
    this.#commands = defineScripts(connect())
    this.#subscriber = connect()
    this.#bodyPublisher = defineScripts(connect())
    this.#bodySubscriber = connect()
    this.#processId = processId
    // Channels are shared by all of a server's databases, so the number goes into their names.
    this.#prefix = `${namespace}:${this.#commands.options.db ?? 0}:`
  }

  async open(inbox: Inbox): Promise<void> {
    for (const subscriber of [this.#subscriber, this.#bodySubscriber])
      subscriber.on('messageBuffer', (_channel: Buffer, message: Buffer) => inbox.onMessage(message))
    for (const connection of [this.#commands, this.#subscriber])
      connection
        .on('error', (error) => inbox.onLost(error))
        .on('close', () => inbox.onLost(new Error('connection closed')))
    for (const connection of [this.#bodyPublisher, this.#bodySubscriber]) connection.on('error', () => {})
    this.#bodySubscriber.on('ready', () => {
      this.#bodySubscriber.subscribe(this.#bodyChannelOf(this.#processId)).catch(() => {})
    })
    this.#keepAlive = setInterval(() => {
      for (const connection of [this.#commands, this.#bodyPublisher]) connection.ping().catch(() => {})
    }, KEEP_ALIVE_INTERVAL).unref()
    await within(FIRST_CONNECT_WAIT, Promise.allSettled(this.#connections.map((connection) => connection.connect())))
  }

  /** Tries a lease too: a Redis that is read-only or full takes messages but no leases. */
  async probe(): Promise<void> {
    await Promise.all([
      this.#subscriber.subscribe(this.#channelOf('all'), this.#channelOf(this.#processId)),
      this.claim(this.#processId, 'probe', 'probe'),
      this.release(this.#processId, 'probe'),
    ])
  }

  async claim(key: string, holder: string, replacing: string): Promise<Lease> {
    const [current, microseconds] = await this.#commands.claim(this.#leaseOf(key), holder, replacing)
    return { holder: current, age: microseconds / 1000 }
  }

  renew(key: string, holder: string): Promise<unknown> {
    return this.#commands.renew(this.#leaseOf(key), holder)
  }

  release(key: string, holder: string): Promise<unknown> {
    return this.#commands.release(this.#leaseOf(key), holder)
  }

  send(processIds: readonly string[], message: Buffer): Promise<number> {
    const channels = processIds.map((id) => this.#channelOf(id))
    // A process writes to itself to learn that it has missed nothing, which only the primary can tell.
    if (processIds[0] === this.#processId && channels.length === 1)
      return this.#publishAtPrimary(channels[0] as string, message)
    return channels.length === 1
      ? this.#commands.publish(channels[0] as string, message)
      : this.#commands.sendToMany(message, ...channels)
  }

  async sendLarge(processIds: readonly string[], message: Buffer): Promise<number> {
    if (this.#bytesInTransit + message.length > MAX_BYTES_IN_TRANSIT) return 0
    this.#bytesInTransit += message.length
    try {
      return await this.#bodyPublisher.sendToMany(message, ...processIds.map((id) => this.#bodyChannelOf(id)))
    } finally {
      this.#bytesInTransit -= message.length
    }
  }

  broadcast(message: Buffer): Promise<number> {
    return this.#publishAtPrimary(this.#channelOf('all'), message)
  }

  close(): void {
    clearInterval(this.#keepAlive)
    for (const connection of this.#connections) connection.disconnect()
  }

  get #connections(): Redis[] {
    return [this.#commands, this.#subscriber, this.#bodyPublisher, this.#bodySubscriber]
  }

  #publishAtPrimary(channel: string, message: Buffer): Promise<number> {
    return this.#commands.publishAtPrimary(this.#leaseOf('none'), channel, message)
  }

  /** After a failover the name leads to the new primary, but open connections stay where they are. */
  #leaveIfDemoted(message: string): false {
    if (!DEMOTED.test(message)) return false
    for (const connection of this.#connections)
      if (connection.status === 'ready' && connection.stream.writable) connection.disconnect(true)
    return false
  }

  #leaseOf(key: string): string {
    return `${this.#prefix}lease:${key}`
  }

  #channelOf(name: string): string {
    return `${this.#prefix}inbox:${name}`
  }

  #bodyChannelOf(processId: string): string {
    return this.#channelOf(`${processId}:bodies`)
  }
}
