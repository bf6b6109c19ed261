// Response headers that hand one caller a secret.
import type { Fields } from '../http/fields.js'
import { NameTable } from '../http/name-table.js'

/** Session ids, and tokens and nonces of any kind. */
const SECRET_NAME =
  /(^|[-_])(session([-_]?(id|key))?|sid|jwt|authorization|api-?key|[a-z]*token|[a-z]*nonce)$|[cx]srf|^authentication-info$/
/** These tokens point into data that the response itself shows. */
const POSITION_NAME = /next|prev|page|paging|continu|cursor|marker|sync|change|resume|cache|limit/

const secretNames = new NameTable((name) => SECRET_NAME.test(name) && !POSITION_NAME.test(name))

/** `name` is in lower case. */
export function carriesToken(name: string, value: string): boolean {
  switch (name) {
    case 'content-security-policy':
    case 'content-security-policy-report-only':
      return /'nonce-/i.test(value)
    case 'link':
      return /;\s*nonce\s*=/i.test(value)
    // A Digest nonce (RFC 7616), or one step of a handshake that has begun (RFC 4559).
    case 'www-authenticate':
      return /\bnonce\s*=|\b(negotiate|ntlm) +[\w+/]/i.test(value)
    default:
      return value !== '' && secretNames.get(name)
  }
}

/** A nonce in these headers belongs to the body that it came with. Beside any other, a browser blocks the page's own scripts. */
export function withoutNonces(fields: Fields): Fields {
  const isOfBody = (name: string): boolean => name === 'link' || name.startsWith('content-security-policy')
  return fields.filter((name) => !(isOfBody(name) && carriesToken(name, fields.get(name) ?? '')))
}
