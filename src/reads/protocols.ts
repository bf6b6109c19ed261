// The protocols that a route knows, and the URLs that have shown that they speak one.

import { LRUCache } from 'lru-cache'
import type { Policy } from '../config/schema.js'
import { digest } from '../http/digest.js'
import type { Reading, Request } from '../key/request.js'
import type { Steps } from '../singleflight/steps.js'
import { elasticsearch } from './elasticsearch.js'
import { embeddings } from './embeddings.js'
import { git } from './git.js'
import { graphql, isGraphqlByGet } from './graphql.js'
import { jsonRpc } from './json-rpc.js'
import type { PersistedQueries } from './persisted-queries.js'
import { prometheus } from './prometheus.js'
import { isCoalesced, type Protocol, type ProtocolName, parametersOf } from './protocol.js'

/** Those that have paths of their own come first, since the last two may have any. */
const ALL: readonly Protocol[] = [git, prometheus, elasticsearch, embeddings, jsonRpc, graphql]
const MAX_URLS = 10_000

/** A protocol's read; the name of the protocol whose write it is; no protocol's; or too large or slow to be read. */
export type BodyFinding = Reading | ProtocolName | 'other' | 'unread'

export class Protocols {
  readonly policy: Policy
  readonly #known: readonly Protocol[]
  readonly #proven = new LRUCache<string, true>({ maxSize: MAX_URLS, sizeCalculation: () => 1 })

  constructor(policy: Policy) {
    this.policy = policy
    this.#known = ALL.filter(({ name }) => policy.protocols.includes(name) || (name === 'graphql' && policy.graphql))
  }

  hasCandidate(request: Request): boolean {
    return this.#known.some((protocol) => protocol.isCandidate(request))
  }

  /** Those that this body may speak. */
  speakersOf(request: Request, body: Buffer): Protocol[] {
    return this.#known.filter((each) => each.isCandidate(request) && each.hasSigns?.(request, body) !== false)
  }

  *read(request: Request, body: Buffer, persisted: PersistedQueries): Steps<BodyFinding> {
    if (request.method !== 'POST') return 'other'
    // Frameworks take `_method` for the request's real method.
    if (parametersOf(request).includes('_method')) return this.byPath(request)
    for (const protocol of this.speakersOf(request, body)) {
      const found = yield* protocol.read(request, body, { policy: this.policy, persisted })
      if (found !== 'other') return found === 'write' ? protocol.name : { protocol: protocol.name, ...found }
    }
    return 'other'
  }

  /** For a request whose body is not read. */
  byPath(request: Request): ProtocolName | 'other' {
    const found = request.method === 'POST' ? this.#known.find((each) => each.isCandidate(request)) : undefined
    return !found || found === jsonRpc || found === graphql ? 'other' : found.name
  }

  /** The protocol whose answer this read expects. */
  of(request: Request): Protocol | undefined {
    const { reading } = request
    if (reading) return ALL.find(({ name }) => name === reading.protocol)
    return this.#known.includes(graphql) && isGraphqlByGet(request) ? graphql : undefined
  }

  /** Whether the operator has said that it is a read. */
  isVouchedFor({ method, reading }: Request): boolean {
    return isCoalesced(method, this.policy) || !reading || (reading.protocol === 'graphql' && this.policy.graphql)
  }

  /** Until its URL has answered in the protocol's shape, a request only looks like a read. */
  isSureRead(request: Request): boolean {
    return this.isVouchedFor(request) || this.#proven.get(idOf(request)) === true
  }

  noteShape(request: Request, isInShape: boolean): void {
    if (this.isVouchedFor(request)) return
    if (isInShape) this.#proven.set(idOf(request), true)
    else this.#proven.delete(idOf(request))
  }
}

/** With the query, by which some sites choose the handler. */
function idOf({ reading, head, dispatch, target }: Request): string {
  return digest(`${reading?.protocol} ${head.host} ${dispatch?.origin} ${target}`)
}
