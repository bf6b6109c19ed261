// Who sent a request, as far as seeing one's own writes goes. Two requests have one sender if they have any credential
// in common, since a write often carries a CSRF token or one cookie more. A read without any goes by its address.
import { analyticsEntryFor } from '../config/auto.js'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import { digest } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { NameTable } from '../http/name-table.js'
import { isCredential, type NameTest, plainName } from './names.js'

const MAX_CREDENTIALS = 64
const COOKIE = 'cookie '

/** A vendor's header of this kind tells who wrote. It is not known well enough for any rule that widens sharing. */
const senderNames = new NameTable((sent) => {
  const name = plainName(sent.toLowerCase())
  return isCredential(name) || /-(access-token|auth-token|api-key)$/.test(name)
})
const namesSender: NameTest = (name) => senderNames.get(name)

/** Most requests to an open API name nobody, and their headers need not be taken apart. */
export function mayNameSender(rawHeaders: readonly string[]): boolean {
  return rawHeaders.some((text, i) => i % 2 === 0 && namesSender(text))
}

/** Each cookie, and each other credential, behind its header's name. The longest are the likeliest to name one user. */
export function credentialPartsOf(fields: Fields, counts = namesSender): string[] {
  const parts: string[] = []
  for (let i = 0; i < fields.names.length; i++) {
    const name = fields.names[i] as string
    if (name === 'cookie') for (const cookie of cookiesIn(fields.valueAt(i))) parts.push(COOKIE + cookie)
    else if (counts(name)) parts.push(`${name} ${fields.valueAt(i)}`)
  }
  return parts.length > MAX_CREDENTIALS ? parts.sort((a, b) => b.length - a.length).slice(0, MAX_CREDENTIALS) : parts
}

/** An analytics cookie is no credential, or every visitor's beacon would make that visitor miss what is held. */
export function senderOf(request: Fields, counts?: NameTest): string[] {
  const isAnalytics = (part: string): boolean =>
    part.startsWith(COOKIE) && analyticsEntryFor(cookieNameOf(part.slice(COOKIE.length))) !== undefined
  return credentialPartsOf(request, counts).filter((part) => !isAnalytics(part))
}

/** The cookies with which a writer's next request will come, as after signing in. */
export function senderAfter(response: Fields): string[] {
  const cookies = response.all('set-cookie').slice(0, MAX_CREDENTIALS)
  return cookies.flatMap((cookie) => cookiesIn(cookie)[0] ?? []).map((cookie) => COOKIE + cookie)
}

/** `unknown`: it has had one value so far, and only one client has been given that. */
export type HookValue = 'derived' | 'for-everybody' | 'unknown'

/**
 * A hook may derive a credential for each client, or set one for everybody, such as a gateway's own API key. Only the
 * values that it sets can tell the two apart.
 */
export class HookCredentials {
  readonly #byName = new Map<string, { value: string; client: string; kind: HookValue }>()

  /** `part` is a credential that a hook has added, and `client` whatever the proxy knows its client by. */
  kindOf(part: string, client: string): HookValue {
    const name = digest(part.startsWith(COOKIE) ? cookieNameOf(part) : part.slice(0, part.indexOf(' ')))
    const seen = { value: digest(part), client: digest(client), kind: 'unknown' as HookValue }
    const first = this.#byName.get(name)
    if (!first && this.#byName.size < MAX_CREDENTIALS) this.#byName.set(name, seen)
    if (!first) return 'unknown'
    if (seen.value !== first.value) first.kind = 'derived'
    else if (first.kind === 'unknown' && seen.client !== first.client) first.kind = 'for-everybody'
    return first.kind
  }
}
