// Requests that look like reads, but open or advance a session. Two equal ones need two answers, and none is retried.
import type { Request } from '../key/request.js'
import { isGraphqlByGet } from './graphql.js'

/** A target must match every pattern of a row. None may backtrack, since a target can be 128 KiB long. */
const TARGETS: ReadonlyArray<readonly [RegExp, ...RegExp[]]> = [
  // Engine.IO, beneath Socket.IO and Primus: the handshake gives a session id, and each poll takes messages off it.
  [/[?&]EIO=/, /[?&]transport=polling/],
  // The handshakes of Socket.IO 0.9, of SignalR in both its generations, and of Atmosphere.
  [/\/socket\.io\/1\/?(\?|$)/],
  [/\/negotiate\?/, /[?&](clientProtocol|negotiateVersion)=/],
  [/[?&]X-Atmosphere-tracking-id=/],
  // Elasticsearch and OpenSearch: scrolls, points in time, and searches that leave a cursor or a task behind.
  [/\/_search\/?\?/, /[?&]scroll=/],
  [/\/_(search\/(scroll|point_in_time)|pit|async_search|sql)([/?]|$)/],
  // Kafka's REST proxy: each fetch moves the consumer's offset.
  [/\/consumers\/[^/?]+\/instances\/[^/?]+\/records/],
]
/**
 * The official clients of Elasticsearch and OpenSearch send the first two by GET, and each must run after its caller's own
 * writes. A link that signs out, and OAuth's way back, change a session whose cookie may stay the same.
 */
const WRITES_BY_GET = /\/(_refresh|_flush(\/synced)?|(log|sign)[-_]?(out|off)|o?auth2?(\/[\w-]{1,32})?\/callback)\/?$/i
/** Kubernetes, Docker, Nomad, CouchDB and their like. */
const FOLLOWS = /[?&]((watch|follow)=(true|1)|feed=(continuous|eventsource))(&|$)/i
/** An operation begins the document, or follows a definition or a comment. A field of that name only costs a fetch. */
const SUBSCRIPTION = /(^|[}\r\n])[ \t,\ufeff]*subscription\b|@live\b/
const CANDIDATE = new RegExp(TARGETS.map(([{ source }]) => source).join('|'))

export function isStateful({ method, target, head }: Request): boolean {
  // A Next.js server action is posted to its page's own URL.
  if (method === 'POST' && head.toUpstream.has('next-action')) return true
  return CANDIDATE.test(target) && TARGETS.some((row) => row.every((pattern) => pattern.test(target)))
}

export function isWriteByGet({ method, path }: Request): boolean {
  return method === 'GET' && WRITES_BY_GET.test(path)
}

/**
 * An origin may send a stream's head with its first event, and a follower that had waited for that would have missed it.
 * Other feeds can be shared from their start, but not under `verify`, which would wait for their end.
 */
export function asksForStream(request: Request, verifies: boolean): boolean {
  const { method, target, head } = request
  return method === 'GET' && ((head.acceptsEvents && !isGraphqlQuery(request)) || (verifies && FOLLOWS.test(target)))
}

/** urql lists an event stream in every Accept, after the JSON types. It gets one only for a subscription or a live query. */
function isGraphqlQuery(request: Request): boolean {
  const { target, path, head } = request
  if (
    !isGraphqlByGet(request) ||
    !/^application\/(graphql(-response)?\+)?json\b/i.test(head.toUpstream.get('accept') ?? '')
  )
    return false
  // A persisted query's hash does not show what kind of operation it stands for.
  const texts = new URLSearchParams(target.slice(path.length)).getAll('query')
  return texts.length > 0 && !texts.some((text) => SUBSCRIPTION.test(text))
}
