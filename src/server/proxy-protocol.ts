// Takes the PROXY header off a balancer's connection, before TLS or HTTP sees it.
import type { Socket } from 'node:net'
import { type HeaderFault, type ProxyHeader, parseProxyHeader } from './proxy-header.js'

export const PROXY_FAULTS = ['malformed', 'too-long', 'too-slow'] as const
export type ProxyFault = HeaderFault | 'too-slow'

const HEADER_TIMEOUT = 10_000

export class ProxyHeaders {
  /** Node has no public way from a TLS socket to the one under it. Both have the same two ends. */
  readonly #byEnds = new Map<string, ProxyHeader>()

  /** `onOver` gets a fault, or nothing once the socket is ready for its next reader. One that sends no byte is no fault. */
  read(socket: Socket, onOver: (fault?: ProxyFault) => void): void {
    const ends = endsOf(socket)
    let bytes: Buffer = Buffer.alloc(0)
    const fail = (fault: ProxyFault): void => {
      socket.destroy()
      onOver(fault)
    }
    const onEnd = (): void => (bytes.length > 0 ? fail('malformed') : void socket.destroy())
    const onData = (chunk: Buffer): void => {
      bytes = bytes.length > 0 ? Buffer.concat([bytes, chunk]) : chunk
      const header = parseProxyHeader(bytes)
      if (header === 'incomplete') return
      if (typeof header === 'string') return fail(header)
      clearTimeout(timer)
      socket.off('data', onData).off('end', onEnd).pause()
      socket.unshift(bytes.subarray(header.length))
      bytes = Buffer.alloc(0)
      this.#byEnds.set(ends, header)
      // The balancer may have used these ports again by the time that this one is known to be closed.
      socket.once('close', () => this.#byEnds.get(ends) === header && this.#byEnds.delete(ends))
      onOver()
    }
    const timer = setTimeout(fail, HEADER_TIMEOUT, 'too-slow')
    socket.on('error', () => {}).once('close', () => clearTimeout(timer))
    socket.on('data', onData).on('end', onEnd)
  }

  /** What the connection under this socket began with. */
  of(socket: Socket): ProxyHeader | undefined {
    return this.#byEnds.get(endsOf(socket))
  }
}

function endsOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`
}
