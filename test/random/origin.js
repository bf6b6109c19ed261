// An origin that misbehaves at random, and stamps each answer with whom and which version it was for.
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { REGISTER, serveRegisters } from './registers.js'
import { answerRpc, isRpcWrite, RPC } from './rpc.js'
import { answerLookup, audienceFor, CROSSING, logOut } from './teams.js'
import { markOf, unmarkedStamp } from './unmarked.js'

export const END = '<end>'
export const MUTATION = 'mutation { a }'
/** The one address that `/limited` refuses. */
export const BANNED = '192.0.2.66'

/** `random(n)` gives a whole number below n. */
export async function startFickleOrigin(random, largeOneIn = 150) {
  const versions = new Map()
  const origin = {
    requests: 0,
    /** When `/late-key` began to hand out keys. */
    turnedAt: undefined,
    /** By request id, the version that a write made. */
    applied: new Map(),
    versionOf: (path) => versions.get(path) ?? 0,
    change: (path) => versions.set(path, origin.versionOf(path) + 1).get(path),
  }

  const registers = serveRegisters(random)

  async function respond(req, res, asked) {
    if (REGISTER.test(req.url)) return registers(req, res)
    if (req.url === '/scope') return answerLookup(req, res, random)
    if (req.url === '/healthz') return res.writeHead(random(2) ? 200 : 503).end()
    if (req.url.endsWith('/logout')) return logOut(req, res)
    const url = (req.headers['x-forwarded-prefix'] ?? '') + req.url
    const path = url.split('?')[0]
    const id = req.headers['x-request-id']
    const isWrite =
      req.method === 'PUT' || isRpcWrite(asked) || asked.includes(MUTATION) || asked.includes(hash('sha256', MUTATION))
    if (isWrite) origin.applied.set(id, origin.change(path))
    // Read now and sent later, as a slow query's result is.
    const version = origin.versionOf(path)
    await sleep(random(20) === 0 ? 40 + random(120) : random(12))

    const luck = random(1000)
    if (luck < 1 && !isWrite) return
    if (luck < 15) return req.socket.resetAndDestroy()
    let status = luck < 30 ? 503 : luck < 45 && !path.includes('/limited') ? 429 : 200
    const headers = { 'x-request-id': id }
    const stamp = {
      who: whoIs(req.headers),
      url: withoutTracking(url),
      asked,
      edgeKey: req.headers['x-edge-key'],
      version,
      since: req.headers['if-modified-since'],
    }
    if (RPC.test(path)) return answerRpc(res, status, stamp, id, random)
    if (status === 200) Object.assign(stamp, unmarkedStamp(req, origin.turnedAt !== undefined))
    if (path.endsWith('/no-store')) headers['cache-control'] = 'no-store'
    const isBanned = path.includes('/limited') && req.headers['x-forwarded-for'].startsWith(BANNED)
    if (CROSSING.test(path) && !isWrite && status === 200 && !isBanned) {
      const meant = audienceFor(req, path, version, random)
      Object.assign(headers, meant.marks)
      stamp.audience = meant.audience
      status = meant.status ?? status
    }
    if (isBanned) {
      status = 429
      stamp.banned = true
    } else if (path.includes('/moved') && status === 200 && req.url.includes('?')) {
      status = req.url.includes('utm_') ? 301 : 302
      headers.location = status === 301 ? path : loginFor(req.headers)
    }
    if (/cached\/(plain|vary|poll)/.test(path)) Object.assign(headers, lifetimeFor(path, stamp, isWrite, random))
    if (path.includes('/vary')) {
      headers.vary = [headers.vary ?? [], 'User-Agent'].flat().join()
      stamp.agent = req.headers['user-agent']
    }
    if (path.includes('/poll')) {
      headers.vary = 'If-None-Match'
      stamp.cursor = req.headers['if-none-match'] ?? null
    }
    if (path.includes('/session')) stamp.only = markOf(id)
    if (isWrite || (path.includes('/personal') && random(3) > 0)) {
      const marks = [
        { 'set-cookie': `for=${id}` },
        { 'cache-control': 'private' },
        { 'cache-control': 'no-store' },
        { 'cdn-cache-control': 'no-store' },
        { 'x-csrf-token': `for-${id.replace('request', '')}` },
      ]
      Object.assign(headers, marks[random(marks.length)])
      stamp.only = markOf(id)
    }
    if (req.method === 'GET' && status === 200) {
      headers.etag = tagOf(req.headers, version, stamp.audience)
      if (req.headers['if-none-match'] === headers.etag) return res.writeHead(304, headers).end()
    }
    if (req.headers.cookie?.includes('_ga') && req.method === 'GET') stamp.sawDropped = true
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

/** A write also names a tag that only other paths have. */
function lifetimeFor(path, stamp, isWrite, random) {
  if (isWrite) return { 'cache-group-invalidation': `"${path.endsWith('1') ? 'two' : 'one'}"` }
  const control = ['public, max-age=1', 'public, no-cache', 's-maxage=1, stale-while-revalidate=1'][random(3)]
  return { 'cache-control': control, 'surrogate-key': `${path.endsWith('1') ? 'one' : 'two'} v${stamp.version}` }
}

export function withoutTracking(target) {
  return target.replace(/\?utm_.*/, '')
}

export function whoIs(headers) {
  return [headers.authorization, /sid=\w+/.exec(headers.cookie)?.[0], headers['x-api-key'], headers['x-tenant']].join(
    '|',
  )
}

export function tagOf(headers, version, audience) {
  return `"${version}:${audience || whoIs(headers)}"`
}

export function loginFor({ referer }) {
  return `/login?next=${encodeURIComponent(referer)}`
}
