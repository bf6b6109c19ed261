// `dropCookies` and `keepCookies`. A cookie that the origin never sees cannot decide the answer.
import type { Policy } from '../config/schema.js'
import { trimmed } from './fields.js'
import { nameTest } from './names.js'

/** Gives what is left of a Cookie header, if anything. */
export type CookieFilter = (header: string) => string | undefined

/** Undefined where every cookie stays. */
export function cookieFilterFor({ dropCookies, keepCookies }: Policy): CookieFilter | undefined {
  if (dropCookies.length === 0 && !keepCookies) return undefined
  const isDropped = nameTest(dropCookies)
  const isKept = keepCookies ? nameTest(keepCookies) : () => true
  return (header) => {
    let rest: string | undefined
    for (const cookie of cookiesIn(header)) {
      const name = cookieNameOf(cookie)
      if (isKept(name) && !isDropped(name)) rest = rest === undefined ? cookie : `${rest}; ${cookie}`
    }
    return rest
  }
}

export function cookiesIn(header: string): string[] {
  return header.split(';').map(trimmed).filter(Boolean)
}

/** For one cookie, or a Set-Cookie. One with no `=` has a value and no name (RFC 6265bis section 5.6). */
export function cookieNameOf(cookie: string): string {
  const end = cookie.indexOf('=')
  const name = end === -1 ? '' : cookie.slice(0, end)
  return name.includes(';') ? '' : trimmed(name)
}
