// Requests with one key fall into variants by what a response varies on (RFC 9111 section 4.1).

import { digest } from '../http/digest.js'
import { SCOPE } from './names.js'
import type { Request } from './request.js'
import { addressesOf, CREDENTIALS, ignoredHeadersIn, networkOf } from './traits.js'

export const NO_NAMES: readonly string[] = []

/** Stands in a Vary list for the target as it was sent. */
export const TARGET = ':target'
/** Stands in a Vary list for the client's address, where all private addresses count as one. */
export const NETWORK = ':network'
/** Stands in a Vary list for the client's own address. */
export const ADDRESS = ':own-address'
/** Stands in a Vary list for the campaign parameters that only `auto` ignores. */
export const CAMPAIGN = ':campaign'
/** Stands in a Vary list for all the headers that a setting ignores. */
export const IGNORED = ':ignored'

/** Equal for two requests exactly when they agree in the named headers. */
export function variantOf(names: readonly string[], request: Request): string {
  if (names.length === 0) return ''
  // Under `auto` nearly every answer of an API has this list. Nearly no request has a campaign, so those keep the plain key.
  if (names.length === 1 && names[0] === CAMPAIGN && request.head.campaign === '') return ''
  return digest(JSON.stringify(names.map((name) => [name, valuesOf(name, request)])))
}

function valuesOf(name: string, { target, head }: Request): unknown {
  if (name === TARGET) return target
  if (name === CREDENTIALS) return head.credentials
  if (name === NETWORK) return head.unknownAddress ?? networkOf(head.traits)
  if (name === ADDRESS) return head.unknownAddress ?? addressesOf(head.traits)
  if (name === CAMPAIGN) return head.campaign
  if (name === IGNORED) return ignoredHeadersIn(head.traits)
  if (name.startsWith(':')) return head.traits.get(name)
  // Requests that have no scope are not thereby in the same one.
  return name === SCOPE && head.scope === undefined
    ? [head.toUpstream.all(name), head.credentials]
    : head.toUpstream.all(name)
}

/** Whether it is the Vary list of a response that is marked as personal, which `auto` shares within limits. */
export function isPersonal(vary: readonly string[]): boolean {
  return vary.includes(NETWORK) || vary.includes(ADDRESS)
}

/** The key of one variant. A key starts with a digit or a digest's mark, never with this mark. */
export function variantKey(key: string, variant: string): string {
  return variant === '' ? key : `~${variant}${key}`
}

export function union(a: readonly string[], b: readonly string[]): readonly string[] {
  if (a.length + b.length < 2) return a.length > 0 ? a : b
  return [...new Set([...a, ...b])].sort()
}
