import { trimmed } from './fields.js'

export function cookiesIn(header: string): string[] {
  const cookies: string[] = []
  // `split` would take several times as long, and each read under `auto` comes here.
  for (let start = 0, end = 0; end !== -1; start = end + 1) {
    end = header.indexOf(';', start)
    const cookie = trimmed(header.slice(start, end === -1 ? undefined : end))
    if (cookie !== '') cookies.push(cookie)
  }
  return cookies
}

/** For one cookie, or a Set-Cookie. One with no `=` has a value and no name (RFC 6265bis section 5.6). */
export function cookieNameOf(cookie: string): string {
  const end = cookie.indexOf('=')
  const name = end === -1 ? '' : cookie.slice(0, end)
  return name.includes(';') ? '' : trimmed(name)
}
