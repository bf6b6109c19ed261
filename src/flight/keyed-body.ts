// Requests whose body is part of the key: QUERY, a POST that `methods` lists, and the reads of `protocols`.
import type { Readable } from 'node:stream'
import { costOf } from '../body/memory.js'
import { SLOW_REQUEST } from '../http/failure.js'
import { isListedAsRead } from '../reads/protocol.js'
import { bypass, type Exchange } from './bypass.js'
import type { FlightTable } from './flight-table.js'

/** How long a POST that nobody has called a read is held back. After that it goes on as the upload that it is. */
const CANDIDATE_TIME = 1000

/** `too-large` and `too-slow` leave the stream as if nothing had been read, so that the request can bypass. */
type KeyedBody = Buffer | 'too-large' | 'too-slow' | 'gone'

/** Reads the body, and then gives the request to a flight or lets it bypass. */
export function keyBodyAndJoin(exchange: Exchange, flights: FlightTable): void {
  serve(exchange, flights).catch((error: unknown) => {
    exchange.route.log.error({ err: error }, 'could not take a request')
    exchange.client.cut()
  })
}

async function serve(exchange: Exchange, flights: FlightTable): Promise<void> {
  const { route, request: bare, client } = exchange
  const startedAt = performance.now()
  const { settings, protocols } = route
  const isPost = bare.method === 'POST'
  const isListed = isListedAsRead(bare.method, settings)
  const isCandidateOnly = !isListed && !settings.graphql
  const body = await bodyOf(exchange, isCandidateOnly ? Math.min(CANDIDATE_TIME, settings.timeout) : settings.timeout)
  const waitMs = performance.now() - startedAt
  if (body === 'gone' || client.isClosed) return route.recordLeft(bare, waitMs)
  if (body === 'too-slow' && !isCandidateOnly) {
    route.record(bare, { outcome: 'rejected', status: SLOW_REQUEST.status, reason: SLOW_REQUEST.error, waitMs })
    return client.fail(SLOW_REQUEST)
  }
  const request = typeof body === 'string' ? bare : { ...bare, body }
  const found = isPost
    ? protocols.read(request, typeof body === 'string' ? undefined : body, flights.persistedQueries)
    : undefined
  if (typeof found === 'object') flights.joinOrLead(route, { ...request, reading: found }, client)
  else if (isListed && typeof body !== 'string') flights.joinOrLead(route, request, client)
  else bypass({ ...exchange, request, protocol: found }, flights, !isListed)
}

function bodyOf(exchange: Exchange, time: number): KeyedBody | Promise<KeyedBody> {
  const { route, request, upload } = exchange
  if ((request.head.length ?? 0) > route.settings.maxKeyedBody || route.buffers.memory.isFull) return 'too-large'
  return upload ? read(upload, exchange, time) : (request.body ?? Buffer.alloc(0))
}

/** The body counts against `memoryLimit` until the exchange is over. */
function read(raw: Readable, { route: { settings, buffers }, client }: Exchange, time: number): Promise<KeyedBody> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = []
    let size = 0
    let cost = 0
    const finish = (result: KeyedBody): void => {
      clearTimeout(timer)
      raw.off('data', onData).off('end', onEnd)
      client.watcher = undefined
      const kept = typeof result === 'string' ? 0 : size
      buffers.charge(kept - cost)
      if (kept > 0) client.whenClosed(() => buffers.charge(-kept))
      resolve(result)
    }
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk)
      size += chunk.length
      cost += costOf(chunk)
      buffers.charge(costOf(chunk))
      if (size > settings.maxKeyedBody || buffers.memory.isFull) giveUp('too-large')
    }
    const giveUp = (why: 'too-large' | 'too-slow'): void => {
      raw.pause()
      finish(why)
      raw.unshift(Buffer.concat(chunks))
    }
    const onEnd = (): void => finish(Buffer.concat(chunks))
    const timer = setTimeout(() => giveUp('too-slow'), time)
    client.watcher = { onGone: () => finish('gone') }
    raw.on('data', onData).on('end', onEnd)
  })
}
