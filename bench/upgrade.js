// A rolling upgrade from `--commit`, under writes and purges: two replicas with Redis and `cache` are replaced one after the other.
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
  const change = (path) => versions.set(path, (versions.get(path) ?? 0) + 1).get(path)
  const server = createServer(({ method, url }, res) => {
    const version = method === 'PUT' ? change(url) : (versions.get(url) ?? 0)
    res.setHeader('cache-control', 'max-age=60').setHeader('surrogate-key', `all tag${url}`)
    setTimeout(() => res.end(`${version}`), 20 * Math.random())
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const redis = await spawnRedis()
  const startReplica = (build) => startOurs(server.address(), { redisUrl: redis.url, cache: '1m' }, build)
  const replicas = [await startReplica(commit), await startReplica(commit)]
  const row = { name: `${commit.name} to this build`, writes: 0, purges: 0, reads: 0, hits: 0, wrong: 0 }
  const written = new Map()
  let isOver = false
  // Each step gives the version that all later reads must see, or undefined if it went wrong.
  const steps = {
    async writes(replica, path) {
      const { status, text } = await replica.send(path, { method: 'PUT' })
      return status === 200 ? Number(text) : undefined
    },
    async purges(replica, path) {
      const [version, ways] = [change(path), [{ path }, { prefix: path }, { tag: `tag${path}` }]]
      const { status } = await replica.admin('/forget', { method: 'POST', body: JSON.stringify(ways[version % 3]) })
      return status === 200 ? version : undefined
    },
    async reads(replica, path) {
      const floor = written.get(path) ?? 0
      const { status, text, headers } = await replica.send(path)
      if (/; hit/.test(headers['cache-status'])) row.hits++
      return status === 200 && Number(text) >= floor ? floor : undefined
    },
  }
  const client = async () => {
    while (!isOver) {
      const path = `/r${Math.floor(PATHS * Math.random())}`
      const kind = ['writes', 'purges'][Math.floor(50 * Math.random())] ?? 'reads'
      const version = await steps[kind](replicas[Math.floor(2 * Math.random())], path)
      row[kind]++
      if (version === undefined) row.wrong++
      else written.set(path, Math.max(written.get(path) ?? 0, version))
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
  printTable('a rolling upgrade: a wrong answer is a failure, or a read behind a finished write or purge', [row])
}
