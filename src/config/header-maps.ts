// The kind of value that `requestHeaders` and `responseHeaders` have.
import { MASK } from './addresses.js'
import { isMapping, type Kind } from './kind.js'
import { parseYaml } from './text.js'

/** By name in lower case. Null removes a header, and then the name may end in an asterisk. */
export type HeaderMap = Readonly<Record<string, string | null>>
type Given = string | Readonly<Record<string, string | number | boolean | null>>

const MAX_HEADERS = 100
const MAX_VALUE = 8192
const HOST = /^([\w.-]{1,253}|\[[\da-f:.]+\])(:\d{1,5})?$/i
const FRAMING =
  /^(connection|keep-alive|proxy-(connection|auth\w+)|te|trailer|transfer-encoding|upgrade|content-length)$/
/** A request is classed by these as the client sent it, so a value that was added later would go unnoticed. */
const CLIENTS_OWN = /^(if-.*|range|a-im|x-(http-)?method-override|x-http-method)$/

/**
 * No map changes these, not even by an asterisk. CDN-Loop finds loops where Via is gone (RFC 8586 section 2). A map may give
 * the origin another Host, but the client's still chooses the route and stays in the key.
 */
export function isFixedInRequest(name: string): boolean {
  return FRAMING.test(name) || /^(:.*|host|expect|cdn-loop|singleflight-scope)$/.test(name)
}

export function isFixedInResponse(name: string): boolean {
  return FRAMING.test(name) || /^(content-encoding|content-range|sec-websocket-accept)$/.test(name)
}

export const requestHeaderMap: Kind<Given, HeaderMap> = {
  ...headerMap((spelling, value) => {
    const name = spelling.replace(/[^a-z\d*]/g, '-')
    if (name === 'host')
      return value === null || HOST.test(String(value))
        ? undefined
        : "needs a host name with or without a port, such as shop.internal. To send the client's, set preserveHost"
    if (isFixedInRequest(name)) return "is the proxy's own, and cannot be changed"
    return value !== null && CLIENTS_OWN.test(name)
      ? 'changes what a request asks for, so it can only be removed'
      : undefined
  }),
  show: (map) => mapValues(map, () => MASK),
}

export const responseHeaderMap = headerMap((name) =>
  isFixedInResponse(name) ? 'says how the response travels, and cannot be changed' : undefined,
)

/** A route's map adds to the one that it inherits, and its asterisks also remove what that one sets. */
export function mergeMaps(inherited: HeaderMap | undefined, own: HeaderMap): HeaderMap {
  const isRemoved = (name: string): boolean =>
    Object.keys(own).some((pattern) => pattern.endsWith('*') && name.startsWith(pattern.slice(0, -1)))
  return { ...Object.fromEntries(Object.entries(inherited ?? {}).filter(([name]) => !isRemoved(name))), ...own }
}

/** Name and value of each header that a map sets. */
export function setBy(map: HeaderMap | undefined): Array<[name: string, value: string]> {
  return Object.entries(map ?? {}).filter((entry): entry is [string, string] => entry[1] !== null)
}

export function mapValues(map: HeaderMap, change: (value: string, name: string) => string): HeaderMap {
  return { ...map, ...Object.fromEntries(setBy(map).map(([name, value]) => [name, change(value, name)])) }
}

type Objection = (name: string, value: unknown) => string | undefined

function headerMap(objection: Objection): Kind<Given, HeaderMap> {
  return {
    shape: 'map',
    placeholder: 'json',
    expected: 'a map from header names to values, such as {"x-team": "shop", "x-debug-*": null}',
    parse(given) {
      const map = read(given, objection)
      return typeof map === 'object' ? map : undefined
    },
    hint(text) {
      const fault = read(text, objection)
      return typeof fault === 'string' ? fault : undefined
    },
  }
}

/** A fault is told without any value, since that may be a secret. */
function read(given: Given, objection: Objection): HeaderMap | string {
  let values: unknown = given
  try {
    if (typeof given === 'string') values = parseYaml(given, '')
  } catch {
    return 'This is not valid JSON.'
  }
  if (!isMapping(values)) return 'Put a colon and a space between a name and its value.'
  if (Object.keys(values).length > MAX_HEADERS) return `It may have ${MAX_HEADERS} names at most.`
  const map = new Map<string, string | null>()
  for (const [spelling, written] of Object.entries(values)) {
    const name = spelling.toLowerCase()
    // RFC 9110 section 5.6.2. Without a space after its colon, a name swallows its value.
    const [valid = ''] = /^[\w!#$%&'+.^`|~-]*\*?/.exec(name) ?? []
    if (valid !== name || name === '') return `The name that begins with "${valid.slice(0, 64)}" is not a header name.`
    const value = /^(string|number|boolean)$/.test(typeof written) ? String(written).trim() : written
    const fault = map.has(name) ? 'is there twice' : (objection(name, value) ?? faultOf(name, value))
    if (fault) return `${name} ${fault}.`
    map.set(name, value as string | null)
  }
  return Object.fromEntries(map)
}

function faultOf(name: string, value: unknown): string | undefined {
  if (value === null) return undefined
  if (name.endsWith('*')) return 'ends in *, so its value must be null'
  if (value === MASK) return 'has the mask that check prints, and not the real value'
  const isValid = typeof value === 'string' && value.length <= MAX_VALUE && /^[\t -~]*$/.test(value)
  return isValid ? undefined : `needs null, or one line of up to ${MAX_VALUE} printable ASCII characters`
}
