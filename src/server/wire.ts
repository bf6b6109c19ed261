// HTTP/1.1 responses as bytes, for where Node's own writer is too slow or has let go of the socket.

import { STATUS_CODES, validateHeaderName } from 'node:http'
import { MAX_COPIED_BODY, type OutgoingHead } from '../body/client.js'
import type { Failure } from '../http/failure.js'
import { NameTable } from '../http/name-table.js'

/** Throws on a name that Node would refuse. */
const isDate = new NameTable((name) => {
  validateHeaderName(name)
  return name.toLowerCase() === 'date'
})
const [TAB, LF, CR, SPACE, COLON, DELETE] = [0x09, 0x0a, 0x0d, 0x20, 0x3a, 0x7f]

/** Throws on a header that Node would refuse. To check and copy in one loop saves 2% of a lone request's CPU time. */
export function serialize({ status, phrase, headers: given }: OutgoingHead, body: Buffer): Buffer[] {
  const statusLine = `HTTP/1.1 ${status} ${phrase ?? STATUS_CODES[status] ?? ''}`
  let hasDate = false
  for (let i = 0; i < given.length; i += 2) if (isDate.get(given[i] as string)) hasDate = true
  // RFC 9110 section 6.6.1.
  const headers = hasDate ? given : [...given, 'Date', new Date().toUTCString()]
  const isCopied = body.length <= MAX_COPIED_BODY
  let size = statusLine.length + 4
  for (const text of headers) size += text.length + 2
  const bytes = Buffer.allocUnsafe(isCopied ? size + body.length : size)
  let at = put(bytes, 0, statusLine, CR, LF)
  for (let i = 0; i < headers.length; i += 2) {
    at = put(bytes, at, headers[i] as string, COLON, SPACE)
    at = put(bytes, at, headers[i + 1] as string, CR, LF)
  }
  at = put(bytes, at, '', CR, LF)
  if (!isCopied) return [bytes, body]
  bytes.set(body, at)
  return [bytes]
}

/** Writes a text and the two bytes that end it, and tells where the next begins. */
function put(bytes: Buffer, start: number, text: string, first: number, second: number): number {
  let at = start
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i)
    if (code < SPACE ? code !== TAB : code === DELETE || code > 0xff)
      throw new TypeError('A header has a character that HTTP does not allow.')
    bytes[at++] = code
  }
  bytes[at++] = first
  bytes[at++] = second
  return at
}

/** The proxy's own errors: RFC 9457 in the body, RFC 9209 in Proxy-Status. */
export function problemOf(failure: Failure, cacheStatus?: string): { head: OutgoingHead; body: Buffer } {
  const { status, error, detail, retryAfter } = failure
  const phrase = STATUS_CODES[status]
  const body = Buffer.from(`${JSON.stringify({ title: phrase, status, detail })}\n`)
  const headers = ['content-type', 'application/problem+json', 'cache-control', 'no-store']
  headers.push('proxy-status', `singleflight; error=${error}`)
  if (cacheStatus) headers.push('cache-status', cacheStatus)
  if (retryAfter) headers.push('retry-after', String(retryAfter))
  headers.push('content-length', String(body.length))
  return { head: { status, phrase, headers, wire: undefined }, body }
}
