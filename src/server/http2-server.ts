// HTTP/2 on connections whose TLS is done, with its limits and its flow control.
import http2, { type Http2Server, type ServerHttp2Session } from 'node:http2'
import { MAX_FIELDS, MAX_HEAD } from './admit.js'

const MAX_STREAMS = 1000
const MIB = 2 ** 20

export function createHttp2Server(): Http2Server {
  const options = {
    maxHeaderListPairs: MAX_FIELDS + 1,
    maxSendHeaderBlockLength: 2 * MAX_HEAD,
    // In MB. A fan-out queues a piece on each stream, and past this limit Node refuses new ones.
    maxSessionMemory: 256,
    // A balancer carries many users on one connection, and each that leaves is a reset. Past nghttp2's own limit of
    // 1,000 and 33 more a second it would end the connection for them all. Node 20 ignores these two.
    streamResetBurst: 20_000,
    streamResetRate: 2000,
    settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: MAX_HEAD },
  }
  return http2.createServer(options).on('session', sizeUploadWindows)
}

/** A client sends one window a round trip, and the proxy may have to keep one for each upload. */
function windowFor(uploads: number): number {
  return uploads <= 4 ? 4 * MIB : uploads <= 32 ? MIB / 2 : 65_535
}

function sizeUploadWindows(session: ServerHttp2Session): void {
  let uploads = 0
  let window = 0
  const resize = (): void => {
    // It grows again only at rest, so that the settings cannot flap.
    const wanted = windowFor(uploads)
    if (session.closed || session.destroyed || wanted === window || (wanted > window && uploads > 1)) return
    // A peer that does not acknowledge settings would be cut off by the next few.
    if (window > 0 && session.pendingSettingsAck && wanted > window) return
    if (window === 0) session.setLocalWindowSize(16 * MIB)
    window = wanted
    session.settings({ initialWindowSize: wanted })
  }
  session.on('stream', (stream) => {
    if (stream.endAfterHeaders) return
    uploads++
    resize()
    let isCounted = true
    const onEnd = (): void => {
      if (isCounted) uploads--
      isCounted = false
    }
    stream.once('end', onEnd).once('close', onEnd)
  })
}
