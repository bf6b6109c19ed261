// What processes say to each other: one line of JSON, and then the bytes of a body if there is one.
//
// Every release must read every other's `forget` and `ack`. A `result` only reaches a process with the same key, so its
// form may change whenever `KEY_VERSION` does.
import { z } from 'zod'
import { MAX_VARY, REASONS } from '../sharing/decision.js'
import { isIdText, MAX_IDS } from '../sharing/excuses.js'
import { KEPT } from './backend.js'

const VERSION = 1

const processId = z.string().regex(/^[\da-f]{12}$/)
const flightId = z.string().regex(/^[\da-f]{12}-[\da-z]{1,11}$/)
const name = z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/)
const text = z.string().regex(/^[\t -~\x80-\xff]*$/)
const status = z.int().min(200).max(999)
const traits = z.array(z.tuple([z.string(), z.string()]))
const refusal = z.object({ traits, ruledOut: z.array(z.string()).optional() }).optional()

const lifetime = z.object({
  fresh: z.number(),
  staleWhileRevalidate: z.number(),
  staleIfError: z.number(),
  allowed: z.number().optional(),
  isStated: z.boolean(),
  isForCaches: z.boolean(),
  mayBeStale: z.boolean(),
  hiddenAge: z.number(),
})

const result = z.discriminatedUnion('kind', [
  z.object({
    kind: z.literal('answer'),
    status,
    phrase: text.optional(),
    headers: z
      .array(text)
      .refine((list) => list.length % 2 === 0 && list.every((item, i) => i % 2 || name.safeParse(item).success)),
    size: z.int().min(0),
    vary: z.array(text).max(MAX_VARY),
    variant: z.string(),
    echoes: z.array(z.object({ name, source: name.optional() })),
    refusal,
    trace: z.object({
      requestId: text.optional(),
      traceId: text.optional(),
      span: text.optional(),
      upstream: text.optional(),
    }),
    /** For how long the attempt that got it was at the origin. A retry may have been sent long after the claim. */
    took: z.number().min(0).optional(),
    carriesError: z.boolean().optional(),
    slots: z.array(z.object({ at: z.int().min(0), call: z.int().min(0) })).optional(),
    leader: z
      .object({
        traits,
        ids: z.array(z.string().refine(isIdText)).max(MAX_IDS),
        writerIds: z.array(z.string()).optional(),
      })
      .optional(),
    /** Under `verify`, set where the sender has seen this very answer agree: the traits in which its pairs differed. */
    proven: z.array(z.string()).optional(),
    /** Whether its lifetime stands in for a witness. That depends on the leader's Authorization, which only the sender knows. */
    isVouched: z.boolean().optional(),
    /** Set for a held response: what is left of its lifetime, how long ago its fetch began, and how long that took. */
    held: z.object({ lifetime, age: z.number().min(0), took: z.number() }).optional(),
  }),
  z.object({
    kind: z.literal('objection'),
    reason: z.enum(REASONS),
    names: z.array(text).max(MAX_VARY),
    status,
    refusal,
    isTentative: z.boolean().optional(),
  }),
  z.object({
    kind: z.literal('failure'),
    status: z.literal([502, 504]),
    error: name,
    detail: text.max(200),
    onlyClient: z.string().optional(),
  }),
  /** The response cannot travel: each process fetches for itself. */
  z.object({ kind: z.literal('alone') }),
  /** The flight carries other validators than the one that asked to wait for it. */
  z.object({ kind: z.literal('mismatch') }),
  /** The flight is closed or over: ask for the lease again. */
  z.object({ kind: z.literal('gone') }),
])

const news = z.object({
  /** Persisted GraphQL hashes that have been shown to be queries. */
  queries: z.array(z.string().max(256)).max(64).optional(),
  /** An analytics cookie that a route's origin has set. */
  cookie: z.object({ route: z.string(), entry: z.string() }).optional(),
  /** Digests of a URL that is read in ranges, and of its latest validator. */
  version: z.object({ url: z.string().max(64), validator: z.string().max(64), age: z.number().optional() }).optional(),
})

const ids = z.array(z.string())
/** The ids of what a write names. Releases before 0.4.0 know only the first. */
const written = z.object({ resources: ids, parents: ids, senders: ids, addresses: ids })

/** With `stale`, held responses stay for that use. A release that does not know it drops them. */
const how = { reason: z.enum(['write', 'admin']), stale: z.enum(['any', 'if-error']).optional() }

const forget = z.union([
  news.extend({ ...written.partial().shape, ...how, resources: ids, tags: ids.optional() }),
  z.object({ ...how, prefix: z.string() }),
])

const message = z.discriminatedUnion('type', [
  z.object({
    type: z.literal(['wait', 'leave']),
    from: flightId,
    to: flightId,
    tag: z.string().optional(),
    maxAge: z.number().optional(),
    /** It asks for the response that the flight's process holds. */
    wantsCopy: z.boolean().optional(),
  }),
  z.object({ type: z.literal('beat'), from: flightId, to: z.array(flightId), age: z.number().optional() }),
  z.object({ type: z.literal('result'), from: flightId, to: z.array(flightId), result }),
  z.object({ type: z.literal('forget'), from: processId, serial: z.int(), forget }),
  z.object({ type: z.literal(['ack', 'ping']), serial: z.int() }),
])

export type Message = z.infer<typeof message>
export type Result = z.infer<typeof result>
export type Answer = Extract<Result, { kind: 'answer' }>
/** It rides on a forget, because a release ignores members that it does not know, but not a message's unknown type. */
export type News = z.infer<typeof news>
export type Written = z.infer<typeof written>
/** `resources` are digests. A `prefix` comes from an operator, never from a client. */
export type Forget = z.infer<typeof forget>

export const FORGET_ALL: Forget = { reason: 'write', prefix: '/' }

export function encode(content: Message, body: readonly Buffer[] = []): Buffer {
  return Buffer.concat([Buffer.from(`${JSON.stringify({ v: VERSION, ...content })}\n`), ...body])
}

/** Undefined for a message that is broken or of another version. */
export function decode(bytes: Buffer): { content: Message; body: Buffer } | undefined {
  const end = bytes.indexOf('\n')
  try {
    const json: unknown = JSON.parse(bytes.toString('utf8', 0, end))
    if ((json as { v?: unknown }).v !== VERSION) return undefined
    const content = message.parse(json)
    const body = bytes.subarray(end + 1)
    const size = content.type === 'result' && content.result.kind === 'answer' ? content.result.size : 0
    return body.length === size ? { content, body } : undefined
  } catch {
    return undefined
  }
}

export function holderOf(flight: string, isKept = false): string {
  return `${VERSION}/${flight}${isKept ? KEPT : ''}`
}

/** The flight that a lease names, unless the lease is broken or of another version. */
export function flightOf(holder: string): string | undefined {
  const flight = holder.slice(holderOf('').length).replace(KEPT, '')
  return holder === holderOf(flight, holder.endsWith(KEPT)) && flightId.safeParse(flight).success ? flight : undefined
}

export function processOf(flight: string): string {
  return flight.slice(0, flight.indexOf('-'))
}
