// A request's key taken apart, so that operators can be told by name in what two requests differed.
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import type { HeaderRules } from './header-rules.js'
import type { KeyRules } from './key.js'
import { SCOPE } from './names.js'
import type { Request } from './request.js'
import { showTraits } from './traits.js'
import { ADDRESS, NETWORK, variantOf } from './variant.js'

export type Part = readonly [kind: 'header' | 'cookie' | 'query', name: string, value: string]

export interface Rules {
  readonly headers: HeaderRules
  readonly keys: KeyRules
}

/** Stands for a name that is not shown, because it is odd or may really be a value. */
const UNNAMED = '(unnamed)'
const MAX_NAMES = 4

export function shown(name: string): string {
  return /^[\w.[\]-]{1,64}$/.test(name) ? name : UNNAMED
}

/** Credentials that `sharePublic` or `scopePath` has taken out of the key are parts only `withCredentials`. */
export function keyPartsOf({ headers, keys }: Rules, request: Request, withCredentials = false): Part[] {
  const { toUpstream: fields, host } = request.head
  const parts: Part[] = [['header', 'host', host]]
  for (const [index, name] of fields.names.entries()) {
    const { keyer, isCredential } = headers.of(name)
    const isWhole = name === SCOPE || (isCredential && withCredentials)
    const value = isWhole ? fields.valueAt(index) : keyer?.(fields.valueAt(index))
    if (value === undefined) continue
    if (name !== 'cookie') parts.push(['header', shown(name), `${name} ${value}`])
    else for (const cookie of cookiesIn(value)) parts.push(['cookie', shown(cookieNameOf(cookie)), cookie])
  }
  // In `?a1b2c3` and `?c2VjcmV0==` the name is all the value there is.
  for (const [name, text] of keys.parametersOf(request))
    parts.push(['query', /=[^=]/.test(text) ? shown(name) : UNNAMED, text])
  return parts
}

/** The first few parts in which two requests differ, each as its kind, a space and its name. */
export function partsBetween(rules: Rules, one: Request, other: Request): string[] {
  const [a, b] = [valuesOf(rules, one), valuesOf(rules, other)]
  return [...new Set([...a.keys(), ...b.keys()])].filter((id) => a.get(id) !== b.get(id)).slice(0, MAX_NAMES)
}

/** Those of a Vary list's names in which two requests differ, as operators are told of them. */
export function variedBetween(vary: readonly string[], one: Request, other: Request): string[] {
  return vary
    .filter((name) => variantOf([name], one) !== variantOf([name], other))
    .slice(0, MAX_NAMES)
    .map((name) =>
      name === NETWORK || name === ADDRESS ? 'address' : name[0] === ':' ? showTraits([name]).between : shown(name),
    )
}

function valuesOf(rules: Rules, request: Request): Map<string, string> {
  const values = new Map([['body ', request.reading?.key ?? request.bodyDigest ?? '']])
  for (const [kind, name, value] of keyPartsOf(rules, request))
    values.set(`${kind} ${name}`, `${values.get(`${kind} ${name}`) ?? ''}\n${value}`)
  return values
}
