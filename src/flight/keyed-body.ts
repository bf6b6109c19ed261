// Requests whose body is part of the key: QUERY, a POST that `methods` lists, and the reads of `protocols`.
import type { Readable } from 'node:stream'
import { BUSY } from '../body/inspector.js'
import { costOf } from '../body/memory.js'
import { SLOW_REQUEST } from '../http/failure.js'
import { digestInSteps, runNow, type Steps } from '../http/steps.js'
import type { Request } from '../key/request.js'
import { isListedAsRead, type ProtocolName } from '../reads/protocol.js'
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
  if (typeof body === 'string') {
    const protocol = isPost ? runNow(protocols.read(bare, undefined, flights.persistedQueries)) : undefined
    return bypass({ ...exchange, protocol: protocol as ProtocolName | undefined }, flights, !isListed)
  }
  const retainBody = route.buffers.shared(body.length)
  const request = { ...bare, body, retainBody }
  const work = function* (): Steps<Partial<Pick<Request, 'reading' | 'bodyDigest'>> | ProtocolName | undefined> {
    const found = isPost ? yield* protocols.read(request, body, flights.persistedQueries) : undefined
    if (typeof found === 'object') return { reading: found }
    return isListed ? { bodyDigest: body.length > 0 ? yield* digestInSteps(body) : '' } : found
  }
  const release = retainBody()
  client.whenClosed(retainBody())
  const bodies = [{ chunks: [body], coding: '', isWhole: true }]
  const found = await route.inspector.run({ bodies, limit: body.length, work }, route.buffers).finally(release)
  if (client.isClosed) route.recordLeft(bare, performance.now() - startedAt)
  else if (typeof found === 'object') flights.joinOrLead(route, { ...request, ...found }, client)
  else bypass({ ...exchange, request, protocol: found === BUSY ? undefined : found }, flights, !isListed)
}

function bodyOf(exchange: Exchange, time: number): KeyedBody | Promise<KeyedBody> {
  const { route, request, upload } = exchange
  if ((request.head.length ?? 0) > route.settings.maxKeyedBody || route.buffers.memory.isFull) return 'too-large'
  return upload ? read(upload, exchange, time) : (request.body ?? Buffer.alloc(0))
}

function read(raw: Readable, { route: { settings, buffers }, client }: Exchange, time: number): Promise<KeyedBody> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = []
    let size = 0
    let cost = 0
    const finish = (result: KeyedBody): void => {
      clearTimeout(timer)
      raw.off('data', onData).off('end', onEnd)
      client.watcher = undefined
      buffers.charge(-cost)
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
      raw.unshift(Buffer.concat(chunks.splice(0)))
      // What was read stays in the stream until the origin takes it.
      client.whenClosed(buffers.shared(size)())
    }
    const onEnd = (): void => finish(Buffer.concat(chunks.splice(0)))
    const timer = setTimeout(() => giveUp('too-slow'), time)
    client.watcher = { onGone: () => finish('gone') }
    raw.on('data', onData).on('end', onEnd)
  })
}
