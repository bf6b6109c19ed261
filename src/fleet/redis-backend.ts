// Leases as expiring keys and messages as publications, on Redis or Valkey.
import { Redis } from 'ioredis'
import { type Backend, type Inbox, LEASE_TIME, type Lease } from './backend.js'
import { within } from './within.js'

const FIRST_CONNECT_WAIT = 1000

// A lease's value is "<holder> <microseconds when it was taken>". Whatever else is there is returned as the holder,
// which no process will recognise.
const CLAIM = `
local time = redis.call('TIME')
local now = time[1] .. string.format('%06d', time[2])
local value = redis.call('GET', KEYS[1])
if value then
  local holder, since = string.match(value, '^(%S+) (%d+)$')
  if not holder then return {value, 0} end
  if holder ~= ARGV[2] then return {holder, now - since} end
end
redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. now, 'PX', ${LEASE_TIME})
return {ARGV[1], 0}`

const ifHeld = (command: string): string => `
local value = redis.call('GET', KEYS[1])
if value and string.sub(value, 1, #ARGV[1] + 1) == ARGV[1] .. ' ' then return redis.call(${command}) end
return 0`

// One upload of a body, however many processes wait for it.
const SEND = `
local listeners = 0
for i = 2, #ARGV do listeners = listeners + redis.call('PUBLISH', ARGV[i], ARGV[1]) end
return listeners`

interface Scripts {
  claim(key: string, holder: string, replacing: string): Promise<[string, number]>
  renew(key: string, holder: string): Promise<number>
  release(key: string, holder: string): Promise<number>
  sendToMany(message: Buffer, ...channels: string[]): Promise<number>
}

export class RedisBackend implements Backend {
  readonly name = 'redis'
  readonly patience = 200
  readonly #commands: Redis & Scripts
  /** One connection for both channels keeps forgets and flight messages in order. */
  readonly #subscriber: Redis
  readonly #prefix: string
  readonly #processId: string

  constructor(url: string, namespace: string, processId: string) {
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
        retryStrategy: (tries) => Math.min(tries * 100, 1000),
      })
    this.#commands = connect() as Redis & Scripts
    this.#subscriber = connect()
    this.#processId = processId
    // Channels are shared by all of a server's databases, so the number goes into their names.
    this.#prefix = `${namespace}:${this.#commands.options.db ?? 0}:`
    this.#commands.defineCommand('claim', { numberOfKeys: 1, lua: CLAIM })
    this.#commands.defineCommand('renew', { numberOfKeys: 1, lua: ifHeld(`'PEXPIRE', KEYS[1], ${LEASE_TIME}`) })
    this.#commands.defineCommand('release', { numberOfKeys: 1, lua: ifHeld(`'DEL', KEYS[1]`) })
    this.#commands.defineCommand('sendToMany', { numberOfKeys: 0, lua: SEND })
  }

  async open(inbox: Inbox): Promise<void> {
    const connections = [this.#commands, this.#subscriber]
    this.#subscriber.on('messageBuffer', (_channel: Buffer, message: Buffer) => inbox.onMessage(message))
    for (const connection of connections) {
      connection
        .on('error', (error) => inbox.onLost(error))
        .on('close', () => inbox.onLost(new Error('connection closed')))
    }
    await within(FIRST_CONNECT_WAIT, Promise.allSettled(connections.map((connection) => connection.connect())))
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
    return channels.length === 1
      ? this.#commands.publish(channels[0] as string, message)
      : this.#commands.sendToMany(message, ...channels)
  }

  broadcast(message: Buffer): Promise<number> {
    return this.send(['all'], message)
  }

  close(): void {
    this.#commands.disconnect()
    this.#subscriber.disconnect()
  }

  #leaseOf(key: string): string {
    return `${this.#prefix}lease:${key}`
  }

  #channelOf(name: string): string {
    return `${this.#prefix}inbox:${name}`
  }
}
