// A stand-in for a slow API: each request needs one of a few database connections for a while.
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

export const POOL_SIZE = 20
export const QUERY_TIME = 200

export interface DemoOrigin {
  url: string
  requests: number
  close(): void
}

export async function startDemoOrigin(): Promise<DemoOrigin> {
  const freeAt = new Array<number>(POOL_SIZE).fill(0)
  const server = createServer(async (request, response) => {
    const serial = ++origin.requests
    const path = request.url?.split('?')[0]
    const earliest = Math.min(...freeAt)
    const doneAt = Math.max(earliest, performance.now()) + QUERY_TIME
    freeAt[freeAt.indexOf(earliest)] = doneAt
    await sleep(doneAt - performance.now())
    response.setHeader('content-type', 'application/json')
    const body = path === '/ticket' ? { ticket: serial } : { path, items: ['the same for everyone'] }
    response.end(`${JSON.stringify(body)}\n`)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const origin: DemoOrigin = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    requests: 0,
    close: () => server.close().closeAllConnections(),
  }
  return origin
}
