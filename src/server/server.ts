// Connects the listener to the Fastify app.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Socket } from 'node:net'
import type { FastifyInstance } from 'fastify'
import { readIdentity } from '../config/pem.js'
import type { Settings } from '../config/schema.js'
import { badRequest } from '../policy/failure.js'
import { makeRoutable, type RawRequest } from './admit.js'
import { createApp } from './app.js'
import type { ClientConnection } from './client-connection.js'
import { type Gateway, refuse } from './handler.js'
import { beforeHooks } from './hook-headers.js'
import { Http1Responder } from './http1-responder.js'
import { Http2Responder } from './http2-responder.js'
import { listen } from './listen.js'
import { Listener } from './listener.js'
import { responseOn } from './tunnel.js'

const MAX_PIPELINED = 256
const TOO_MANY = badRequest('Too many requests are pipelined on this connection.', 429)

export class Server {
  readonly #settings: Settings
  readonly #gateway: Gateway
  readonly #listener: Listener
  #app: FastifyInstance | undefined

  constructor(settings: Settings, gateway: Gateway) {
    this.#settings = settings
    this.#gateway = gateway
    this.#listener = new Listener({
      identity: readIdentity(settings),
      trustProxy: settings.trustProxy,
      onRefusal: ({ status, error }) => gateway.onRefusal(status, error),
    })
    this.#listener.server
      .on('connection', () => gateway.flights.fanOut.makeWayForConnections())
      .on('request', (raw, response) => this.#onRequest(raw, response))
      .on('upgrade', (raw, socket, early) => this.#onUpgrade(raw, socket as Socket, early))
  }

  async listen(): Promise<number> {
    const { server } = this.#listener
    this.#app = await createApp(this.#settings, this.#gateway, this.#listener)
    const port = await listen(server, this.#settings.host, this.#settings.port, 'host, port')
    server.on('error', (error) => this.#gateway.log.error({ err: error }, 'could not accept a connection'))
    return port
  }

  /** Reads the certificate's files again, and gives the step that puts them to use. */
  prepareRenewal(): () => void {
    const identity = readIdentity(this.#settings)
    return () => identity && this.#listener.setIdentity(identity)
  }

  async drain(): Promise<void> {
    const { log } = this.#gateway
    const cut = await this.#listener.drain(this.#settings.shutdownTimeout)
    if (cut > 0) log.warn({ connections: cut }, 'shutdownTimeout passed; cut the connections that were still busy')
    await this.#app?.close().catch((error: unknown) => log.error({ err: error }, 'a plugin failed to close'))
  }

  #onRequest(raw: RawRequest, response: ServerResponse | Http2ServerResponse): void {
    const connection = this.#listener.connectionOf(raw)
    if (connection) this.#dispatch(raw, response, connection)
    else response.destroy()
  }

  /** Fastify does not route these by itself. A handshake passes the same hooks as any other request. */
  #onUpgrade(raw: IncomingMessage, socket: Socket, early: Buffer): void {
    const connection = this.#listener.connectionOf(raw)
    socket.on('error', () => {})
    // A handshake that is pipelined behind another request could not be answered in order.
    if (!connection || connection.active > 0) return void socket.destroy()
    if (early.length > 0) socket.unshift(early)
    this.#dispatch(raw, responseOn(socket, raw), connection)
  }

  #dispatch(raw: RawRequest, response: ServerResponse | Http2ServerResponse, connection: ClientConnection): void {
    const gateway = this.#gateway
    const client = connection.session
      ? new Http2Responder(response as Http2ServerResponse, connection)
      : new Http1Responder(response as ServerResponse, connection, gateway.flights.fanOut)
    try {
      const failure =
        (connection.pipelined && connection.pipelined.size > MAX_PIPELINED ? TOO_MANY : makeRoutable(raw)) ??
        (this.#settings.plugins.length > 0 ? beforeHooks(raw, connection.peer) : undefined)
      if (failure) refuse(gateway, client, failure)
      else this.#app?.routing(raw as IncomingMessage, response as ServerResponse)
    } catch (error) {
      gateway.log.error({ err: error }, 'could not take a request')
      client.cut()
    }
  }
}
