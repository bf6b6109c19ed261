// The class of the HTTP/1.1 server's requests.
import { type IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { canBeHandedOver } from './upgrade-offer.js'

const OFFERS_UPGRADE = Symbol('offersUpgrade')
const HAS_HEADERS = Symbol('hasHeaders')
/** With so few, the real object is cheaper than its stand-in. */
const FEW_HEADERS = 3

export class IncomingRequest extends IncomingMessage {
  // Node's constructor sets `upgrade` before a class field would exist.
  declare [OFFERS_UPGRADE]: boolean

  /** Whether Node hands the socket over. */
  get upgrade(): boolean {
    return this[OFFERS_UPGRADE] && canBeHandedOver(this)
  }

  set upgrade(value: boolean) {
    this[OFFERS_UPGRADE] = value
  }

  /** Node drops what is pipelined behind an offer whose socket it keeps. */
  get mustBeLast(): boolean {
    return this[OFFERS_UPGRADE] && !this.upgrade
  }
}

/**
 * For a proxy without plugins, which reads `rawHeaders` alone. Node's server asks `headers` for Host and Expect, and
 * building that object for two answers takes 8% of the CPU in the crowd benchmark. So a Proxy stands in for the object,
 * and builds it for any harder question, such as a tracer may have. test/server/incoming-request.test.js fails if a
 * result differs from Node's, or if Node's server comes to need the real object.
 */
export class LeanRequest extends IncomingRequest {
  [HAS_HEADERS] = false
}

type Headers = IncomingHttpHeaders & Record<symbol, unknown>

function builtHeadersOf(request: LeanRequest): Headers {
  request[HAS_HEADERS] = true
  return Reflect.get(IncomingMessage.prototype, 'headers', request) as Headers
}

const STAND_IN: ProxyHandler<{ request: LeanRequest }> = {
  get({ request }, name) {
    if (request[HAS_HEADERS] || typeof name !== 'string') return builtHeadersOf(request)[name]
    const { rawHeaders } = request
    for (let i = 0; i < rawHeaders.length; i += 2) {
      const sent = rawHeaders[i] as string
      if (sent.length !== name.length || (sent.charCodeAt(0) | 32) !== (name.charCodeAt(0) | 32)) continue
      // Of a repeated Host Node keeps the first. Its rules for other names stay its own.
      if (sent.toLowerCase() === name) return name === 'host' ? rawHeaders[i + 1] : builtHeadersOf(request)[name]
    }
    // A tracer may also ask for something like `hasOwnProperty`.
    return Reflect.get(Object.prototype, name)
  },
  set: ({ request }, name, value) => Reflect.set(builtHeadersOf(request), name, value),
  has: ({ request }, name) => name in builtHeadersOf(request),
  deleteProperty: ({ request }, name) => Reflect.deleteProperty(builtHeadersOf(request), name),
  ownKeys: ({ request }) => Reflect.ownKeys(builtHeadersOf(request)),
  getOwnPropertyDescriptor: ({ request }, name) => Reflect.getOwnPropertyDescriptor(builtHeadersOf(request), name),
}

// Node's types declare a field where Node has an accessor, so a class cannot override it.
Object.defineProperty(LeanRequest.prototype, 'headers', {
  get(this: LeanRequest): unknown {
    return this[HAS_HEADERS] || this.rawHeaders.length <= 2 * FEW_HEADERS
      ? builtHeadersOf(this)
      : new Proxy({ request: this }, STAND_IN)
  },
  set(this: LeanRequest, headers: IncomingHttpHeaders): void {
    this[HAS_HEADERS] = true
    Reflect.set(IncomingMessage.prototype, 'headers', headers, this)
  },
})
