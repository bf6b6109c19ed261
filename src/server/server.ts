// Connects the listener to the fork, and the fork to Fastify.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Socket } from 'node:net'
import { readIdentity } from '../config/pem.js'
import type { Settings } from '../config/schema.js'
import type { FanOut } from '../flight/fan-out.js'
import type { Flights } from '../flight/flights.js'
import type { Failure } from '../policy/failure.js'
import type { Log } from '../telemetry/log.js'
import { Fork } from './fork.js'
import { Http1Responder } from './http1-responder.js'
import { Http2Responder } from './http2-responder.js'
import type { Intake, RawRequest } from './intake.js'
import { listen } from './listen.js'
import { Listener } from './listener.js'
import { PassThrough } from './pass-through.js'

export interface ServerParts {
  intake: Intake
  flights: Flights
  log: Log
  /** A request was refused before it had a route. */
  onRefusal(failure: Failure): void
}

export class Server {
  readonly #settings: Settings
  readonly #listener: Listener
  readonly #fork: Fork
  readonly #fanOut: FanOut
  readonly #passThrough: PassThrough
  readonly #log: Log

  constructor(settings: Settings, { intake, flights, log, onRefusal }: ServerParts) {
    this.#settings = settings
    this.#log = log
    this.#fanOut = flights.fanOut
    this.#fork = new Fork(intake, flights, onRefusal)
    this.#passThrough = new PassThrough(flights, log)
    this.#listener = new Listener({ identity: readIdentity(settings), trustProxy: settings.trustProxy, onRefusal })
    this.#listener.server
      .on('connection', () => flights.fanOut.makeWayForConnections())
      .on('request', (raw, response) => this.#onRequest(raw, response))
      .on('upgrade', (raw, socket, early) => this.#onUpgrade(raw, socket as Socket, early))
  }

  async listen(): Promise<number> {
    const { server } = this.#listener
    await this.#passThrough.ready()
    const port = await listen(server, this.#settings.host, this.#settings.port, 'host, port')
    server.on('error', (error) => this.#log.error({ err: error }, 'could not accept a connection'))
    return port
  }

  /** Reads the certificate's files again, and gives the step that puts them to use. */
  prepareRenewal(): () => void {
    const identity = readIdentity(this.#settings)
    return () => identity && this.#listener.setIdentity(identity)
  }

  async drain(): Promise<void> {
    const cut = await this.#listener.drain(this.#settings.shutdownTimeout)
    if (cut > 0)
      this.#log.warn({ connections: cut }, 'shutdownTimeout passed; cut the connections that were still busy')
    await this.#passThrough.close()
  }

  #onRequest(raw: RawRequest, response: ServerResponse | Http2ServerResponse): void {
    const connection = this.#listener.connectionOf(raw)
    if (!connection) return void response.destroy()
    const client = connection.session
      ? new Http2Responder(response as Http2ServerResponse, connection)
      : new Http1Responder(response as ServerResponse, connection, this.#fanOut)
    try {
      this.#fork.take(raw, client, connection, (passage) => this.#passThrough.send(passage, response))
    } catch (error) {
      this.#log.error({ err: error }, 'could not take a request')
      client.cut()
    }
  }

  #onUpgrade(raw: IncomingMessage, socket: Socket, early: Buffer): void {
    const connection = this.#listener.connectionOf(raw)
    socket.on('error', () => {})
    // A handshake that is pipelined behind another request could not be answered in order.
    if (!connection || connection.active > 0) return void socket.destroy()
    try {
      if (early.length > 0) socket.unshift(early)
      this.#fork.takeUpgrade(raw, socket, connection)
    } catch (error) {
      this.#log.error({ err: error }, 'could not take an upgrade')
      socket.destroy()
    }
  }
}
