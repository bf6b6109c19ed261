// Offers to upgrade that the proxy ignores, such as h2c (RFC 9110 section 7.8).
//
// Node's parser stops at the end of any request with an offer, and drops what came behind it unless the socket is
// handed over. So it is handed over, and Node then reads the request again, without the offer.
import type { IncomingMessage } from 'node:http'
import { Fields } from '../http/fields.js'

/** Later releases parse the body before they hand the socket over, so that it cannot be read again. */
const LEAVES_BODIES_UNREAD = Number.parseInt(process.versions.node, 10) <= 24

export function canBeHandedOver(request: IncomingMessage): boolean {
  return request.method === 'CONNECT' || LEAVES_BODIES_UNREAD || !hasBody(request)
}

export function isHandshake(request: Pick<IncomingMessage, 'method' | 'headers'>): boolean {
  return request.method === 'GET' && request.headers.upgrade?.toLowerCase() === 'websocket' && !hasBody(request)
}

/** The head as bytes. Only a WebSocket handshake keeps its offer. */
export function headToReadAgain(request: IncomingMessage): Buffer {
  const keepsOffer = isHandshake(request)
  const { list } = Fields.from(request.rawHeaders).filter((name) => keepsOffer || name !== 'upgrade')
  let text = `${request.method} ${request.url} HTTP/${request.httpVersion}\r\n`
  for (let i = 0; i < list.length; i += 2) text += `${list[i]}: ${list[i + 1]}\r\n`
  return Buffer.from(`${text}\r\n`, 'latin1')
}

function hasBody({ headers }: Pick<IncomingMessage, 'headers'>): boolean {
  return (headers['content-length'] ?? '0') !== '0' || headers['transfer-encoding'] !== undefined
}
