// The proxy's port: HTTP/1.1, or TLS with HTTP/2 as well; the limits at the front door; and the drain.
import { hkdfSync } from 'node:crypto'
import http, { type IncomingMessage } from 'node:http'
import type { Http2Server } from 'node:http2'
import https from 'node:https'
import net, { type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { TLSSocket } from 'node:tls'
import type { OutgoingHead } from '../body/client.js'
import { codeOf } from '../config/error.js'
import type { Pems } from '../config/pem.js'
import { badRequest, type Failure, LARGE_HEAD, SLOW_REQUEST } from '../http/failure.js'
import type { Caller } from '../telemetry/recorder.js'
import { MAX_HEAD, type RawRequest, UNSUPPORTED } from './admit.js'
import { ClientConnection } from './client-connection.js'
import { ConnectionLimit } from './connection-limit.js'
import { createHttp2Server } from './http2-server.js'
import { IncomingRequest, LeanRequest } from './incoming-request.js'
import { type ProxyFault, ProxyHeaders, type ProxySettings } from './proxy-protocol.js'
import { addressOf, type Trusts, trustIn } from './trust.js'
import { headToReadAgain } from './upgrade-offer.js'
import { problemOf, serialize } from './wire.js'

const HEAD_TIMEOUT = 10_000
const LINGER = 1000
const MAX_IDLE_SWEEP_INTERVAL = 1000
const DRAIN_SWEEP_INTERVAL = 50
const TICKET_KEYS_SIZE = 48
const MALFORMED = badRequest('The request is not valid HTTP.')

export interface ListenerOptions extends ProxySettings {
  identity: Pems | undefined
  hasPlugins: boolean
  maxConnections?: number | undefined
  /** Counts it, and gives its head as it is to be sent. */
  onRefusal(failure: Failure, head: OutgoingHead, caller: Caller): OutgoingHead
  onProxyFault(fault: ProxyFault, balancer: string): void
}

export class Listener {
  readonly server: http.Server
  readonly trusts: Trusts
  readonly limit: ConnectionLimit | undefined
  readonly #options: ListenerOptions
  readonly #connections = new Map<object, ClientConnection>()
  readonly #bySession = new WeakMap<object, ClientConnection>()
  /** The sockets under TLS or PROXY. One that has not finished its handshake is not yet among `#connections`. */
  readonly #tcpSockets = new Set<Socket>()
  /** Node's own listeners, which put its HTTP/1.1 parser on a socket. */
  readonly #http1Listeners: ReturnType<http.Server['listeners']>
  readonly #proxyHeaders: ProxyHeaders | undefined
  #streams: Http2Server | undefined
  #isDraining = false

  constructor(options: ListenerOptions) {
    this.#options = options
    this.trusts = trustIn(options.trustProxy)
    const limits: http.ServerOptions = {
      IncomingMessage: options.hasPlugins ? IncomingRequest : LeanRequest,
      maxHeaderSize: MAX_HEAD,
      headersTimeout: HEAD_TIMEOUT,
      connectionsCheckingInterval: 1000,
      // An upload may take any time. One that stands still meets the route's timeout.
      requestTimeout: 0,
      // Node would make a timer for each request. One sweep over all connections does the same.
      keepAliveTimeout: 0,
      noDelay: true,
    } as http.ServerOptions
    this.server = options.identity ? this.#createSecure({ ...limits, ...options.identity }) : http.createServer(limits)
    const ready = options.identity ? 'secureConnection' : 'connection'
    this.#http1Listeners = this.server.listeners(ready)
    this.server.removeAllListeners(ready).on(ready, (socket: Socket) => this.#take(socket))
    this.#proxyHeaders = options.proxyProtocol
      ? new ProxyHeaders(this.server, options, options.onProxyFault)
      : undefined
    if (options.identity || options.proxyProtocol)
      this.server.on('connection', (socket: Socket) => {
        this.#tcpSockets.add(socket.once('close', () => this.#tcpSockets.delete(socket)))
      })
    this.limit = options.maxConnections ? new ConnectionLimit(this.server, options.maxConnections) : undefined
    // Node would drop fields past its limit in silence, and one of them could be a credential.
    this.server.maxHeadersCount = 0
    this.server.once('listening', () => {
      const interval = Math.min(Math.ceil(options.keepAliveTimeout / 4), MAX_IDLE_SWEEP_INTERVAL)
      const sweep = setInterval(() => this.#closeIdle(interval), interval).unref()
      this.server.once('close', () => clearInterval(sweep))
    })
    this.server.on('connect', (_request, socket: Socket) =>
      this.#refuse(
        socket.on('error', () => {}),
        UNSUPPORTED,
      ),
    )
  }

  /**
   * For new connections. Workers resume each other's TLS sessions only if their ticket keys are equal, so those come from
   * a secret that they share. A new certificate gives new keys, which ends the sessions of the old one.
   */
  setIdentity(identity: Pems, secret: string): void {
    if (!(this.server instanceof https.Server)) return
    this.server.setSecureContext(identity)
    this.server.setTicketKeys(
      Buffer.from(hkdfSync('sha256', secret, identity.cert ?? '', 'ticket keys', TICKET_KEYS_SIZE)),
    )
  }

  connectionOf(request: RawRequest): ClientConnection | undefined {
    if (!('stream' in request)) return this.#connections.get(request.socket)
    return request.stream.session && this.#bySession.get(request.stream.session)
  }

  /** Gives a socket back to Node, which reads the request again once those before it have been answered. */
  readAgain(request: IncomingMessage, behind: Buffer, connection: ClientConnection): void {
    const { socket } = connection
    this.#parseHttp1(socket)
    connection.readWhenIdle(headToReadAgain(request), behind)
  }

  /** A request that Node could not parse, or that came too slowly. */
  onClientError(error: Error, socket: Socket): void {
    const code = codeOf(error) ?? ''
    // Node also times a connection that has sent nothing, or that we have paused. It is timed anew when a request begins.
    const connection = this.#connections.get(socket)
    const isSilent = socket.bytesRead === (connection?.proxyHeaderLength ?? 0)
    if (code === 'ERR_HTTP_REQUEST_TIMEOUT' && (isSilent || connection?.isPausedUntilIdle)) return
    if (code === 'ERR_HTTP_REQUEST_TIMEOUT') this.#refuse(socket, SLOW_REQUEST)
    else if (code === 'HPE_HEADER_OVERFLOW') this.#refuse(socket, LARGE_HEAD)
    else if (code.startsWith('HPE_') && code !== 'HPE_INVALID_EOF_STATE') this.#refuse(socket, MALFORMED)
    else socket.destroy()
  }

  /** From now on an answer tells its client to take further requests elsewhere, by `Connection: close` or GOAWAY. */
  announceShutdown(): void {
    this.#isDraining = true
    for (const connection of this.#connections.values()) connection.isDraining = true
  }

  /** Stops accepting, lets every response finish, and tells how many connections had to be cut at the deadline. */
  async drain(timeout: number): Promise<number> {
    const deadline = performance.now() + timeout
    this.announceShutdown()
    // http.Server's own `close` also destroys connections whose last bytes are still being read.
    if (this.server.listening) net.Server.prototype.close.call(this.server)
    while (this.#connections.size > 0 && performance.now() < deadline) {
      // The pause comes first, so that a request that is already on its way is read.
      await sleep(DRAIN_SWEEP_INTERVAL)
      for (const connection of this.#connections.values()) connection.closeWhenIdle()
    }
    const busy = [...this.#connections.values()].filter(({ active }) => active > 0).length
    for (const { socket, session } of this.#connections.values()) (session ?? socket).destroy()
    for (const socket of this.#tcpSockets) socket.destroy()
    this.server.close()
    return busy
  }

  /** An https server that hands HTTP/2 over, since http2's own fallback to HTTP/1.1 takes none of these limits. */
  #createSecure(options: https.ServerOptions): https.Server {
    // A balancer may open a connection long before it begins the handshake.
    const handshakeTimeout = this.#options.keepAliveTimeout
    const server = https.createServer({ ...options, ALPNProtocols: ['h2', 'http/1.1'], handshakeTimeout })
    this.#streams = createHttp2Server().on('request', (request, response) => server.emit('request', request, response))
    return server
  }

  #take(socket: Socket): void {
    const streams = this.#streams
    const connection = this.#track(socket)
    if (!streams || (socket as TLSSocket).alpnProtocol !== 'h2') return this.#parseHttp1(socket)
    streams.once('session', (session) => {
      connection.session = session
      this.#bySession.set(session, connection)
    })
    streams.emit('connection', socket)
  }

  #parseHttp1(socket: Socket): void {
    for (const listener of this.#http1Listeners) listener.call(this.server, socket)
  }

  #track(socket: Socket): ClientConnection {
    const [header, seat] = [this.#proxyHeaders?.of(socket), this.limit?.seatOf(socket)]
    const announced = header?.address
    const protocol = this.#streams || header?.usedTls ? 'https' : 'http'
    // Plugins and tracers read the client's address from the socket too.
    if (announced) Object.defineProperty(socket, 'remoteAddress', { value: announced })
    const address = addressOf(socket)
    // A balancer that announces nobody still passes on whatever its client wrote.
    const isTrusted = this.trusts(address) && (!this.#proxyHeaders || announced !== undefined)
    const connection = new ClientConnection(socket, { address, protocol, isTrusted, trusts: this.trusts }, seat)
    connection.isDraining = this.#isDraining
    // A TLS socket counts only the bytes that it has decrypted.
    if (header && !this.#streams) connection.proxyHeaderLength = header.length
    this.#connections.set(socket, connection)
    socket.on('close', () => {
      this.#connections.delete(socket)
      connection.onClose()
    })
    return connection
  }

  #closeIdle(interval: number): void {
    for (const connection of this.#connections.values()) {
      connection.idleFor = connection.active > 0 ? 0 : connection.idleFor + interval
      // Only HTTP/2 can tell a client to leave without an answer. A busy client hears it with its next one instead.
      const limit = connection.isDraining && connection.session ? interval : this.#options.keepAliveTimeout
      if (connection.idleFor > limit) connection.closeWhenIdle()
    }
  }

  #refuse(socket: Socket, failure: Failure): void {
    if (socket.writableEnded) return
    if (!socket.writable || this.#connections.get(socket)?.isMidResponse) return void socket.destroy()
    const { head: plain, body } = problemOf(failure)
    const head = this.#options.onRefusal(failure, plain, { client: addressOf(socket), bytes: body.length })
    socket.end(Buffer.concat(serialize({ ...head, headers: ['connection', 'close', ...head.headers] }, body)))
    // Closing over unread bytes sends a reset, which could destroy the answer before the client reads it.
    setTimeout(() => socket.destroy(), LINGER).unref()
  }
}
