// Reads a request's body so that it can be part of the key.
import type { Readable } from 'node:stream'
import { costOf } from '../flight/memory.js'
import type { Route } from '../flight/route.js'
import type { Request } from '../policy/request.js'
import type { Responder } from './responder.js'

/** `too-large` leaves the stream as if nothing had been read, so that the request can bypass. */
export type KeyedBody = Buffer | 'too-large' | 'too-slow' | 'gone'

/** The body counts against `memoryLimit` until the exchange is over. */
export function readKeyedBody(raw: Readable, request: Request, route: Route, client: Responder): Promise<KeyedBody> {
  const { settings, buffers } = route
  if ((request.head.length ?? 0) > settings.maxKeyedBody || buffers.memory.isFull) return Promise.resolve('too-large')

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
      client.onClosed = () => buffers.charge(-kept)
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
