// One server of an upstream, and the pool of connections to it.
//
// The pool is a stack of undici Clients rather than undici's Pool, for three reasons. Pool scans all its connections
// on each dispatch. It cannot withdraw a request that is still connecting. And it hides which socket a request uses,
// which is the only way to tell a close-delimited body that was cut by a reset from one that ended.
import { isIP } from 'node:net'
import { buildConnector, Client } from 'undici'
import { basePathOf } from '../policy/path.js'

const CONNECT_TIMEOUT = 5000
/** A new connection resolves the name anew, so this is how soon a changed DNS address is in full use. */
const MAX_CONNECTION_AGE = 30_000
const MAX_IDLE_CONNECTIONS = 1024
const MAX_RESPONSE_HEAD = 128 * 1024
/** How long a failed member is skipped before one request tries it again. */
const REST = 2000

export class Connection {
  readonly client: Client
  readonly createdAt: number
  /** Whether a response has come over this connection before. */
  isReused = false
  wasReset = false

  constructor(origin: string, connect: buildConnector.connector, now: number) {
    this.createdAt = now
    this.client = new Client(origin, {
      // undici's timers are coarse and miss the time spent connecting, so fetches keep their own.
      headersTimeout: 0,
      bodyTimeout: 0,
      maxHeaderSize: MAX_RESPONSE_HEAD,
      connect: (options, callback) =>
        connect(options, (error, socket) => {
          if (error) return callback(error, null)
          this.wasReset = false
          // Added before undici's own listener, which ends the response.
          socket.on('error', (fault: NodeJS.ErrnoException) => {
            if (fault.code === 'ECONNRESET') this.wasReset = true
          })
          callback(null, socket)
        }),
    })
  }

  destroy(): void {
    this.client.destroy(null, () => {})
  }
}

export class Member {
  readonly url: string
  readonly basePath: string
  /** Given with each request, or undici would reconnect whenever the Host header changes. */
  readonly servername: string
  readonly #origin: string
  readonly #connect: buildConnector.connector
  #idle: Connection[] = []
  #skippedUntil = 0
  #isClosed = false

  constructor(url: string, ca: string | undefined) {
    const socketPath = url.startsWith('unix:') ? url.slice('unix:'.length) : undefined
    const { origin, hostname } = new URL(socketPath ? 'http://localhost' : url)
    this.url = url
    this.basePath = basePathOf(url)
    this.#origin = origin
    this.servername = hostname
    const connect = buildConnector({
      timeout: CONNECT_TIMEOUT,
      allowH2: false,
      ...(ca && { ca }),
      ...(socketPath && { socketPath }),
    })
    // The certificate must match the upstream's own name. An address is never sent as one (RFC 6066 section 3).
    const servername = hostname.startsWith('[') || isIP(hostname) ? '' : hostname
    this.#connect = (options, callback) => connect({ ...options, servername }, callback)
  }

  get isDown(): boolean {
    return this.#skippedUntil > 0
  }

  /** Whether a request should come here now. A member that is down takes one in each period of rest. */
  accepts(now: number): boolean {
    if (this.#skippedUntil > now) return false
    if (this.isDown) this.markDown(now)
    return true
  }

  markDown(now: number): void {
    this.#skippedUntil = now + REST
  }

  markUp(): void {
    this.#skippedUntil = 0
  }

  acquire(now: number): Connection {
    for (let connection = this.#idle.pop(); connection; connection = this.#idle.pop()) {
      if (now - connection.createdAt < MAX_CONNECTION_AGE) return connection
      connection.destroy()
    }
    return new Connection(this.#origin, this.#connect, now)
  }

  /** Takes back a connection whose response has ended. undici closes its socket when it has been idle a while. */
  release(connection: Connection): void {
    connection.isReused = true
    if (this.#isClosed || this.#idle.length >= MAX_IDLE_CONNECTIONS) connection.client.close(() => {})
    else this.#idle.push(connection)
  }

  /** Requests that are under way finish. */
  close(): void {
    this.#isClosed = true
    for (const connection of this.#idle) connection.destroy()
    this.#idle = []
  }
}
