// What stands at the place where two bodies first differ. That tells the operator which member it is, and `verify` which
// of the requests' differences mattered.
import { fullyDecoded } from '../http/path.js'
import { STEP } from '../http/steps.js'
import { isParameter, type Traits } from '../key/traits.js'
import type { Steps } from '../singleflight/steps.js'
import { COLON, QUOTE } from './excuses.js'

export interface Place {
  /** Empty where no JSON member can be named. */
  member: string
  /** The traits whose values one body repeats there, and the other does not. */
  repeats: readonly string[]
}

export const NOWHERE: Place = { member: '', repeats: [] }
/** A value may follow a little later, as in a query that only one of the requests had. */
const REACH = 256
const LAST_MEMBER = new RegExp(
  String.raw`${QUOTE}([A-Za-z_$@][\w$@.-]{0,39})${QUOTE}${COLON}(?:${QUOTE}[^"]*|[\w.+-]*)$`,
)

/** `sent` are the traits of the two requests as far as they are known, and `names` those in which they differ. */
export function* placeOfDifference(
  [a, b]: readonly [string, string],
  sent: readonly [Traits | undefined, Traits],
  names: readonly string[],
): Steps<Place> {
  let at = 0
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) if (++at % STEP === 0) yield
  const has = (body: string, value: string): boolean =>
    body.slice(Math.max(0, at - value.length + 1), at + value.length + REACH).includes(value)
  const isRepeated = (name: string): boolean =>
    formsOf(name, sent[0]).some((value) => has(a, value) && !has(b, value)) ||
    formsOf(name, sent[1]).some((value) => has(b, value) && !has(a, value))
  return { member: memberBefore(a, at), repeats: names.filter(isRepeated) }
}

function formsOf(name: string, traits: Traits | undefined): string[] {
  const text = traits?.get(name) ?? ''
  const value = isParameter(name) ? text.slice(text.indexOf('=') + 1) : text
  return value === '' ? [] : [value, fullyDecoded(value.replaceAll('+', ' '))]
}

/** A name with a number or many capitals in it may be data, and is not given. */
function memberBefore(body: string, at: number): string {
  const before = body.slice(Math.max(0, at - 1024), at).replace(/^[\s\S]*[,{](?=\s*(?:\\?"|&quot;))/, '')
  const name = LAST_MEMBER.exec(before)?.[1] ?? ''
  return /\d{3}|@.|([A-Z].*){4}/.test(name.slice(1)) ? '' : name
}
