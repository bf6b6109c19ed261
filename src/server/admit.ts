// What a request must be like before it is routed.
import { type IncomingMessage, METHODS } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import { badRequest, type Failure, LARGE_HEAD } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { NameTable } from '../http/name-table.js'
import { isForwarding } from '../key/names.js'
import type { Message, Peer } from '../key/request-head.js'

export type RawRequest = IncomingMessage | Http2ServerRequest

export const FORWARDED_METHODS = METHODS.filter((method) => method !== 'CONNECT')
export const UNSUPPORTED = badRequest('The proxy does not forward this method or form of target.', 501)
export const MAX_FIELDS = 1000
export const MAX_HEAD = 128 * 1024
const KNOWN_METHODS = new Set(FORWARDED_METHODS)
const HOST_PATTERN = /^(\[[\da-f:.]+\]|[\w.~%!$&'()*+;=-]*)(:\d*)?$/i
const isValidHost = new NameTable((host) => HOST_PATTERN.test(host))
const BAD_HOST = badRequest('The Host is not a host name.')

/**
 * Refuses what Fastify could not route, and puts a target in absolute form into the usual one. That happens before
 * any hook runs, so that a hook which guards `/admin` also sees `http://host/admin`.
 */
export function makeRoutable(raw: RawRequest): Failure | undefined {
  const { method = '', url = '', rawHeaders } = raw
  if (!KNOWN_METHODS.has(method)) return UNSUPPORTED
  if (url.startsWith('/')) return undefined
  const [, authority, rest] = /^https?:\/\/([^/?#]+)\/?(.*)$/is.exec(url) ?? []
  if (authority === undefined) return UNSUPPORTED
  // The target's host beats the Host header (RFC 9112 section 3.2.2).
  raw.url = `/${rest}`
  raw.headers.host = authority
  const at = indexOfHost(rawHeaders)
  if (at === -1) rawHeaders.push('Host', authority)
  else rawHeaders[at + 1] = authority
  return undefined
}

/** `hooked` are the headers as plugins have left them. They hold nothing that the client had no right to send. */
export function admit(raw: RawRequest, peer: Peer, hooked: string[] | undefined): Message | Failure {
  if (raw.rawHeaders.length > MAX_FIELDS * 2) return LARGE_HEAD
  if (!raw.url?.startsWith('/')) return UNSUPPORTED
  const rawHeaders = hooked ?? raw.rawHeaders
  const at = indexOfHost(rawHeaders)
  const host = at === -1 ? '' : (rawHeaders[at + 1] as string)
  if (!isValidHost.get(host)) return BAD_HOST
  const { httpVersion } = raw
  const hasOpenStream = httpVersion === '2.0' && 'stream' in raw && !raw.stream.endAfterHeaders
  return {
    rawHeaders,
    beforeHooks: hooked && raw.rawHeaders,
    host,
    target: raw.url,
    httpVersion,
    hasOpenStream,
    peer: hooked ? { ...peer, isTrusted: true } : peer,
    lostForwarding: hooked !== undefined && !peer.isTrusted && Fields.from(raw.rawHeaders).names.some(isForwarding),
  }
}

function indexOfHost(rawHeaders: readonly string[]): number {
  for (let i = 0; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i] as string
    if (name === 'Host' || name === ':authority' || (name.length === 4 && name.toLowerCase() === 'host')) return i
  }
  return -1
}
