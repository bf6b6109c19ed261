// Digests one fetch's bodies as they pass, and makes its sample at the end.

import { BUSY } from '../body/inspector.js'
import { ResponseSample, Sample } from '../body/sample.js'
import { withAuto } from '../config/auto.js'
import { METHODS } from '../config/schema.js'
import type { Freshness } from '../flight/freshness.js'
import { codingOf, type Decoded } from '../http/content-coding.js'
import { detach } from '../http/digest.js'
import { fullyDecoded, showPath, withoutLastSlash } from '../http/path.js'
import type { ResponseHead } from '../http/response.js'
import { isHoldable, provesNothing } from '../http/status.js'
import { isSafe, type Reading } from '../key/request.js'
import { variantOf } from '../key/variant.js'
import { judgeGraphql } from '../reads/graphql.js'
import { asksToWait } from '../reads/long-poll.js'
import type { PersistedQueries } from '../reads/persisted-queries.js'
import { Protocols } from '../reads/protocols.js'
import { treatmentOf } from '../reads/treatment.js'
import type { Route } from '../route/route.js'
import { reachOf } from '../sharing/decision.js'
import { lifetimeOf } from '../sharing/lifetime.js'
import { Proof } from '../sharing/proof.js'
import { tagOf } from '../sharing/revalidation.js'
import type { Steps } from '../singleflight/steps.js'
import { sharedNow } from '../telemetry/monitor.js'
import type { Outbound } from '../upstream/transport.js'
import { type Budget, PARSING } from './budget.js'
import { type Cause, cause } from './causes.js'
import type { Share } from './key-choice.js'
import { CALLER, CURSOR, requestIdIn, saysLittle } from './known-names.js'
import { type Answer, causesIn, partsOf, type SampledFetch, saltedDigest } from './sampled-fetch.js'

export interface RecordingContext {
  salt: string
  persisted: PersistedQueries
  freshness: Freshness
  budget: Budget
}

const CHEAP_BODY = 64 * 1024
const MAX_PARTS = 128
const KEEPS_NOTHING = { cache: undefined, hold: undefined, staleWhileRevalidate: undefined, staleIfError: undefined }
const SQL =
  /\b(insert\s+into|select\b[\s\S]{0,200}\bfrom|select\s+\d|delete\s+from|update\s+\S+\s+set|(create|alter|drop|truncate)\s+(table|database|view))/i
/** A search answers with a list. Any other answer to a POST may be a bare acknowledgement, as of a vote. */
const LIST = /(^|":)\s*\[\s*[\d{[]/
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

/** There are no causes for a request that shows itself to be a write. */
type WhyBypassed = { causes: Cause[] | undefined; reading?: Reading | undefined }
type Received = { head: ResponseHead; sample: ResponseSample; size: number }

export class Recording {
  readonly #context: RecordingContext
  readonly #route: Route
  readonly #outbound: Outbound
  readonly #share: Share
  readonly #startedAt = sharedNow()
  readonly #earliest: SampledFetch['earliest']
  readonly #asked: Sample
  /** Those of which some bytes went by unseen. */
  readonly #unseen = new Set<Sample>()
  #response: Received | undefined

  constructor(context: RecordingContext, route: Route, outbound: Outbound, share: Share) {
    this.#context = context
    this.#route = route
    this.#outbound = outbound
    this.#share = share
    const { request, isCoalesced } = outbound
    // A read by POST that is not known for one has counted as a write, and so have those like it.
    this.#earliest = context.freshness.notBeforeOf({ route, request }, isCoalesced || isSafe(request.method))
    this.#asked = new Sample(route.buffers, route.settings.maxKeyedBody, context.salt)
    if (outbound.upload?.watch((chunk) => this.#add(this.#asked, chunk)) === false) this.#unseen.add(this.#asked)
    if (request.body && !isCoalesced) this.#add(this.#asked, request.body)
  }

  onHead(head: ResponseHead): void {
    const proof = new Proof({ request: this.#outbound.request, response: head.fields })
    this.#response = { head, sample: new ResponseSample(head, this.#route, proof, this.#context.salt), size: 0 }
  }

  onData(chunk: Buffer): void {
    if (!this.#response) return
    this.#response.size += chunk.length
    this.#add(this.#response.sample, chunk)
  }

  async finish(isComplete: boolean): Promise<SampledFetch | undefined> {
    try {
      this.#asked.onEnd()
      const isWhole =
        !this.#unseen.has(this.#asked) && this.#asked.result?.isWhole && this.#outbound.upload?.readableEnded !== false
      return isWhole ? await this.#describe(isComplete) : undefined
    } finally {
      this.#asked.release()
      this.#response?.sample.release()
    }
  }

  #add(sample: Sample, chunk: Buffer): void {
    if (!sample.wantsMore || this.#unseen.has(sample)) return
    if (this.#context.budget.take(chunk.length)) sample.onData(chunk)
    else this.#unseen.add(sample)
  }

  async #describe(isComplete: boolean): Promise<SampledFetch | undefined> {
    const [route, { request, isCoalesced }, { salt, budget }] = [this.#route, this.#outbound, this.#context]
    const [asked, endedAt] = [this.#asked.encoded(''), sharedNow()]
    if (!this.#response || !asked || request.head.toUpstream.names.length > MAX_PARTS) return undefined
    const headSize = request.target.length + request.head.keyed.join().length
    if (PARSING * headSize > CHEAP_BODY && !budget.take(PARSING * headSize)) return undefined
    const { head, sample, size } = this.#response
    const parts = partsOf(route, request, head, salt)
    if (parts.length > MAX_PARTS) return undefined
    const bodies = [asked, (request.method === 'POST' && sample.encoded(codingOf(head.fields))) || []].flat()
    const work = ([body, answer]: Array<Decoded | undefined>): Steps<WhyBypassed> => {
      const hasResults =
        request.method === 'POST' ? LIST.test(answer?.bytes.toString('latin1', 0, 4096) ?? '') : size > 0
      return this.#whyBypassed(head, hasResults, (body as Decoded).bytes.subarray(0, CHEAP_BODY))
    }
    const why = isCoalesced
      ? { causes: [], reading: request.reading }
      : await route.inspector.run({ bodies, limit: CHEAP_BODY, work }, route.buffers)
    if (why === BUSY) return undefined
    const { causes, reading } = why
    const body = reading?.key ?? request.bodyDigest ?? this.#asked.result?.digest
    const reach = reachOf(route.sharing.personalMarksOf(head.fields), request.head)
    const isAnswer = isComplete && !provesNothing(head.meaning)
    // JSON-RPC's answers differ in their ids, and git's packs from run to run.
    const isComparable = isAnswer && !reading?.ids && reading?.protocol !== 'git'
    return {
      route: route.settings.name,
      method: request.method,
      path: detach(showPath(withoutLastSlash(request.path))),
      question: causes ? saltedDigest(salt, `${request.method} ${request.path} ${body}`) : '',
      startedAt: this.#startedAt,
      endedAt,
      share: this.#share,
      earliest: this.#earliest,
      keeps: this.#keeps(head, size),
      isAnswer,
      needsProof: reading?.protocol !== 'git',
      traits: [...request.head.traits].map(([name, value]) => [detach(name), saltedDigest(salt, value)]),
      parts,
      causes: [...(causes ?? []), ...causesIn(route, request, head)],
      network: saltedDigest(salt, variantOf([reach], request)),
      size: head.length ?? size,
      answer: causes && isComparable ? await this.#answerOf(this.#response, parts) : undefined,
    }
  }

  #keeps(response: ResponseHead, size: number): SampledFetch['keeps'] {
    const [route, { request }, { fields, status }] = [this.#route, this.#outbound, response]
    const exchange = { request, response, now: Date.now(), delay: sharedNow() - this.#startedAt }
    const freshUnder = (settings: Parameters<typeof lifetimeOf>[1]): number =>
      Math.max(0, lifetimeOf(exchange, settings)?.fresh ?? 0)
    const fits = size <= route.settings.bufferLimit
    const isKept = route.holds && fits && freshUnder(route.settings) > 0 && !route.sharing.personalMarksOf(fields)[0]
    if (isKept || !response.isFramed || size > route.buffers.memory.limit / 4) return { cache: 0, hold: false }
    const mayHold = fits && ['GET', 'HEAD'].includes(request.method) && !asksToWait(request)
    const cache = freshUnder({ ...KEEPS_NOTHING, cache: route.settings.cache ?? 600_000 })
    return { cache, hold: mayHold && isHoldable(status) && !fields.has('location') }
  }

  *#whyBypassed({ status }: ResponseHead, hasResults: boolean, body: Buffer): Steps<WhyBypassed> {
    const [route, { request }, { persisted, budget }] = [this.#route, this.#outbound, this.#context]
    const { settings } = route
    const causes = settings.coalesce ? [] : [cause('trial')]
    const { coalescing, underAuto } = widenedFor(route)
    if (treatmentOf(request, coalescing, 'other').name === 'coalesce') return { causes }
    budget.take(PARSING * body.length)
    const found = yield* underAuto.read(request, body, persisted)
    if (typeof found === 'object') return { causes: [...causes, cause('protocol', found.protocol)], reading: found }
    if (
      found === 'graphql' &&
      (yield* judgeGraphql(request, body, persisted, settings.persistedQueries)) === 'unknown-hash'
    )
      return { causes: [cause('persisted')] }
    const text = `${fullyDecoded(request.target)} ${fullyDecoded(body.toString('latin1'))}`.replaceAll('+', ' ')
    const isRpc = found !== 'other' || /graphi?ql|rpc|\/git-\w+-pack|"method"\s*:|\bmutation\b/i.test(text)
    const isWrite = isRpc || SQL.test(text) || !hasResults || (status !== 200 && status !== 207 && status < 400)
    return { causes: isWrite ? undefined : [...causes, cause('method', request.method)] }
  }

  /** A request's id in the body is left out of the comparison, and added to `parts`, since it keeps answers apart. */
  async #answerOf({ head, sample, size: received }: Received, parts: SampledFetch['parts']): Promise<Answer> {
    const { status, fields, length: size = received } = head
    const { salt, budget } = this.#context
    const isSeen = !this.#unseen.has(sample)
    let maySayLittle = status !== 304 && size < 256
    sample.onEnd()
    if (isSeen && sample.size <= 4 * CHEAP_BODY && budget.take(PARSING * sample.size, true))
      await sample.lookInto((text) => {
        const [whole, name = '', value = ''] = (status === 200 && requestIdIn(text)) || []
        if (head.hasBody) maySayLittle &&= saysLittle(text)
        if (whole) parts.push([cause('member', detach(name)), saltedDigest(salt, value)])
        return whole ? text.replace(whole, '') : text
      })
    const tag = tagOf(fields)
    const { request } = this.#outbound
    const has = (pattern: RegExp): boolean => parts.some(([part]) => pattern.test(part))
    // A browser's session changes by links, which are no writes. Without credentials only an address makes an answer private.
    const mayBeOwn = has(CALLER) || this.#route.sharing.personalMarksOf(fields).length > 0
    const isRisky = has(CURSOR) || has(/^personal-cookie/) || (mayBeOwn && request.head.sender.length === 0)
    const isPreflight = request.method === 'OPTIONS' && status < 300 && fields.has('access-control-allow-origin')
    return {
      fingerprint: status === 304 || !isSeen ? undefined : sample.fingerprint,
      speaksForHold: !maySayLittle && !isRisky,
      tag: tag && saltedDigest(salt, tag),
      isTelling: status === 304 || isPreflight || ([200, 203, 206, 207].includes(status) && size > '[]'.length),
    }
  }
}
