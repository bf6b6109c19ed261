// A scope is the origin's word for a group of credentials that see the same data.
import { secondsIn } from './cache-control.js'
import { type Fields, membersOf } from './fields.js'
import { isCredential } from './names.js'

export const SCOPE = 'singleflight-scope'

const MAX_LENGTH = 256
const MAX_LIFETIME = 60_000
/** A cache behind the proxy must keep these apart even where this client sent none of them. */
const COMMON_CREDENTIALS = ['Authorization', 'Cookie', 'X-API-Key']
/** These say what is asked for, and not who asks, so a lookup leaves them out. */
const OF_THE_CONTENT = /^(accept($|-)|content-|if-|sec-fetch-|access-control-|(range|a-im|transfer-encoding)$)/

/** CGI-style servers read an underscore as a hyphen. */
export function isScopeHeader(name: string): boolean {
  return name === SCOPE || name === 'singleflight_scope'
}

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
  return !OF_THE_CONTENT.test(name) && !isScopeHeader(name)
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
