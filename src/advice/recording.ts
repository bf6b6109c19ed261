// Digests one fetch's bodies as they pass, and makes its sample at the end.
import { createHash, type Hash } from 'node:crypto'
import type { Route } from '../flight/route.js'
import { detach } from '../http/digest.js'
import { showPath, withoutLastSlash } from '../http/path.js'
import type { ResponseHead } from '../http/response.js'
import type { PersistedQueries } from '../reads/persisted-queries.js'
import { crossingOf } from '../sharing/crossing.js'
import { tagOf } from '../sharing/revalidation.js'
import type { Outbound } from '../upstream/transport.js'
import type { Budget } from './budget.js'
import { bypassObstacles } from './bypassed.js'
import { type Answer, comparedHead, partsOf, responseObstacles, type Sample, saltedDigest } from './sample.js'

export interface RecordingContext {
  salt: string
  persisted: PersistedQueries
  budget: Budget
}

/** So much of a request's body is kept while its fetch lasts, to tell GraphQL and JSON-RPC from other POSTs. */
const MAX_KEPT = 64 * 1024
const MAX_COMPARED = 8 * 2 ** 20
const MAX_PARTS = 128
/** Parsing a request's body costs about as much as digesting so many times its size. */
const PARSING_FACTOR = 32

export class Recording {
  readonly #context: RecordingContext
  readonly #route: Route
  readonly #outbound: Outbound
  readonly #weight: number
  /** Each is given up when it has become too dear. */
  #asked: Hash | undefined
  #answered: Hash | undefined
  #kept: Buffer[] = []
  #uploaded = 0
  #downloaded = 0
  #head: ResponseHead | undefined

  constructor(context: RecordingContext, route: Route, outbound: Outbound, weight: number) {
    this.#context = context
    this.#route = route
    this.#outbound = outbound
    this.#weight = weight
    this.#asked = createHash('sha256').update(context.salt)
    if (outbound.request.body) this.#onUpload(outbound.request.body)
    else if (outbound.upload?.watch((chunk) => this.#onUpload(chunk)) === false) this.#asked = undefined
  }

  onHead(head: ResponseHead): void {
    this.#head = head
    const isComparable = head.status < 500 && head.status !== 429 && (head.length ?? 0) <= MAX_COMPARED
    if (isComparable)
      this.#answered = createHash('sha256').update(this.#context.salt + comparedHead(head.status, head.fields))
  }

  onData(chunk: Buffer): void {
    this.#downloaded += chunk.length
    if (this.#answered && this.#downloaded <= MAX_COMPARED && this.#context.budget.takeBytes(chunk.length))
      this.#answered.update(chunk)
    else this.#answered = undefined
  }

  finish(isComplete: boolean): Sample | undefined {
    const [route, head, asked] = [this.#route, this.#head, this.#asked]
    const { request, upload, isCoalesced, since } = this.#outbound
    const { salt, persisted, budget } = this.#context
    this.#asked = undefined
    if (!head || !asked || (upload && !upload.readableEnded) || request.head.fields.names.length > MAX_PARTS)
      return undefined
    if (!budget.takeBytes(PARSING_FACTOR * (request.target.length + request.head.keyed.join().length))) return undefined
    const parts = partsOf(route, request, head, salt)
    if (Object.keys(parts.parts).length > MAX_PARTS || parts.order.length > MAX_PARTS) return undefined
    const body = Buffer.concat(this.#kept)
    if (!isCoalesced) budget.takeBytes(PARSING_FACTOR * body.length)
    const { obstacles, isRpc } = isCoalesced
      ? { obstacles: [], isRpc: false }
      : bypassObstacles(request, body, route.settings, persisted)
    const path = withoutLastSlash(request.path)
    return {
      route: route.settings.name,
      path: detach(showPath(path)) + (showPath(path) === path ? '' : '…'),
      pathId: saltedDigest(salt, `${route.settings.hostname} ${path}`),
      // A write is compared with nothing.
      question: obstacles ? asked.update(`${request.method} ${request.path}`).digest('base64url') : '',
      startedAt: performance.timeOrigin + since,
      endedAt: performance.timeOrigin + performance.now(),
      weight: this.#weight,
      ...parts,
      obstacles: [...(obstacles ?? []), ...responseObstacles(route, request, head)],
      isRpc,
      isPublic: crossingOf(head, { sharePublic: true, scopePath: undefined }, undefined) === 'public',
      answer: isComplete ? this.#answerOf(head) : undefined,
    }
  }

  #onUpload(chunk: Buffer): void {
    if (!this.#asked) return
    if (this.#uploaded < MAX_KEPT && !this.#outbound.isCoalesced)
      this.#kept.push(Buffer.from(chunk.subarray(0, MAX_KEPT - this.#uploaded)))
    this.#uploaded += chunk.length
    if (this.#uploaded <= this.#route.settings.maxKeyedBody && this.#context.budget.takeBytes(chunk.length))
      this.#asked.update(chunk)
    else this.#asked = undefined
  }

  #answerOf({ status, fields }: ResponseHead): Answer | undefined {
    if (!this.#answered) return undefined
    const tag = tagOf(fields)
    const { method } = this.#outbound.request
    const isPreflight = method === 'OPTIONS' && status < 300 && fields.has('access-control-allow-origin')
    return {
      fingerprint: status === 304 ? undefined : this.#answered.digest('base64url'),
      tag: tag && saltedDigest(this.#context.salt, tag),
      // 201 and 202 say that something was done.
      isTelling: status === 304 || isPreflight || ([200, 203, 206, 207].includes(status) && this.#downloaded > 0),
    }
  }
}
