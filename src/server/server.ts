// Connects the listener to the Fastify app.
import { AsyncResource } from 'node:async_hooks'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Socket } from 'node:net'
import type { FastifyInstance } from 'fastify'
import { listenerFiles } from '../config/pem.js'
import type { Settings } from '../config/schema.js'
import { badRequest } from '../http/failure.js'
import { type Metric, metric } from '../telemetry/metrics.js'
import { Tally } from '../telemetry/stats.js'
import { Certificates } from '../upstream/certificates.js'
import { makeRoutable, type RawRequest } from './admit.js'
import { createApp } from './app.js'
import type { ClientConnection } from './client-connection.js'
import { CLOSINGS } from './connection-limit.js'
import { type Gateway, refuse } from './handler.js'
import { beforeHooks } from './hook-headers.js'
import { Http1Responder } from './http1-responder.js'
import { Http2Responder } from './http2-responder.js'
import type { IncomingRequest } from './incoming-request.js'
import { Intake } from './intake.js'
import { listen } from './listen.js'
import { Listener } from './listener.js'
import { PROXY_FAULTS, type ProxyFault } from './proxy-protocol.js'
import type { Responder } from './responder.js'
import { responseOn } from './tunnel.js'
import { isHandshake } from './upgrade-offer.js'

const MAX_PIPELINED = 256
const TOO_MANY = badRequest('Too many requests are pipelined on this connection.', 429)

export class Server {
  readonly #settings: Settings
  readonly #gateway: Gateway
  readonly #secret: string
  readonly #listener: Listener
  readonly #intake = new Intake()
  readonly #proxyFaults = new Tally<ProxyFault>()
  #certificates: Certificates | undefined
  #app: FastifyInstance | undefined

  /** All workers have the same `secret`, and nobody else knows it. */
  constructor(settings: Settings, gateway: Gateway, secret: string) {
    this.#secret = secret
    this.#settings = settings
    this.#gateway = gateway
    this.#certificates = this.#readCertificates()
    this.#listener = new Listener({
      identity: this.#certificates?.current,
      trustProxy: settings.trustProxy,
      proxyProtocol: settings.proxyProtocol,
      keepAliveTimeout: settings.keepAliveTimeout,
      maxConnections: settings.maxConnections,
      hasPlugins: settings.plugins.length > 0,
      onRefusal: ({ status, error }, head, caller) => {
        gateway.onRefusal(status, error, caller)
        return gateway.edits?.apply(head) ?? head
      },
      onProxyFault: (reason, balancer) => {
        // A balancer that sends no header would fill the log.
        if (!this.#proxyFaults.cells.has(reason))
          gateway.log.warn(
            { reason, balancer },
            'closed a connection for its PROXY header; more of the kind are only counted',
          )
        this.#proxyFaults.add(reason)
      },
    })
    this.#listener.server
      .on('connection', () => this.#intake.onConnection())
      .on('request', (raw, response) => this.#onRequest(raw, response))
      .on('upgrade', (raw, socket, early) => this.#onUpgrade(raw, socket as Socket, early))
  }

  get certificates(): Certificates | undefined {
    return this.#certificates
  }

  get metrics(): Metric[] {
    const byReason = (name: string, help: string, reasons: readonly string[], tally: Tally | undefined): Metric[] =>
      tally
        ? [
            metric(
              name,
              help,
              reasons.map((reason) => ({ labels: { reason }, value: tally.of(reason) })),
            ),
          ]
        : []
    const faults = this.#settings.proxyProtocol ? this.#proxyFaults : undefined
    return [
      ...byReason(
        'proxy_protocol_errors_total',
        'Connections that were closed for their PROXY header, by reason.',
        PROXY_FAULTS,
        faults,
      ),
      ...byReason(
        'connections_closed_total',
        'Connections that were closed at maxConnections, by reason.',
        CLOSINGS,
        this.#listener.limit?.closed,
      ),
    ]
  }

  /** Loads the plugins. */
  async prepare(): Promise<void> {
    this.#use(this.#certificates)
    this.#app = await createApp(this.#settings, this.#gateway, this.#listener)
  }

  /**
   * For a worker, which is handed its connections. Node enforces `headersTimeout` only from this event on, and has no
   * other way to start that without a port. test/server/server.test.js fails if this changes.
   */
  serveWithoutPort(): void {
    this.#listener.server.emit('listening')
  }

  /** Takes a connection that another process has accepted. */
  accept(socket: Socket): void {
    // As Node's own servers have it. Under TLS a socket that stayed half open would wait for its handshake to time out.
    socket.allowHalfOpen = this.#certificates === undefined
    this.#listener.server.emit('connection', socket.setNoDelay())
  }

  async listen(): Promise<number> {
    const { server } = this.#listener
    const port = await listen(server, this.#settings.host, this.#settings.port, 'host, port')
    server.on('error', (error) => this.#gateway.log.error({ err: error }, 'could not accept a connection'))
    return port
  }

  /** Reads the certificate's files again, and gives the step that puts them to use. */
  prepareRenewal(): () => void {
    const certificates = this.#readCertificates()
    return () => {
      this.#certificates?.close()
      this.#use(certificates)
    }
  }

  announceShutdown(): void {
    this.#listener.announceShutdown()
  }

  async drain(): Promise<void> {
    const { log } = this.#gateway
    this.#certificates?.close()
    const cut = await this.#listener.drain(this.#settings.shutdownTimeout)
    if (cut > 0) log.warn({ connections: cut }, 'shutdownTimeout passed; cut the connections that were still busy')
    await this.#app?.close().catch((error: unknown) => log.error({ err: error }, 'a plugin failed to close'))
  }

  #readCertificates(): Certificates | undefined {
    const files = listenerFiles(this.#settings)
    return files && new Certificates(files, this.#gateway.log)
  }

  #use(certificates: Certificates | undefined): void {
    if (!certificates) return
    const serve = (): void => this.#listener.setIdentity(certificates.current, this.#secret)
    this.#certificates = certificates
    certificates.start(serve)
    serve()
  }

  #onRequest(raw: RawRequest, response: ServerResponse | Http2ServerResponse): void {
    const connection = this.#listener.connectionOf(raw)
    if (connection) this.#dispatch(raw, response, connection)
    else response.destroy()
  }

  /** Fastify does not route these by itself. A handshake passes the same hooks as any other request. */
  #onUpgrade(raw: IncomingMessage, socket: Socket, early: Buffer): void {
    const connection = this.#listener.connectionOf(raw)
    if (!connection) return void socket.destroy()
    if (!isHandshake(raw) || connection.active > 0) return this.#listener.readAgain(raw, early, connection)
    socket.on('error', () => {})
    if (early.length > 0) socket.unshift(early)
    this.#dispatch(raw, responseOn(socket, raw), connection)
  }

  #dispatch(raw: RawRequest, response: ServerResponse | Http2ServerResponse, connection: ClientConnection): void {
    const client = connection.session
      ? new Http2Responder(response as Http2ServerResponse, connection)
      : new Http1Responder(response as ServerResponse, connection, this.#gateway.flights.fanOut)
    client.edits = this.#gateway.edits
    // It is started from another's callback, but must keep its own trace and storage.
    const context = new AsyncResource('singleflight')
    const start = (): void => context.runInAsyncScope(this.#enterApp, this, raw, response, client)
    if (connection.session) return this.#intake.add(start)
    const request = raw as IncomingRequest
    if (request.mustBeLast) (response as ServerResponse).shouldKeepAlive = false
    if (connection.active > MAX_PIPELINED) return refuse(this.#gateway, client, TOO_MANY)
    client.isInPipeline = connection.pipeline.enter(request)
    if (client.isInPipeline) return this.#intake.add(start)
    connection.pipeline.wait(request, () => {
      client.isInPipeline = true
      // The response before it may have been the connection's last.
      if (connection.socket.writable) this.#intake.add(start)
    })
  }

  #enterApp(raw: RawRequest, response: ServerResponse | Http2ServerResponse, client: Responder): void {
    try {
      const hasPlugins = this.#settings.plugins.length > 0
      const failure = makeRoutable(raw) ?? (hasPlugins ? beforeHooks(raw, client.connection.peer) : undefined)
      if (failure) refuse(this.#gateway, client, failure)
      else this.#app?.routing(raw as IncomingMessage, response as ServerResponse)
    } catch (error) {
      this.#gateway.log.error({ err: error }, 'could not take a request')
      client.cut()
    }
  }
}
