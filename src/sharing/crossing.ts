// Whether a response may go to a request with other credentials than the leader's. Only the response can allow that.

import type { Policy } from '../config/schema.js'
import { cacheDirectivesOf, secondsIn } from '../http/cache-control.js'
import type { ResponseHead } from '../http/response.js'
import { isAnswer } from '../http/status.js'
import { isCredential, SCOPE } from '../key/names.js'

export type Crossing =
  /** It crosses to anyone. */
  | 'public'
  /** It crosses to those who have the leader's scope. */
  | 'scope'
  /** A 4xx may be a judgement of one credential, such as its rights or its quota, whatever its headers say. */
  | 'denied'
  | 'varies-on-credential'
  /** It names another scope than the one that was looked up, so the leader's has changed since. */
  | 'other-scope'
  | 'unmarked'

export function crossingOf(
  response: ResponseHead,
  { sharePublic, scopePath }: Pick<Policy, 'sharePublic' | 'scopePath'>,
  leaderScope: string | undefined,
): Crossing {
  const { status, fields } = response
  const vary = fields.tokens('vary')
  if (status < 500 && !isAnswer(status)) return 'denied'
  if (vary.some(isCredential)) return 'varies-on-credential'
  if (!vary.includes(SCOPE)) return sharePublic && isPublic(response) ? 'public' : 'unmarked'
  // Without lookups nobody's scope is known.
  if (scopePath === undefined) return 'unmarked'
  return (fields.get(SCOPE) ?? leaderScope) === leaderScope ? 'scope' : 'other-scope'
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
