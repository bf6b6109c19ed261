// Responses that outlive their flights, on routes that ask for it.

import { LRUCache } from 'lru-cache'
import { Body } from '../body/body.js'
import { MAX_COPIED_BODY } from '../body/client.js'
import { SharedResponse } from '../body/shared-response.js'
import type { RouteSettings } from '../config/schema.js'
import type { News } from '../fleet/messages.js'
import { cacheDirectivesOf, secondsIn } from '../http/cache-control.js'
import { detach } from '../http/digest.js'
import type { Fields } from '../http/fields.js'
import { isHoldable, isTransient } from '../http/status.js'
import { isPersonal, variantKey, variantOf } from '../key/variant.js'
import type { Ending, FlightObserver, FlightView } from '../route/observer.js'
import { conditionalKey, type Read, type Route } from '../route/route.js'
import { type Resource, ResourceIndex, type Selection } from '../routing/resource-index.js'
import type { Unshared } from '../sharing/decision.js'
import { type Arrival, isTooLate } from '../sharing/placement.js'
import type { Proof } from '../sharing/proof.js'
import { isValidator } from '../sharing/revalidation.js'
import { scopeLifetime } from '../sharing/scope.js'
import { type Candidate, givesResponse, type Verdict, verdictFor } from '../sharing/verdict.js'
import { RangeVersions } from './range-versions.js'

export type HeldState = 'fresh' | 'stale-while-revalidate' | 'stale-if-error'

export interface HeldAnswer {
  response: SharedResponse
  verdict: Verdict
  state: HeldState
  /** In seconds. */
  age: number
}

interface Entry {
  key: string
  resource: Resource
  response: SharedResponse
  route: Pick<Route, 'id' | 'settings'>
  /** Its fetch began after this. */
  beganAfter: number
  heldAt: number
  freshUntil: number
  /** Until then the origin allows any cache to serve it, whatever its reader has written elsewhere. */
  vouchedUntil: number
  /** How long its next refresh may take before it counts as hung. */
  patience: number
}

/** Stands under a key whose responses are held by variant. */
interface VaryMarker {
  vary: readonly string[]
}

const MIN_PATIENCE = 1000
const JITTER = 0.1
const ENTRY_OVERHEAD = 2048

export class HeldResponses implements FlightObserver {
  readonly versions: RangeVersions
  readonly #index = new ResourceIndex<Entry>()
  readonly #entries: LRUCache<string, Entry | VaryMarker>
  /** Set by a reload: the routes that are in force. */
  #routeIds: ReadonlySet<string> | undefined

  /** Takes at most half of the memory, so that held responses can never starve flights. */
  constructor(memoryLimit: number, tellOthers: (news: News) => void) {
    this.versions = new RangeVersions(tellOthers)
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

  /** The response that could answer this waiter now, in the first of `states` that the time is right for. */
  find(waiter: Candidate & Arrival & { read: Read }, ...states: HeldState[]): HeldAnswer | undefined {
    const { read } = waiter
    const now = performance.now()
    const { staleWhileRevalidate = 0, staleIfError = 0 } = read.route.settings
    const grace = { fresh: 0, 'stale-while-revalidate': staleWhileRevalidate, 'stale-if-error': staleIfError }
    const entries = this.#entriesFor(read, read.validators !== undefined)
    for (const state of states) {
      for (const entry of entries) {
        const { response, freshUntil, heldAt } = entry
        if (now >= freshUntil + grace[state] || response.proof?.covers(read.request) === false) continue
        const verdict =
          !isTooLate(waiter, entry, now < entry.vouchedUntil ? 'vouched' : 'held') && verdictFor(waiter, response)
        if (verdict && givesResponse(verdict) && this.versions.isLatest(read, response.head))
          return { response, verdict, state, age: Math.floor((now - heldAt) / 1000) }
      }
    }
    return undefined
  }

  /** Under `verify` a response is served only once its proof allows. Until then it is here to be compared with the next. */
  latest(read: Read, status: number): SharedResponse | undefined {
    return this.#entriesFor(read, true).find(({ response }) => response.head.status === status)?.response
  }

  has(read: Read, proof: Proof): boolean {
    return this.#entriesFor(read, true).some(({ response }) => response.proof === proof)
  }

  /** It doubles with each refresh of one response, so that an origin which hangs is sent few. */
  patienceFor(read: Read, stale: SharedResponse | undefined): number {
    const entry = this.#entriesFor(read, true).find(({ response }) => response === stale)
    if (!entry) return MIN_PATIENCE
    entry.patience = Math.min(2 * entry.patience, 2 ** 30)
    return entry.patience / 2
  }

  afterHead(flight: FlightView, { head, decision }: SharedResponse): void {
    this.versions.note(flight.read, head, flight.beganAfter)
    if (endsHeld(head.status, decision.unshared)) this.#supersede(flight, head.status)
  }

  afterOutdating(flight: FlightView): void {
    if (flight.response && flight.outdatedBy === 'size') this.#supersede(flight, flight.response.head.status)
  }

  afterEnd(flight: FlightView, ending: Ending): void {
    if (ending.name === 'unshared') this.#supersede(flight, ending.status ?? 0)
    if (ending.name !== 'complete') return
    this.#supersede(flight, ending.response.head.status)
    if (!flight.outdatedBy && !flight.overlapsWrite) this.#hold(flight, ending.response)
  }

  /** A newer answer ends the older one, whether or not it can be held itself. A 304 for its ETag confirms it. */
  #supersede({ read, beganAfter }: FlightView, status: number): void {
    for (const { key, response, beganAfter: older } of isTransient(status) ? [] : this.#entriesFor(read, true)) {
      const isConfirmed = status === 304 && verdictFor({ read, timesSentBack: 0 }, response).name === 'not-modified'
      if (older <= beganAfter && !isConfirmed) this.#entries.delete(key)
    }
  }

  #hold({ read, resource, beganAfter }: FlightView, complete: SharedResponse): void {
    const { route } = read
    const { head, decision, body, fetchIds, proof } = complete
    if (
      !isHoldable(head.status) ||
      decision.unshared ||
      decision.carriesError ||
      !body.isInMemory ||
      !head.isFramed ||
      body.trailers
    )
      return
    // `auto` lets a private response be shared, but never kept.
    if (isPersonal(decision.vary)) return
    if (this.#entriesFor(read, true).some((entry) => entry.beganAfter > beganAfter)) return
    // A 200 is the whole answer for anyone, unless it says that it depends on the validators, or a date filtered it.
    const isForAll =
      complete.validators === undefined ||
      (head.status === 200 && read.request.head.ifModifiedSince === undefined && !decision.vary.some(isValidator))
    const validators = isForAll ? undefined : complete.validators
    const plainKey = decision.vary.length > 0 ? keyOfVariant(read.key, decision.variant) : read.key
    const key = detach(isForAll ? plainKey : conditionalKey(plainKey))
    const texts = key.length + (validators?.length ?? 0) + resource.path.length + head.fields.list.join().length
    const sealed = proof ? JSON.stringify(proof.seal()).length : 0
    // The bytes that are prepared for its clients repeat its headers, and a small body too.
    const size = body.size + Math.min(body.size, MAX_COPIED_BODY) + 3 * texts + ENTRY_OVERHEAD + sealed
    const { staleWhileRevalidate = 0, staleIfError = 0 } = route.settings
    const freshFor =
      (route.isForLookups ? scopeLifetime(head.fields) : (route.settings.hold ?? 0)) * (1 - Math.random() * JITTER)
    const ttl = Math.min(Math.ceil(freshFor + Math.max(staleWhileRevalidate, staleIfError)), 2 ** 31 - 2)
    if (ttl === 0 || size > this.#entries.maxSize || this.#routeIds?.has(route.id) === false) return

    // A copy of its own: the chunks are views that would pin the socket's larger buffers.
    const bytes = Buffer.allocUnsafeSlow(body.size)
    body.chunks().reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    const heldAt = performance.now()
    // The flight itself must not be kept alive through its fetchIds.
    const origin = { flightId: fetchIds.flightId, leaderTrace: fetchIds.leaderTrace }
    const copy = Body.of(bytes, route, route.heldBuffers)
    const response = new SharedResponse({ head, decision, body: copy, fetchIds: origin, validators, proof })
    const entry: Entry = {
      key,
      resource: { ...resource, path: detach(resource.path), id: detach(resource.id) },
      response,
      route: { id: route.id, settings: route.settings },
      vouchedUntil: heldAt + (route.isForLookups ? 0 : statedLifetime(head.fields)),
      beganAfter,
      heldAt,
      freshUntil: heldAt + freshFor,
      patience: Math.max(MIN_PATIENCE, 3 * (heldAt - beganAfter)),
    }
    this.#index.add(entry)
    if (plainKey !== read.key)
      this.#entries.set(detach(read.key), { vary: decision.vary }, { ttl, size: Math.min(size, ENTRY_OVERHEAD) })
    else if ('vary' in (this.#entries.peek(read.key) ?? {})) this.#entries.delete(read.key)
    this.#entries.set(key, entry, { ttl, size })
  }

  /** Tells how many responses were dropped. */
  forget(selection: Selection, isOfRoute = (_: RouteSettings): boolean => true): number {
    const entries = this.#index.select(selection).filter(({ route }) => isOfRoute(route.settings))
    for (const { key } of entries) this.#entries.delete(key)
    return entries.length
  }

  keepOnly(routeIds: ReadonlySet<string>): void {
    this.#routeIds = routeIds
    for (const { key, route } of this.#index.select({ prefix: '/' }))
      if (!routeIds.has(route.id)) this.#entries.delete(key)
  }

  /** The response for all requests of the key's variant, and the one for certain validators. */
  #entriesFor({ key, request }: Read, includesConditional: boolean): Entry[] {
    const found = this.#entries.get(key)
    const isMarker = found !== undefined && 'vary' in found
    const plainKey = isMarker ? keyOfVariant(key, variantOf(found.vary, request)) : key
    const entries = [isMarker ? this.#entries.get(plainKey) : found]
    if (includesConditional) entries.push(this.#entries.get(conditionalKey(plainKey)))
    return entries.filter((entry) => entry !== undefined) as Entry[]
  }
}

/** Whether the head alone shows that nothing older may be held any longer, and nothing will take its place. */
export function endsHeld(status: number, unshared: Unshared | undefined): boolean {
  return (unshared !== undefined || !isHoldable(status)) && !isTransient(status)
}

function statedLifetime(fields: Fields): number {
  if (['private', 'no-store', 'no-cache'].some((word) => cacheDirectivesOf(fields).includes(word))) return 0
  return 1000 * (secondsIn(fields, 's-maxage') ?? secondsIn(fields, 'max-age') ?? 0)
}

/** The key itself is taken by the marker, even where the variant is empty. */
function keyOfVariant(key: string, variant: string): string {
  return variantKey(key, variant || '-')
}
