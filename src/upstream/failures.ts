// Names for the ways in which a fetch fails (RFC 9209 section 2.3).
import { closeSync, openSync } from 'node:fs'
import { devNull } from 'node:os'
import { codeOf } from '../config/error.js'
import { badRequest, Failure } from '../http/failure.js'

export const TIMEOUT = new Failure(504, 'http_response_timeout', 'The origin did not answer in time.')
export const STALLED = new Failure(504, 'connection_read_timeout', 'The origin stopped in the middle of its response.')
export const QUEUE_FULL = new Failure(503, 'connection_limit_reached', 'Too many requests wait for the origin.', 1)
export const QUEUE_TOO_LONG = new Failure(
  503,
  'connection_limit_reached',
  'The queue for the origin is too long to answer in time.',
  1,
)
export const QUEUE_TIMEOUT = new Failure(
  504,
  'connection_limit_reached',
  'The time ran out after a wait in the queue for the origin.',
)
export const INCOMPLETE = new Failure(502, 'http_response_incomplete', "The origin's response was cut short.")
export const UNKNOWN_CODING = new Failure(
  502,
  'http_response_transfer_coding',
  'The origin used an unknown transfer coding.',
)

const TERMINATED = new Failure(502, 'connection_terminated', 'The origin closed the connection without an answer.')
const EXHAUSTED = new Failure(
  503,
  'proxy_internal_error',
  'The proxy has run out of file descriptors, ports or memory.',
  1,
)
const PROTOCOL = new Failure(502, 'http_protocol_error', "The origin's response is not valid HTTP.")

const BY_CODE: ReadonlyArray<readonly [RegExp, Failure]> = [
  [/^(EMFILE|ENFILE|ENOBUFS|ENOMEM|EADDRNOTAVAIL|EAI_MEMORY)$/, EXHAUSTED],
  [/^(ECONNREFUSED|ENOENT|EACCES)$/, new Failure(502, 'connection_refused', 'The origin refused the connection.')],
  [/^(ENOTFOUND|EAI_)/, new Failure(502, 'dns_error', "The origin's name could not be resolved.")],
  [/^E(HOST|NET)UNREACH$/, new Failure(502, 'destination_ip_unroutable', 'There is no route to the origin.')],
  [
    /^(UND_ERR_CONNECT_TIMEOUT|ETIMEDOUT)$/,
    new Failure(504, 'connection_timeout', 'The origin did not accept the connection in time.'),
  ],
  [
    /CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$/,
    new Failure(502, 'tls_certificate_error', "The origin's certificate could not be verified."),
  ],
  [/^(ERR_SSL|ERR_TLS|EPROTO$)/, new Failure(502, 'tls_protocol_error', 'TLS with the origin failed.')],
  [
    /^UND_ERR_HEADERS_OVERFLOW$/,
    new Failure(502, 'http_response_header_section_size', "The origin's headers are too large."),
  ],
  [/^(HPE_|UND_ERR_RES_CONTENT_LENGTH_MISMATCH$)/, PROTOCOL],
  [/^UND_ERR_HEADERS_TIMEOUT$/, TIMEOUT],
  [
    /^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/,
    badRequest('The request cannot be written as HTTP/1.1.'),
  ],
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
  return BY_CODE.find(([pattern]) => pattern.test(code))?.[1] ?? TERMINATED
}

function isOutOfDescriptors(): boolean {
  try {
    closeSync(openSync(devNull, 'r'))
    return false
  } catch {
    return true
  }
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
