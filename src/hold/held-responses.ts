// Responses that outlive their flights, under `hold`, `cache` and the stale settings.

import { LRUCache } from 'lru-cache'
import { Body } from '../body/body.js'
import { MAX_COPIED_BODY } from '../body/client.js'
import { SharedResponse } from '../body/shared-response.js'
import type { RouteSettings } from '../config/schema.js'
import type { News } from '../fleet/messages.js'
import { detach } from '../http/digest.js'
import { retryAfterOf } from '../http/response.js'
import { isHoldable, isOutage, isRefusal, isTransient, provesNothing } from '../http/status.js'
import { isSigned } from '../key/signatures.js'
import { isPersonal, variantKey, variantOf } from '../key/variant.js'
import type { Ending, FlightObserver, FlightView } from '../route/observer.js'
import { conditionalKey, type Read } from '../route/route.js'
import { ResourceIndex, type Selection } from '../routing/resource-index.js'
import type { Unshared } from '../sharing/decision.js'
import { type Wishes, wishesIn } from '../sharing/lifetime.js'
import { type Arrival, isTooLate } from '../sharing/placement.js'
import { isValidator } from '../sharing/revalidation.js'
import { givesResponse, type Verdict, verdictFor } from '../sharing/verdict.js'
import { Entry, type HeldState, type Staleness } from './entry.js'
import { partFor, plainReadOf } from './parts.js'
import { RangeVersions } from './range-versions.js'
import { conditionFor } from './renewal.js'
import { TagIndex, tagIdsOf } from './tag-index.js'

export interface HeldAnswer {
  entry: Entry
  /** The entry's own, or a part of it. */
  response: SharedResponse
  /** The read that would fetch the entry again. */
  read: Read
  verdict: Verdict
  state: HeldState
  now: number
}

/** A read that looks for a held response. */
type Seeker = Arrival & { readonly read: Read; readonly arrivedAt: number }

/** Stands under a key whose responses are held by variant. */
interface VaryMarker {
  vary: readonly string[]
}

/** The longest that a timer can run. */
const MAX_TTL = 2 ** 31 - 2
const ENTRY_OVERHEAD = 2048
const TAG_OVERHEAD = 256

export class HeldResponses implements FlightObserver {
  readonly versions: RangeVersions
  readonly tags = new TagIndex()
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
        if (!(entry instanceof Entry)) return
        this.#index.delete(entry)
        this.tags.delete(entry)
        entry.parts.response.body.dropReplay()
      },
    })
  }

  get isEmpty(): boolean {
    return this.#entries.size === 0
  }

  /** What could answer this waiter now. `hasFailed` says that its fetch has. */
  find(waiter: Seeker, hasFailed: boolean): HeldAnswer | undefined {
    const { read } = waiter
    const wishes = wishesOf(read)
    const own = this.#findFor(read, waiter, hasFailed, wishes)
    const plain = own ? undefined : plainReadOf(read, wishes)
    const whole = plain && this.#findFor(plain, waiter, hasFailed, wishes)
    if (!whole || whole.verdict.name === 'not-modified') return own ?? whole
    const response = partFor(read, whole.entry.parts)
    if (response?.head.status === 206) this.versions.note(read, response.head, whole.entry.parts.beganAfter)
    return response && { ...whole, response }
  }

  /** A stale copy that a waiter may have in an outage must outlast the fetch that the waiter is about to wait for. */
  keepFor({ read, arrivedAt }: Seeker): void {
    if (this.isEmpty) return
    // Under `verify` a waiter can wait for a witness too, before it is placed again.
    const ttl = Math.min(2 * read.route.settings.timeout, MAX_TTL)
    const plain = plainReadOf(read, wishesOf(read))
    for (const each of plain ? [read, plain] : [read]) {
      const entries = this.#entriesFor(each, true).filter((entry) => entry.coversOutageAt(arrivedAt))
      // The marker of a key's variants leads to them, so it must stay too.
      for (const key of entries.flatMap(({ parts }) => [parts.key, each.key])) {
        const { value, size, ttl: left = 0 } = this.#entries.info(key) ?? {}
        if (left < ttl && size) this.#entries.set(key, value, { ttl, size })
      }
    }
  }

  /** The entry about which this read's fetch can ask the origin, instead of asking for the whole body. */
  renewable(read: Read): Entry | undefined {
    const { route, request } = read
    if (route.settings.cache === undefined || !isRenewing(request)) return undefined
    const [entry] = this.#entriesFor(read, false)
    const response = entry?.lifetime.isStated ? entry.parts.response : undefined
    const fits =
      response && verdictFor({ read: { request, validators: undefined }, timesSentBack: 0 }, response).name === 'answer'
    return fits && response.proof?.covers(request) !== false && conditionFor(response.head) ? entry : undefined
  }

  /** Under `verify` a response is served only once its proof allows. Until then it is here to be compared with the next. */
  latest(read: Read, status: number): SharedResponse | undefined {
    return this.#entriesFor(read, true).find(({ parts }) => parts.response.head.status === status)?.parts.response
  }

  afterHead(flight: FlightView, { head, decision }: SharedResponse): void {
    this.versions.note(flight.read, head, flight.beganAfter)
    if (provesNothing(head.status)) this.#pause(flight, head.status, retryAfterOf(head))
    if (endsHeld(head.status, decision.unshared)) this.#supersede(flight, head.status)
  }

  afterOutdating(flight: FlightView): void {
    if (flight.response && flight.outdatedBy === 'size') this.#supersede(flight, flight.response.head.status)
  }

  afterEnd(flight: FlightView, ending: Ending): void {
    if (ending.name === 'failed' && !ending.failure.isRejection) this.#pause(flight, ending.failure.status)
    if (ending.name === 'unshared' && provesNothing(ending.status ?? 0)) this.#pause(flight, ending.status ?? 0)
    if (ending.name === 'unshared') this.#supersede(flight, ending.status ?? 0)
    if (ending.name !== 'complete') return
    this.#supersede(flight, ending.response.head.status)
    if (!flight.outdatedBy && !flight.overlapsWrite) this.#hold(flight, ending.response)
  }

  /** Tells how many responses it named. With `staleness` they stay for that use. */
  forget(
    selection: Selection & { tags?: string[] | undefined },
    staleness?: Staleness,
    isOfRoute?: (settings: RouteSettings) => boolean,
  ): number {
    const byPath = this.#index.select(selection)
    const entries = selection.tags?.length ? [...new Set([...byPath, ...this.tags.forget(selection.tags)])] : byPath
    for (const entry of entries) {
      if (isOfRoute?.(entry.parts.route.settings) === false) continue
      if (staleness) entry.expire(staleness)
      else this.#entries.delete(entry.parts.key)
    }
    return entries.length
  }

  keepOnly(routeIds: ReadonlySet<string>): void {
    this.#routeIds = routeIds
    for (const { parts } of this.#index.select({ prefix: '/' }))
      if (!routeIds.has(parts.route.id)) this.#entries.delete(parts.key)
  }

  #findFor(read: Read, waiter: Seeker, hasFailed: boolean, wishes: Wishes | undefined): HeldAnswer | undefined {
    const now = performance.now()
    let found: HeldAnswer | undefined
    for (const entry of this.#entriesFor(read, read.validators !== undefined)) {
      const { response } = entry.parts
      // What a client was allowed when it came is still allowed when its fetch has failed.
      const state = entry.stateAt(hasFailed ? waiter.arrivedAt : now, read.request, hasFailed, wishes)
      if (!state || (found && state !== 'fresh') || response.proof?.covers(read.request) === false) continue
      const use = entry.isVouchedAt(now) ? 'vouched' : 'held'
      if (isTooLate(waiter, entry.parts, state === 'stale-if-error' ? 'outage' : use)) continue
      const verdict = verdictFor({ read, timesSentBack: 0 }, response)
      if (!givesResponse(verdict) || !this.versions.isLatest(read, response.head)) continue
      found = { entry, response, read, verdict, state, now }
      if (state === 'fresh') break
    }
    return found
  }

  /** Only the process whose request was refused knows whose it was. */
  #pause({ read, isRemote }: FlightView, status: number, retryAfter = 0): void {
    const refused = isRefusal(status) ? read.request : undefined
    if (refused && isRemote) return
    for (const entry of this.#entriesFor(read, true)) entry.pause(retryAfter, refused)
  }

  /** A newer answer ends the older one, whether or not it can be held itself. A 304 for its ETag confirms it. */
  #supersede({ read, beganAfter }: FlightView, status: number): void {
    for (const { parts } of isTransient(status) ? [] : this.#entriesFor(read, true)) {
      const isConfirmed =
        status === 304 && verdictFor({ read, timesSentBack: 0 }, parts.response).name === 'not-modified'
      if (parts.beganAfter <= beganAfter && !isConfirmed) this.#entries.delete(parts.key)
    }
  }

  #hold({ read, resource, beganAfter }: FlightView, complete: SharedResponse): void {
    const { route, request } = read
    const { head, decision, body, fetchIds, proof } = complete
    const isWhole = body.isInMemory && head.isFramed && !body.trailers
    // `auto` lets a private response be shared, but never kept.
    if (!isWhole || decision.unshared || decision.refusal || decision.carriesError || isPersonal(decision.vary)) return
    const lifetime = route.lifetimeOf(request, head, performance.now() - beganAfter)
    if (!lifetime || this.#routeIds?.has(route.id) === false) return
    // An outage does not take the place of an answer.
    const yields = ({ parts }: Entry): boolean =>
      parts.beganAfter > beganAfter || (isOutage(head.status) && !isOutage(parts.response.head.status))
    const stale = Math.max(lifetime.staleWhileRevalidate, lifetime.staleIfError)
    const toRenew = lifetime.isStated && isRenewing(request) && conditionFor(head) ? (route.settings.cache ?? 0) : 0
    const ttl = Math.min(
      Math.ceil(Math.max(lifetime.fresh + stale, toRenew && Math.max(0, lifetime.fresh) + toRenew)),
      MAX_TTL,
    )
    const tags = ttl > 0 ? tagIdsOf(request, head.fields) : undefined
    if (
      !tags ||
      this.tags.forgottenSince(beganAfter, request, head.fields) ||
      this.#entriesFor(read, true).some(yields)
    )
      return

    // A 200 is the whole answer for anyone, unless it says that it depends on the validators, or a date filtered it.
    const isForAll =
      complete.validators === undefined ||
      (head.status === 200 && request.head.ifModifiedSince === undefined && !decision.vary.some(isValidator))
    const validators = isForAll ? undefined : complete.validators
    const plainKey = decision.vary.length > 0 ? keyOfVariant(read.key, decision.variant) : read.key
    const key = detach(isForAll ? plainKey : conditionalKey(plainKey))
    const texts = key.length + (validators?.length ?? 0) + resource.path.length + head.fields.list.join().length
    const others = (proof ? JSON.stringify(proof.seal()).length : 0) + tags.join().length + TAG_OVERHEAD * tags.length
    // The bytes that are prepared for its clients repeat its headers, and a small body too.
    const size = body.size + Math.min(body.size, MAX_COPIED_BODY) + 3 * texts + others + ENTRY_OVERHEAD
    if (size > this.#entries.maxSize) return

    // A copy of its own: the chunks are views that would pin the socket's larger buffers.
    const bytes = Buffer.allocUnsafeSlow(body.size)
    body.chunks().reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    // The flight itself must not be kept alive through its fetchIds.
    const origin = { flightId: fetchIds.flightId, leaderTrace: fetchIds.leaderTrace }
    const copy = Body.of(bytes, route, route.heldBuffers)
    const response = new SharedResponse({ head, decision, body: copy, fetchIds: origin, validators, proof })
    const place = { path: detach(resource.path), id: detach(resource.id) }
    const entry = new Entry(
      { key, resource: place, response, bytes, route: { id: route.id, settings: route.settings }, tags, beganAfter },
      lifetime,
    )
    this.#index.add(entry)
    this.tags.add(entry)
    const marker = this.#entries.peek(read.key)
    const markerTtl = marker && !(marker instanceof Entry) ? Math.ceil(this.#entries.getRemainingTTL(read.key)) : 0
    if (plainKey !== read.key)
      this.#entries.set(
        detach(read.key),
        { vary: decision.vary },
        { ttl: Math.max(ttl, markerTtl), size: Math.min(size, ENTRY_OVERHEAD) },
      )
    else if (marker && !(marker instanceof Entry)) this.#entries.delete(read.key)
    this.#entries.set(key, entry, { ttl, size })
    route.noteHeld(lifetime, request)
  }

  /** The response for all requests of the key's variant, and the one for certain validators. */
  #entriesFor({ key, request }: Read, includesConditional: boolean): Entry[] {
    const found = this.#entries.get(key)
    const isMarker = found !== undefined && !(found instanceof Entry)
    const plainKey = isMarker ? keyOfVariant(key, variantOf(found.vary, request)) : key
    const entries = [isMarker ? this.#entries.get(plainKey) : found]
    if (includesConditional) entries.push(this.#entries.get(conditionalKey(plainKey)))
    return entries.filter((entry) => entry !== undefined) as Entry[]
  }
}

/** Under `hold` alone a request's directives are only a part of its key. */
export function wishesOf({ route, request: { head } }: Read): Wishes | undefined {
  return route.settings.cache !== undefined && head.hasDirectives ? wishesIn(head.fields) : undefined
}

/** Whether the head alone shows that nothing older may be held any longer. */
export function endsHeld(status: number, unshared: Unshared | undefined): boolean {
  return (unshared !== undefined || !isHoldable(status)) && !isTransient(status)
}

/** Whether the proxy may add a validator to it. Azure's signature covers one that is absent, too. */
function isRenewing({ method, target, head }: Read['request']): boolean {
  return method === 'GET' && !head.hasOtherConditions && !isSigned('if-', head.fields.get('authorization'), target)
}

/** The key itself is taken by the marker, even where the variant is empty. */
function keyOfVariant(key: string, variant: string): string {
  return variantKey(key, variant || '-')
}
