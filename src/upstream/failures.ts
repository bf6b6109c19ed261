// Names for the ways in which a fetch fails (RFC 9209 section 2.3).
import { closeSync, openSync } from 'node:fs'
import { devNull } from 'node:os'
import { codeOf } from '../config/error.js'
import { badRequest, Failure } from '../http/failure.js'

const bad = (error: string, detail: string): Failure => new Failure(502, error, detail)
const busy = (error: string, detail: string): Failure => new Failure(503, error, detail, 1)
const late = (error: string, detail: string): Failure => new Failure(504, error, detail)

export const TIMEOUT = late('http_response_timeout', 'The origin did not answer in time.')
export const STALLED = late('connection_read_timeout', 'The origin stopped in the middle of its response.')
export const QUEUE_FULL = busy('connection_limit_reached', 'Too many requests wait for the origin.')
export const QUEUE_TOO_LONG = busy(
  'connection_limit_reached',
  'The queue for the origin is too long to answer in time.',
)
export const QUEUE_TIMEOUT = late(
  'connection_limit_reached',
  'The time ran out after a wait in the queue for the origin.',
)
export const INCOMPLETE = bad('http_response_incomplete', "The origin's response was cut short.")
export const UNKNOWN_CODING = bad('http_response_transfer_coding', 'The origin used an unknown transfer coding.')

const TERMINATED = bad('connection_terminated', 'The origin closed the connection without an answer.')
const EXHAUSTED = busy('proxy_internal_error', 'The proxy has run out of file descriptors, ports or memory.')
const PROTOCOL = bad('http_protocol_error', "The origin's response is not valid HTTP.")
const NOT_ACCEPTED = late('connection_timeout', 'The origin did not accept the connection in time.')
const UNWRITABLE = badRequest('The request cannot be written as HTTP/1.1.')

const BY_CODE: ReadonlyArray<readonly [RegExp, Failure]> = [
  [/^(EMFILE|ENFILE|ENOBUFS|ENOMEM|EADDRNOTAVAIL|EAI_MEMORY)$/, EXHAUSTED],
  [/^(ECONNREFUSED|ENOENT|EACCES)$/, bad('connection_refused', 'The origin refused the connection.')],
  [/^(ENOTFOUND|EAI_)/, bad('dns_error', "The origin's name could not be resolved.")],
  [/^E(HOST|NET)UNREACH$/, bad('destination_ip_unroutable', 'There is no route to the origin.')],
  [/^(UND_ERR_CONNECT_TIMEOUT|ETIMEDOUT)$/, NOT_ACCEPTED],
  [/^UND_ERR_HEADERS_OVERFLOW$/, bad('http_response_header_section_size', "The origin's headers are too large.")],
  [/^(HPE_|UND_ERR_RES_CONTENT_LENGTH_MISMATCH$)/, PROTOCOL],
  [/^UND_ERR_HEADERS_TIMEOUT$/, TIMEOUT],
  [/^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/, UNWRITABLE],
]

export function failureOf(error: Error, hasHead: boolean): Failure {
  if (error.name === 'HTTPParserError' && !/EOF/.test(error.message)) return PROTOCOL
  if (hasHead) return INCOMPLETE
  // A name with several addresses fails once for each. One that this machine cannot use says nothing of the others.
  if (error instanceof AggregateError) {
    const failures = error.errors.map((each: Error) => failureOf(each, false))
    return failures.find((failure) => failure !== EXHAUSTED) ?? EXHAUSTED
  }
  // undici's words for a 100 or 101 that it did not expect, and for a response that no request asked for.
  if (/^bad (response|upgrade)/.test(error.message)) return PROTOCOL
  const code = codeOf(error) ?? ''
  // The resolver needs descriptors too, and without them it reports an unknown name.
  if ((error as NodeJS.ErrnoException).syscall === 'getaddrinfo' && isOutOfDescriptors()) return EXHAUSTED
  return BY_CODE.find(([pattern]) => pattern.test(code))?.[1] ?? tlsFailureOf(code, error.message) ?? TERMINATED
}

/** The words in these texts are OpenSSL's own, and never the origin's. */
function tlsFailureOf(code: string, message: string): Failure | undefined {
  const words = code
    .replace(/^ERR_(SSL|TLS)_/, '')
    .replace(/[\W_]/g, ' ')
    .toLowerCase()
    .slice(0, 80)
  // Only the message marks every alert as one. In the code some have no such word, and a write has just EPROTO.
  const alert = /:(?:ssl|tls)[\w/]* (?:alert )?([a-z ]{1,40}):.*SSL alert number/.exec(message)?.[1]
  if (alert) {
    const advice = /certificate|unknown ca|handshake failure/.test(alert)
      ? ' It may want another client certificate.'
      : ''
    return bad('tls_alert_received', `The origin refused the TLS connection: ${alert}.${advice}`)
  }
  if (/CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$/.test(code))
    return bad('tls_certificate_error', `The origin's certificate could not be verified: ${words}.`)
  if (/wrong.version.number|packet.length.too.long/i.test(code + message))
    return bad('tls_protocol_error', 'The origin does not speak TLS on this port.')
  if (/^(ERR_SSL|ERR_TLS|EPROTO$)/.test(code)) return bad('tls_protocol_error', `TLS with the origin failed: ${words}.`)
  const isCut = code === 'ECONNRESET' && message.includes('before secure TLS')
  return isCut ? bad('tls_protocol_error', 'The origin closed the connection during the TLS handshake.') : undefined
}

function isOutOfDescriptors(): boolean {
  try {
    closeSync(openSync(devNull, 'r'))
    return false
  } catch {
    return true
  }
}

export function isQueueRefusal(failure: Failure): boolean {
  return failure.isRejection && failure.error === QUEUE_FULL.error
}

/** `wait` is the milliseconds until it could have been sent. */
export function overRate(wait: number): Failure {
  const detail = 'The rate that is allowed for the origin leaves no room for this request in time.'
  return new Failure(503, QUEUE_FULL.error, detail, Math.max(1, Math.ceil(wait / 1000)))
}

/** Whether the request cannot have left. */
export function isConnectFailure({ error }: Failure): boolean {
  return /^(connection_refused|connection_timeout|dns_error|destination_ip_unroutable|tls_certificate_error)$/.test(
    error,
  )
}

export function breakerOpen(milliseconds: number): Failure {
  const seconds = Math.max(1, Math.ceil(milliseconds / 1000))
  return new Failure(503, 'destination_unavailable', 'The origin is failing, and is being spared.', seconds)
}
