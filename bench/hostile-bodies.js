// What it costs to look into bodies of the worst shapes, at the usual size and at ten times it.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { brotliCompressSync, constants, gzipSync } from 'node:zlib'
import { median } from './load.js'
import { startWatched } from './pauses.js'
import { printTable } from './table.js'
import { OURS } from './targets.js'

const TYPE = { 'content-type': 'application/json' }
const list = (count, each) => Array.from({ length: count }, (_, i) => each(i))
const post = (body) => ({ method: 'POST', headers: TYPE, body: Buffer.from(JSON.stringify(body)) })
const call = (id, params) => ({ jsonrpc: '2.0', id, method: 'eth_getLogs', params })
const rows = (count) => JSON.stringify(list(count, (id) => ({ id, name: `item ${id}`, ok: true })))
const brotli = (text) => brotliCompressSync(text, { params: { [constants.BROTLI_PARAM_QUALITY]: 5 } })

/** Answers after 300 ms. Each fetch of a URL gets the next of the bodies. */
function inTurn(bodies, coding = 'identity') {
  const counts = new Map()
  return ({ url }, res) => {
    const body = bodies[counts.set(url, (counts.get(url) ?? 0) + 1).get(url) % bodies.length]
    setTimeout(() => res.writeHead(200, { ...TYPE, 'content-encoding': coding }).end(body), 300)
  }
}

const search = (text) => (n) => ({
  answer: inTurn([gzipSync(text())], 'gzip'),
  requests: list(2 * n, (i) => [`/search?query=${i >> 1}`]),
})
const pairs = (keys, bodyOf, coding) => ({
  answer: inTurn([1, 2].map(bodyOf), coding),
  requests: list(2 * keys, (i) => [`/k${i % keys}`]),
})

/** Each takes 1 or 10, and gives the origin's handler and the requests. */
const SHAPES = {
  'a batch of 100 calls that each fail with 7.5 kB': (n) => {
    const error = { code: 3, message: ' at Foo.bar (lib/vm/run.js) in'.repeat(250 * n) }
    const body = JSON.stringify(list(100, (i) => ({ jsonrpc: '2.0', id: 1000 + i, error })))
    return { answer: inTurn([body]), requests: [['/rpc', post(list(100, (i) => call(1000 + i, [i])))]] }
  },
  'a search that unpacks to 8 MB of empty objects': search(() => `[${'{},'.repeat(2_660_000)}{}]`),
  'a search with 7 MB of rows': search(() => `{"data":{"rows":${rows(160_000)}}}`),
  '50 keys of 1 MB of timestamps': (n) => {
    const times = JSON.stringify(list(38_000, (i) => new Date(Date.now() - 1000 * i)))
    return pairs(50 * n, (took) => Buffer.from(`{"took":${took},"times":${times}}`))
  },
  '60 keys of 5 MB of brotli': (n) => pairs(60 * n, (took) => brotli(`{"took":${took},"hits":${rows(120_000)}}`), 'br'),
  '20 keys of 7 MB of gzipped logs': (n) => ({
    answer: inTurn([gzipSync(`{"jsonrpc":"2.0","id":1,"result":${rows(160_000)}}`)], 'gzip'),
    requests: list(40 * n, (i) => ['/rpc', post(call(1, [i >> 1]))]),
  }),
  '20 callers of one call of 852 kB': (n) => {
    const params = list(20_000, (i) => ({ address: i, topic: 'a'.repeat(14) }))
    const request = post(call(1, params))
    return { answer: inTurn(['{"jsonrpc":"2.0","id":1,"result":1}']), requests: list(20 * n, () => ['/rpc', request]) }
  },
  '20 callers of 1 MB, 6 levels deep': (n) => {
    const request = post(call(1, [list(6 * n, () => 0).reduce((b) => ({ a: 1, b }), 'x'.repeat(1e6))]))
    return { answer: inTurn(['{"jsonrpc":"2.0","id":1,"result":1}']), requests: list(20, () => ['/rpc', request]) }
  },
  '250 uploads of 1 MB': (n) => {
    const upload = post({ a: 'x'.repeat(1e6) })
    return { answer: inTurn(['{}']), requests: list(250 * n, (i) => [`/up${i}`, upload]) }
  },
  '440 clients in turn that post 1 MB and leave': (n) => {
    const request = post({ pad: 'x'.repeat(1e6) })
    return { settings: { linger: '20s' }, leaves: true, requests: list(440 * n, (i) => [`/i${i}/_msearch`, request]) }
  },
  'a JSON stream of 0.8 s at ?query=': (n) => ({
    settings: { hold: '1s' },
    requests: [['/watch?query=x']],
    async answer(_req, res) {
      res.writeHead(200, TYPE)
      for (let i = 0; i < 4 * n; i++, await sleep(200)) res.write(`{"n":${i}}\n`)
      res.end()
    },
  }),
  'a chunked stream of 40 MB, with a spool': (n) => ({
    settings: { spoolLimit: '1GiB', timeout: '1s' },
    requests: [['/feed']],
    async answer(_req, res) {
      for (let i = 0; i < 40 * n; i++, await sleep(40)) res.write(Buffer.alloc(1e6))
      res.end()
    },
  }),
}
/** Requests that are under way at once. */
const AT_ONCE = 250

async function measure({ answer, requests, settings, leaves }, commit) {
  let [fetches, latest, wrong, firstByte] = [0, undefined, 0, 0]
  const server = createServer((req, res) => {
    fetches++
    req.resume().on('end', () => (leaves ? latest.leave() : answer(req, res)))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const all = { auto: true, memoryLimit: '32MiB', ...settings }
  const { program, send, longestPause } = await startWatched(server.address(), all, { command: commit?.command })
  const [megabytes, cpuSeconds] = [program.megabytes(), program.cpuSeconds()]
  const client = async () => {
    while (requests.length > 0) {
      const [[path, request], sentAt] = [requests.shift(), performance.now()]
      latest = send(path, { ...request, onData: () => {} })
      void latest.response.then(() => {
        firstByte ||= performance.now() - sentAt
      })
      const { status, error } = await latest
      if (!leaves && (status !== 200 || error)) wrong++
    }
  }
  await Promise.all(list(leaves ? 1 : AT_ONCE, client))
  const costs = { grown: program.peakMegabytes() - megabytes, cpuSeconds: program.cpuSeconds() - cpuSeconds }
  const pause = await longestPause()
  await program.stop()
  server.close().closeAllConnections()
  return { pause, ...costs, firstMs: firstByte, fetches, wrong }
}

/** Each round has a new process. */
async function rowOf(name, makeShape, { fewRounds, commit }) {
  const rounds = []
  while (rounds.length < fewRounds) rounds.push(await measure(makeShape(), commit))
  const all = (key) => rounds.map((round) => round[key])
  const medians = Object.fromEntries(Object.keys(rounds[0]).map((key) => [key, median(all(key))]))
  return { name, ...medians, worstMs: Math.max(...all('pause')), wrong: Math.max(...all('wrong')) }
}

export async function hostileBodies({ only, ...options }) {
  const results = []
  for (const [name, shape] of Object.entries(SHAPES).filter(([name]) => name.includes(only))) {
    console.error(`measuring ${name}`)
    results.push(await rowOf(name, () => shape(1), options), await rowOf('ten times that', () => shape(10), options))
  }
  // With `--commit` it measures that build instead of this one.
  printTable(`hostile bodies for ${options.commit?.name ?? OURS}, under auto with a memoryLimit of 32 MiB`, results)
}
