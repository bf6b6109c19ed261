// Responses that outlive their flights, on routes that ask for it.
import { LRUCache } from 'lru-cache'
import { Body } from '../body/body.js'
import { MAX_COPIED_BODY } from '../body/client.js'
import { detach } from '../http/digest.js'
import { isAnswer, isOutage } from '../http/response.js'
import { variantKey, variantOf } from '../key/variant.js'
import { isValidator } from '../sharing/revalidation.js'
import { type Resource, ResourceIndex, type Selection } from './resource-index.js'
import { conditionalKey, type Read } from './route.js'
import { SharedResponse } from './shared-response.js'
import type { HeldState, Waiter } from './waiter.js'

interface Entry {
  key: string
  resource: Resource
  response: SharedResponse
  routeId: string
  /** Set where it answers these validators alone, as a 304 does. */
  validators: string | undefined
  /** Its fetch began after this. */
  beganAfter: number
  heldAt: number
  freshUntil: number
}

/** Stands under a key whose responses are held by variant. */
interface VaryMarker {
  vary: readonly string[]
}

const JITTER = 0.1
const ENTRY_OVERHEAD = 2048

export class HeldResponses {
  readonly #index = new ResourceIndex<Entry>()
  readonly #entries: LRUCache<string, Entry | VaryMarker>
  /** Set by a reload: the routes that are in force. */
  #routeIds: ReadonlySet<string> | undefined

  /** Takes at most half of the memory, so that held responses can never starve flights. */
  constructor(memoryLimit: number) {
    this.#entries = new LRUCache({
      maxSize: Math.ceil(memoryLimit / 2),
      ttl: 1,
      ttlAutopurge: true,
      dispose: (entry) => {
        if (!('response' in entry)) return
        this.#index.delete(entry)
        entry.response.body.dropReplay()
      },
    })
  }

  get isEmpty(): boolean {
    return this.#entries.size === 0
  }

  /** Answers the waiter if the time is right for one of `states`, and tells which it was. */
  serve(waiter: Waiter, ...states: HeldState[]): HeldState | undefined {
    const { read } = waiter
    if (!read.route.holds || waiter.needsFresh) return undefined
    const now = performance.now()
    const { staleWhileRevalidate = 0, staleIfError = 0 } = read.route.settings
    const grace = { fresh: 0, 'stale-while-revalidate': staleWhileRevalidate, 'stale-if-error': staleIfError }
    const entries = this.#entriesFor(read, read.validators !== undefined)
    for (const state of states) {
      const entry = entries.find(
        ({ validators, freshUntil, response }) =>
          (validators ?? read.validators) === read.validators &&
          now < freshUntil + grace[state] &&
          !response.unsharedFor(read),
      )
      if (!entry) continue
      waiter.answerFromHold(entry.response, state, Math.floor((now - entry.heldAt) / 1000))
      return state
    }
    return undefined
  }

  /**
   * A newer answer that cannot be held ends the older one, unless it only says that the origin is in trouble or has
   * had enough of one client. Tells whether it is of the first kind.
   */
  supersede(read: Read, status: number, beganAfter: number): boolean {
    if (isOutage(status) || status === 408 || status === 429 || status === 431) return false
    for (const entry of read.route.holds ? this.#entriesFor(read, true) : []) {
      const isConfirmed = status === 304 && entry.response.isKnownTo(read)
      if (entry.beganAfter <= beganAfter && !isConfirmed) this.#entries.delete(entry.key)
    }
    return true
  }

  /** Takes each complete response. `mayBeHeld` is false where something has happened since that it may not show. */
  update(read: Read, resource: Resource, complete: SharedResponse, beganAfter: number, mayBeHeld: boolean): void {
    const { route } = read
    const { head, decision, body, fetchIds } = complete
    if (!route.holds || !this.supersede(read, head.status, beganAfter)) return
    if (this.#entriesFor(read, true).some((entry) => entry.beganAfter > beganAfter)) return
    if (!mayBeHeld || !isHoldable(head.status) || decision.unshared || !head.isFramed || body.trailers) return
    // A 200 is the whole answer for anyone, unless it says that it depends on the validators, or a date filtered it.
    const isForAll =
      !complete.isConditional ||
      (head.status === 200 && read.request.head.ifModifiedSince === undefined && !decision.vary.some(isValidator))
    const validators = isForAll ? undefined : read.validators
    const plainKey = variantKey(read.key, decision.variant)
    const key = detach(isForAll ? plainKey : conditionalKey(plainKey))
    const texts = key.length + (validators?.length ?? 0) + resource.path.length + head.fields.list.join().length
    // The bytes that are prepared for its clients repeat its headers, and a small body too.
    const size = body.size + Math.min(body.size, MAX_COPIED_BODY) + 3 * texts + ENTRY_OVERHEAD
    const { staleWhileRevalidate = 0, staleIfError = 0 } = route.settings
    const freshFor = route.holdFor(head) * (1 - Math.random() * JITTER)
    const ttl = Math.min(Math.ceil(freshFor + Math.max(staleWhileRevalidate, staleIfError)), 2 ** 31 - 2)
    if (ttl === 0 || size > this.#entries.maxSize || this.#routeIds?.has(route.id) === false) return

    // A copy of its own: the chunks are views that would pin the socket's larger buffers.
    const bytes = Buffer.allocUnsafeSlow(body.size)
    body.chunks().reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    const heldAt = performance.now()
    // The flight itself must not be kept alive through its fetchIds.
    const origin = { flightId: fetchIds.flightId, leaderTrace: fetchIds.leaderTrace }
    const response = new SharedResponse(head, decision, Body.of(bytes, route, route.heldBuffers), origin, !isForAll)
    const entry: Entry = {
      key,
      resource: { ...resource, path: detach(resource.path), id: detach(resource.id) },
      response,
      routeId: route.id,
      validators,
      beganAfter,
      heldAt,
      freshUntil: heldAt + freshFor,
    }
    this.#index.add(entry)
    if (plainKey === read.key) this.#dropVaryMarker(read.key)
    else this.#entries.set(detach(read.key), { vary: decision.vary }, { ttl, size: Math.min(size, ENTRY_OVERHEAD) })
    this.#entries.set(key, entry, { ttl, size })
  }

  /** Tells how many responses were dropped. */
  forget(selection: Selection): number {
    const entries = this.#index.select(selection)
    for (const { key } of entries) this.#entries.delete(key)
    return entries.length
  }

  keepOnly(routeIds: ReadonlySet<string>): void {
    this.#routeIds = routeIds
    for (const { key, routeId } of this.#index.select({ prefix: '/' }))
      if (!routeIds.has(routeId)) this.#entries.delete(key)
  }

  /** The response for all requests of the key's variant, and the one for certain validators. */
  #entriesFor({ key, request }: Read, includesConditional: boolean): Entry[] {
    const found = this.#entries.get(key)
    const isMarker = found !== undefined && 'vary' in found
    const plainKey = isMarker ? variantKey(key, variantOf(found.vary, request)) : key
    const entries = [isMarker ? this.#entries.get(plainKey) : found]
    if (includesConditional) entries.push(this.#entries.get(conditionalKey(plainKey)))
    return entries.filter((entry) => entry !== undefined) as Entry[]
  }

  #dropVaryMarker(key: string): void {
    if ('vary' in (this.#entries.peek(key) ?? {})) this.#entries.delete(key)
  }
}

/** A 202 says that the answer is not there yet. */
export function isHoldable(status: number): boolean {
  return isAnswer(status) && status !== 202
}
