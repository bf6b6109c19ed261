// An origin that misbehaves at random, and stamps each answer with whom and which version it was for.
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { answerRpc, isRpcWrite, RPC } from './rpc.js'

export const END = '<end>'

/** `random(n)` gives a whole number below n. */
export async function startFickleOrigin(random, largeOneIn = 150) {
  const versions = new Map()
  const origin = {
    requests: 0,
    /** By request id, the version that a write made. */
    applied: new Map(),
    versionOf: (path) => versions.get(path) ?? 0,
    change: (path) => versions.set(path, origin.versionOf(path) + 1).get(path),
  }

  async function respond(req, res, asked) {
    if (req.url === '/scope') return res.writeHead(204, { 'singleflight-scope': 'all' }).end()
    if (req.url === '/healthz') return res.writeHead(random(2) ? 200 : 503).end()
    const path = req.url.split('?')[0]
    const id = req.headers['x-request-id']
    const isWrite = req.method === 'PUT' || isRpcWrite(asked)
    if (isWrite) origin.applied.set(id, origin.change(path))
    // Read now and sent later, as a slow query's result is.
    const version = origin.versionOf(path)
    await sleep(random(20) === 0 ? 40 + random(120) : random(12))

    const luck = random(1000)
    if (luck < 1 && !isWrite) return
    if (luck < 15) return req.socket.resetAndDestroy()
    const status = luck < 30 ? 503 : 200
    const headers = { 'x-request-id': id }
    const stamp = { who: whoIs(req.headers), url: req.url, asked, version }
    if (RPC.test(path)) return answerRpc(res, status, stamp, id, random)
    if (/cached\/(plain|vary)/.test(path))
      Object.assign(headers, { 'cache-control': 'public, max-age=1', 'surrogate-key': `v${version}` })
    if (path.includes('/vary')) {
      headers.vary = 'User-Agent'
      stamp.agent = req.headers['user-agent']
    }
    if (isWrite || (path.includes('/personal') && random(3) > 0)) {
      Object.assign(headers, random(2) ? { 'set-cookie': `for=${id}` } : { 'cache-control': 'private' })
      stamp.only = markOf(id)
    }
    if (req.method === 'GET' && status === 200) {
      headers.etag = tagOf(req.headers, version)
      if (req.headers['if-none-match'] === headers.etag) return res.writeHead(304, headers).end()
    }
    // Two fetches of one version must be able to agree.
    const draw = hash('sha256', path + version, 'buffer').readUInt32BE()
    const filler = draw % largeOneIn === 0 ? 70_000 + (draw % 400_000) : draw % 600
    const body = Buffer.from(`${JSON.stringify({ ...stamp, filler })}\n${'.'.repeat(filler)}${END}`)
    if (random(2)) headers['content-length'] = body.length
    res.writeHead(status, headers)
    if (random(20) > 0) return res.end(body)

    const split = 1 + random(body.length - 1)
    res.write(body.subarray(0, split))
    await sleep(random(2) ? random(10) : 110 + random(30))
    if (random(3) === 0) req.socket.destroy()
    else res.end(body.subarray(split))
  }

  const server = createServer((req, res) => {
    origin.requests++
    let asked = ''
    req.on('data', (chunk) => {
      asked += chunk
    })
    req.on('end', () => respond(req, res, asked))
  })
  let accepted = 0
  let accepting
  const untilQuiet = async () => {
    // The first of these ends the turn that has accepted.
    await nextTurn()
    for (let before = -1; before !== accepted; await nextTurn()) before = accepted
    accepting = undefined
  }
  server.on('connection', () => {
    accepted++
    accepting ??= untilQuiet()
  })
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }), 'listening')
  return Object.assign(origin, {
    url: `http://127.0.0.1:${server.address().port}`,
    /**
     * Node accepts one connection in each turn of its event loop, which the origin shares with the crowd. On a busy
     * machine the crowd makes turns so long that fetches would time out before they were accepted, so it waits for this.
     */
    hasAccepted: () => accepting,
    close: () => server.close().closeAllConnections(),
  })
}

/** What only this request's answer can hold. It is no copy of the id, which `verify` would excuse. */
export function markOf(id) {
  return hash('sha256', id).slice(0, 12)
}

export function whoIs({ authorization, cookie }) {
  return [authorization, /sid=\w+/.exec(cookie)?.[0]].join('|')
}

export function tagOf(headers, version) {
  return `"${version}:${whoIs(headers)}"`
}
