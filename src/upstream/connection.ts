// One connection to an upstream server.

import type { buildConnector, Client } from 'undici'
import { gatherReads } from './gathered-reads.js'
import { dropInterimResponses } from './interim-filter.js'
import { undici } from './undici.js'

const MAX_RESPONSE_HEAD = 128 * 1024
/** undici takes this off a `Keep-Alive` hint, and reuses no socket if nothing is left. The least hint is a second. */
const KEEP_ALIVE_MARGIN = 500

export class UpstreamConnection {
  readonly client: Client
  readonly createdAt: number
  /** When its last response ended, while it is in the pool. */
  idleSince: number | undefined
  /** How long it had been in the pool before its current request. It is absent for a new connection. */
  wasIdleFor: number | undefined
  /** How long the origin says that it keeps an idle connection, or 0 if it does not say. */
  keepAliveHint = 0
  awaitsHead = false
  mayGather = false
  wasReset = false
  /** Under TLS 1.3 the origin refuses a client's certificate after the handshake, and undici reports only the close. */
  tlsFault: Error | undefined

  /** `onClosedIdle` hears how long the connection had been idle when the origin closed it. */
  constructor(origin: string, connect: buildConnector.connector, now: number, onClosedIdle: (after: number) => void) {
    this.createdAt = now
    this.client = new (undici().Client)(origin, {
      // undici's timers are coarse and miss the time spent connecting, so fetches keep their own.
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeoutThreshold: KEEP_ALIVE_MARGIN,
      maxHeaderSize: MAX_RESPONSE_HEAD,
      connect: (options, callback) =>
        connect(options, (error, socket) => {
          if (error) return callback(error, null)
          this.wasReset = false
          this.wasIdleFor = this.tlsFault = undefined
          const onClosed = (): void => {
            if (this.idleSince !== undefined) onClosedIdle(performance.now() - this.idleSince)
          }
          // Added before undici's own listener, which ends the response.
          socket.on('end', onClosed).on('error', (fault: NodeJS.ErrnoException) => {
            if (fault.code?.startsWith('ERR_SSL')) this.tlsFault ??= fault
            if (fault.code !== 'ECONNRESET') return
            this.wasReset = true
            onClosed()
          })
          this.mayGather = false
          dropInterimResponses(socket, this)
          gatherReads(socket, this)
          callback(null, socket)
        }),
    })
  }

  /** Lets the response that is under way finish. */
  close(): void {
    this.client.close(() => {})
  }

  destroy(): void {
    this.client.destroy(null, () => {})
  }
}
