// Opens connections to one server. The addresses of a name race each other (RFC 8305).
//
// Node's own `autoSelectFamily` gives an address up when it starts on the next. So it fails on an origin that is far
// away or has dropped one SYN, and with a longer delay every connection would wait that long for a dead address.

import dns, { type LookupAddress } from 'node:dns'
import { connect, isIPv4, type Socket } from 'node:net'
import type { buildConnector } from 'undici'
import { codeOf } from '../config/error.js'
import type { Pems } from '../config/pem.js'
import type { Certificates } from './certificates.js'
import { undici } from './undici.js'

const CONNECT_TIMEOUT = 5000
/** RFC 8305 section 5. */
const ATTEMPT_DELAY = 250
/** As undici sets up its own sockets. */
const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000, highWaterMark: 64 * 1024 }

/** Where an upstream's URL leads, and how to get there. */
export interface Connector {
  server: URL
  connect: buildConnector.connector
}

export function connectorFor(url: string, certificates: Certificates | undefined): Connector {
  const socketPath = url.startsWith('unix:') ? url.slice('unix:'.length) : undefined
  const server = new URL(socketPath ? 'http://localhost' : url)
  let pems: Pems | undefined
  let latest: buildConnector.connector | undefined
  const connect: buildConnector.connector = (options, callback) => {
    // A new one also forgets its TLS sessions, which would go on under the old certificate.
    if (!latest || pems !== certificates?.current) {
      pems = certificates?.current
      latest = connectWith(server, socketPath, pems)
    }
    latest(options, callback)
  }
  return { server, connect }
}

function connectWith(
  { protocol, hostname, port }: URL,
  socketPath: string | undefined,
  pems: Pems | undefined,
): buildConnector.connector {
  const open = undici().buildConnector({
    timeout: CONNECT_TIMEOUT,
    allowH2: false,
    ...pems,
    ...(socketPath && { socketPath }),
  })
  // The certificate must match the upstream's own name. An address is never sent as one (RFC 6066 section 3).
  if (socketPath || hostname.startsWith('[') || isIPv4(hostname))
    return (options, callback) => open({ ...options, servername: '' }, callback)
  const isSecure = protocol === 'https:'
  return (options, callback) =>
    race(hostname, Number(port || (isSecure ? 443 : 80)), (error, socket) => {
      if (error) callback(error, null)
      else if (isSecure) open({ ...options, servername: hostname, httpSocket: socket }, callback)
      else callback(null, socket)
    })
}

function race(hostname: string, port: number, callback: buildConnector.Callback): void {
  const sockets: Socket[] = []
  const failures: Error[] = []
  let delay: NodeJS.Timeout | undefined
  let isOver = false
  const finish: buildConnector.Callback = (...result) => {
    if (isOver) return
    isOver = true
    clearTimeout(deadline)
    clearTimeout(delay)
    for (const socket of sockets) if (socket !== result[1]) socket.destroy()
    callback(...result)
  }
  // One more turn of the loop sees a connection that was made while this process was busy.
  const deadline = setTimeout(
    () => setImmediate(() => finish(new (undici().errors.ConnectTimeoutError)(), null)),
    CONNECT_TIMEOUT,
  )

  const tryNext = (addresses: readonly LookupAddress[]): void => {
    clearTimeout(delay)
    const next = addresses[sockets.length]
    if (isOver || !next) return
    const socket = connect({ ...SOCKET_OPTIONS, host: next.address, port })
    sockets.push(socket)
    socket
      .once('connect', () => finish(null, socket))
      .on('error', (error) => {
        if (failures.push(error) < addresses.length) tryNext(addresses)
        else finish(Object.assign(new AggregateError(failures), { code: codeOf(failures[0]) }), null)
      })
    delay = setTimeout(tryNext, ATTEMPT_DELAY, addresses)
  }
  dns.lookup(hostname, { all: true, hints: dns.ADDRCONFIG }, (error, addresses) =>
    error ? finish(error, null) : tryNext(alternating(addresses)),
  )
}

/** IPv4 and IPv6 take turns, since a whole family may be out of reach (RFC 8305 section 4). */
function alternating(addresses: readonly LookupAddress[]): LookupAddress[] {
  const preferred = addresses.filter(({ family }) => family === addresses[0]?.family)
  const others = addresses.filter((address) => !preferred.includes(address))
  return addresses.flatMap((_, i) => [preferred[i] ?? [], others[i] ?? []].flat())
}
