// An origin's response head, and what of it goes on to clients.
import { type Fields, hopByHopIn } from './fields.js'

export interface ResponseHead {
  readonly status: number
  /** The status that the rules go by. It is 429 for a 403 that tells of a rate limit, as GitHub's does. */
  readonly meaning: number
  /** Absent where the origin's is not plain ASCII, which Node would refuse to write. */
  readonly phrase: string | undefined
  /** As received. Sharing is judged on these, so that Connection cannot hide a Set-Cookie from it. */
  readonly fields: Fields
  /** What Content-Length declares. */
  readonly length: number | undefined
  /** False for HEAD, 204 and 304, whatever they declare (RFC 9112 section 6.3). */
  readonly hasBody: boolean
  /** False when only the end of the connection ends the body, so that a cut can look like the end. */
  readonly isFramed: boolean
  /** Whether its Location named the upstream's own address, and has been given the client's. */
  readonly wasRelocated?: boolean
  /** Where the proxy asked whether a held response is still right, the status with which the origin answered. */
  readonly renewedBy?: number
}

export function parseResponseHead(
  method: string,
  status: number,
  phrase: string | undefined,
  fields: Fields,
): ResponseHead {
  const declared = Number(fields.get('content-length'))
  const length = Number.isSafeInteger(declared) && status !== 204 ? declared : undefined
  const hasBody = method !== 'HEAD' && status !== 204 && status !== 304
  return {
    status,
    meaning:
      status === 403 && (fields.has('retry-after') || fields.get('x-ratelimit-remaining') === '0') ? 429 : status,
    phrase: phrase && /^[ -~]+$/.test(phrase) ? phrase : undefined,
    fields,
    length,
    hasBody,
    isFramed: !hasBody || length !== undefined || fields.has('transfer-encoding'),
  }
}

/** The fields to pass on, less the length, which is written last. */
export function endToEnd(fields: Fields): Fields {
  const isHopByHop = hopByHopIn(fields)
  return fields.filter((name) => name !== 'content-length' && !isHopByHop(name))
}

/** In milliseconds (RFC 9110 section 10.2.3). A date is read against the origin's own clock where it shows that. */
export function retryAfterOf({ fields }: ResponseHead): number {
  const value = fields.get('retry-after') ?? ''
  if (/^\d+(\.\d+)?$/.test(value)) return Math.ceil(1000 * Number(value))
  return Math.max(0, Date.parse(value) - (Date.parse(fields.get('date') ?? '') || Date.now())) || 0
}

/** A body that goes on as things happen, so that its start is the past to whoever comes later. */
export function isLiveFeed({ fields }: ResponseHead): boolean {
  return /ndjson|json-?seq|jsonl|stream\+json|json-stream|x-mixed-replace|stream=watch/i.test(
    fields.get('content-type') ?? '',
  )
}

export function isPage({ status, fields }: ResponseHead): boolean {
  return status === 200 && /^text\/html/i.test(fields.get('content-type') ?? '')
}

/** Its parts may come long after each other, as under GraphQL's `@defer`. */
export function isInParts({ fields }: ResponseHead): boolean {
  return /^multipart\/mixed/i.test(fields.get('content-type') ?? '')
}

/** This proxy's member of Cache-Status (RFC 9211). */
export function cacheStatus(parameters: string): string {
  return `singleflight; ${parameters}`
}
