// Which requests count as the same request.
import type { Policy, RouteSettings } from '../config/schema.js'
import { digest, measured, shorten } from './digest.js'
import { membersOf } from './fields.js'
import { isCircumstance, isForm, isId, isIdentity, type NameTest, nameTest } from './names.js'
import { percentDecode } from './path.js'
import { isFreshDirective, type Request, type RequestHead } from './request.js'

export type Pair = readonly [name: string, value: string]

/** A request's headers, parted by the key. */
export interface SortedHead {
  /** By name; repeated values keep their order. */
  keyed: Pair[]
  /** What the origin sees of the leader alone. */
  noise: Pair[]
  text: string
}

/** Headers that mix noise with what may decide the answer. Each function gives what stays in the key. */
const PARTLY_KEYED = new Map<string, (value: string) => string>([
  ['cache-control', (value) => without(value, isFreshDirective)],
  ['pragma', (value) => without(value, isFreshDirective)],
  // Applications put tenants and users in baggage, so only a tracer's own members are noise.
  ['baggage', (value) => without(value, (member) => member.startsWith('sentry-'))],
  ['forwarded', withoutAddresses],
])

function without(value: string, isNoise: (member: string) => boolean): string {
  return membersOf(value)
    .filter((member) => !isNoise(member))
    .join(',')
}

function withoutAddresses(forwarded: string): string {
  // A quoted string with a separator in it could hide a host from this split, so such a value stays whole.
  if (forwarded.split(/[,;]/).some((part) => part.includes('\\') || part.split('"').length % 2 === 0)) return forwarded
  const elements = forwarded
    .split(',')
    .map((element) => element.split(';').filter((pair) => !/^\s*(for|by)=[^\s=]*\s*$/i.test(pair)))
  return elements.some((pairs) => pairs.length > 0) ? elements.map((pairs) => pairs.join(';')).join(',') : ''
}

const MAX_KNOWN_NAMES = 1000

export class KeyRules {
  /** Covers the upstream and the whole policy, so that no flight crosses from one configuration to another. */
  readonly #routeId: string
  readonly #policy: Policy
  readonly #isForced: NameTest
  readonly #isIgnored: NameTest
  readonly #isListed: NameTest | undefined
  readonly #isIgnoredParameter: NameTest
  readonly #known = new Map<string, boolean>()

  constructor(route: RouteSettings) {
    this.#routeId = digest(JSON.stringify(route)).slice(0, 22)
    this.#policy = route
    this.#isForced = nameTest(route.keyHeaders)
    this.#isIgnored = nameTest(route.ignoreHeaders)
    this.#isListed = route.varyHeaders && nameTest(route.varyHeaders)
    this.#isIgnoredParameter = nameTest(route.ignoreQuery)
  }

  /** `sorted` is this route's `sort` of the request's head, which the caller may have kept from an earlier request. */
  keyOf(request: Request, sorted: SortedHead): string {
    const body = request.body?.length ? digest(request.body) : ''
    return shorten(`${this.#routeId}${request.method} ${measured(this.#keyedTarget(request))}${body} ${sorted.text}`)
  }

  sort({ host, hops, fields }: RequestHead): SortedHead {
    const keyed: Pair[] = []
    const noise: Pair[] = []
    for (const [index, name] of fields.names.entries()) {
      const value = fields.valueAt(index)
      // The body's digest stands for its length.
      if (name === 'content-length') continue
      if (!this.#isKeyed(name)) noise.push([name, value])
      else if (this.keysWhole(name)) keyed.push([name, value])
      else {
        const rest = PARTLY_KEYED.get(name)?.(value)
        if (rest) keyed.push([name, rest])
      }
    }
    keyed.sort(byName)
    // With the hops in the key, a request that loops through another process cannot wait for itself.
    const parts = [`${hops} `, measured(host)]
    for (const [name, value] of keyed) parts.push(measured(name), measured(value))
    return { keyed, noise, text: shorten(parts.join('')) }
  }

  /** Whether requests with one key are sure to agree in this header. */
  keysWhole(name: string): boolean {
    return this.#isKeyed(name) && (!PARTLY_KEYED.has(name) || this.#isForced(name))
  }

  /** The query's parameters that are in the key: each one's name, and its whole text. */
  parametersOf({ target, path }: Request): Pair[] {
    if (target.length === path.length) return []
    const parameters = target
      .slice(path.length + 1)
      .split('&')
      .map((text): Pair => [text.split('=', 1)[0] as string, text])
      .filter(([name]) => !this.#isIgnoredParameter(name))
    // The order within a list matters, so all that an origin may take for one list must sort as equals.
    return this.#policy.sortQuery ? parameters.sort(([a], [b]) => compare(listNameOf(a), listNameOf(b))) : parameters
  }

  #keyedTarget(request: Request): string {
    const { ignoreQuery, sortQuery } = this.#policy
    if (ignoreQuery.length === 0 && !sortQuery) return request.target
    // Servers differ on whether these end a parameter, so one could hide inside another that is ignored or moved.
    if (/[;#]/.test(request.target.slice(request.path.length))) return request.target
    const parameters = this.parametersOf(request)
    return parameters.length === 0 ? request.path : `${request.path}?${parameters.map(([, text]) => text).join('&')}`
  }

  #isKeyed(name: string): boolean {
    let isKeyed = this.#known.get(name)
    if (isKeyed === undefined) {
      isKeyed = this.#decide(name)
      if (this.#known.size >= MAX_KNOWN_NAMES) this.#known.clear()
      if (name.length <= 64) this.#known.set(name, isKeyed)
    }
    return isKeyed
  }

  #decide(name: string): boolean {
    if (this.#isForced(name) || isForm(name)) return true
    if (isIdentity(name)) return !this.#policy.ignoreHeaders.includes(name)
    if (this.#isIgnored(name)) return false
    if (this.#isListed) return this.#isListed(name) || name === 'cache-control'
    return !isId(name) && !isCircumstance(name)
  }
}

/** `Tag`, `t%61g` and `tag[]` are all `tag`. */
function listNameOf(name: string): string {
  return percentDecode(name).toLowerCase().replace(/\[.*/s, '').replace(/[+ .]/g, '_')
}

function compare(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0
}

function byName(a: Pair, b: Pair): number {
  return compare(a[0], b[0])
}

/** Equal for two requests exactly when they agree in the named headers (RFC 9111 section 4.1). */
export function variantOf(names: readonly string[], { fields }: RequestHead): string {
  return names.length === 0 ? '' : digest(JSON.stringify(names.map((name) => [name, fields.all(name)])))
}

/** The key of one variant. A key starts with a route id or a digest's mark, never with this one. */
export function variantKey(key: string, variant: string): string {
  return variant === '' ? key : `~${variant}${key}`
}
