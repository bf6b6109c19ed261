// One connection to an upstream server.
import { type buildConnector, Client } from 'undici'

const MAX_RESPONSE_HEAD = 128 * 1024

export class UpstreamConnection {
  readonly client: Client
  readonly createdAt: number
  /** Whether a response has come over this connection before. */
  isReused = false
  wasReset = false

  constructor(origin: string, connect: buildConnector.connector, now: number) {
    this.createdAt = now
    this.client = new Client(origin, {
      // undici's timers are coarse and miss the time spent connecting, so fetches keep their own.
      headersTimeout: 0,
      bodyTimeout: 0,
      maxHeaderSize: MAX_RESPONSE_HEAD,
      connect: (options, callback) =>
        connect(options, (error, socket) => {
          if (error) return callback(error, null)
          this.wasReset = false
          // Added before undici's own listener, which ends the response.
          socket.on('error', (fault: NodeJS.ErrnoException) => {
            if (fault.code === 'ECONNRESET') this.wasReset = true
          })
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
