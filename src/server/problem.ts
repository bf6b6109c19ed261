// The proxy's own errors on the wire: RFC 9457 in the body, RFC 9209 in Proxy-Status.
import { STATUS_CODES } from 'node:http'
import type { OutgoingHead } from '../flight/client.js'
import type { Failure } from '../policy/failure.js'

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
