// What coordination costs a flight, and what its faults cost a client. Redis runs on the proxy's core.
import { setTimeout as sleep } from 'node:timers/promises'
import { freePort } from '../test/support/client.js'
import { alternate, median, steady } from './load.js'
import { startFastOrigin, startSlowOrigin } from './origins.js'
import { HOT, UNIQUE } from './peers.js'
import { PROXY_CORE, start, waitFor } from './processes.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

async function startRedis() {
  const port = await freePort()
  const program = start(PROXY_CORE, 'redis-server', ['--bind', '127.0.0.1', '--port', port, '--save', ''])
  await program.listensOn(port)
  return { program, redisUrl: `redis://127.0.0.1:${port}` }
}

async function costs(title, origin, rounds, load) {
  const { program: redis, redisUrl } = await startRedis()
  // The second replica gets no load, but must confirm every write.
  const others = [{ program: redis }, await startOurs(origin, { redisUrl })]
  const targets = [
    await startOurs(origin, {}, { name: 'one process' }),
    await startOurs(origin, { workers: 2 }, { name: 'two workers' }),
    await startOurs(origin, { redisUrl }, { name: 'Redis' }),
  ]
  const turn = async (target) => {
    const before = redis.cpuSeconds()
    const { rate, requests, cpuMicros, wrong } = await steady(target, origin, load)
    const redisMicros = ((redis.cpuSeconds() - before) * 1e6) / requests
    return { ...(load.connections === 1 ? { latency: 1000 / rate } : { rate, cpuMicros, redisMicros }), wrong }
  }
  printTable(title, await alternate(targets, rounds, load.connections === 1 ? 'latency' : 'rate', turn))
  await Promise.all([...targets, ...others].map(({ program }) => program.stop()))
}

/** Each fault gives the request that it delays. The time runs from the fault to that request's answer. */
const FAULTS = {
  'the owner is killed': (scene) => takeover(scene, 'SIGKILL'),
  'the owner is frozen': (scene) => takeover(scene, 'SIGSTOP'),
  'Redis freezes: the first read':
    async ({ redis, other }) =>
    () =>
      redis.signal('SIGSTOP') && other.send('/r'),
  'Redis freezes: the first write':
    async ({ redis, other }) =>
    () =>
      redis.signal('SIGSTOP') && other.send('/r', { method: 'PUT' }),
  'Redis freezes: the next read': async ({ redis, other }) => {
    redis.signal('SIGSTOP')
    await other.send('/r')
    return () => other.send('/r')
  },
  'another replica is frozen: each write':
    async ({ owner, other }) =>
    () =>
      owner.program.signal('SIGSTOP') && other.send('/r', { method: 'PUT' }),
}

async function takeover({ origin, owner, other }, signal) {
  origin.isGated = true
  owner.send('/r')
  await waitFor('the fetch', () => origin.held.length > 0)
  const waiting = other.send('/r')
  await sleep(100 + Math.random() * 500)
  origin.isGated = false
  origin.held.length = 0
  return () => owner.program.signal(signal) && waiting
}

async function faults(origin, rounds) {
  const rows = []
  for (const [name, prepare] of Object.entries(FAULTS)) {
    const [times, row] = [[], { name, wrong: 0 }]
    for (let round = 0; round < rounds; round++) {
      const { program: redis, redisUrl } = await startRedis()
      const [owner, other] = [await startOurs(origin, { redisUrl }), await startOurs(origin, { redisUrl })]
      for (const method of ['GET', 'PUT']) await other.send('/warm', { method })
      const strike = await prepare({ origin, redis, owner, other })
      const startedAt = performance.now()
      if ((await strike()).status !== 200) row.wrong++
      times.push(performance.now() - startedAt)
      await Promise.all([redis, owner.program, other.program].map((program) => program.stop()))
    }
    rows.push({ ...row, ms: median(times), worstMs: Math.max(...times) })
  }
  printTable('faults: from the fault to the answer, 2 ms origin', rows)
}

export async function fleet({ rounds }) {
  const [fast, slow] = [await startFastOrigin(), await startSlowOrigin()]
  await costs('one read at a time', fast, rounds, { connections: 1, keys: 0 })
  await costs('one write at a time', fast, rounds, { connections: 1, keys: 0, writes: 100 })
  await costs('unique: a flight for every request', fast, rounds, UNIQUE)
  await costs('hot', slow, rounds, HOT)
  await faults(slow, rounds)
}
