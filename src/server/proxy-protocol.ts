// Takes the PROXY header off a balancer's connection, before TLS or HTTP sees it.
import type { Server, Socket } from 'node:net'
import { Server as TlsServer } from 'node:tls'
import type { Settings } from '../config/schema.js'
import { type HeaderFault, type ProxyHeader, parseProxyHeader } from './proxy-header.js'
import { addressOf, trustIn } from './trust.js'

export const PROXY_FAULTS = ['malformed', 'too-long', 'too-slow'] as const
export type ProxyFault = HeaderFault | 'too-slow'
export type ProxySettings = Pick<Settings, 'proxyProtocol' | 'trustProxy' | 'keepAliveTimeout'>
type OnFault = (fault: ProxyFault, balancer: string) => void

/** It runs from the header's first byte. */
const HEADER_TIMEOUT = 10_000

export class ProxyHeaders {
  /** Node has no public way from a TLS socket to the one under it. Both have the same two ends. */
  readonly #byEnds = new Map<string, ProxyHeader>()
  readonly #awaited = new Set<Socket>()
  readonly #idleTimeout: number
  readonly #onFault: OnFault | undefined

  /**
   * Goes before whatever takes the server's new connections. Without `onFault` the header is optional, and bytes that
   * are none go to the server as they came.
   */
  constructor(server: Server, { proxyProtocol, trustProxy, keepAliveTimeout }: ProxySettings, onFault?: OnFault) {
    this.#idleTimeout = keepAliveTimeout
    this.#onFault = onFault
    const trusts = trustIn(trustProxy)
    const listeners = server.listeners('connection')
    server.removeAllListeners('connection').on('connection', (socket: Socket) => {
      // A balancer's health check may be reset already. With no address it would be taken for a stranger's bad request.
      if (!socket.remoteAddress) return void socket.destroy()
      const proceed = (): void => {
        for (const listener of listeners) listener.call(server, socket)
        // TLS takes what is left in the socket by itself.
        if (!(server instanceof TlsServer)) socket.resume()
      }
      if (proxyProtocol === 'always' || trusts(addressOf(socket))) this.#read(socket, proceed)
      else proceed()
    })
  }

  /** What the connection under this socket began with. */
  of(socket: Socket): ProxyHeader | undefined {
    return this.#byEnds.get(endsOf(socket))
  }

  /** Closes the connections that still owe their header, of which the server knows nothing. */
  close(): void {
    for (const socket of this.#awaited) socket.destroy()
  }

  #read(socket: Socket, proceed: () => void): void {
    const [ends, balancer] = [endsOf(socket), addressOf(socket)]
    let bytes: Buffer = Buffer.alloc(0)
    const fail = (fault: ProxyFault): void => {
      socket.destroy()
      // A balancer may only probe the port, or open a connection long before it has a client for it.
      if (bytes.length > 0) this.#onFault?.(fault, balancer)
    }
    let timer = setTimeout(fail, this.#idleTimeout, 'too-slow')
    const stopWaiting = (): void => {
      clearTimeout(timer)
      this.#awaited.delete(socket)
    }
    const onEnd = (): void => fail('malformed')
    const onData = (chunk: Buffer): void => {
      if (bytes.length === 0) {
        clearTimeout(timer)
        timer = setTimeout(fail, HEADER_TIMEOUT, 'too-slow')
      }
      bytes = bytes.length > 0 ? Buffer.concat([bytes, chunk]) : chunk
      const parsed = parseProxyHeader(bytes)
      if (parsed === 'incomplete') return
      if (typeof parsed === 'string' && this.#onFault) return fail(parsed)
      const header = typeof parsed === 'string' ? { length: 0, address: undefined } : parsed
      stopWaiting()
      socket.off('data', onData).off('end', onEnd).pause()
      socket.unshift(bytes.subarray(header.length))
      bytes = Buffer.alloc(0)
      this.#byEnds.set(ends, header)
      // The balancer may have used these ports again by the time that this one is known to be closed.
      socket.once('close', () => this.#byEnds.get(ends) === header && this.#byEnds.delete(ends))
      proceed()
    }
    this.#awaited.add(socket)
    socket.on('error', () => {}).once('close', stopWaiting)
    socket.on('data', onData).on('end', onEnd)
  }
}

export function endsOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`
}
