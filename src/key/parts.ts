// A request's key taken apart, so that operators can be told by name in what two requests differed.
import { isDeepStrictEqual } from 'node:util'
import { cookieNameOf, cookiesIn } from '../http/cookies.js'
import type { HeaderRules } from './header-rules.js'
import type { KeyRules } from './key.js'
import { isValidator, SCOPE } from './names.js'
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
export function keyPartsOf(rules: Rules, request: Request, withCredentials = false): Part[] {
  return headerPartsOf(rules, request, withCredentials).concat(queryPartsOf(rules, request))
}

function headerPartsOf({ headers }: Rules, request: Request, withCredentials: boolean): Part[] {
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
  return parts
}

/** In `?a1b2c3` and `?c2VjcmV0==` the name is all the value there is. */
function queryPartsOf({ keys }: Rules, request: Request): Part[] {
  return keys.parametersOf(request).map(([name, text]) => ['query', /=[^=]/.test(text) ? shown(name) : UNNAMED, text])
}

/** The first few parts in which two requests differ, each as its kind, a space and its name. */
export function partsBetween(rules: Rules, one: Request, other: Request): string[] {
  const [x, y] = [one.head, other.head]
  // Most differ in their query alone, and their headers need not be taken apart.
  const partsOf = x.scope === y.scope && isDeepStrictEqual(x.keyed, y.keyed) ? queryPartsOf : keyPartsOf
  const [a, b] = [valuesOf(partsOf(rules, one), one), valuesOf(partsOf(rules, other), other)]
  // Requests that differ only in their validators still share, so those are not what kept two apart.
  const differs = (id: string): boolean => a.get(id) !== b.get(id) && !isValidator(id.replace('header ', ''))
  return [...new Set([...a.keys(), ...b.keys()])].filter(differs).slice(0, MAX_NAMES)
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

function valuesOf(parts: readonly Part[], request: Request): Map<string, string> {
  const values = new Map([['body ', request.reading?.key ?? request.bodyDigest ?? '']])
  for (const [kind, name, value] of parts)
    values.set(`${kind} ${name}`, `${values.get(`${kind} ${name}`) ?? ''}\n${value}`)
  return values
}
