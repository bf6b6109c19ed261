// Whether a response may go to a request with other credentials than the leader's. Only the response can allow that.
import type { Policy } from '../config/schema.js'
import { cacheDirectivesOf, secondsIn } from './cache-control.js'
import { isCredential } from './names.js'
import type { ResponseHead } from './response.js'
import { SCOPE } from './scope.js'

export type Crossing =
  /** It crosses to anyone. */
  | 'public'
  /** It crosses to those who have the leader's scope. */
  | 'scope'
  /** 401, 403 and 407 are a judgement of one credential, whatever their headers say. */
  | 'denied'
  | 'varies-on-credential'
  /** It names another scope than the one that was looked up, so the leader's has changed since. */
  | 'other-scope'
  | 'unmarked'

const DENIALS = [401, 403, 407]

export function crossingOf(
  response: ResponseHead,
  { sharePublic, scopePath }: Pick<Policy, 'sharePublic' | 'scopePath'>,
  leaderScope: string | undefined,
): Crossing {
  const { status, fields } = response
  const vary = fields.tokens('vary')
  if (DENIALS.includes(status)) return 'denied'
  if (vary.some(isCredential)) return 'varies-on-credential'
  if (scopePath !== undefined && vary.includes(SCOPE))
    return (fields.get(SCOPE) ?? leaderScope) === leaderScope ? 'scope' : 'other-scope'
  return sharePublic && isPublic(response) ? 'public' : 'unmarked'
}

export function crosses(crossing: Crossing): boolean {
  return crossing === 'public' || crossing === 'scope'
}

/** Stricter than RFC 9111 section 3.5, since frameworks put `public, max-age=0` on any file, personal or not. */
function isPublic({ fields }: ResponseHead): boolean {
  const everywhere = cacheDirectivesOf(fields)
  if (['private', 'no-store', 'no-cache'].some((word) => everywhere.includes(word))) return false
  const shared = secondsIn(fields, 's-maxage')
  if (shared !== undefined) return shared > 0
  return secondsIn(fields, 'public') !== undefined && (secondsIn(fields, 'max-age') ?? 0) > 0
}
