// A client's request as it will go upstream.
import { badRequest, Failure, LARGE_HEAD } from './failure.js'
import { Fields, hopByHopIn } from './fields.js'

/** The other end of a client's connection. */
export interface Peer {
  address: string
  protocol: 'http' | 'https'
  /** Whether `trustProxy` covers the address. */
  isTrusted: boolean
}

/** All that follows from a request's headers. Requests that repeat their headers share one. */
export interface RequestHead {
  readonly host: string
  /** Less Host and hop-by-hop headers, and with this hop's forwarding headers. */
  readonly fields: Fields
  /** The declared length of the body; undefined when only its end will tell. */
  readonly length: number | undefined
  readonly asksFresh: boolean
  /** A header asks the origin to take this for another method. */
  readonly overridesMethod: boolean
  /** The scheme authenticates the connection rather than the request (RFC 4559 section 6). */
  readonly bindsConnection: boolean
  /** How many proxies of this kind the request has passed. */
  readonly hops: number
}

export interface Request {
  readonly method: string
  /** Path and query, as sent. */
  readonly target: string
  readonly path: string
  readonly head: RequestHead
  /** Present where the body was read in order to key it. */
  readonly body?: Buffer
}

export interface Message {
  rawHeaders: readonly string[]
  httpVersion: string
  /** From a target in absolute form, which beats Host (RFC 9112 section 3.2.2). */
  authority: string | undefined
  /** HTTP/2 shows a body by leaving the stream open. */
  hasOpenStream: boolean
}

export const MAX_FIELDS = 1000
const MAX_HOPS = 10
const PSEUDONYM = 'singleflight-'
const LOOP = new Failure(502, 'proxy_loop_detected', 'The upstream leads back to this proxy.')
const METHOD_OVERRIDES = ['x-http-method-override', 'x-http-method', 'x-method-override']
const HOST_PATTERN = /^(\[[\da-f:.]+\]|[\w.~%!$&'()*+;=-]*)(:\d*)?$/i
const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'PROPFIND', 'REPORT', 'SEARCH'])

/** RFC 9110 section 9.2.1, and the safe methods of the IANA registry that Node parses. */
export function isSafe(method: string): boolean {
  return SAFE_METHODS.has(method)
}

export function isFreshDirective(directive: string): boolean {
  return /^(no-cache|max-age="?0+"?)$/i.test(directive)
}

/** `processId` names this process in Via, so that it knows its own requests when they come back. */
export function parseRequestHead(message: Message, peer: Peer, processId: string): RequestHead | Failure {
  if (message.rawHeaders.length > MAX_FIELDS * 2) return LARGE_HEAD
  const sent = Fields.from(message.rawHeaders)

  const hosts = sent.all('host')
  const authority = sent.get(':authority')
  if (hosts.length > 1 || (authority !== undefined && hosts.some((host) => host !== authority))) {
    return badRequest('The request names more than one Host.')
  }
  const host = message.authority ?? authority ?? hosts[0] ?? ''
  if (!HOST_PATTERN.test(host)) return badRequest('The Host is not a host name.')

  const coding = sent.get('transfer-encoding')
  if (coding !== undefined && coding.toLowerCase() !== 'chunked') {
    return badRequest('The only transfer coding that the proxy knows is chunked.')
  }

  const via = sent.get('via')
  const hops = via === undefined ? 0 : via.split(PSEUDONYM).length - 1
  if (hops >= MAX_HOPS || via?.includes(PSEUDONYM + processId)) return LOOP

  const fields = forwardedFields(sent, peer, host, message.httpVersion)
  const hop = `${message.httpVersion.replace('2.0', '2')} ${PSEUDONYM}${processId}`
  fields.add('via', via === undefined ? hop : `${via}, ${hop}`, 'via')

  const declared = sent.get('content-length')
  const isOpenEnded = coding !== undefined || message.hasOpenStream
  return {
    host,
    fields,
    length: declared !== undefined ? Number(declared) : isOpenEnded ? undefined : 0,
    asksFresh: sent.tokens('cache-control').some(isFreshDirective) || sent.tokens('pragma').includes('no-cache'),
    overridesMethod: METHOD_OVERRIDES.some((name) => fields.has(name)),
    bindsConnection: fields.all('authorization').some((value) => /^(ntlm|negotiate)\b/i.test(value)),
    hops,
  }
}

function forwardedFields(sent: Fields, peer: Peer, host: string, httpVersion: string): Fields {
  const isHopByHop = hopByHopIn(sent)
  // HTTP/2 may split Cookie, and HTTP/1.1 must not (RFC 9113 section 8.2.3).
  const joinsCookies = httpVersion === '2.0' && sent.has('cookie')
  const fields = sent.filter((name) => {
    // Node has answered Expect already. The others are written anew.
    if (name === 'host' || name === 'expect' || name === 'via' || name === 'x-forwarded-for') return false
    if (name.startsWith(':') || isHopByHop(name) || (joinsCookies && name === 'cookie')) return false
    // CGI-style servers read an underscore as a hyphen.
    return peer.isTrusted || !/^(forwarded$|x[-_]forwarded[-_]|x[-_]real[-_]ip$)/.test(name)
  })
  if (joinsCookies) fields.add('cookie', sent.all('cookie').join('; '))
  const chain = peer.isTrusted ? sent.get('x-forwarded-for') : undefined
  fields.add('x-forwarded-for', chain ? `${chain}, ${peer.address}` : peer.address)
  if (host && !fields.has('x-forwarded-host')) fields.add('x-forwarded-host', host)
  if (!fields.has('x-forwarded-proto')) fields.add('x-forwarded-proto', peer.protocol)
  return fields
}

/** The client's address, behind those of any trusted proxies. */
export function addressOf(head: RequestHead): string {
  return head.fields.get('x-forwarded-for') ?? ''
}

export interface Trace {
  requestId?: string | undefined
  traceId?: string | undefined
}

export function traceOf({ fields }: RequestHead): Trace {
  const requestId = fields.get('x-request-id') ?? fields.get('request-id') ?? fields.get('x-correlation-id')
  const traceId =
    fields.get('traceparent')?.split('-')[1] ??
    fields.get('x-b3-traceid') ??
    fields.get('x-datadog-trace-id') ??
    fields.get('x-amzn-trace-id')
  return { requestId: requestId?.slice(0, 128), traceId: traceId?.slice(0, 128) }
}
