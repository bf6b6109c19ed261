// WebSockets, as bytes. The handshake is the origin's own, so it chooses the subprotocol and may refuse.
import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { outgoingHead } from '../body/client.js'
import type { Exchange } from '../flight/bypass.js'
import type { Fields } from '../http/fields.js'
import { cacheStatus, endToEnd } from '../http/response.js'
import type { Route } from '../route/route.js'
import type { RawRequest } from './admit.js'
import type { Responder } from './responder.js'
import { serialize } from './wire.js'

/** Hooks may change a request's headers, so whether it was a handshake is noted when its socket is handed over. */
const HANDSHAKE = Symbol('handshake')

/** For answering a handshake with anything but 101. Throws if the socket is busy with an earlier response. */
export function responseOn(socket: Socket, request: IncomingMessage): ServerResponse {
  const response = new ServerResponse(Object.assign(request, { [HANDSHAKE]: true }))
  response.shouldKeepAlive = false
  response.assignSocket(socket)
  socket.on('drain', () => response.emit('drain'))
  return response.on('finish', () => socket.destroySoon())
}

/** Undefined unless the request is a WebSocket handshake. */
export function tunnelFor(raw: RawRequest, responder: Responder): Exchange['tunnel'] {
  if (!(HANDSHAKE in raw)) return undefined
  return (handshake, origin) => openTunnel(responder, origin as Socket, handshake)
}

function openTunnel(responder: Responder, origin: Socket, handshake: Fields): void {
  const client = responder.connection.socket
  const route = responder.route as Route
  origin.on('error', () => {})
  if (client.destroyed) return void origin.destroy()
  const fields = endToEnd(handshake)
  fields.add('Connection', 'Upgrade')
  fields.add('Upgrade', handshake.get('upgrade') ?? 'websocket')
  const head = outgoingHead({ status: 101, phrase: undefined }, fields, cacheStatus('fwd=bypass'), undefined)
  client.write(Buffer.concat(serialize(responder.withOwnHeaders(head), Buffer.alloc(0))))

  route.stats.tunnels++
  client.once('close', () => route.stats.tunnels--)
  for (const [from, to] of [
    [client, origin],
    [origin, client],
  ] as const) {
    from.setTimeout(route.settings.idleTimeout, () => from.destroy())
    from.once('close', () => to.destroySoon()).pipe(to)
  }
}
