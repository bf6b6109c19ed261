// What advice knows of headers, cookies and parameters by their looks alone.

/** Stands for a name that is not shown, because it is odd or may really be a value. */
export const UNNAMED = '(unnamed)'

/** Wider than what the key protects: a name that only sounds like a person, a device, a team or a cart is not worth a guess. */
const PERSONAL =
  /auth|token|key|secret|sess|sid$|sig|pass|cred|jwt|cert|[cx]srf|user|tenant|account|customer|org|role|email|log(ged|in)|remember|identity|member|person|profile|visitor|client|device|install|team|group|workspace|project|cart|basket|nonce|state|(^|[-_.])u?u?id$|[a-z]{3}id$|^__(host|secure)-/i
/** These say what is asked for, however alike the first answers were. */
const MEANINGFUL = /^(q|s|query|search|term|input|filter|page|offset|cursor|limit|sort|start|end|from|to|time)$/i

/** A long opaque value is a session, whatever its name. */
export function mayBeAskedAbout(name: string, value: string): boolean {
  const isOpaque = /[\w+/%-]{16}/.test(value.slice(value.indexOf('=') + 1)) || /^[\w+/-]{16,}=+$/.test(value)
  return name !== UNNAMED && !PERSONAL.test(name) && !MEANINGFUL.test(name) && !isOpaque
}

export function shown(name: string): string {
  return /^[\w.[\]-]{1,64}$/.test(name) ? name : UNNAMED
}
