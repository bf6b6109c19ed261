// Responses that outlive their flights, on routes that ask for it.
import { LRUCache } from 'lru-cache'
import { isOutage } from '../policy/response.js'
import { variantKey, variantOf } from '../policy/variant.js'
import { Body } from './body.js'
import { type Resource, ResourceIndex, type Selection } from './resource-index.js'
import type { Read } from './route.js'
import { SharedResponse } from './shared-response.js'
import type { HeldState, Waiter } from './waiter.js'

interface Entry {
  key: string
  resource: Resource
  response: SharedResponse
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
    const { route } = waiter.read
    const entry = route.holds && !waiter.needsFresh ? this.#find(waiter.read) : undefined
    if (!entry) return undefined
    const now = performance.now()
    const { staleWhileRevalidate = 0, staleIfError = 0 } = route.settings
    const grace = { fresh: 0, 'stale-while-revalidate': staleWhileRevalidate, 'stale-if-error': staleIfError }
    const state = states.find((candidate) => now < entry.freshUntil + grace[candidate])
    if (state) waiter.answerFromHold(entry.response, state, Math.floor((now - entry.heldAt) / 1000))
    return state
  }

  /** A newer answer that cannot be held ends the older one, unless it only says that the origin is in trouble. */
  supersede(read: Read, { head, decision }: SharedResponse): void {
    if (!isOutage(head.status) && (decision.unshared || !isHoldable(head.status))) this.drop(read)
  }

  drop(read: Read): void {
    const entry = read.route.holds ? this.#find(read) : undefined
    if (entry) this.#entries.delete(entry.key)
  }

  /** Takes the complete answer of a flight that was never forgotten. */
  store(read: Read, resource: Resource, { head, decision, body, fetchIds }: SharedResponse): void {
    const { route } = read
    if (!route.holds || !isHoldable(head.status) || decision.unshared) return
    const key = variantKey(read.key, decision.variant)
    const size = body.size + 2 * (key.length + resource.path.length + head.fields.list.join().length) + ENTRY_OVERHEAD
    this.#entries.delete(key)
    if (!head.isFramed || body.trailers || size > this.#entries.maxSize) return

    // A copy of its own: the chunks are views that would pin the socket's larger buffers.
    const bytes = Buffer.allocUnsafeSlow(body.size)
    body.chunks().reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    const { hold = 0, staleWhileRevalidate = 0, staleIfError = 0 } = route.settings
    const heldAt = performance.now()
    const freshFor = hold * (1 - Math.random() * JITTER)
    const ttl = Math.min(Math.ceil(freshFor + Math.max(staleWhileRevalidate, staleIfError)), 2 ** 31 - 2)
    // The flight itself must not be kept alive through its fetchIds.
    const origin = { flightId: fetchIds.flightId, leaderTrace: fetchIds.leaderTrace }
    const response = new SharedResponse(head, decision, Body.of(bytes, route, route.heldBuffers), origin)
    const entry: Entry = { key, resource, response, heldAt, freshUntil: heldAt + freshFor }
    this.#index.add(entry)
    if (key !== read.key)
      this.#entries.set(read.key, { vary: decision.vary }, { ttl, size: Math.min(size, ENTRY_OVERHEAD) })
    this.#entries.set(key, entry, { ttl, size })
  }

  /** Tells how many responses were dropped. */
  forget(selection: Selection): number {
    const entries = this.#index.select(selection)
    for (const { key } of entries) this.#entries.delete(key)
    return entries.length
  }

  #find({ key, request }: Read): Entry | undefined {
    const found = this.#entries.get(key)
    if (!found || 'response' in found) return found
    return this.#entries.get(variantKey(key, variantOf(found.vary, request))) as Entry | undefined
  }
}

function isHoldable(status: number): boolean {
  return status < 400 || status === 404 || status === 410
}
