// Conditional GETs (RFC 9110 section 13). Their validators stay out of the key, and the proxy makes each one's 304.
import type { Fields } from './fields.js'
import type { Request } from './request.js'
import type { RequestHead } from './request-head.js'

export const VALIDATORS = ['if-none-match', 'if-modified-since']

/** What a 200 offers to compare with. */
export interface Version {
  /** Without its mark of weakness, since If-None-Match compares weakly. */
  tag: string | undefined
  modifiedAt: number
}

/** These describe a body, and a 304 has none (RFC 9110 section 15.4.5). */
const OF_THE_BODY = /^(content-(type|encoding|language|range|md5|digest)|digest)$/

/** Equal for two requests exactly when their validators are. It is undefined for a request that has none. */
export function validatorsOf({ ifNoneMatch, ifModifiedSince }: RequestHead): string | undefined {
  if (ifModifiedSince === undefined) return ifNoneMatch === undefined ? undefined : `=${ifNoneMatch}`
  return JSON.stringify([ifNoneMatch, ifModifiedSince])
}

/** Whether the plain response is enough to answer this request. With a range or another condition it is not. */
export function isRevalidation({ method, head }: Request): boolean {
  return method === 'GET' && !head.hasOtherConditions
}

export function withoutValidators(fields: Fields): Fields {
  return fields.filter((name) => !VALIDATORS.includes(name))
}

export function versionOf(response: Fields): Version {
  return { tag: response.get('etag')?.replace(/^W\//, ''), modifiedAt: timeOf(response.get('last-modified')) }
}

export function isNotModified({ ifNoneMatch, ifModifiedSince }: RequestHead, { tag, modifiedAt }: Version): boolean {
  // The date counts only where there are no tags (RFC 9110 section 13.1.3).
  if (ifNoneMatch === undefined) return modifiedAt <= timeOf(ifModifiedSince)
  if (ifNoneMatch === '*' || ifNoneMatch === tag) return true
  if (!tag || !ifNoneMatch.includes(tag)) return false
  return ifNoneMatch.match(/"[^"]*"/g)?.includes(tag) === true
}

export function notModifiedFields(fields: Fields): Fields {
  return fields.filter((name) => !OF_THE_BODY.test(name))
}

/** Not a number unless it is a date in the one form that senders may use. Such a request simply gets the 200. */
function timeOf(date: string | undefined): number {
  return date && /^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT$/.test(date) ? Date.parse(date) : Number.NaN
}
