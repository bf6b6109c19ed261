import { controlsCaches } from '../http/cache-control.js'
import { cookieNameOf } from '../http/cookies.js'
import type { Failure } from '../http/failure.js'
import { Fields } from '../http/fields.js'
import { costOf, type MemoryAccount } from './memory.js'

/** Up to this size a body is copied behind its head, which saves more than the copy costs. */
export const MAX_COPIED_BODY = 8 * 1024

export interface OutgoingHead {
  readonly status: number
  readonly phrase: string | undefined
  /** Name, value, name, value. One list may serve many clients, so it is never changed. */
  readonly headers: string[]
  /** Whether the last header is a Content-Length that the origin did not send. */
  readonly hasAddedLength?: boolean
  /** The server's memory of the whole response as bytes. A head only ever goes with one body. */
  wire: Buffer[] | undefined
}

export interface ClientWatcher {
  /** The client left, or was cut off, before it had its whole answer. */
  onGone(): void
  onDrain?(): void
}

/** Where an answer goes. The command implements it for HTTP/1.1 and HTTP/2, and the plugin for a Fastify reply. */
export interface Client {
  watcher: ClientWatcher | undefined
  /** Those that the origin has set in answer to its request. Every head that it is sent passes `withOwedCookies`. */
  owedCookies?: readonly string[] | undefined
  /** Whether the exchange is over, in whatever way. */
  readonly isClosed: boolean
  /** Whether its connection has so much unread that it should get no more while memory is short. */
  readonly isBacklogged: boolean
  whenClosed(run: () => void): void
  /** A whole response. False says that the body is in use until the client is closed. */
  send(head: OutgoingHead, body: Buffer): boolean
  /** The start of a response that `write` and `end` complete. */
  open(head: OutgoingHead): void
  /** False asks for a pause until `onDrain`. If `onSent` runs, the chunk's memory may be used again. */
  write(chunk: Buffer, onSent?: () => void): boolean
  end(trailers: Fields | undefined): void
  /** Ends the response so that it cannot be taken for a complete one. */
  cut(): void
  /** The proxy's own answer, or a cut if another has begun. */
  fail(failure: Failure, cacheStatus?: string): void
}

/** The length goes last: Node mangles a non-ASCII Content-Disposition that follows it. */
export function outgoingHead(
  { status, phrase }: Pick<OutgoingHead, 'status' | 'phrase'>,
  fields: Fields,
  cacheStatus: string,
  length: number | undefined,
  hasAddedLength = false,
): OutgoingHead {
  const headers = [...fields.list, 'cache-status', cacheStatus]
  if (length !== undefined) headers.push('content-length', String(length))
  return { status, phrase, headers, hasAddedLength, wire: undefined }
}

/** For each response to a client's request, whether or not the client gets that response. */
export function oweCookies(client: Client, cookies: readonly string[]): void {
  const names = cookies.map(cookieNameOf)
  client.owedCookies = [...(client.owedCookies ?? []).filter((each) => !names.includes(cookieNameOf(each))), ...cookies]
}

/**
 * The response that set a cookie may have been retried, or covered by a stale copy. The client must have the cookie all the
 * same, or a session that the origin has rotated is lost. No later cache may then keep the answer that carries it.
 */
export function withOwedCookies(head: OutgoingHead, owed: readonly string[] | undefined): OutgoingHead {
  if (!owed) return head
  const fields = Fields.from(head.headers)
  const names = fields.all('set-cookie').map(cookieNameOf)
  const missing = owed.filter((cookie) => !names.includes(cookieNameOf(cookie)))
  if (missing.length === 0) return head
  const added = ['cache-control', 'no-store', ...missing.flatMap((cookie) => ['set-cookie', cookie])]
  return { ...head, headers: [...added, ...fields.filter((name) => !controlsCaches(name)).list], wire: undefined }
}

/** For a body that is this client's alone. What the client has yet to take counts against `memoryLimit`. */
export function sendOwn(client: Client, head: OutgoingHead, body: Buffer, account: MemoryAccount): void {
  if (client.send(head, body) || body.length === 0) return
  const cost = costOf(body)
  account.charge(cost)
  client.whenClosed(() => account.charge(-cost))
}
