// A read's not-before time: it may only have a response whose fetch began later. This is the one place that knows which
// writes a read must see.
//
// Held responses are dropped by path when a write ends, so they need only the senders' table. The other table can then
// overflow with paths and addresses, and cost them nothing.

import type { RouteSettings } from '../config/schema.js'
import type { Written } from '../fleet/messages.js'
import { WriteTimes } from '../hold/write-times.js'
import { digest, shorten } from '../http/digest.js'
import { resourceOf } from '../http/path.js'
import { isDenial } from '../http/status.js'
import type { HeaderRules } from '../key/header-rules.js'
import type { Request } from '../key/request.js'
import { senderAfter } from '../key/sender.js'
import type { Read, Route } from '../route/route.js'
import { Neighbours, upstreamNameOf } from '../routing/neighbours.js'
import { parentsWritten, resourcesWritten, type WriteResponse } from '../routing/writes.js'
import { lookupNamesOf, lookupsWrittenBy, scopedRulesOf } from '../scope/scope-lookup.js'
import type { Use } from '../sharing/placement.js'

/** What is worked out for a read, once a write has come near it. */
export interface ReadIds {
  resource?: string
  senders?: string[]
  address?: string
}

const NEVER = Number.NEGATIVE_INFINITY
const NONE: string[] = []

export class Freshness {
  /** One set of rules for each way in which routes with a `scopePath` tell credentials apart. */
  #scoped: readonly HeaderRules[] = []
  #neighbours = new Neighbours([])
  readonly #isShared: boolean
  readonly #places = new WriteTimes()
  readonly #senders = new WriteTimes()
  /** A sidecar's requests all come from one address. */
  #latest: { address: string; upstream: string; id: string } | undefined

  constructor(isShared: boolean) {
    this.#isShared = isShared
  }

  /** Ids that reach Redis are digests, since a path can hold a secret. Without it that work is saved. */
  readonly idOf = (name: string): string => (this.#isShared ? digest(name) : shorten(name))

  /** The end of the last write that the read must see, which is infinite while one is under way. Any before `horizon` may be left out. */
  lastWrite({ route, request }: Pick<Read, 'route' | 'request'>, ids: ReadIds, horizon: number, use: Use): number {
    const [places, senders] = [this.#places, this.#senders]
    const [asksPlaces, asksSenders] = [
      // Another's write that hangs in an outage must not take the stale copy away.
      use !== 'outage' && !places.isQuietSince(horizon),
      use !== 'vouched' && !senders.isQuietSince(horizon),
    ]
    if (!(asksPlaces || asksSenders) || route.settings.freshness === 'loose') return NEVER
    let last = NEVER
    if (asksPlaces) {
      ids.resource ??= this.idOf(resourceOf(request.path))
      if (use === 'flight' || places.isUnderWay(ids.resource)) last = places.endOf(ids.resource)
    }
    if (!asksSenders && use !== 'flight') return last
    if (route.isForLookups) return Math.max(last, this.#lastForLookup(request))
    ids.senders ??= senderIds([upstreamNameOf(route.settings)], request.head.sender)
    if (asksSenders) for (const id of ids.senders) last = Math.max(last, senders.endOf(id))
    if (use !== 'flight' || ids.senders.length > 0) return last
    ids.address ??= this.#addressOf(upstreamNameOf(route.settings), request)
    return Math.max(last, places.endOf(ids.address))
  }

  /** For each use, a read's not-before time on the clock that all workers share. Advice replays samples by these. */
  notBeforeOf(read: Pick<Read, 'route' | 'request'>, heedsWrites: boolean): Record<Exclude<Use, 'outage'>, number> {
    const [{ request }, ids, now] = [read, {}, performance.now()]
    // A write drops the held responses of its path, whoever reads them.
    const ofPath = this.#places.isQuietSince(0) ? 0 : this.#places.endOf(this.idOf(resourceOf(request.path)))
    const timeFor = (use: Use): number => {
      const write = heedsWrites ? Math.max(0, ofPath, this.lastWrite(read, ids, 0, use)) : 0
      return performance.timeOrigin + (wantsNewest(read) ? now : Math.min(now, write))
    }
    return { flight: timeFor('flight'), held: timeFor('held'), vouched: timeFor('vouched') }
  }

  wasWrittenSince(resource: string, since: number): boolean {
    return !this.#places.isQuietSince(since) && this.#places.endOf(resource) >= since
  }

  /** The ids that a write has if it is to this read's path or from this read's client. */
  writerIdsOf({ route, request }: Read): string[] {
    const upstream = upstreamNameOf(route.settings)
    const senders = senderIds([upstream], request.head.sender)
    return [
      this.idOf(resourceOf(request.path)),
      ...(senders.length > 0 ? senders : [this.#addressOf(upstream, request)]),
    ]
  }

  haveWrittenSince(ids: readonly string[], since: number): boolean {
    return ids.some((id) => Math.max(this.#places.endOf(id), this.#senders.endOf(id)) >= since)
  }

  /** At the start and after each reload. */
  serve(routes: readonly Route[]): void {
    this.#scoped = scopedRulesOf(routes)
    this.#neighbours = new Neighbours(routes.map(({ settings }) => settings))
  }

  /** What a write names before it has been answered. */
  writtenBy(route: RouteSettings, write: Request): Written {
    const { method, head } = write
    const paths = this.#neighbours.withOtherNames(route, resourcesWritten(route, write, undefined))
    const upstreams = this.#neighbours.upstreamsOf(route)
    return {
      resources: this.#resourceIds(write, paths),
      parents: parentsWritten(method, paths, head.overridesMethod).map(this.idOf),
      senders: senderIds(upstreams, head.sender),
      // Its client may read without the credentials that it wrote with, or have lost them by this very write.
      addresses: upstreams.map((upstream) => this.#addressOf(upstream, write)),
    }
  }

  /** A write that is denied counts for its own sender only, so that a stranger cannot empty the cache. */
  answered(written: Written, route: RouteSettings, write: Request, response: WriteResponse): Written {
    const { fields, status } = response
    const [isDenied, isPlain] = [isDenial(status), !fields.has('location') && !fields.has('content-location')]
    if (!isDenied && isPlain && !fields.has('set-cookie')) return written
    const paths = isDenied ? NONE : this.#neighbours.withOtherNames(route, resourcesWritten(route, write, response))
    return {
      resources: this.#resourceIds(write, paths),
      parents: isDenied ? NONE : written.parents,
      senders: [...written.senders, ...senderIds(this.#neighbours.upstreamsOf(route), senderAfter(fields))],
      addresses: written.addresses,
    }
  }

  /**
   * Counts a write as under way for its own sender, or for all who read its paths, until the function that this gives is
   * called. A reload may come in between.
   */
  begin({ resources, parents, addresses, senders }: Written, forWhom: 'sender' | 'all'): () => void {
    const lookups = this.#scoped.length > 0 ? resources : NONE
    const count = (step: 1 | -1): void => {
      this.#places.countUnderWay(forWhom === 'all' ? resources : addresses, step)
      if (forWhom === 'all') return this.#places.countUnderWay(parents, step)
      this.#senders.countUnderWay(senders, step)
      this.#senders.countUnderWay(lookups, step)
    }
    count(1)
    return () => count(-1)
  }

  /** Earlier releases tell only of `resources`, among which are the senders of scope lookups. */
  note({ resources, parents, addresses, senders }: { [Name in keyof Written]?: string[] | undefined }): void {
    const now = performance.now()
    this.#places.note(resources, now)
    this.#places.note(parents, now)
    this.#places.note(addresses, now)
    this.#senders.note(senders, now)
    if (this.#scoped.length > 0) this.#senders.note(resources, now)
  }

  noteUnheardWrites(): void {
    this.#places.noteAll(performance.now())
  }

  /** A write must have had all of a lookup's credentials, or one cookie such as a language would cost everybody their scopes. */
  #lastForLookup({ head }: Request): number {
    const [whole = NEVER, ...parts] = lookupNamesOf(head).map((name) => this.#senders.endOf(this.idOf(name)))
    return parts.length > 0 ? Math.max(whole, Math.min(...parts)) : whole
  }

  #resourceIds({ head }: Request, paths: string[]): string[] {
    return (this.#scoped.length > 0 ? paths.concat(lookupsWrittenBy(head, this.#scoped)) : paths).map(this.idOf)
  }

  #addressOf(upstream: string, { head }: Request): string {
    const { clientAddress: address } = head
    if (address !== this.#latest?.address || upstream !== this.#latest.upstream)
      this.#latest = { address, upstream, id: this.idOf(`@${address} ${upstream}`) }
    return this.#latest.id
  }
}

/** Whether it may only have a response whose fetch began after it came. */
export function wantsNewest({ route, request }: Pick<Read, 'route' | 'request'>): boolean {
  return request.head.asksFresh || route.settings.freshness === 'strict'
}

/** A credential is never kept or sent, even between workers. */
function senderIds(upstreams: readonly string[], credentials: readonly string[]): string[] {
  if (credentials.length === 0) return NONE
  return credentials.flatMap((part) => upstreams.map((upstream) => digest(`${upstream} ${part}`)))
}
