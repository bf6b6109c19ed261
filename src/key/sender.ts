// Who sent a request, as far as seeing one's own writes goes. Two requests have one sender if they have any credential
// in common, since a write often carries a CSRF token or one cookie more. A read without any goes by its address.
import { analyticsEntryFor } from '../config/auto.js'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import type { Fields } from '../http/fields.js'
import { isCredential } from './names.js'

const MAX_CREDENTIALS = 64
const COOKIE = 'cookie '

/** Each cookie, and each other credential, behind its header's name. The longest are the likeliest to name one user. */
export function credentialPartsOf(fields: Fields): string[] {
  const parts: string[] = []
  for (let i = 0; i < fields.names.length; i++) {
    const name = fields.names[i] as string
    if (name === 'cookie') for (const cookie of cookiesIn(fields.valueAt(i))) parts.push(COOKIE + cookie)
    else if (isCredential(name)) parts.push(`${name} ${fields.valueAt(i)}`)
  }
  return parts.length > MAX_CREDENTIALS ? parts.sort((a, b) => b.length - a.length).slice(0, MAX_CREDENTIALS) : parts
}

/** An analytics cookie is no credential, or every visitor's beacon would make that visitor miss what is held. */
export function senderOf(request: Fields): string[] {
  const isAnalytics = (part: string): boolean =>
    part.startsWith(COOKIE) && analyticsEntryFor(cookieNameOf(part.slice(COOKIE.length))) !== undefined
  return credentialPartsOf(request).filter((part) => !isAnalytics(part))
}

/** The cookies with which a writer's next request will come, as after signing in. */
export function senderAfter(response: Fields): string[] {
  const cookies = response.all('set-cookie').slice(0, MAX_CREDENTIALS)
  return cookies.flatMap((cookie) => cookiesIn(cookie)[0] ?? []).map((cookie) => COOKIE + cookie)
}
