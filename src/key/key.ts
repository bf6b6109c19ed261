// Which requests count as the same request.

import { ignoredParametersOf } from '../config/auto.js'
import type { Policy } from '../config/schema.js'
import { shorten } from '../http/digest.js'
import type { Pair } from '../http/fields.js'
import { percentDecode } from '../http/path.js'
import { type NameTest, nameTest } from './names.js'
import type { Request } from './request.js'

export class KeyRules {
  readonly #routeId: string
  readonly #policy: Policy
  readonly #isIgnoredParameter: NameTest
  readonly #keysTarget: boolean
  /** A crowd comes in runs. To compare its parts instead of joining and hashing them saves 6% of its CPU time. */
  #latest: { parts: readonly unknown[]; keyed: readonly string[]; key: string } = { parts: [], keyed: [], key: '' }

  /** `routeId` starts every key. */
  constructor(policy: Policy, routeId: string) {
    this.#routeId = routeId
    this.#policy = policy
    this.#isIgnoredParameter = nameTest(ignoredParametersOf(policy))
    this.#keysTarget = ignoredParametersOf(policy).length === 0 && !policy.sortQuery
  }

  /** `more` is whatever else must agree. */
  keyOf(request: Request, more: string): string {
    const { reading } = request
    const body = reading ? `${reading.protocol} ${reading.key}` : (request.bodyDigest ?? '')
    const user = this.#policy.scopePath === undefined ? '' : this.#userOf(request)
    const origin = request.dispatch?.key ?? ''
    const { keyed } = request.head
    // Nothing that can go upstream has a line feed, and the count sets apart a request that has one.
    const parts = [keyed.length, this.#routeId, request.method, origin, this.targetOf(request), body, more, user]
    const latest = this.#latest
    if (areEqual(parts, latest.parts) && areEqual(keyed, latest.keyed)) return latest.key
    this.#latest = { parts, keyed, key: shorten(parts.concat(keyed).join('\n')) }
    return this.#latest.key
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

  /** Under `sharePublic` a response may cross scopes too, so only its Vary can keep them apart. */
  #userOf({ head: { scope, credentials } }: Request): string {
    if (scope === undefined) return credentials && `c${credentials}`
    return this.#policy.sharePublic ? '' : `s${scope}`
  }

  /** As it stands in the key. */
  targetOf(request: Request): string {
    if (this.#keysTarget || request.target === request.path) return request.target
    if (hasAmbiguousQuery(request)) return request.target
    const parameters = this.parametersOf(request)
    return parameters.length === 0 ? request.path : `${request.path}?${parameters.map(([, text]) => text).join('&')}`
  }
}

/** Servers differ on whether these end a parameter, so one could hide inside another that is ignored or moved. */
export function hasAmbiguousQuery({ target, path }: Request): boolean {
  return /[;#]/.test(target.slice(path.length))
}

/** `Tag`, `t%61g` and `tag[]` are all `tag`. */
function listNameOf(name: string): string {
  return percentDecode(name).toLowerCase().replace(/\[.*/s, '').replace(/[+ .]/g, '_')
}

function areEqual(a: readonly unknown[], b: readonly unknown[]): boolean {
  if (a.length !== b.length) return false
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false
  return true
}

function compare(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0
}
