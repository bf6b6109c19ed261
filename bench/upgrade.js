// A rolling upgrade from `--commit`, under writes: two replicas with Redis are replaced one after the other.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { spawnRedis } from '../test/support/redis.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

const [CLIENTS, PATHS, PHASE] = [16, 4, 3000]

export async function upgrade({ commit }) {
  if (!commit) throw new Error('The part "upgrade" needs --commit.')
  const versions = new Map()
  const server = createServer(({ method, url }, res) => {
    const version = versions.set(url, (versions.get(url) ?? 0) + Number(method === 'PUT')).get(url)
    setTimeout(() => res.end(`${version}`), 20 * Math.random())
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const redis = await spawnRedis()
  const startReplica = (build) => startOurs(server.address(), { redisUrl: redis.url, hold: '1m' }, build)
  const replicas = [await startReplica(commit), await startReplica(commit)]
  const row = { name: `${commit.name} to this build`, changes: 0, reads: 0, wrong: 0 }
  const written = new Map()
  let isOver = false
  const client = async () => {
    while (!isOver) {
      const path = `/r${Math.floor(PATHS * Math.random())}`
      const [method, floor] = [Math.random() < 0.1 ? 'PUT' : 'GET', written.get(path) ?? 0]
      const { status, text } = await replicas[Math.floor(2 * Math.random())].send(path, { method })
      row[method === 'PUT' ? 'changes' : 'reads']++
      if (status !== 200 || Number(text) < floor) row.wrong++
      if (method === 'PUT') written.set(path, Math.max(written.get(path) ?? 0, Number(text)))
    }
  }
  const clients = Array.from({ length: CLIENTS }, client)
  for (const [i, old] of [...replicas].entries()) {
    await sleep(PHASE)
    replicas[i] = await startReplica()
    await sleep(500)
    old.program.signal('SIGTERM')
    await old.program.exited
  }
  await sleep(PHASE)
  isOver = true
  await Promise.all(clients)
  await Promise.all([redis, ...replicas.map(({ program }) => program)].map((program) => program.stop()))
  printTable('a rolling upgrade: a wrong answer is a failure, or a read behind a finished write', [row])
}
