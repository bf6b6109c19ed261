import type { Http2Session } from 'node:http2'
import type { Socket } from 'node:net'
import type { Peer } from '../key/request-head.js'
import type { Seat } from './connection-limit.js'
import { Pipeline } from './pipeline.js'

/** What the proxy keeps for one client connection. */
export class ClientConnection {
  readonly socket: Socket
  readonly peer: Peer
  readonly pipeline = new Pipeline()
  session: Http2Session | undefined
  /** Absent without `maxConnections`. */
  readonly #seat: Seat | undefined
  /** So many of its socket's `bytesRead` belong to no request. */
  proxyHeaderLength = 0
  /** Requests whose responses have not been written out. */
  active = 0
  /** The bytes of those responses that wait for the client to take them. */
  unread = 0
  /** Milliseconds since the last response, as the listener's sweep counts them. */
  idleFor = 0
  /** Whether part of a response is on the wire, so that no error may be written after it. */
  isMidResponse = false
  isDraining = false
  /** Closes each response that waits for the socket. Node emits no `close` on those when the socket closes. */
  pipelined: Set<() => void> | undefined
  /** Whether its socket is paused until all responses so far have been written out. */
  isPausedUntilIdle = false

  constructor(socket: Socket, peer: Peer, seat?: Seat) {
    this.socket = socket
    this.peer = peer
    this.#seat = seat
    if (seat) seat.close = () => this.closeWhenIdle()
  }

  onRequest(): void {
    if (this.active++ === 0) this.#seat?.setIdle(false)
  }

  onResponseOver(): void {
    if (--this.active === 0) this.#seat?.setIdle(true)
    this.idleFor = 0
    this.isMidResponse = false
  }

  /** Puts bytes back before whatever the socket has yet to give. */
  readWhenIdle(head: Buffer, behind: Buffer): void {
    this.isPausedUntilIdle = true
    // A socket that flows would give each piece out at once.
    this.socket.pause()
    this.socket.unshift(behind)
    this.socket.unshift(head)
    this.resumeIfIdle()
  }

  resumeIfIdle(): void {
    // The response before may have been the connection's last.
    if (!this.isPausedUntilIdle || this.active > 0 || !this.socket.writable) return
    this.isPausedUntilIdle = false
    this.socket.resume()
  }

  onClose(): void {
    this.pipeline.clear()
    for (const close of this.pipelined ?? []) close()
  }

  closeWhenIdle(): void {
    if (this.session) this.session.close()
    else if (this.active === 0 && this.socket.writable) this.socket.destroySoon()
  }
}
