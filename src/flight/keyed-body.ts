// Requests whose body is part of the key: QUERY, a POST that is a read, and GraphQL.
import type { Readable } from 'node:stream'
import { costOf } from '../body/memory.js'
import { SLOW_REQUEST } from '../http/failure.js'
import { judgeGraphql } from '../reads/graphql.js'
import { bypass, type Exchange } from './bypass.js'
import type { FlightTable } from './flight-table.js'

/** `too-large` leaves the stream as if nothing had been read, so that the request can bypass. */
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
  const isGraphql = route.settings.graphql && bare.method === 'POST'
  const body = await bodyOf(exchange)
  const waitMs = performance.now() - startedAt
  if (body === 'gone' || client.isClosed) return route.recordLeft(bare, waitMs)
  if (body === 'too-slow') {
    route.record(bare, { outcome: 'rejected', status: SLOW_REQUEST.status, reason: SLOW_REQUEST.error, waitMs })
    return client.fail(SLOW_REQUEST)
  }
  if (body === 'too-large') return bypass(exchange, flights, isGraphql)

  const request = { ...bare, body }
  if (isGraphql && judgeGraphql(request, body, flights.persistedQueries, route.settings.persistedQueries) !== 'query')
    return bypass({ ...exchange, request }, flights, true)
  flights.joinOrLead(route, request, client)
}

function bodyOf(exchange: Exchange): KeyedBody | Promise<KeyedBody> {
  const { route, request, upload } = exchange
  if ((request.head.length ?? 0) > route.settings.maxKeyedBody || route.buffers.memory.isFull) return 'too-large'
  return upload ? read(upload, exchange) : (request.body ?? Buffer.alloc(0))
}

/** The body counts against `memoryLimit` until the exchange is over. */
function read(raw: Readable, { route: { settings, buffers }, client }: Exchange): Promise<KeyedBody> {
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
      if (size <= settings.maxKeyedBody && !buffers.memory.isFull) return
      raw.pause()
      finish('too-large')
      raw.unshift(Buffer.concat(chunks))
    }
    const onEnd = (): void => finish(Buffer.concat(chunks))
    const timer = setTimeout(() => finish('too-slow'), settings.timeout)
    client.watcher = { onGone: () => finish('gone') }
    raw.on('data', onData).on('end', onEnd)
  })
}
