// The origins, on the load's core. Every body starts with the request's target, so that the load can check it.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { freePort, send } from '../test/support/client.js'
import { LOAD_CORE, scratch, start } from './processes.js'

export const KIB = 1024
/** The load pads its targets to this length. */
export const TARGET_LENGTH = 32

/** Without its id the answer has this size. */
function answerCall(id, size, res) {
  const frame = (id, result) => `{"jsonrpc":"2.0","id":${id},"result":"${result}"}`
  res.writeHead(200, { 'content-type': 'application/json' }).end(frame(id, '.'.repeat(size - frame('', '').length)))
}

/** Answers after `delay` ms, or at `release` while `isGated`. */
export async function startSlowOrigin() {
  const origin = { count: 0, delay: 2, size: KIB, isGated: false, held: [], fetches: async () => origin.count }
  const server = createServer({ keepAliveTimeout: 60_000 }, (req, res) => {
    origin.count++
    const isCall = req.headers['content-type'] === 'application/json'
    const answer = async () => {
      if (isCall) return answerCall(JSON.parse(await text(req)).id, origin.size, res)
      const body = Buffer.alloc(origin.size, '.')
      body.write(req.url)
      res
        .writeHead(200, {
          'content-type': 'text/plain',
          'cache-control': origin.control ?? 'public, max-age=1',
          etag: '"new"',
          'content-length': body.length,
        })
        .end(body)
    }
    if (origin.isGated) origin.held.push(answer)
    else setTimeout(answer, origin.delay)
  })
  origin.release = () => {
    origin.isGated = false
    for (const answer of origin.held.splice(0)) answer()
  }
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 65_535 }).unref(), 'listening')
  return Object.assign(origin, { port: server.address().port })
}

export function startNginx(core, name, http) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${scratch}/${name}-${kind};`,
  )
  writeFileSync(
    `${scratch}/${name}.conf`,
    `daemon off; worker_processes 1; pid ${scratch}/${name}.pid; error_log stderr crit;
     events { worker_connections 19000; }
     http { access_log off; keepalive_requests 100000000; ${temporary.join(' ')} ${http} }`,
  )
  return start(core, 'nginx', ['-e', 'stderr', '-c', `${scratch}/${name}.conf`])
}

/** nginx, so that the origin is never what limits a workload in which every request reaches it. */
export async function startFastOrigin() {
  const port = await freePort()
  const program = startNginx(
    LOAD_CORE,
    `origin-${port}`,
    `server { listen 127.0.0.1:${port} backlog=4096;
       location = /status { stub_status; }
       location / { add_header Cache-Control max-age=1; return 200 "$request_uri${'.'.repeat(KIB - TARGET_LENGTH)}"; } }`,
  )
  await program.listensOn(port)
  let looks = 0
  const fetches = async () =>
    Number(/\d+ \d+ (\d+)/.exec((await send(`http://127.0.0.1:${port}`, '/status')).text)[1]) - ++looks
  return { port, size: KIB, fetches }
}
