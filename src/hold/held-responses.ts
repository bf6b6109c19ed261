// Responses that outlive their flights, under `hold`, `cache` and the stale settings.

import { Body } from '../body/body.js'
import { MAX_COPIED_BODY } from '../body/client.js'
import { SharedResponse } from '../body/shared-response.js'
import type { News } from '../fleet/messages.js'
import { detach } from '../http/digest.js'
import { retryAfterOf } from '../http/response.js'
import { isHoldable, isOutage, isRefusal, isTransient, provesNothing } from '../http/status.js'
import { isValidator, SCOPE, VALIDATORS } from '../key/names.js'
import { isSigned } from '../key/signatures.js'
import { isPersonal, variantKey, variantOf } from '../key/variant.js'
import { asksToWait } from '../reads/long-poll.js'
import type { Ending, FlightObserver, FlightView } from '../route/observer.js'
import type { Read } from '../route/route.js'
import type { Unshared } from '../sharing/decision.js'
import type { KeyMemory } from '../sharing/key-memory.js'
import { type Lifetime, type Wishes, wishesIn } from '../sharing/lifetime.js'
import { type Arrival, isTooLate } from '../sharing/placement.js'
import { givesResponse, type Verdict, verdictFor } from '../sharing/verdict.js'
import { TIMEOUT } from '../upstream/failures.js'
import { Entry, type HeldState } from './entry.js'
import { type Part, partFor, plainReadOf } from './parts.js'
import { RangeVersions } from './range-versions.js'
import { conditionFor } from './renewal.js'
import { type Fate, idsOf, type Purge, Store } from './store.js'
import { ForgottenTags, tagIdsOf } from './tag-ids.js'
import { whyNotKept } from './why-not-kept.js'

export interface HeldAnswer {
  entry: Entry
  part: Part
  /** The read that would fetch the entry again. */
  read: Read
  verdict: Verdict
  state: HeldState
  now: number
}

/** The fetch that a response came from. */
type Source = Pick<FlightView, 'read' | 'resource' | 'beganAfter'> & { took: number }

/** A read that looks for a held response. */
type Seeker = Arrival & { readonly read: Read; readonly arrivedAt: number }

/** Responses that were held together for one time must not all expire together. */
const JITTER = 0.1
const ENTRY_OVERHEAD = 2048
/** The whole response came and could not be held, so for a minute conditional requests go as they are. */
const IN_VAIN = { until: 0 }

export class HeldResponses implements FlightObserver {
  readonly versions: RangeVersions
  readonly tags = new ForgottenTags()
  /** Hears of each response that this process has fetched and now holds, and for how long it may stay. */
  onKept: ((flight: FlightView, entry: Entry, ttl: number) => void) | undefined
  readonly #entries: Store
  readonly #memory: KeyMemory
  /** Set by a reload: the routes that are in force. */
  #routeIds: ReadonlySet<string> | undefined

  /** Takes at most half of the memory, so that held responses can never starve flights. */
  constructor(memoryLimit: number, memory: KeyMemory, tellOthers: (news: News) => void) {
    this.#memory = memory
    this.versions = new RangeVersions(tellOthers)
    this.#entries = new Store(Math.ceil(memoryLimit / 2))
  }

  get isEmpty(): boolean {
    return this.#entries.isEmpty
  }

  /** What could answer this waiter now. `hasFailed` says that its fetch has. Looking changes and charges nothing. */
  find(waiter: Seeker, hasFailed: boolean): HeldAnswer | undefined {
    const { read } = waiter
    const wishes = wishesOf(read)
    const own = this.#findFor(read, waiter, hasFailed, wishes)
    const plain = own ? undefined : plainReadOf(read, wishes)
    const whole = plain && this.#findFor(plain, waiter, hasFailed, wishes)
    if (!whole || whole.verdict.name === 'not-modified') return own ?? whole
    const part = partFor(read.request, whole.entry.parts)
    return part && { ...whole, part }
  }

  /** No part of an older version may follow a range that a client has been given. */
  noteGiven({ entry: { parts }, part, read }: HeldAnswer): void {
    this.versions.note(read, parts.response, parts.beganAfter, typeof part !== 'string')
  }

  /** A stale copy that a waiter may have in an outage must outlast the fetch that the waiter is about to wait for. */
  keepFor({ read, arrivedAt }: Seeker): void {
    if (this.isEmpty) return
    // Under `verify` a waiter can wait for a witness too, before it is placed again.
    const ttl = 2 * read.route.settings.timeout
    const plain = plainReadOf(read, wishesOf(read))
    for (const each of plain ? [read, plain] : [read]) {
      const entry = this.#entryFor(each)
      // The marker of a key's variants leads to them, so it must stay too.
      for (const key of entry?.coversOutageAt(arrivedAt) ? [entry.parts.key, each.key] : [])
        this.#entries.keepAtLeast(key, ttl)
    }
  }

  /** The entry about which this read's fetch can ask the origin, instead of asking for the whole body. */
  renewable(read: Read): Entry | undefined {
    const { route, request } = read
    if (route.settings.cache === undefined || !isRenewing(request)) return undefined
    const entry = this.#entryFor(read)
    const response = entry?.lifetime.isStated ? entry.parts.response : undefined
    const fits =
      response && verdictFor({ read: { request, validators: undefined }, timesSentBack: 0 }, response).name === 'answer'
    return fits && response.proof?.covers(request) !== false && conditionFor(response.head, request) ? entry : undefined
  }

  /**
   * Whether a conditional read's fetch should leave its validators out. Either the proxy has one of its own to send, so
   * that one flight serves all, or the last answer could have spared this fetch if it had been the whole response.
   */
  prefersPlainFetch(read: Read): boolean {
    if (!read.route.holds) return false
    const { until = 0 } = this.#memory.get(read.key, 'wholeWanted') ?? {}
    return (until > 0 && performance.now() < until && isRenewing(read.request)) || this.renewable(read) !== undefined
  }

  /** Under `verify` a response is served only once its proof allows. Until then it is here to be compared with the next. */
  latest(read: Read, status?: number): SharedResponse | undefined {
    const response = this.#entryFor(read)?.parts.response
    return status === undefined || response?.head.status === status ? response : undefined
  }

  has(entry: Entry): boolean {
    return this.#entries.get(entry.parts.key) === entry
  }

  /** Holds another process's response for what is left of its lifetime. Tells whether it did. */
  adopt(source: Source, copy: SharedResponse, lifetime: Lifetime): boolean {
    this.versions.note(source.read, copy, source.beganAfter)
    return isKeepable(copy) && this.#hold(source, copy, lifetime) !== undefined
  }

  afterHead(flight: FlightView, response: SharedResponse): void {
    const { head, decision } = response
    this.versions.note(flight.read, response, flight.beganAfter)
    if (provesNothing(head.meaning)) this.#pause(flight, head.meaning, retryAfterOf(head))
    if (endsHeld(head.meaning, decision.unshared)) this.#supersede(flight, head.meaning)
  }

  afterOutdating(flight: FlightView): void {
    if (flight.response && flight.outdatedBy === 'size') this.#supersede(flight, flight.response.head.meaning)
  }

  afterEnd(flight: FlightView, ending: Ending): void {
    // A process whose fetch is late says so first. So a wait for one that runs out here shows nothing of the origin.
    const isOrigins =
      ending.name === 'failed' && !ending.failure.isRejection && !(flight.isRemote && ending.failure === TIMEOUT)
    if (isOrigins) this.#pause(flight, ending.failure.status)
    if (ending.name === 'unshared' && provesNothing(ending.status ?? 0)) this.#pause(flight, ending.status ?? 0)
    if (ending.name === 'unshared') this.#supersede(flight, ending.status ?? 0)
    if (ending.name !== 'complete') return
    // Another process's leader may be of another variant than the request that this flight knows.
    const { vary, variant } = ending.response.decision
    if (flight.isRemote && variantOf(vary, flight.read.request) !== variant) return
    this.#supersede(flight, ending.response.head.meaning)
    // Within a scope that leader may have sent Authorization. Only its process knows, and gives a copy if it may.
    if (flight.isRemote && vary.includes(SCOPE)) return
    if (!flight.outdatedBy && !flight.overlapsWrite) this.#keep(flight, ending.response)
  }

  /** Records why a response that has just been fetched here will answer nobody later. `isOwn` says that it was one waiter's. */
  account(flight: FlightView, response: SharedResponse, isOwn: boolean): void {
    const { route, request } = flight.read
    if (flight.isRemote || !(route.settings.cache ?? route.settings.hold)) return
    const entry = this.#entryFor(flight.read)
    const isUseful = entry && entry.lifetime.fresh + Math.max(0, entry.lifetime.staleWhileRevalidate) > 0
    if (isUseful && entry.parts.beganAfter === flight.beganAfter) return
    const isReplaced = (entry?.parts.beganAfter ?? 0) > flight.beganAfter || this.#routeIds?.has(route.id) === false
    route.recorder.recordNotKept(request, whyNotKept(flight, response, { isOwn, isReplaced }))
  }

  /** What has ended the response that would have answered this read. It is told once. */
  takeFate(read: Read): Fate | undefined {
    return this.#entries.hasFates ? this.#entries.takeFate(this.#keyFor(read)) : undefined
  }

  forget(purge: Purge): void {
    this.#entries.purge(purge)
  }

  keepOnly(routeIds: ReadonlySet<string>): void {
    const isAnyGone = [...(this.#routeIds ?? [])].some((id) => !routeIds.has(id))
    this.#routeIds = routeIds
    if (isAnyGone) this.forget({ prefix: '/', except: ({ parts }) => routeIds.has(parts.routeId) })
  }

  #findFor(read: Read, waiter: Seeker, hasFailed: boolean, wishes: Wishes | undefined): HeldAnswer | undefined {
    const entry = this.#entryFor(read)
    if (!entry) return undefined
    const [{ response }, now] = [entry.parts, performance.now()]
    // What a client was allowed when it came is still allowed when its fetch has failed.
    const state = entry.stateAt(hasFailed ? waiter.arrivedAt : now, read.request, hasFailed, wishes)
    if (!state || response.proof?.covers(read.request) === false) return undefined
    const use = entry.isVouchedAt(now) ? 'vouched' : 'held'
    if (isTooLate(waiter, entry.parts, state === 'stale-if-error' ? 'outage' : use)) return undefined
    const verdict = verdictFor({ read, timesSentBack: 0 }, response)
    if (!givesResponse(verdict) || !this.versions.isLatest(read, response, entry.parts.beganAfter)) return undefined
    return { entry, part: 'whole', read, verdict, state, now }
  }

  /** A rate limiter may answer one client with a 503. Only the process whose request was refused knows whose it was. */
  #pause({ read, isRemote }: FlightView, status: number, retryAfter = 0): void {
    const refused = isRefusal(status) || status === 503 ? read.request : undefined
    if (!(refused && isRemote)) this.#entryFor(read)?.pause(retryAfter, refused)
  }

  /** A newer answer ends the older one, whether or not it can be held itself. A 304 for its ETag confirms it. */
  #supersede({ read, beganAfter }: FlightView, status: number): void {
    const parts = isTransient(status) ? undefined : this.#entryFor(read)?.parts
    if (!parts || parts.beganAfter > beganAfter) return
    const isConfirmed = status === 304 && verdictFor({ read, timesSentBack: 0 }, parts.response).name === 'not-modified'
    if (!isConfirmed) this.#entries.delete(parts.key)
  }

  /**
   * Only a whole answer is held: a 304 has neither the tags nor the `private` of its 200, and a date may have filtered a
   * body. So browsers, whose requests are all conditional, are served from a plain fetch that the second of them makes.
   */
  #keep(flight: FlightView, complete: SharedResponse): void {
    const { key, request } = flight.read
    const { head, decision, validators } = complete
    const [lifetime, wanted] = [lifetimeFor(flight, complete), this.#memory.get(key, 'wholeWanted')]
    const dependsOnValidators = decision.vary.some(isValidator)
    const isUnfiltered = head.status === 200 && request.head.ifModifiedSince === undefined && !dependsOnValidators
    if ((validators === undefined && head.status !== 304) || isUnfiltered) {
      const isHeld = lifetime !== undefined && this.#holdOwn(flight, complete, lifetime)
      if (wanted && !provesNothing(head.meaning)) this.#memory.set(key, 'wholeWanted', isHeld ? undefined : IN_VAIN)
    } else if (lifetime && validators !== undefined && !dependsOnValidators && wanted !== IN_VAIN) {
      const useful = lifetime.fresh + (this.#entryFor(flight.read) ? 0 : staleTimeOf(lifetime))
      if (useful > 0) this.#memory.set(key, 'wholeWanted', { until: performance.now() + useful })
    }
  }

  #holdOwn(flight: FlightView, complete: SharedResponse, lifetime: Lifetime): boolean {
    const { read, resource, beganAfter, isRemote } = flight
    const fresh = lifetime.fresh * (lifetime.isStated ? 1 : 1 - Math.random() * JITTER)
    const held = this.#hold({ read, resource, beganAfter, took: performance.now() - beganAfter }, complete, {
      ...lifetime,
      fresh,
    })
    if (held) read.route.noteHeld(lifetime, read.request)
    if (held && !isRemote) this.onKept?.(flight, held.entry, held.ttl)
    return held !== undefined
  }

  #hold(
    { read, resource, beganAfter, took }: Source,
    complete: SharedResponse,
    lifetime: Lifetime,
  ): { entry: Entry; ttl: number } | undefined {
    const { route, request } = read
    const { head, decision, body, fetchIds, proof } = complete
    const toRenew =
      lifetime.isStated && isRenewing(request) && conditionFor(head, request) ? (route.settings.cache ?? 0) : 0
    const wanted = Math.max(lifetime.fresh + staleTimeOf(lifetime), toRenew && Math.max(0, lifetime.fresh) + toRenew)
    const ttl = Math.ceil(wanted)
    const tags = ttl > 0 && this.#routeIds?.has(route.id) !== false ? tagIdsOf(request, head.fields) : undefined
    if (!tags || this.tags.forgottenSince(beganAfter, request, head.fields) !== undefined) return undefined
    const key = detach(decision.vary.length > 0 ? keyOfVariant(read.key, decision.variant) : read.key)
    // A copy may be of another variant than the read that it was taken for.
    const other = (
      variantOf(decision.vary, request) === decision.variant
        ? this.#entryFor(read)
        : (this.#entries.get(key) as Entry | undefined)
    )?.parts
    // An answer comes before an outage, even a newer one.
    const isBad = isOutage(head.status)
    if (other && (isBad === isOutage(other.response.head.status) ? other.beganAfter > beganAfter : isBad))
      return undefined

    const texts = key.length + resource.path.length + head.fields.list.join().length
    const { ids, size: sizeOfIds } = idsOf(resource, route.settings.freshness === 'loose', tags)
    const others = (proof ? JSON.stringify(proof.seal()).length : 0) + sizeOfIds
    // The bytes that are prepared for its clients repeat its headers, and a small body too.
    const size = body.size + Math.min(body.size, MAX_COPIED_BODY) + 3 * texts + others + ENTRY_OVERHEAD
    if (size > this.#entries.maxSize) return undefined

    // A copy of its own: the chunks are views that would pin the socket's larger buffers.
    const bytes = Buffer.allocUnsafeSlow(body.size)
    body.chunks().reduce((offset, chunk) => offset + chunk.copy(bytes, offset), 0)
    // The flight itself must not be kept alive through its fetchIds.
    const origin = { flightId: fetchIds.flightId, leaderTrace: fetchIds.leaderTrace }
    const copy = Body.of(bytes, route, route.heldBuffers)
    const response = new SharedResponse({ head, decision, body: copy, fetchIds: origin, validators: undefined, proof })
    const entry = new Entry(
      { key, path: detach(resource.path), response, bytes, routeId: route.id, beganAfter, took },
      lifetime,
    )
    if (key !== read.key)
      this.#entries.set(
        detach(read.key),
        { vary: decision.vary },
        { ids: [], ttl, size: Math.min(size, ENTRY_OVERHEAD) },
      )
    this.#entries.set(key, entry, { ids, ttl, size })
    return { entry, ttl }
  }

  /** `found` is what stands under the read's own key. */
  #keyFor({ key, request }: Read, found = this.#entries.get(key)): string {
    return found === undefined || found instanceof Entry ? key : keyOfVariant(key, variantOf(found.vary, request))
  }

  #entryFor(read: Read): Entry | undefined {
    const found = this.#entries.get(read.key)
    if (found === undefined || found instanceof Entry) return found
    return this.#entries.get(this.#keyFor(read, found)) as Entry | undefined
  }
}

/** `auto` lets a private response be shared, but not kept. */
function isKeepable({ head, decision, body }: SharedResponse): boolean {
  const isWhole = body.isInMemory && head.isFramed && !body.trailers
  return isWhole && !decision.unshared && !decision.refusal && !decision.carriesError && !isPersonal(decision.vary)
}

function lifetimeFor({ read, beganAfter }: FlightView, response: SharedResponse): Lifetime | undefined {
  return isKeepable(response)
    ? read.route.lifetimeOf(read.request, response.head, performance.now() - beganAfter)
    : undefined
}

function staleTimeOf({ staleWhileRevalidate, staleIfError }: Lifetime): number {
  return Math.max(staleWhileRevalidate, staleIfError)
}

/** Under `hold` alone a request's directives are only a part of its key. */
export function wishesOf({ route, request: { head } }: Read): Wishes | undefined {
  return route.settings.cache !== undefined && head.hasDirectives ? wishesIn(head.toUpstream) : undefined
}

/** Whether the head alone shows that nothing older may be held any longer. */
export function endsHeld(status: number, unshared: Unshared | undefined): boolean {
  return (unshared !== undefined || !isHoldable(status)) && !isTransient(status)
}

/**
 * Whether the proxy may add a validator to it, or leave one out. A long poll may take one for its cursor, and Azure's
 * signature covers one that is absent, too.
 */
function isRenewing(request: Read['request']): boolean {
  const { method, target, head } = request
  if (method !== 'GET' || head.hasOtherConditions || asksToWait(request)) return false
  return (
    !VALIDATORS.some((name) => head.isEdited(name)) && !isSigned('if-', head.toUpstream.get('authorization'), target)
  )
}

/** The key itself is taken by the marker, even where the variant is empty. */
function keyOfVariant(key: string, variant: string): string {
  return variantKey(key, variant || '-')
}
