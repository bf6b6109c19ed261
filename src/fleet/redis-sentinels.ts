// Follows which server the sentinels call the primary.
//
// ioredis can do that, but for each connection by itself, from the first sentinel that answers, and it misses a failover
// that is announced while it is away. Here all are asked again and again, and one answer moves all four connections.
import { Redis } from 'ioredis'
import type { Address, SentinelGroup } from '../config/addresses.js'
import { messageOf, SetupError } from '../config/error.js'

const POLL_INTERVAL = 250
/** How long an answer counts, so that a short silence of one sentinel does not let another that lags behind decide. */
const ANSWER_TIME = 10_000

export interface SentinelListener {
  onPrimary(address: Address): void
  /** No sentinel names a primary. It is called again only when the reason changes. */
  onNoAnswer(error: Error): void
}

interface Sentinel {
  readonly connection: Redis
  readonly isListed: boolean
  /** Each failover has a higher epoch than the one before. */
  answer?: { primary: Address; epoch: number; peers: Address[]; at: number }
  failure?: Error | undefined
  timer?: NodeJS.Timeout
}

export class Sentinels {
  readonly #group: SentinelGroup
  readonly #listener: SentinelListener
  readonly #sentinels = new Map<string, Sentinel>()
  #primary = ''
  #reported = ''

  constructor(group: SentinelGroup, listener: SentinelListener) {
    this.#group = group
    this.#listener = listener
    for (const address of group.sentinels) this.#add(address, true)
  }

  close(): void {
    for (const id of this.#sentinels.keys()) this.#remove(id)
  }

  #add(address: Address, isListed: boolean): void {
    const id = idOf(address)
    if (this.#sentinels.has(id)) return
    const connection = new Redis({
      ...address,
      lazyConnect: true,
      // With no handshake, a sentinel can say whether it wants a password.
      protocol: 2,
      enableReadyCheck: false,
      disableClientInfo: true,
      enableOfflineQueue: false,
      connectTimeout: 2000,
      socketTimeout: 2000,
      disconnectTimeout: 100,
      // The next poll connects again.
      retryStrategy: null,
    }).on('error', () => {})
    const sentinel: Sentinel = { connection, isListed }
    this.#sentinels.set(id, sentinel)
    void this.#poll(id, sentinel)
  }

  #remove(id: string): void {
    const sentinel = this.#sentinels.get(id)
    this.#sentinels.delete(id)
    clearTimeout(sentinel?.timer)
    if (sentinel?.connection.status !== 'end') sentinel?.connection.disconnect()
  }

  async #poll(id: string, sentinel: Sentinel): Promise<void> {
    try {
      await this.#ask(sentinel)
      sentinel.failure = undefined
    } catch (error) {
      sentinel.failure = this.#explain(id, error)
    }
    if (this.#sentinels.get(id) !== sentinel) return
    sentinel.timer = setTimeout(() => void this.#poll(id, sentinel), POLL_INTERVAL).unref()
    this.#decide()
  }

  async #ask(sentinel: Sentinel): Promise<void> {
    const { connection } = sentinel
    const { name } = this.#group
    if (connection.status !== 'ready') await connection.connect()
    const state = await connection.call('SENTINEL', 'MASTER', name).catch(async (error: unknown) => {
      if (!messageOf(error).startsWith('NOAUTH') || !this.#group.password) throw error
      await this.#signIn(connection)
      return connection.call('SENTINEL', 'MASTER', name)
    })
    // The state has an address too, but that stays the old one until the last replica has been moved.
    const [[host, port], peers] = await Promise.all([
      connection.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name) as Promise<[string, string]>,
      connection.call('SENTINEL', 'SENTINELS', name).catch(() => []) as Promise<unknown[]>,
    ])
    sentinel.answer = {
      primary: { host, port: Number(port) },
      epoch: Number(fieldOf(state, 'config-epoch')),
      peers: peers
        .filter((peer) => fieldOf(peer, 'flags') === 'sentinel')
        .map((peer) => ({ host: fieldOf(peer, 'ip'), port: Number(fieldOf(peer, 'port')) })),
      at: performance.now(),
    }
  }

  /** Sentinels often have only `requirepass`, even where the data servers have users. */
  #signIn(connection: Redis): Promise<unknown> {
    const { username, password } = this.#group
    return username
      ? connection.auth(username, password).catch(() => connection.auth(password))
      : connection.auth(password)
  }

  #explain(id: string, error: unknown): Error {
    const text = messageOf(error)
    const fault = (what: string): Error => new SetupError(`The sentinel at ${id} ${what}.`)
    if (text.includes('No such master')) return fault(`knows no primary named ${this.#group.name}`)
    if (text.startsWith('NOAUTH')) return fault('needs a password, and redisUrl has none')
    if (text.startsWith('WRONGPASS')) return fault('refuses the password in redisUrl')
    if (text.startsWith('NOPERM')) return fault('does not let this user ask for the primary')
    if (text.includes('unknown command')) return new SetupError(`The server at ${id} is not a sentinel.`)
    return new Error('no sentinel answers')
  }

  #decide(): void {
    const all = [...this.#sentinels.values()]
    if (all.every(({ failure }) => failure)) {
      const error = (all.find(({ failure }) => failure instanceof SetupError) ?? all[0])?.failure as Error
      if (error.message !== this.#reported) this.#listener.onNoAnswer(error)
      this.#reported = error.message
      return
    }
    const answers = all.flatMap(({ answer }) => (answer && performance.now() - answer.at < ANSWER_TIME ? answer : []))
    const isCurrent = (address: Address): number => Number(idOf(address) === this.#primary)
    const [newest] = answers.sort((a, b) => b.epoch - a.epoch || isCurrent(b.primary) - isCurrent(a.primary))
    if (!newest) return
    this.#reported = ''
    this.#followPeers(answers.flatMap(({ peers }) => peers))
    if (isCurrent(newest.primary)) return
    this.#primary = idOf(newest.primary)
    this.#listener.onPrimary(newest.primary)
  }

  /** The listed sentinels may all be replaced in a process's life. */
  #followPeers(peers: Address[]): void {
    for (const peer of peers) this.#add(peer, false)
    const known = new Set(peers.map(idOf))
    for (const [id, { isListed, failure }] of this.#sentinels)
      if (failure && !isListed && !known.has(id)) this.#remove(id)
  }
}

function idOf({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`
}

/** A sentinel describes a server as a list of names and values by turns. */
function fieldOf(reply: unknown, name: string): string {
  const list = reply as string[]
  return list.find((_, i) => i % 2 === 1 && list[i - 1] === name) ?? ''
}
