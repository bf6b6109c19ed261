// Gives a routed request to a flight, or lets it bypass. Where its body decides that, the body is read first.
import type { Readable } from 'node:stream'
import { BUSY } from '../body/inspector.js'
import { costOf } from '../body/memory.js'
import { SLOW_REQUEST } from '../http/failure.js'
import { digestInSteps } from '../http/steps.js'
import type { Request } from '../key/request.js'
import type { BodyFinding } from '../reads/protocols.js'
import { treatmentOf, UPGRADE } from '../reads/treatment.js'
import { mustPause } from '../singleflight/pacing.js'
import type { Steps } from '../singleflight/steps.js'
import { bypass, type Exchange, wholeBodyOf } from './bypass.js'
import type { FlightTable } from './flight-table.js'

/** How long a POST that nobody has called a read is held back. After that it goes on as the upload that it is. */
const CANDIDATE_TIME = 1000

/** `too-large` and `too-slow` leave the stream as if nothing had been read, so that the request can bypass. */
type KeyedBody = Buffer | 'too-large' | 'too-slow' | 'gone'

export function serve(exchange: Exchange, flights: FlightTable, body?: BodyFinding): void {
  const { route, request, client, tunnel } = exchange
  const treatment = tunnel ? UPGRADE : treatmentOf(request, route.protocols, body)
  if (treatment.name === 'coalesce') flights.joinOrLead(route, request, client)
  else if (treatment.name !== 'read-body') bypass(exchange, flights, treatment)
  else lookIntoBody(exchange, flights, treatment.isCandidate)
}

/** An ordinary API's write is small, is here already and speaks no protocol. It goes on at once. */
function lookIntoBody(unread: Exchange, flights: FlightTable, isCandidate: boolean): void {
  const body = wholeBodyOf(unread)
  const exchange = body ? { ...unread, request: { ...unread.request, body }, upload: undefined } : unread
  const { route, request, client } = exchange
  if (isCandidate && request.body && route.protocols.speakersOf(request, request.body).length === 0)
    return serve(exchange, flights, 'other')
  serveByBody(exchange, flights, isCandidate).catch((error: unknown) => {
    route.log.error({ err: error }, 'could not take a request')
    client.cut()
  })
}

async function serveByBody(exchange: Exchange, flights: FlightTable, isCandidate: boolean): Promise<void> {
  const { route, request: bare, client, upload } = exchange
  const startedAt = performance.now()
  const time = Math.min(route.settings.timeout, isCandidate ? CANDIDATE_TIME : Number.POSITIVE_INFINITY)
  if (!route.buffers.memory.allows(bare.head.length ?? 0)) return serve(exchange, flights, 'unread')
  const body = upload ? await read(upload, exchange, time) : (bare.body ?? Buffer.alloc(0))
  const waitMs = performance.now() - startedAt
  if (body === 'gone' || client.isClosed) return route.recorder.recordLeft(bare, waitMs)
  if (body === 'too-slow' && !isCandidate) {
    route.recorder.record(bare, {
      outcome: 'rejected',
      status: SLOW_REQUEST.status,
      reason: SLOW_REQUEST.error,
      waitMs,
    })
    return client.fail(SLOW_REQUEST)
  }
  if (typeof body === 'string') return serve(exchange, flights, 'unread')
  const retainBody = route.buffers.shared(body.length)
  const request = { ...bare, body, retainBody }
  const work = function* (): Steps<[Request, BodyFinding]> {
    const found = yield* route.protocols.read(request, body, flights.persistedQueries)
    if (typeof found === 'object') return [{ ...request, reading: found }, found]
    const isKeyed = treatmentOf(request, route.protocols, found).name === 'coalesce' && body.length > 0
    return [isKeyed ? { ...request, bodyDigest: yield* digestInSteps(body) } : request, found]
  }
  const release = retainBody()
  client.whenClosed(retainBody())
  const bodies = [{ chunks: [body], coding: '', isWhole: true }]
  const result = await route.inspector.run({ bodies, limit: body.length, work }, route.buffers).finally(release)
  const [keyed, found] = result === BUSY ? [request, 'unread' as const] : result
  if (client.isClosed) route.recorder.recordLeft(bare, performance.now() - startedAt)
  else serve({ ...exchange, request: keyed }, flights, found)
}

function read(raw: Readable, { route: { settings, buffers }, client }: Exchange, time: number): Promise<KeyedBody> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = []
    let size = 0
    let cost = 0
    let isOver = false
    const finish = (result: KeyedBody): void => {
      isOver = true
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
      if (size > settings.maxKeyedBody || !buffers.memory.allows(size)) giveUp('too-large')
      else if (mustPause(chunk.length, resume)) raw.pause()
    }
    const resume = (): void => void (isOver || raw.resume())
    const giveUp = (why: 'too-large' | 'too-slow'): void => {
      raw.pause()
      finish(why)
      for (const chunk of chunks.splice(0).reverse()) raw.unshift(chunk)
      // What was read stays in the stream until the origin takes it.
      client.whenClosed(buffers.shared(size)())
    }
    const onEnd = (): void => finish(Buffer.concat(chunks.splice(0)))
    const timer = setTimeout(() => giveUp('too-slow'), time)
    client.watcher = { onGone: () => finish('gone') }
    raw.on('data', onData).on('end', onEnd)
  })
}
