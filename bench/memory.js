// The peak resident memory of a fresh process for each large transfer.
import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { waitFor } from './processes.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const PIECE = Buffer.alloc(1e6, 'x')
const megabytes = (count) => Readable.from(Array(count).fill(PIECE))

async function sizeOf(stream) {
  let size = 0
  for await (const chunk of stream) size += chunk.length
  return size
}

async function download(target, size) {
  const [response] = await once(request(`${target.url}/${size}`, { agent: false }).end(), 'response')
  return (await sizeOf(response)) === size * 1e6
}

export async function memory() {
  let [gate, fetches] = [undefined, 0]
  const server = createServer(async (req, res) => {
    fetches++
    if (req.method === 'PUT') return res.end(String(await sizeOf(req)))
    await gate?.()
    await pipeline(megabytes(Number(req.url.slice(1))), res)
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')

  const cases = {
    'one small request': async (target) => [await download(target, 0)],
    'a 2 GB download': async (target) => [await download(target, 2000)],
    'a 2 GB upload': async (target) => {
      const upload = request(target.url, { method: 'PUT', agent: false })
      const [[response]] = await Promise.all([once(upload, 'response'), pipeline(megabytes(2000), upload)])
      return [String(await response.toArray()) === '2000000000']
    },
    '1,000 waiters on a 5 MB body': (target) => {
      gate = () => waitFor('the waiters', async () => (await target.metric('waiters')) === 1000)
      return Promise.all(Array.from({ length: 1000 }, () => download(target, 5)))
    },
  }
  const rows = []
  for (const [name, run] of Object.entries(cases)) {
    const target = await startOurs(server.address())
    fetches = 0
    const wrong = (await run(target)).filter((isWhole) => !isWhole).length
    rows.push({ name, fetches, megabytes: target.program.peakMegabytes(), wrong })
    await target.program.stop()
  }
  printTable('memory', rows)
}
