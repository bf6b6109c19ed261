import type { RouteSettings } from '../config/schema.js'
import { digest } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import { provesNothing } from '../http/status.js'
import { HeaderRules } from '../key/header-rules.js'
import { KeyRules } from '../key/key.js'
import type { Request } from '../key/request.js'
import type { RequestHead } from '../key/request-head.js'
import { isPersonal } from '../key/variant.js'
import { Protocols } from '../reads/protocols.js'
import { type SharingDecision, SharingRules } from '../sharing/decision.js'
import { Excuses } from '../sharing/excuses.js'
import { lifetimeOf } from '../sharing/lifetime.js'

/** Raise it when the key or the sharing rules change, so that releases with other rules never share a flight. */
const KEY_VERSION = 6

export interface PolicyContext {
  /** For Via. It is absent in the Fastify plugin, which adds no headers of its own. */
  processId: string | undefined
  /** Whatever else sets this route's requests apart from those of a route with the same settings. */
  identity?: unknown
  /** Whether any route beside this one has a `scopePath`. */
  hidesScope?: boolean
}

/** A route's settings, as the rules by which its requests are read, keyed and shared. */
export class RoutePolicy {
  /** Covers the upstream and the whole policy, so that no flight crosses from one configuration to another. */
  readonly id: string
  readonly settings: RouteSettings
  /** It is replaced when the origin turns out to need a cookie. */
  headers: HeaderRules
  readonly keys: KeyRules
  readonly sharing: SharingRules
  readonly protocols: Protocols
  readonly excuses: Excuses

  constructor(settings: RouteSettings, { processId, identity, hidesScope }: PolicyContext) {
    this.id = digest(JSON.stringify([KEY_VERSION, settings, identity])).slice(0, 22)
    // A body that passes `maxRequestBody` as it is read must leave the key, and go to a fetch that counts its bytes.
    const { maxKeyedBody, maxRequestBody = maxKeyedBody } = settings
    this.settings = maxRequestBody < maxKeyedBody ? { ...settings, maxKeyedBody: maxRequestBody } : settings
    this.headers = new HeaderRules(settings, processId, hidesScope ?? settings.scopePath !== undefined)
    this.keys = new KeyRules(settings, this.id)
    this.sharing = new SharingRules(settings, this.headers)
    this.protocols = new Protocols(settings)
    this.excuses = new Excuses(settings.verifyIgnore)
  }

  /** Whether it declares a body above `maxRequestBody`. */
  isTooLarge({ length = 0 }: RequestHead): boolean {
    const { maxRequestBody } = this.settings
    return maxRequestBody !== undefined && length > maxRequestBody
  }

  /** Git's packs differ from run to run, and each is right. */
  verifies({ reading }: Request): boolean {
    return this.settings.verify && reading?.protocol !== 'git'
  }

  /** Trouble is shared without a witness, so that a failing origin meets no herd. */
  needsProof({ meaning }: ResponseHead, { unshared, vary }: SharingDecision, request: Request): boolean {
    return (this.verifies(request) || isPersonal(vary)) && !unshared && !provesNothing(meaning)
  }

  /** Under `cache`, a lifetime is the origin's own word that the response is for others too. */
  isVouchedFor(response: ResponseHead, request: Request): boolean {
    if (this.settings.cache === undefined) return false
    return (lifetimeOf({ request, response, now: Date.now(), delay: 0 }, this.settings)?.allowed ?? 0) > 0
  }
}
