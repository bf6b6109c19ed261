// Digests one fetch's bodies as they pass, and makes its sample at the end.

import { createHash } from 'node:crypto'
import { BUSY } from '../body/inspector.js'
import type { MemoryAccount } from '../body/memory.js'
import { withAuto } from '../config/auto.js'
import { METHODS } from '../config/schema.js'
import type { Route } from '../flight/route.js'
import { codingOf, type Decoded, type Encoded } from '../http/content-coding.js'
import { detach } from '../http/digest.js'
import { fullyDecoded, showPath, withoutLastSlash } from '../http/path.js'
import type { ResponseHead } from '../http/response.js'
import type { Steps } from '../http/steps.js'
import type { Reading } from '../key/request.js'
import { networkOf } from '../key/traits.js'
import { judgeGraphql } from '../reads/graphql.js'
import type { PersistedQueries } from '../reads/persisted-queries.js'
import { Protocols } from '../reads/protocols.js'
import { treatmentOf } from '../reads/treatment.js'
import { Excuses, idsIn } from '../sharing/excuses.js'
import { tagOf } from '../sharing/revalidation.js'
import type { Outbound } from '../upstream/transport.js'
import type { Budget } from './budget.js'
import { type Cause, cause } from './causes.js'
import { type Answer, causesIn, partsOf, type Sample, saltedDigest } from './sample.js'

export interface RecordingContext {
  salt: string
  persisted: PersistedQueries
  budget: Budget
}

/** So much of each body is kept while its fetch lasts: to tell a protocol's reads, and to excuse what `verify` would. */
const MAX_KEPT = 64 * 1024
const MAX_COMPARED = 8 * 2 ** 20
const MAX_PARTS = 128
/** Parsing a body costs about as much as digesting so many times its size. */
const PARSING_FACTOR = 32
const COMPARED_HEADERS = /^(content-(type|language|disposition|range)|location|refresh|access-control-.*)$/
const SQL =
  /\b(insert\s+into|select\b[\s\S]{0,200}\bfrom|select\s+\d|delete\s+from|update\s+\S+\s+set|(create|alter|drop|truncate)\s+(table|database|view))/i
const EXCUSES = new Excuses([])
const widened = new WeakMap<Route, Record<'coalescing' | 'underAuto' | 'withAllMethods', Protocols>>()

/** What a route would take for reads if it had more settings on. Each step includes those before it. */
export function widenedFor(route: Route): NonNullable<ReturnType<typeof widened.get>> {
  const known = widened.get(route)
  if (known) return known
  const policy = { ...route.settings, coalesce: true }
  const auto = withAuto({ ...policy, auto: true })
  widened.set(route, {
    coalescing: new Protocols(policy),
    underAuto: new Protocols(auto),
    withAllMethods: new Protocols({ ...auto, methods: [...METHODS] }),
  })
  return widenedFor(route)
}

/** A body on its way. Its digest is given up when it has become too dear. */
class Digest {
  size = 0
  readonly #hash = createHash('sha256')
  readonly #kept: Buffer[] = []
  readonly #budget: Budget
  readonly #account: MemoryAccount
  #keptSize = 0
  #limit: number

  constructor(limit: number, budget: Budget, account: MemoryAccount) {
    this.#limit = limit
    this.#budget = budget
    this.#account = account
  }

  add(chunk: Buffer): void {
    if (this.size === this.#keptSize && this.size < MAX_KEPT && !this.#account.memory.isFull) {
      const part = Buffer.from(chunk.subarray(0, MAX_KEPT - this.size))
      this.#kept.push(part)
      this.#keptSize += part.length
      this.#account.charge(part.length)
    }
    this.size += chunk.length
    if (this.size <= this.#limit && this.#budget.takeBytes(chunk.length)) this.#hash.update(chunk)
    else this.#limit = -1
  }

  /** What it has kept. */
  start(coding: string): Encoded {
    return { chunks: this.#kept, coding, isWhole: this.size === this.#keptSize }
  }

  /** It keeps nothing after this, although an upload may go on. */
  release(): void {
    this.#account.charge(-this.#keptSize)
    this.#kept.length = 0
    this.#keptSize = -1
  }

  finish(): string | undefined {
    return this.size > this.#limit ? undefined : this.#hash.copy().digest('base64url')
  }
}

export class Recording {
  readonly #context: RecordingContext
  readonly #route: Route
  readonly #outbound: Outbound
  readonly #weight: number
  readonly #asked: Digest
  /** False where some of the request's body went by unseen. */
  readonly #seesRequest: boolean
  readonly #answered: Digest
  #head: ResponseHead | undefined

  constructor(context: RecordingContext, route: Route, outbound: Outbound, weight: number) {
    const asked = new Digest(route.settings.maxKeyedBody, context.budget, route.buffers)
    this.#context = context
    this.#route = route
    this.#outbound = outbound
    this.#weight = weight
    this.#answered = new Digest(MAX_COMPARED, context.budget, route.buffers)
    if (outbound.request.body && !outbound.isCoalesced) asked.add(outbound.request.body)
    this.#asked = asked
    this.#seesRequest = outbound.upload?.watch((chunk) => asked.add(chunk)) !== false
  }

  onHead(head: ResponseHead): void {
    this.#head = head
  }

  onData(chunk: Buffer): void {
    this.#answered.add(chunk)
  }

  async finish(isComplete: boolean): Promise<Sample | undefined> {
    const { inspector, buffers } = this.#route
    const [head, endedAt] = [this.#head, performance.timeOrigin + performance.now()]
    try {
      if (!head || !this.#seesRequest || this.#outbound.upload?.readableEnded === false) return undefined
      const answer = this.#answered.start('')
      const bodies =
        answer.isWhole && codingOf(head.fields) === '' ? [this.#asked.start(''), answer] : [this.#asked.start('')]
      const work = (plain: Array<Decoded | undefined>): Steps<Sample | undefined> =>
        this.#sampleOf(head, plain, isComplete, endedAt)
      const sample = await inspector.run({ bodies, limit: MAX_KEPT, work }, buffers)
      return sample === BUSY ? undefined : sample
    } finally {
      this.#asked.release()
      this.#answered.release()
    }
  }

  *#sampleOf(
    head: ResponseHead,
    [question, answer]: Array<Decoded | undefined>,
    isComplete: boolean,
    endedAt: number,
  ): Steps<Sample | undefined> {
    const [route, asked] = [this.#route, this.#asked.finish()]
    const { request, isCoalesced, since } = this.#outbound
    const { salt, budget } = this.#context
    if (!asked || request.head.fields.names.length > MAX_PARTS) return undefined
    if (!budget.takeBytes(PARSING_FACTOR * (request.target.length + request.head.keyed.join().length))) return undefined
    const parts = partsOf(route, request, head, salt)
    if (Object.keys(parts.parts).length > MAX_PARTS || parts.order.length > MAX_PARTS) return undefined
    const { causes, reading } = isCoalesced
      ? { causes: [], reading: request.reading }
      : yield* this.#whyBypassed(head, (question as Decoded).bytes)
    return {
      route: route.settings.name,
      method: request.method,
      path: detach(showPath(withoutLastSlash(request.path))),
      question: causes
        ? saltedDigest(salt, `${request.method} ${request.path} ${reading?.key ?? request.bodyDigest ?? asked}`)
        : '',
      startedAt: performance.timeOrigin + since,
      endedAt,
      weight: this.#weight,
      ...parts,
      causes: [...(causes ?? []), ...causesIn(route, request, head)],
      network: saltedDigest(salt, networkOf(request.head.traits)),
      size: head.length ?? this.#answered.size,
      // JSON-RPC's answers differ in their ids, and git's packs from run to run.
      answer:
        isComplete && !reading?.ids && reading?.protocol !== 'git' ? yield* this.#answerOf(head, answer) : undefined,
    }
  }

  /** There are no causes for a request that shows itself to be a write. */
  *#whyBypassed(
    { status }: ResponseHead,
    body: Buffer,
  ): Steps<{ causes: Cause[] | undefined; reading?: Reading | undefined }> {
    const [route, { request }, { persisted, budget }] = [this.#route, this.#outbound, this.#context]
    const { settings } = route
    const causes = settings.coalesce ? [] : [cause('trial')]
    const { coalescing, underAuto } = widenedFor(route)
    if (treatmentOf(request, coalescing, 'other').name === 'coalesce') return { causes }
    budget.takeBytes(PARSING_FACTOR * body.length)
    const found = yield* underAuto.read(request, body, persisted)
    if (typeof found === 'object') return { causes: [...causes, cause('protocol', found.protocol)], reading: found }
    if (
      found === 'graphql' &&
      (yield* judgeGraphql(request, body, persisted, settings.persistedQueries)) === 'unknown-hash'
    )
      return { causes: [cause('persisted')] }
    const text = `${fullyDecoded(request.target)} ${fullyDecoded(body.toString('latin1'))}`.replaceAll('+', ' ')
    const isRpc = found !== 'other' || /graphi?ql|rpc|\/git-\w+-pack|"method"\s*:|\bmutation\b/i.test(text)
    const isWrite =
      isRpc || SQL.test(text) || this.#answered.size === 0 || (status !== 200 && status !== 207 && status < 400)
    return { causes: isWrite ? undefined : [...causes, cause('method', request.method)] }
  }

  *#answerOf({ status, fields }: ResponseHead, plain: Decoded | undefined): Steps<Answer | undefined> {
    const { salt, budget } = this.#context
    const { method, head } = this.#outbound.request
    const { size } = this.#answered
    const isReadable = plain?.isWhole && budget.takeBytes(PARSING_FACTOR * size)
    const body = isReadable
      ? yield* EXCUSES.apply(plain.bytes, idsIn(head.fields, fields), Date.now())
      : this.#answered.finish()
    if (body === undefined || status >= 500 || status === 429) return undefined
    const compared = JSON.stringify([status, fields.filter((name) => COMPARED_HEADERS.test(name)).list])
    const tag = tagOf(fields)
    const isPreflight = method === 'OPTIONS' && status < 300 && fields.has('access-control-allow-origin')
    return {
      fingerprint: status === 304 ? undefined : saltedDigest(salt, compared + body),
      tag: tag && saltedDigest(salt, tag),
      isTelling: status === 304 || isPreflight || ([200, 203, 206, 207].includes(status) && size > '[]'.length),
    }
  }
}
