// A scope is the origin's word for a group of credentials that see the same data.

import { secondsIn } from '../http/cache-control.js'
import { type Fields, membersOf } from '../http/fields.js'
import { endToEnd, type ResponseHead } from '../http/response.js'
import { isCredential, isScopeHeader, nameTest, SCOPE } from '../key/names.js'
import type { RequestHead } from '../key/request-head.js'

const MAX_LENGTH = 256
const MAX_LIFETIME = 60_000
/** A cache behind the proxy must keep these apart even where this client sent none of them. */
const COMMON_CREDENTIALS = ['Authorization', 'Cookie', 'X-API-Key']
/**
 * These say in what form something is asked for, and not for whom, so a lookup leaves them out. They are named in full
 * because their kin can select a tenant, as PostgREST's Accept-Profile and Content-Profile do.
 */
const isOfTheContent = nameTest([
  ...['accept', 'accept-charset', 'accept-encoding', 'accept-language', 'range', 'a-im', 'if-*', 'sec-fetch-*'],
  ...['content-type', 'content-length', 'content-encoding', 'content-language', 'content-md5', 'content-digest'],
  ...['transfer-encoding', 'access-control-request-*'],
])

/** What a lookup's response gives. */
export function scopeIn(status: number, fields: Fields): string | undefined {
  const [scope, repeated] = fields.all(SCOPE)
  const isValid = scope !== undefined && repeated === undefined && scope !== '' && scope.length <= MAX_LENGTH
  return isValid && status >= 200 && status < 300 ? scope : undefined
}

/** For how many milliseconds a lookup's response may be used again. */
export function scopeLifetime(fields: Fields): number {
  if (['no-store', 'no-cache'].some((word) => secondsIn(fields, word) !== undefined)) return 0
  const seconds = (secondsIn(fields, 'max-age') ?? 0) - (Number(fields.get('age')) || 0)
  return Math.max(0, Math.min(seconds * 1000, MAX_LIFETIME))
}

export function goesInLookup(name: string): boolean {
  return !isOfTheContent(name) && !isScopeHeader(name)
}

/** Clients and their caches never send a scope, so for them the response varies on the credentials behind it. */
export function withoutScope(response: Fields, uncommonCredentials: string): Fields {
  const vary = membersOf(response.get('vary') ?? '')
  const others = vary.filter((name) => name.toLowerCase() !== SCOPE)
  const variesOnScope = others.length < vary.length
  const rest = response.filter((name) => name !== SCOPE && !(variesOnScope && name === 'vary'))
  if (!variesOnScope) return rest
  const names = [...others, ...COMMON_CREDENTIALS, ...membersOf(uncommonCredentials)]
  rest.add('Vary', [...new Map(names.map((name) => [name.toLowerCase(), name])).values()].join(', '))
  return rest
}

/** The names of a request's other credentials, as a list for `withoutScope`. */
export function uncommonCredentialsIn({ names }: Fields): string {
  return names.filter((name) => isCredential(name) && !/^(authorization|cookie|x-api-key)$/.test(name)).join()
}

/** As `endToEnd`, but a 426 keeps the Upgrade that says what to switch to (RFC 9110 section 15.5.22). */
export function fieldsToRelay({ status, fields }: ResponseHead, to: RequestHead): Fields {
  const relayed = endToEnd(fields)
  const upgrade = status === 426 ? fields.get('upgrade') : undefined
  if (upgrade) relayed.add('Upgrade', upgrade)
  return to.hidesScope ? withoutScope(relayed, uncommonCredentialsIn(to.toUpstream)) : relayed
}
