// Requests that look like reads, but open or advance a session. Two equal ones need two answers, and none is retried.
import type { Request } from '../key/request.js'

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
const CANDIDATE = new RegExp(TARGETS.map(([{ source }]) => source).join('|'))

export function isStateful({ method, target, head }: Request): boolean {
  // A Next.js server action is posted to its page's own URL.
  if (method === 'POST' && head.fields.has('next-action')) return true
  return CANDIDATE.test(target) && TARGETS.some((row) => row.every((pattern) => pattern.test(target)))
}
