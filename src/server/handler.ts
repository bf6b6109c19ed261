// The way of every request through the command. Start reading here.
import type { FastifyReply, FastifyRequest } from 'fastify'
import { serve } from '../flight/exchange.js'
import type { FlightTable } from '../flight/flight-table.js'
import { Failure, LARGE_BODY } from '../http/failure.js'
import { pathOf } from '../http/path.js'
import type { Request } from '../key/request.js'
import { RequestHead } from '../key/request-head.js'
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

/** The handler of the app's one route. Any plugins' hooks have run by now, and have let the request pass. */
export function handle(gateway: Gateway, hasPlugins: boolean, incoming: FastifyRequest, reply: FastifyReply): void {
  const { raw } = incoming
  const { router, flights } = gateway
  const client = responderOf(raw)

  // Admit. From here on the answer is written as prepared bytes, and not by Fastify.
  const message = admit(raw, client.connection.peer, hasPlugins ? afterHooks(incoming, reply, client) : undefined)
  reply.hijack()
  client.isProxied = true
  if (message instanceof Failure) return refuse(gateway, client, message)

  // Route, and read the headers by that route's rules.
  const target = raw.url as string
  const path = pathOf(target)
  const route = router.match(message.host, path)
  if (route instanceof Failure) return refuse(gateway, client, route, message.host)
  client.edits = ResponseEdits.of(route.settings.responseHeaders)
  const head = RequestHead.parse(message, route.headers)
  if (head instanceof Failure) return refuse(gateway, client, head, message.host)
  const request: Request = {
    method: raw.method as string,
    target,
    path,
    head,
    body: undefined,
    tracing: tracingOf(head),
    delivery: route.recorder.parts.accessLog ? client : undefined,
  }
  client.route = route
  if (client.isClosed) return route.recorder.recordLeft(request, 0)
  if (route.isTooLarge(head)) {
    route.recorder.recordRejected(request, LARGE_BODY)
    return client.fail(LARGE_BODY)
  }

  // A read joins the flight of its key, or leads a new one. Writes, WebSockets and their like bypass.
  serve({ route, request, client, upload: raw, tunnel: tunnelFor(raw, client) }, flights)
}

export function refuse(gateway: Gateway, client: Responder, failure: Failure, host?: string): void {
  client.fail(failure)
  gateway.onRefusal(failure.status, failure.error, {
    client: client.connection.peer.address,
    host,
    bytes: client.bytes,
  })
}
