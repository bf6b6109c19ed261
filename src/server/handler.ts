// The way of every request through the command. Start reading here.
import type { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Client } from '../body/client.js'
import type { Exchange } from '../flight/bypass.js'
import { serve } from '../flight/exchange.js'
import type { FlightTable } from '../flight/flight-table.js'
import { Failure, LARGE_BODY } from '../http/failure.js'
import { pathOf } from '../http/path.js'
import type { Request } from '../key/request.js'
import { type Message, type Peer, RequestHead } from '../key/request-head.js'
import type { Route } from '../route/route.js'
import type { Router } from '../routing/router.js'
import type { Log } from '../telemetry/log.js'
import type { Caller } from '../telemetry/recorder.js'
import { tracingOf } from '../telemetry/tracing.js'
import { admit } from './admit.js'
import { afterHooks } from './hook-headers.js'
import { type Responder, responderOf } from './responder.js'
import { ResponseEdits } from './response-edits.js'
import { tunnelFor } from './tunnel.js'

export interface Gateway {
  /** Replaced on reload. */
  router: Router<Route>
  /** The top level's `responseHeaders`, for answers that have no route. Replaced on reload. */
  edits: ResponseEdits | undefined
  readonly flights: FlightTable
  readonly log: Log
  /** Counts a request that was refused before it had a route. */
  onRefusal(status: number, reason: string, caller: Caller): void
}

/** A client that is told its route, whose settings apply to its answer. */
type RoutedClient = Client & Pick<Responder, 'route' | 'edits' | 'bytes'>

/** The handler of the app's one route. Any plugins' hooks have run by now, and have let the request pass. */
export function handle(gateway: Gateway, hasPlugins: boolean, incoming: FastifyRequest, reply: FastifyReply): void {
  const { raw } = incoming
  const client = responderOf(raw)
  const message = admit(raw, client.connection.peer, hasPlugins ? afterHooks(incoming, reply, client) : undefined)
  // From here on the answer is written as prepared bytes, and not by Fastify.
  reply.hijack()
  client.isProxied = true
  if (message instanceof Failure) return refuse(gateway, client, message)
  const exchange = routed(gateway, raw.method as string, message, client, raw)
  if (!exchange) return
  exchange.tunnel = tunnelFor(raw, client)
  // A read joins the flight of its key, or leads a new one. Writes, WebSockets and their like bypass.
  serve(exchange, gateway.flights)
}

/** Finds a request's route, and reads its headers by that route's rules. Undefined where the request ends here. */
export function routed(
  gateway: Gateway,
  method: string,
  message: Message,
  client: RoutedClient,
  upload: Readable,
): Exchange | undefined {
  const { target, host, peer } = message
  const path = pathOf(target)
  const route = gateway.router.match(host, path)
  if (route instanceof Failure) return void turnAway(gateway, client, route, peer, host)
  client.edits = ResponseEdits.of(route.settings.responseHeaders)
  const head = RequestHead.parse(message, route.headers)
  if (head instanceof Failure) return void turnAway(gateway, client, head, peer, host)
  const delivery = route.recorder.parts.accessLog ? client : undefined
  const request: Request = { method, target, path, head, body: undefined, tracing: tracingOf(head), delivery }
  client.route = route
  if (client.isClosed) return void route.recorder.recordLeft(request, 0)
  if (!route.isTooLarge(head)) return { route, request, client, upload, tunnel: undefined }
  route.recorder.recordRejected(request, LARGE_BODY)
  return void client.fail(LARGE_BODY)
}

export function refuse(gateway: Gateway, client: Responder, failure: Failure): void {
  turnAway(gateway, client, failure, client.connection.peer)
}

function turnAway(gateway: Gateway, client: RoutedClient, failure: Failure, peer: Peer, host?: string): void {
  client.fail(failure)
  gateway.onRefusal(failure.status, failure.error, { client: peer.address, host, bytes: client.bytes })
}
