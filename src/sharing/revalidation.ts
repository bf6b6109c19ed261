// Conditional GETs (RFC 9110 section 13). Their validators stay out of the key, so that one plain 200 can answer them.
import type { Fields } from '../http/fields.js'
import type { ResponseHead } from '../http/response.js'
import { isValidator } from '../key/names.js'
import type { Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { withoutNonces } from './tokens.js'

/** These describe a body, and a 304 has none (RFC 9110 section 15.4.5). */
const OF_THE_BODY = /^(content-(type|encoding|language|range|md5|digest)|digest)$/

/** Equal for two requests exactly when their validators are. It is undefined for a request that has none. */
export function validatorsOf({ ifNoneMatch, ifModifiedSince }: RequestHead): string | undefined {
  if (ifModifiedSince === undefined) return ifNoneMatch === undefined ? undefined : `=${ifNoneMatch}`
  return JSON.stringify([ifNoneMatch, ifModifiedSince])
}

/** Whether a plain response could answer this request. With a range, another condition or a signature it cannot. */
export function isRevalidation({ method, head }: Request): boolean {
  return method === 'GET' && !head.hasOtherConditions
}

export function withoutValidators(request: Request): Request {
  return { ...request, head: request.head.only((name) => !isValidator(name)) }
}

/**
 * Whether the origin may have used this request's validators for more than revalidation, had it seen them. A long poll
 * keeps its cursor there and says so in Vary. An API that filters by the date has no Last-Modified to compare it with.
 */
export function needsValidators({ status, fields }: ResponseHead, { ifNoneMatch }: RequestHead): boolean {
  if (ifNoneMatch === undefined && status < 300 && !fields.has('last-modified')) return true
  return fields.has('vary') && fields.tokens('vary').some(isValidator)
}

/** Without its mark of weakness, since If-None-Match compares weakly. */
export function tagOf(response: Fields): string | undefined {
  return response.get('etag')?.replace(/^W\//, '')
}

/** By the tag alone. A date cannot tell two writes in one second apart (RFC 9110 section 8.8.2.2). */
export function isNotModified({ ifNoneMatch }: RequestHead, tag: string | undefined): boolean {
  if (ifNoneMatch === undefined) return false
  if (ifNoneMatch === '*' || ifNoneMatch === tag) return true
  if (!tag || !ifNoneMatch.includes(tag)) return false
  return ifNoneMatch.match(/"[^"]*"/g)?.includes(tag) === true
}

export function notModifiedFields(fields: Fields): Fields {
  return withoutNonces(fields).filter((name) => !OF_THE_BODY.test(name))
}
