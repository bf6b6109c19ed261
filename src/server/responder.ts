// Writes answers to one client, and notices when it leaves or stands still.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Client, ClientWatcher, OutgoingHead } from '../flight/client.js'
import type { Route } from '../flight/route.js'
import type { Failure } from '../policy/failure.js'
import type { Fields } from '../policy/fields.js'
import type { Connection } from './connection.js'
import { problemOf } from './problem.js'

const UNROUTED_IDLE_TIMEOUT = 10_000

export abstract class Responder<
  Response extends ServerResponse | Http2ServerResponse = ServerResponse | Http2ServerResponse,
> implements Client
{
  watcher: ClientWatcher | undefined
  route: Route | undefined
  /** Runs once, when the exchange is over in whatever way. */
  onClosed: (() => void) | undefined
  isClosed = false
  protected hasBegun = false
  protected readonly response: Response
  protected readonly connection: Connection
  #idleTimer: NodeJS.Timeout | undefined

  constructor(response: Response, connection: Connection) {
    this.response = response
    this.connection = connection
    connection.active++
  }

  abstract send(head: OutgoingHead, body: Buffer): void
  abstract open(head: OutgoingHead): void
  abstract end(trailers: Fields | undefined): void
  abstract cut(): void

  write(chunk: Buffer): boolean {
    const hasRoom = (this.response as ServerResponse).write(chunk)
    if (!hasRoom) this.expectProgress()
    return hasRoom
  }

  fail(failure: Failure, cacheStatus?: string): void {
    if (this.hasBegun || this.response.headersSent) return this.cut()
    const { head, body } = problemOf(failure, cacheStatus)
    this.send(head, body)
  }

  protected readonly close = (): void => {
    if (this.isClosed) return
    this.isClosed = true
    this.connection.active--
    this.connection.idleFor = 0
    this.connection.isMidResponse = false
    this.connection.pipelined?.delete(this.close)
    if (this.#idleTimer) clearTimeout(this.#idleTimer)
    this.watcher?.onGone()
    this.onClosed?.()
  }

  protected watchDrain(): void {
    this.response.on('drain', () => {
      clearTimeout(this.#idleTimer)
      this.#idleTimer = undefined
      if (this.response.writableEnded) this.expectProgress()
      this.watcher?.onDrain?.()
    })
  }

  /** Bytes are waiting for the client to take them. */
  protected expectProgress(): void {
    if (this.isClosed) return
    this.#idleTimer ??= setTimeout(() => {
      this.route?.stats.cutOffs.add('idle')
      this.cut()
    }, this.route?.settings.idleTimeout ?? UNROUTED_IDLE_TIMEOUT)
  }
}
