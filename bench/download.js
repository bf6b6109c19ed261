// A fleet pulls one large file: clients start one after another, and two of them are slow.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer, get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { crc32 } from 'node:zlib'
import { median } from './load.js'
import { disk } from './processes.js'
import { printTable } from './table.js'
import { PEERS, startOurs, startPeer } from './targets.js'

const BLOCK = randomBytes(2 ** 20)
const CLIENTS = 20
const SLOW_CLIENTS = [3, 12]
const SPREAD = 5000
/** In bytes a millisecond. */
const ORIGIN_RATE = 100_000

/** Each block has its number, so that one in the wrong place shows. */
function blockOf(number) {
  const block = Buffer.from(BLOCK)
  block.writeUInt32BE(number)
  return block
}

async function startOrigin(blocks) {
  const origin = { fetches: 0 }
  const server = createServer(async (_req, res) => {
    origin.fetches++
    res.writeHead(200, { 'content-length': blocks * BLOCK.length, 'cache-control': 'public, max-age=60' })
    for (let [n, startedAt] = [0, performance.now()]; n < blocks && !res.destroyed; n++) {
      await new Promise((resolve) => res.write(blockOf(n), resolve))
      const ahead = startedAt + ((n + 1) * BLOCK.length) / ORIGIN_RATE - performance.now()
      if (ahead > 2) await sleep(ahead)
    }
    res.end()
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return Object.assign(origin, { port: server.address().port })
}

async function pull(port, client) {
  await sleep((SPREAD * client) / (CLIENTS - 1))
  const result = { startedAt: performance.now(), sum: 0 }
  try {
    const [response] = await once(get({ host: '127.0.0.1', port, path: '/blob', agent: false }), 'response')
    let bytes = 0
    response.on('data', (chunk) => {
      result.firstByte ??= performance.now() - result.startedAt
      result.sum = crc32(chunk, result.sum)
      bytes += chunk.length
      const ahead = result.startedAt + result.firstByte + bytes / (ORIGIN_RATE / 5) - performance.now()
      if (!SLOW_CLIENTS.includes(client) || ahead < 10) return
      response.pause()
      setTimeout(() => response.resume(), ahead)
    })
    await once(response, 'end')
  } catch {
    result.sum = undefined
  }
  return { ...result, seconds: (performance.now() - result.startedAt) / 1000 }
}

export async function download({ peers, gibibytes }) {
  const blocks = 1024 * gibibytes
  const room = `${gibibytes + 1}G`
  const whole = Array.from({ length: blocks }).reduce((sum, _, n) => crc32(blockOf(n), sum), 0)
  const rows = []
  for (const peer of [undefined, ...peers]) {
    const origin = await startOrigin(blocks)
    const { name, port, program } = await (peer
      ? startPeer(peer, origin, (...ports) => PEERS[peer](...ports, { room, base: disk() }))
      : startOurs(origin, { spoolLimit: room, spoolDir: disk() }))
    const cpu = program.cpuSeconds()
    const results = await Promise.all(Array.from({ length: CLIENTS }, (_, client) => pull(port, client)))
    const secondsOf = (areSlow) =>
      results.filter((_, i) => SLOW_CLIENTS.includes(i) === areSlow).map(({ seconds }) => seconds)
    console.log(
      `${name}: ms to first byte / s to end: ${results.map(({ firstByte, seconds }) => `${Math.round(firstByte)}/${seconds.toFixed(1)}`).join(' ')}`,
    )
    rows.push({
      name,
      fetches: origin.fetches,
      firstByte: median(results.map(({ firstByte }) => firstByte)),
      lastFirstByte: results.at(-1).firstByte,
      fastSeconds: median(secondsOf(false)),
      slowSeconds: Math.max(...secondsOf(true)),
      cpuSeconds: program.cpuSeconds() - cpu,
      megabytes: program.peakMegabytes(),
      wrong: results.filter(({ sum }) => sum !== whole).length,
    })
    await program.stop()
  }
  printTable(`download: ${CLIENTS} clients, ${gibibytes} GiB`, rows)
}
