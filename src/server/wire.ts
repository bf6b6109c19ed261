// HTTP/1.1 responses as bytes, for where Node's own writer is too slow or has let go of the socket.

import { STATUS_CODES, validateHeaderName, validateHeaderValue } from 'node:http'
import { MAX_COPIED_BODY, type OutgoingHead } from '../body/client.js'
import type { Failure } from '../http/failure.js'
import { NameTable } from '../http/name-table.js'

const checkedNames = new NameTable(validateHeaderName)

/** Throws on a header that Node would refuse. */
export function serialize({ status, phrase, headers }: OutgoingHead, body: Buffer): Buffer[] {
  let text = `HTTP/1.1 ${status} ${phrase ?? STATUS_CODES[status] ?? ''}\r\n`
  let hasDate = false
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string
    const value = headers[i + 1] as string
    checkedNames.get(name)
    validateHeaderValue(name, value)
    hasDate ||= name.length === 4 && name.toLowerCase() === 'date'
    text += `${name}: ${value}\r\n`
  }
  // RFC 9110 section 6.6.1.
  text += hasDate ? '\r\n' : `Date: ${new Date().toUTCString()}\r\n\r\n`
  if (body.length > MAX_COPIED_BODY) return [Buffer.from(text, 'latin1'), body]
  const bytes = Buffer.allocUnsafe(text.length + body.length)
  bytes.set(body, bytes.write(text, 'latin1'))
  return [bytes]
}

/** The proxy's own errors: RFC 9457 in the body, RFC 9209 in Proxy-Status. */
export function problemOf(failure: Failure, cacheStatus?: string): { head: OutgoingHead; body: Buffer } {
  const { status, proxyStatus, detail, retryAfter } = failure
  const phrase = STATUS_CODES[status]
  const body = Buffer.from(`${JSON.stringify({ title: phrase, status, detail })}\n`)
  const headers = ['content-type', 'application/problem+json', 'cache-control', 'no-store']
  headers.push('proxy-status', proxyStatus)
  if (cacheStatus) headers.push('cache-status', cacheStatus)
  if (retryAfter) headers.push('retry-after', String(retryAfter))
  headers.push('content-length', String(body.length))
  return { head: { status, phrase, headers, wire: undefined }, body }
}
