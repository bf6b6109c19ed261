// What kept two requests apart, by name alone.
import type { Read } from '../flight/route.js'
import type { Pair } from '../policy/fields.js'

export interface Differences {
  headers: string[]
  parameters: string[]
  /** The same parameters came in another order. */
  order: boolean
}

export const MAX_NAMES = 8
/** Stands for a name that is not shown, because it is odd or may really be a value. */
export const UNNAMED = '(unnamed)'

/** Undefined where the requests ask for plainly different things. */
export function differencesOf(a: Read, b: Read): Differences | undefined {
  const [bodyA, bodyB] = [a.request.body, b.request.body]
  if (bodyA && bodyB ? !bodyA.equals(bodyB) : bodyA !== bodyB) return undefined
  const headers = namesThatDiffer(headersOf(a), headersOf(b))
  const [queryA, queryB] = [parametersOf(a), parametersOf(b)]
  const parameters = namesThatDiffer(queryA, queryB)
  const commonNames = (query: Pair[]): string =>
    query.flatMap(([name]) => (parameters.includes(name) ? [] : [name])).join('&')
  const order = commonNames(queryA) !== commonNames(queryB)
  const count = headers.length + parameters.length + Number(order)
  return count > 0 && count <= MAX_NAMES ? { headers: shown(headers), parameters: shown(parameters), order } : undefined
}

export function shown(names: readonly string[]): string[] {
  return [...new Set(names.map((name) => (/^[\w.[\]-]{1,64}$/.test(name) ? name : UNNAMED)))].sort()
}

function headersOf({ route, request: { head } }: Read): Pair[] {
  const keyed = head.fields.names.flatMap((name, i): Pair[] => {
    const value = route.headers.of(name).keyer?.(head.fields.valueAt(i))
    return value === undefined ? [] : [[name, value]]
  })
  return [['host', head.host], ...keyed]
}

function parametersOf({ route, request }: Read): Pair[] {
  // In `?a1b2c3` and `?c2VjcmV0==` the name is all the value there is.
  return route.keys.parametersOf(request).map(([name, text]) => [/=[^=]/.test(text) ? name : UNNAMED, text])
}

function namesThatDiffer(a: readonly Pair[], b: readonly Pair[]): string[] {
  const [valuesA, valuesB] = [byName(a), byName(b)]
  return [...new Set([...valuesA.keys(), ...valuesB.keys()])].filter((name) => valuesA.get(name) !== valuesB.get(name))
}

function byName(pairs: readonly Pair[]): Map<string, string> {
  const values = new Map<string, string>()
  for (const [name, value] of pairs) values.set(name, `${values.get(name) ?? ''}\n${value}`)
  return values
}
