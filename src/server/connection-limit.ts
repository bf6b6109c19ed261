// `maxConnections`. It counts a connection from when it is accepted, since a TLS handshake takes memory too.
import type { Server, Socket } from 'node:net'
import { Tally } from '../telemetry/stats.js'
import { endsOf } from './proxy-protocol.js'

export const CLOSINGS = ['idle', 'refused'] as const

/** A new connection's first request is probably on its way. It is not taken for idle before this time has passed. */
const GRACE = 1000

/** One connection's place under the limit. */
export interface Seat {
  /** Once the connection speaks HTTP, its owner puts a gentler way here. */
  close(): void
  setIdle(isIdle: boolean): void
}

export class ConnectionLimit {
  readonly closed = new Tally<(typeof CLOSINGS)[number]>()
  readonly #limit: number
  readonly #seats = new Set<Seat>()
  /** A TLS socket has the same two ends as the one under it. */
  readonly #byEnds = new Map<string, Seat>()
  /** Since when each has been idle, the longest first. The second has those that have yet to send a request. */
  readonly #idle = new Map<Seat, number>()
  readonly #unused = new Map<Seat, number>()

  /** Goes before whatever takes the server's new connections. */
  constructor(server: Server, limit: number) {
    const listeners = server.listeners('connection')
    this.#limit = limit
    server.removeAllListeners('connection').on('connection', (socket: Socket) => {
      // One without an address has been reset already.
      if (!socket.remoteAddress || !this.#makeRoom()) return void socket.destroy()
      this.#admit(socket)
      for (const listener of listeners) listener.call(server, socket)
    })
  }

  seatOf(socket: Socket): Seat | undefined {
    return this.#byEnds.get(endsOf(socket))
  }

  #makeRoom(): boolean {
    if (this.#seats.size < this.#limit) return true
    const [[idle, idleSince = Number.POSITIVE_INFINITY] = []] = this.#idle
    const [[unused, openedAt = Number.POSITIVE_INFINITY] = []] = this.#unused
    const longest = openedAt < Math.min(idleSince, performance.now() - GRACE) ? unused : idle
    this.closed.add(longest ? 'idle' : 'refused')
    if (longest) this.#free(longest)
    longest?.close()
    return longest !== undefined
  }

  #admit(socket: Socket): void {
    const ends = endsOf(socket)
    const seat: Seat = {
      close: () => socket.destroy(),
      setIdle: (isIdle) => {
        if (!this.#idle.delete(seat)) this.#unused.delete(seat)
        if (isIdle && this.#seats.has(seat)) this.#idle.set(seat, performance.now())
      },
    }
    this.#seats.add(seat)
    this.#byEnds.set(ends, seat)
    this.#unused.set(seat, performance.now())
    socket.once('close', () => {
      this.#free(seat)
      if (this.#byEnds.get(ends) === seat) this.#byEnds.delete(ends)
    })
  }

  #free(seat: Seat): void {
    this.#seats.delete(seat)
    seat.setIdle(false)
  }
}
