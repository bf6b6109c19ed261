// Leases as expiring keys and messages as publications, on Redis or Valkey.
//
// All four connections must be at one server. Each reconnects by itself, and the name may lead elsewhere by then. So
// after each reconnection a process publishes to itself, and if that reaches nobody, all four connect again.
// With Sentinel the name is looked up once for all four, and they move together.
import { isIP } from 'node:net'
import { Redis, type RedisOptions } from 'ioredis'
import { type Address, type SentinelGroup, sentinelGroupOf } from '../config/addresses.js'
import { messageOf, SetupError } from '../config/error.js'
import type { Grant, PermitRequest, Places } from '../upstream/rate-log.js'
import type { Backend, Inbox, Lease, LeaseStep } from './backend.js'
import { within } from './channel.js'
import { encode, FORGET_ALL } from './messages.js'
import { defineScripts, type Scripts } from './redis-scripts.js'
import { Sentinels } from './redis-sentinels.js'

const FIRST_CONNECT_WAIT = 1000
/** Below the one second that is the least `timeout` after which Redis closes an idle client. */
const KEEP_ALIVE_INTERVAL = 400
/** Bodies that are on their way to Redis. Past this the processes that wait fetch for themselves. */
const MAX_BYTES_IN_TRANSIT = 32 * 2 ** 20
/** What a primary says once it has been demoted. */
const DEMOTED = /\b(READONLY|MASTERDOWN|UNBLOCKED)\b/
/** What a node of a cluster says of a key that is not its own. A node that has all keys works as any server does. */
const NOT_ITS_KEY = /^(MOVED|ASK|CLUSTERDOWN)\b/
const IS_CLUSTER = 'redisUrl names a node of a Redis Cluster. Name a Redis or Valkey primary with cluster mode off.'
const DROPPED =
  'Redis closed a subscription but still answers. If its log says "output buffer limits", raise client-output-buffer-limit pubsub'
const IS_FULL =
  'Redis is at its maxmemory, so each replica makes its own fetches. Writes and purges still reach them all'
const WARNING_INTERVAL = 60_000
const COUNTS_KEPT = 25
/** Shows where a subscriber is, and says nothing. It never goes to another process. */
const EMPTY = Buffer.alloc(0)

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
  /** The subscribers that are connected, and that this process has not asked to close. */
  readonly #listening = new Set<Redis>()
  /** A node of a cluster serves some keys, so only the one that it refused can show a recovery. */
  #refusedKey = 'none'
  readonly #group: SentinelGroup | undefined
  #sentinels: Sentinels | undefined
  /** Whether this process has moved to a new primary, and not yet told the processes there. */
  #hasMoved = false
  #bytesInTransit = 0
  #inbox: Inbox | undefined
  #quietUntil = 0
  #counts: number[] = []
  #keepAlive: NodeJS.Timeout | undefined

  constructor(url: string, namespace: string, processId: string) {
    const group = sentinelGroupOf(url)
    const options = {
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
    } satisfies RedisOptions
    const connect = (): Redis =>
      group
        ? new Redis({ ...options, username: group.username, password: group.password })
        : new Redis(url, { ...options, ...tlsOptionsOf(url) })
    this.#group = group
    this.#commands = defineScripts(connect())
    this.#subscriber = connect()
    this.#bodyPublisher = defineScripts(connect())
    this.#bodySubscriber = connect()
    this.#processId = processId
    // Channels are shared by all of a server's databases, so the number goes into their names.
    this.#prefix = `${namespace}:${this.#commands.options.db ?? 0}:`
  }

  get processes(): number {
    return Math.max(1, ...this.#counts)
  }

  async open(inbox: Inbox): Promise<void> {
    this.#inbox = inbox
    for (const subscriber of [this.#subscriber, this.#bodySubscriber]) this.#listenTo(subscriber, inbox)
    for (const connection of [this.#commands, this.#subscriber])
      connection
        .on('error', (error) => inbox.onLost(error))
        .on('close', () => inbox.onLost(new Error('connection closed')))
    for (const connection of [this.#bodyPublisher, this.#bodySubscriber]) connection.on('error', () => {})
    // This fails while one of the three is away, and runs again when that one is back.
    for (const connection of [this.#commands, this.#bodyPublisher, this.#bodySubscriber])
      connection.on('ready', () => this.#subscribeToBodies().catch(() => {}))
    // Subscribers too: `socketTimeout` notices a server that hangs only while an answer is due.
    this.#keepAlive = setInterval(() => {
      for (const connection of this.#connections) connection.ping().catch(() => {})
      this.#countProcesses().catch(() => {})
    }, KEEP_ALIVE_INTERVAL).unref()
    await within(FIRST_CONNECT_WAIT, this.#group ? this.#followSentinels(this.#group, inbox) : this.#connect())
  }

  /** Tries a lease too: a Redis that is read-only takes messages but no leases. */
  async probe(): Promise<void> {
    await Promise.all([
      this.#subscriber.subscribe(this.#channelOf('all'), this.#channelOf(this.#processId)),
      this.lease([
        ['release', this.#refusedKey, 'probe'],
        ['claim', this.#processId, 'probe', 'probe'],
        ['release', this.#processId, 'probe'],
      ]),
    ])
    this.#countProcesses().catch(() => {})
    if (!this.#hasMoved) return
    // The old primary may have taken this process's forgets after the others had left it.
    await this.broadcast(encode({ type: 'forget', from: this.#processId, serial: 0, forget: FORGET_ALL }))
    this.#hasMoved = false
  }

  /** Each step is a command of its own, since even a cluster of one node refuses a script with two keys. */
  async lease(steps: readonly LeaseStep[]): Promise<Array<Lease | null>> {
    const commands = this.#commands
    const { stream } = commands
    stream?.cork()
    const take = (step: LeaseStep, lease: string): Promise<[string, number] | number> => {
      if (step[0] === 'keep') return commands.keep(lease, step[2], step[3]).catch(this.#ifFull(0))
      if (step[0] !== 'claim') return commands[step[0]](lease, step[2])
      return commands.claim(lease, step[2], step[3]).catch(this.#ifFull<[string, number]>([step[2], 0]))
    }
    const sent = steps.map((step) => this.#withLease(step[1], (lease) => take(step, lease)))
    stream?.uncork()
    return (await Promise.all(sent)).flatMap((answer, i) => {
      if (typeof answer === 'number') return []
      return answer[0] === steps[i]?.[2] ? null : { holder: answer[0], age: answer[1] / 1000 }
    })
  }

  async takePermits(
    key: string,
    { count, period, wanted, margin, maxWait }: PermitRequest,
  ): Promise<Grant | undefined> {
    const answer = await this.#withLease(`rate:${key}`, (log) =>
      this.#commands.takePermits(log, count, period, wanted, margin, maxWait).catch(this.#ifFull(undefined)),
    )
    if (!answer) return undefined
    const [granted, delay, now, text] = answer
    const log = [...text.matchAll(/(\d+):(\d+)/g)].map(
      ([, at, places]): Places => [Number(at) - Number(now), Number(places)],
    )
    return { granted, delay: Number(delay), log }
  }

  send(processIds: readonly string[], message: Buffer): Promise<number> {
    const channels = processIds.map((id) => this.#channelOf(id))
    // A process writes to itself to learn that it has missed nothing, which only the primary can tell.
    if (processIds[0] === this.#processId && channels.length === 1)
      return this.#publishAtPrimary(channels[0] as string, message).then((listeners) => this.#expectSelf(listeners))
    return channels.length === 1
      ? this.#commands.publish(channels[0] as string, message)
      : this.#commands.sendToMany(message, ...channels)
  }

  post(processIds: readonly string[], message: Buffer): Promise<number> {
    return this.send(processIds, message)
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
    this.#sentinels?.close()
    for (const connection of this.#connections) connection.disconnect()
  }

  get #connections(): Redis[] {
    return [this.#commands, this.#subscriber, this.#bodyPublisher, this.#bodySubscriber]
  }

  async #connect(): Promise<void> {
    await Promise.allSettled(this.#connections.map((connection) => connection.connect()))
  }

  /** Settles when the first try to connect has ended. Until a primary is named, nothing connects to a data server. */
  #followSentinels(group: SentinelGroup, inbox: Inbox): Promise<void> {
    let hasPrimary = false
    return new Promise((resolve) => {
      this.#sentinels = new Sentinels(group, {
        onPrimary: (address) => {
          this.#hasMoved = hasPrimary
          if (hasPrimary) inbox.onLost(new Error('the sentinels name a new primary'))
          hasPrimary = true
          resolve(this.#moveTo(address))
        },
        onNoAnswer: (error) => {
          if (hasPrimary) inbox.onWarning(`Staying with the last known Redis primary: ${error.message}`)
          else inbox.onLost(error)
          resolve()
        },
      })
    })
  }

  /** The old primary may go on taking writes for many seconds, so no connection waits to be sent away. */
  #moveTo(address: Address): Promise<void> {
    this.#listening.clear()
    for (const connection of this.#connections) {
      // ioredis reads these each time that it connects.
      Object.assign(connection.options, address)
      // One that waits for its next try connects now, and one that has a socket connects when that has closed.
      if (connection.status === 'reconnecting') connection.disconnect()
      else connection.stream?.destroy()
    }
    return this.#connect()
  }

  #listenTo(subscriber: Redis, inbox: Inbox): void {
    subscriber
      .on('messageBuffer', (_channel: Buffer, message: Buffer) => message.length > 0 && inbox.onMessage(message))
      .on('ready', () => this.#listening.add(subscriber))
      .on('close', () => {
        if (!this.#listening.delete(subscriber)) return
        // Redis gives no reason. That it kept the other connection tells this from an outage.
        this.#commands.ping().then(
          () => inbox.onWarning(DROPPED),
          () => {},
        )
      })
  }

  async #subscribeToBodies(): Promise<void> {
    const channel = this.#bodyChannelOf(this.#processId)
    await this.#bodySubscriber.subscribe(channel)
    for (const publisher of [this.#commands, this.#bodyPublisher])
      this.#expectSelf(await publisher.publishAtPrimary(this.#leaseOf('none'), channel, EMPTY))
  }

  /** That a message arrives is not enough: a subscriber on a replica gets it too, but no writer would wait for it. */
  #expectSelf(listeners: number): number {
    if (listeners > 0) return listeners
    this.#reconnect()
    throw new Error('the subscription is not at the server that takes the writes')
  }

  /** A full Redis stores no lease, but still passes messages on. So each process fetches for itself, and hears of every write. */
  #ifFull<Answer>(answer: Answer): (error: unknown) => Answer {
    return (error) => {
      if (!/\bOOM\b/.test(messageOf(error))) throw error
      if (performance.now() > this.#quietUntil) {
        this.#inbox?.onWarning(IS_FULL)
        this.#quietUntil = performance.now() + WARNING_INTERVAL
      }
      return answer
    }
  }

  /** A Redis that is going away may lose the other processes first, so the count falls only after a while. */
  async #countProcesses(): Promise<void> {
    const [, count] = await this.#commands.pubsub('NUMSUB', this.#channelOf('all'))
    this.#counts = [Number(count), ...this.#counts.slice(0, COUNTS_KEPT)]
  }

  #publishAtPrimary(channel: string, message: Buffer): Promise<number> {
    return this.#withLease('none', (lease) => this.#commands.publishAtPrimary(lease, channel, message))
  }

  /** Only a command with a key shows that the server is not the one primary. */
  #withLease<T>(key: string, command: (lease: string) => Promise<T>): Promise<T> {
    return command(this.#leaseOf(key)).catch((error: unknown) => {
      if (DEMOTED.test(messageOf(error))) this.#reconnect()
      if (!NOT_ITS_KEY.test(messageOf(error))) throw error
      this.#refusedKey = key
      throw new SetupError(IS_CLUSTER)
    })
  }

  /** After a failover the name leads to the new primary, but open connections stay where they are. */
  #reconnect(): void {
    this.#listening.clear()
    for (const connection of this.#connections)
      if (connection.status === 'ready' && connection.stream.writable) connection.disconnect(true)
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

/** Hosted services choose the database by the server's name. */
function tlsOptionsOf(url: string): { tls?: { servername: string } } {
  const { protocol, hostname } = new URL(url)
  const isNamed = protocol === 'rediss:' && !hostname.startsWith('[') && !isIP(hostname)
  return isNamed ? { tls: { servername: hostname } } : {}
}
