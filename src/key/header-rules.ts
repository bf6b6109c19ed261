// A route's table from a request header's name to its treatment, so that reading a request costs one lookup a header.

import { ignoredParametersOf, ignoresCampaigns } from '../config/auto.js'
import { isFixedInRequest, setBy } from '../config/header-maps.js'
import type { Policy } from '../config/schema.js'
import { canonicalEncodings } from '../http/accept-encoding.js'
import { HOP_BY_HOP, type Pair } from '../http/fields.js'
import { NameTable } from '../http/name-table.js'
import { type CookieFilter, cookieFilterFor, PARTLY_KEYED } from './keyers.js'
import {
  ADDRESS_HEADERS,
  inAnySpelling,
  isCircumstance,
  isCredential,
  isForm,
  isForwarding,
  isId,
  isIdentity,
  isMethodOverride,
  isOfTheClient,
  isScopeHeader,
  type NameTest,
  nameTest,
  PLATFORM_ADDRESS_HEADERS,
} from './names.js'
import { HookCredentials } from './sender.js'
import { SIGNATURE_HEADERS } from './signatures.js'

/** The headers that tell the proxy itself something. */
export type Role =
  | 'host'
  | 'authority'
  | 'connection'
  | 'content-length'
  | 'transfer-encoding'
  /** The one of Via and CDN-Loop to which this hop adds itself, and the other. */
  | 'hops'
  | 'other-hops'
  | 'x-forwarded-for'
  | 'cookie'
  | 'accept'
  | 'freshness'
  | 'if-none-match'
  | 'if-modified-since'
  | 'condition'
  | 'method-override'
  | 'signature'

/** Gives what of a header's value stays in the key, if anything. */
export type Keyer = (value: string) => string | undefined

export interface HeaderRule {
  /** In lower case. */
  readonly name: string
  readonly role: Role | undefined
  /** From which peers the header goes upstream. */
  readonly passesFrom: 'anyone' | 'trusted' | 'nobody'
  /** Absent for a header that is left out of the key. */
  readonly keyer: Keyer | undefined
  /** It would be in the key, if responses on this route could not cross credentials. */
  readonly isCredential: boolean
  /** Its name as a trait, if it is one. */
  readonly trait: string | undefined
  /** `requestHeaders` sets or removes it, so it is the same for all requests at the origin. */
  readonly isEdited: boolean
}

export const WHOLE: Keyer = (value) => value
const CONSTANT: Keyer = () => undefined

const ROLES = new Map<string, Role>([
  ['host', 'host'],
  [':authority', 'authority'],
  ['connection', 'connection'],
  ['content-length', 'content-length'],
  ['transfer-encoding', 'transfer-encoding'],
  ['cookie', 'cookie'],
  ['accept', 'accept'],
  ['cache-control', 'freshness'],
  ['pragma', 'freshness'],
  ['if-none-match', 'if-none-match'],
  ['if-modified-since', 'if-modified-since'],
  ...SIGNATURE_HEADERS.map((name): [string, Role] => [name, 'signature']),
])
/** Host travels beside the fields, and Node has answered Expect already. undici refuses to send the others. */
const NEVER_PASSED = new Set(['host', 'expect', 'connection', 'keep-alive', 'transfer-encoding', 'upgrade'])

/** Where neither setting is on, credentials are in the key and no response can reach other ones. */
export function mayCrossCredentials({ sharePublic, scopePath }: Policy): boolean {
  return sharePublic || scopePath !== undefined
}

export class HeaderRules {
  /** Names this process in Via. Absent in the Fastify plugin, where the app decides what goes upstream. */
  readonly processId: string | undefined
  readonly hopsHeader: 'via' | 'cdn-loop'
  /** Whether the key takes in a header that this hop writes. */
  readonly keysThisHop: boolean
  readonly cookieFilter: CookieFilter | undefined
  /** Whether the scope's header is the proxy's own, so that clients neither send nor see it. */
  readonly hidesScope: boolean
  readonly isIgnoredParameter: NameTest | undefined
  /** For the parameters that `auto` ignores, and the operator has not named. */
  readonly isCampaign: NameTest | undefined
  readonly sortsQuery: boolean
  /** What `requestHeaders` sets. It is absent where that setting is. */
  readonly added: readonly Pair[] | undefined
  readonly hookCredentials = new HookCredentials()
  readonly #policy: Policy
  readonly #isEdited: NameTest
  readonly #isForced: NameTest
  readonly #isIgnored: NameTest
  readonly #isListed: NameTest | undefined
  readonly #bySpelling = new NameTable((spelling) => this.#ruleFor(spelling.toLowerCase()))
  #keepingCookies: HeaderRules | undefined

  constructor(
    policy: Policy,
    processId: string | undefined,
    hidesScope: boolean,
    neededCookies: readonly string[] = [],
  ) {
    this.processId = processId
    this.added = policy.requestHeaders && setBy(policy.requestHeaders)
    this.#isEdited = inAnySpelling(Object.keys(policy.requestHeaders ?? {}))
    this.hopsHeader = policy.via && !this.#isEdited('via') ? 'via' : 'cdn-loop'
    this.hidesScope = hidesScope
    this.#policy = policy
    const [ignored, isNamed] = [ignoredParametersOf(policy), nameTest(policy.ignoreQuery)]
    const isIgnored = nameTest(ignored)
    this.isIgnoredParameter = ignored.length > 0 ? isIgnored : undefined
    this.isCampaign = ignoresCampaigns(policy) ? (name) => isIgnored(name) && !isNamed(name) : undefined
    this.sortsQuery = policy.sortQuery
    this.cookieFilter = cookieFilterFor(policy, neededCookies)
    // An origin that answers by the client's address may read it from the platform's header as well.
    const keysAddress = ['x-forwarded-for', 'forwarded', ...ADDRESS_HEADERS].some(nameTest(policy.keyHeaders))
    this.#isForced = inAnySpelling([...policy.keyHeaders, ...(keysAddress ? PLATFORM_ADDRESS_HEADERS : [])])
    this.#isIgnored = nameTest(policy.ignoreHeaders)
    this.#isListed = policy.varyHeaders && inAnySpelling(policy.varyHeaders)
    this.keysThisHop =
      processId !== undefined && ['x-forwarded-for', this.hopsHeader].some((name) => this.of(name).keyer)
  }

  /** The same rules, for a request whose cookies are signed. */
  get keepingCookies(): HeaderRules {
    const policy = { ...this.#policy, auto: false, dropCookies: [], keepCookies: undefined }
    this.#keepingCookies ??= new HeaderRules(policy, this.processId, this.hidesScope)
    return this.#keepingCookies
  }

  /** New rules, since a request that has been keyed under these must also go upstream under them. */
  withNeededCookies(entries: readonly string[]): HeaderRules {
    return new HeaderRules(this.#policy, this.processId, this.hidesScope, entries)
  }

  /** Takes a name in any letter case. */
  of(spelling: string): HeaderRule {
    return this.#bySpelling.get(spelling)
  }

  /** Whether requests with one key are sure to mean the same by this header. */
  keysWhole(name: string): boolean {
    const { keyer, role } = this.of(name)
    if (role === 'if-none-match' || role === 'if-modified-since') return false
    return name === 'content-length' || (keyer !== undefined && keyer !== PARTLY_KEYED.get(name))
  }

  #ruleFor(name: string): HeaderRule {
    const { role, passesFrom } = this.#handlingOf(name)
    if (this.#isEdited(name) && !isFixedInRequest(name)) {
      // What the origin never sees cannot decide the answer. The proxy still reads who the client is, and the hops.
      const own = role === 'x-forwarded-for' || role === 'other-hops' ? role : undefined
      return {
        name,
        role: own,
        passesFrom: 'nobody',
        keyer: CONSTANT,
        isCredential: false,
        trait: undefined,
        isEdited: true,
      }
    }
    const keyer = this.hidesScope && isScopeHeader(name) ? undefined : this.#keyerOf(name)
    const leavesKey =
      keyer !== undefined && mayCrossCredentials(this.#policy) && isCredential(name) && !this.#isForced(name)
    const isLeftOut = keyer === undefined && name !== 'content-length' && !isId(name) && !isCircumstance(name)
    const trait = isLeftOut || isOfTheClient(name) || name === 'forwarded' ? `:${name}` : undefined
    return {
      name,
      role,
      passesFrom,
      keyer: leavesKey ? undefined : keyer,
      isCredential: leavesKey,
      trait,
      isEdited: false,
    }
  }

  #handlingOf(name: string): Pick<HeaderRule, 'role' | 'passesFrom'> {
    const role = this.#roleOf(name)
    if (NEVER_PASSED.has(name) || name.startsWith(':') || (this.hidesScope && isScopeHeader(name)))
      return { role, passesFrom: 'nobody' }
    if (this.processId === undefined) return { role, passesFrom: 'anyone' }
    // These two are written anew, with this hop added.
    if (name === 'x-forwarded-for') return { role: name, passesFrom: 'nobody' }
    if (name === this.hopsHeader) return { role: 'hops', passesFrom: 'nobody' }
    if (name === 'via' || name === 'cdn-loop') return { role: 'other-hops', passesFrom: 'anyone' }
    return { role, passesFrom: HOP_BY_HOP.has(name) ? 'nobody' : isForwarding(name) ? 'trusted' : 'anyone' }
  }

  #roleOf(name: string): Role | undefined {
    const role = isMethodOverride(name) ? 'method-override' : ROLES.get(name)
    const isCondition = name.startsWith('if-') ? !role || this.#isForced(name) : name === 'range' || name === 'a-im'
    return isCondition ? 'condition' : role
  }

  #keyerOf(name: string): Keyer | undefined {
    // The body's digest stands for its length.
    if (name === 'content-length') return undefined
    const whole = (name === 'cookie' && this.cookieFilter) || WHOLE
    if (this.#isForced(name)) return whole
    if (name === 'accept-encoding') return canonicalEncodings
    return this.#isKeyed(name) ? (PARTLY_KEYED.get(name) ?? whole) : undefined
  }

  #isKeyed(name: string): boolean {
    if (isForm(name)) return true
    if (isIdentity(name)) return !this.#policy.ignoreHeaders.includes(name)
    if (this.#isIgnored(name)) return false
    if (this.#isListed) return this.#isListed(name) || name === 'cache-control'
    return !isId(name) && !isCircumstance(name)
  }
}
