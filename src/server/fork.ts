// The path of a request. Start reading at `Fork.take`.
import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Flights } from '../flight/flights.js'
import type { Route } from '../flight/route.js'
import { Failure, SLOW_REQUEST } from '../policy/failure.js'
import { isGraphqlQuery } from '../policy/graphql.js'
import type { Request } from '../policy/request.js'
import { Bypass, type Passage } from './bypass.js'
import type { Connection } from './connection.js'
import { Http1Responder } from './http1-responder.js'
import type { Arrival, Intake, RawRequest } from './intake.js'
import { readKeyedBody } from './keyed-body.js'
import type { Responder } from './responder.js'
import { openTunnel, responseOn } from './tunnel.js'

export class Fork {
  readonly #intake: Intake
  readonly #flights: Flights
  readonly #onRefusal: (failure: Failure) => void

  constructor(intake: Intake, flights: Flights, onRefusal: (failure: Failure) => void) {
    this.#intake = intake
    this.#flights = flights
    this.#onRefusal = onRefusal
  }

  /** Refuses the request, gives it to a flight, or calls `bypass`. */
  take(raw: RawRequest, client: Responder, connection: Connection, bypass: (passage: Passage) => void): void {
    const arrival = this.#admit(raw, client, connection)
    if (!arrival) return
    const { route, request } = arrival
    switch (arrival.treatment) {
      case 'coalesce':
        return this.#flights.serve(arrival, client)
      case 'key-body':
      case 'graphql':
        return void this.#takeWithBody(raw, client, route, request, bypass).catch((error: unknown) => {
          route.log.error({ err: error }, 'could not take a request')
          client.cut()
        })
      case 'pass':
      case 'write':
        return bypass({ route, request, raw, client, isWrite: arrival.treatment === 'write' })
    }
  }

  takeUpgrade(raw: IncomingMessage, socket: Socket, connection: Connection): void {
    const client = new Http1Responder(responseOn(socket, raw), connection, this.#flights.fanOut)
    const arrival = this.#admit(raw, client, connection)
    if (!arrival) return
    const { route, request } = arrival
    const tunnel: Passage['tunnel'] = (fields, origin) => openTunnel(socket, origin as Socket, fields, route)
    new Bypass({ route, request, raw, client, isWrite: false, tunnel }, this.#flights, (_status, relay) =>
      relay(),
    ).start()
  }

  #admit(raw: RawRequest, client: Responder, connection: Connection): Arrival | undefined {
    const arrival = this.#intake.read(raw, connection)
    if (!(arrival instanceof Failure)) {
      client.route = arrival.route
      return arrival
    }
    this.#onRefusal(arrival)
    client.fail(arrival)
    return undefined
  }

  async #takeWithBody(
    raw: RawRequest,
    client: Responder,
    route: Route,
    bare: Request,
    bypass: (passage: Passage) => void,
  ): Promise<void> {
    const startedAt = performance.now()
    const isGraphql = route.settings.graphql && bare.method === 'POST'
    const body = await readKeyedBody(raw, bare, route, client)
    if (body === 'gone' || client.isClosed) {
      return route.record(bare, {
        outcome: 'abandoned',
        status: undefined,
        reason: undefined,
        waitMs: performance.now() - startedAt,
      })
    }
    if (body === 'too-slow') {
      route.record(bare, {
        outcome: 'rejected',
        status: SLOW_REQUEST.status,
        reason: SLOW_REQUEST.error,
        waitMs: performance.now() - startedAt,
      })
      return client.fail(SLOW_REQUEST)
    }
    if (body === 'too-large') return bypass({ route, request: bare, raw, client, isWrite: isGraphql })

    const request = { ...bare, body }
    if (isGraphql && !isGraphqlQuery(request, body)) return bypass({ route, request, raw, client, isWrite: true })
    const sorted = route.keys.sort(request.head)
    this.#flights.serve({ route, request, sorted, key: route.keys.keyOf(request, sorted) }, client)
  }
}
