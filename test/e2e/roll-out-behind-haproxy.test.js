// Two replicas behind HAProxy, under reads and writes, while replicas are replaced and members restart or freeze.
import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { accepts, freePort, send } from '../support/client.js'
import { startCommand, startOrigin } from '../support/setup.js'
import { describeWith, folderWith, launch, makeCertificate } from '../support/tools.js'

const CLIENTS = 10
const MAX_REQUESTS = 100_000
const LIMIT = { timeout: 90_000 }

/** HAProxy sends a PROXY header with its checks of the admin ports too, and repeats no request. */
async function startFleet(settings, mode = 'tcp') {
  const [port, ...ports] = await Promise.all(Array.from({ length: 5 }, freePort))
  const placeOf = (i) => ({ port: ports[2 * i], adminPort: ports[2 * i + 1] })
  const start = (i) => startCommand({ proxyProtocol: 'always', shutdownDelay: '2s', ...settings, ...placeOf(i) })
  const replicas = await Promise.all([0, 1].map(start))
  const serverAt = ({ port, adminPort }, i) =>
    `server replica${i} 127.0.0.1:${port} send-proxy-v2 check port ${adminPort} check-send-proxy inter 100ms rise 1 fall 3`
  const config = `global
    maxconn 500
    defaults
    mode ${mode}
    retries 0
    timeout connect 10s
    timeout check 10s
    timeout client 60s
    timeout server 60s
    listen edge
    bind 127.0.0.1:${port}
    balance roundrobin
    option httpchk GET /readyz
    ${[0, 1].map(placeOf).map(serverAt).join('\n')}\n`
  launch('haproxy', ['-db', '-f', join(folderWith({ config }), 'config')])
  await expect.poll(() => accepts(port)).toBe(true)
  const sumOf = async (name) => (await replicas[0].metric(name)) + (await replicas[1].metric(name))
  return { url: `${settings.tlsCert ? 'https' : 'http'}://127.0.0.1:${port}`, replicas, start, sumOf }
}

/** Each kind of client keeps one connection for as long as it may, and never sends a request twice. */
function http1Client(url) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
  return { send: (path, options) => send(url, path, { agent, ...options }), close: () => agent.destroy() }
}

function http2Client(url) {
  let session
  return {
    async send(path, { method = 'GET', body } = {}) {
      if (!session || session.closed || session.destroyed)
        session = http2.connect(url, { rejectUnauthorized: false }).on('error', () => {})
      const stream = session.request({ ':method': method, ':path': path })
      if (body) stream.end(body)
      try {
        const [[head], answer] = await Promise.all([once(stream, 'response'), text(stream)])
        return { status: head[':status'], text: answer }
      } catch (error) {
        return { error }
      }
    },
    close: () => session?.destroy(),
  }
}

/** The clients pause for up to 90 ms, so that some connections are idle and some are busy at any moment. */
function load(url, clientAt) {
  const results = []
  let [serial, isOver] = [0, false]
  onTestFinished(() => {
    isOver = true
  })
  const clients = Array.from({ length: CLIENTS }, async (_, i) => {
    const client = clientAt(url)
    while (!isOver && serial < MAX_REQUESTS) {
      const path = `/${serial++}`
      const { status, error } = await client.send(path, serial % 2 ? { method: 'POST', body: 'order' } : {})
      results.push({ path, status, error })
      await sleep(10 * i)
    }
    client.close()
  })
  return {
    async goesOn() {
      const goal = results.length + 200
      await expect.poll(() => results.length).toBeGreaterThan(goal)
    },
    /** Every request must have been answered, and have reached an origin exactly once. */
    async expectNoLoss(origins) {
      isOver = true
      await Promise.all(clients)
      expect(results.filter(({ status, error }) => status !== 200 || error)).toEqual([])
      const seen = origins.flatMap(({ hits }) => hits.map(({ url }) => url)).filter((path) => path !== '/probe')
      expect(seen.sort()).toEqual(results.map(({ path }) => path).sort())
      return results.length
    },
  }
}

describeWith(['haproxy', 'openssl'], 'behind HAProxy', () => {
  test.for([
    ['HTTP/1.1 over TCP', 'tcp', http1Client, 1],
    ['HTTP/1.1 over TCP, with workers', 'tcp', http1Client, 2],
    ['HTTP/1.1 that HAProxy reads', 'http', http1Client, 1],
    ['HTTP/2 over TCP', 'tcp', http2Client, 1],
  ])('a rollout loses no request of %s', LIMIT, async ([, mode, clientAt, workers], { annotate }) => {
    const origin = await startOrigin()
    origin.handler = (hit) => hit.answer()
    const { cert, key } = await makeCertificate()
    const tls = clientAt === http2Client && { tlsCert: cert, tlsKey: key }
    const { url, replicas, start } = await startFleet({ upstream: origin.url, workers, ...tls }, mode)
    const clients = load(url, clientAt)
    for (const i of [0, 1]) {
      await clients.goesOn()
      expect(await replicas[i].metric('requests_total')).toBeGreaterThan(0)
      replicas[i].child.kill('SIGTERM')
      expect(await replicas[i].exited).toBe(0)
      replicas[i] = await start(i)
      const isBackInUse = async () => {
        const client = clientAt(url)
        await client.send('/probe')
        client.close()
        return (await replicas[i].metric('requests_total')) > 0
      }
      await expect.poll(isBackInUse).toBe(true)
    }
    await annotate(`${await clients.expectNoLoss([origin])} requests`)
  })

  test.for([1, 2])('a restart of each of %i member(s) loses no request', LIMIT, async (count, { annotate }) => {
    const members = await Promise.all(Array.from({ length: count }, () => startOrigin()))
    const answerWith = (handler) => {
      for (const member of members) member.handler = handler
    }
    answerWith((hit) => hit.answer())
    const { url, sumOf } = await startFleet({ upstream: members.map((member) => member.url), retries: 10 })
    const clients = load(url, http1Client)
    const refusals = async () => (await sumOf('retries_total')) + (await sumOf('failovers_total'))
    for (const member of members) {
      await clients.goesOn()
      // No proxy can save a write that crosses a server's close. So the member stops while no request is on its way.
      const held = []
      answerWith((hit) => held.push(hit))
      await expect.poll(() => held.length).toBe(CLIENTS)
      const closed = once(member.server.close(), 'close')
      const before = await refusals()
      answerWith((hit) => hit.answer())
      for (const hit of held) hit.answer('ok', { connection: 'close' })
      await closed
      await expect.poll(refusals).toBeGreaterThanOrEqual(before + (count === 1 ? 2 * CLIENTS : 2))
      const served = member.hits.length
      await once(member.server.listen(member.port, '127.0.0.1'), 'listening')
      await expect.poll(() => member.hits.length).toBeGreaterThan(served)
      await expect.poll(() => sumOf('members_down')).toBe(0)
    }
    await annotate(`${await clients.expectNoLoss(members)} requests`)
  })

  test.for([
    ['one client', 1, 0],
    ['ten clients', 10, 0],
    ['clients that come every 25 ms', 200, 25],
  ])('at most 20 of 200 requests of %s meet a member that freezes', LIMIT, async ([, count, gap], { annotate }) => {
    const ports = [await freePort(), await freePort()]
    const serve = "require('node:http').createServer((_, res) => res.end('ok')).listen(process.argv[1], '127.0.0.1')"
    const [member] = ports.map((port) => launch(process.execPath, ['-e', serve, `${port}`]))
    for (const port of ports) await expect.poll(() => accepts(port)).toBe(true)
    const { url } = await startFleet({ upstream: ports.map((port) => `127.0.0.1:${port}`) })
    for (let i = 0; i < 20; i++) expect((await send(url, '/')).status).toBe(200)

    member.child.kill('SIGSTOP')
    let [sent, lost] = [0, 0]
    const visit = async (_, i) => {
      await sleep(i * gap)
      do {
        const options = { method: sent % 2 ? 'POST' : 'GET', signal: AbortSignal.timeout(1000) }
        if ((await send(url, `/${sent++}`, options)).status !== 200) lost++
      } while (gap === 0 && sent < 200)
    }
    await Promise.all(Array.from({ length: count }, visit))
    await annotate(`${lost} of ${sent} met it`)
    expect({ sent, isMet: lost > 0 }).toEqual({ sent: 200, isMet: true })
    expect(lost).toBeLessThanOrEqual(20)
  })
})
