import { trimmed } from './fields.js'

export function cookiesIn(header: string): string[] {
  return header.split(';').map(trimmed).filter(Boolean)
}

/** For one cookie, or a Set-Cookie. One with no `=` has a value and no name (RFC 6265bis section 5.6). */
export function cookieNameOf(cookie: string): string {
  const end = cookie.indexOf('=')
  const name = end === -1 ? '' : cookie.slice(0, end)
  return name.includes(';') ? '' : trimmed(name)
}
