// What coordination costs a flight, and what its faults cost a client. Redis runs on the proxy's core.
import { setTimeout as sleep } from 'node:timers/promises'
import { freePort } from '../test/support/client.js'
import { alternate, median, rowsOfRounds, sideBySide, steady } from './load.js'
import { startFastOrigin, startSlowOrigin } from './origins.js'
import { UNIQUE, WRITES } from './peers.js'
import { PROXY_CORE, start, waitFor } from './processes.js'
import { printTable } from './table.js'
import { startOurs } from './targets.js'

async function startRedis() {
  const port = await freePort()
  const program = start(PROXY_CORE, 'redis-server', ['--bind', '127.0.0.1', '--port', port, '--save', ''])
  await program.listensOn(port)
  return { program, redisUrl: `redis://127.0.0.1:${port}` }
}

async function startTargets(origin) {
  const { program: redis, redisUrl } = await startRedis()
  // The second replica gets no load, but must confirm every write.
  const others = [{ program: redis }, await startOurs(origin, { redisUrl })]
  const targets = [
    await startOurs(origin, {}, { name: 'one process' }),
    await startOurs(origin, { workers: 2 }, { name: 'two workers' }),
    await startOurs(origin, { redisUrl }, { name: 'Redis' }),
  ]
  return { targets, redis, stop: () => Promise.all([...targets, ...others].map(({ program }) => program.stop())) }
}

async function latencies(title, origin, rounds, load) {
  const { targets, stop } = await startTargets(origin)
  const turn = async (target) => {
    const { rate, wrong } = await steady(target, origin, { ...load, connections: 1, seconds: 1 })
    return { latency: 1000 / rate, wrong }
  }
  printTable(title, await alternate(targets, rounds, 'latency', turn))
  await stop()
}

async function costs(title, origin, count, load) {
  const rounds = []
  let names
  while (rounds.length < count) {
    const { targets, redis, stop } = await startTargets(origin)
    names = targets.map(({ name }) => name)
    rounds.push(await sideBySide(targets, origin, load, [redis]))
    await stop()
  }
  const inRedis = median(rounds.map((round) => round.at(-1).othersMicros[0]))
  printTable(
    title,
    rowsOfRounds(names, rounds).map((row) => ({ ...row, redisMicros: row.name === 'Redis' ? inRedis : 0 })),
  )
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

export async function fleet({ rounds, fewRounds }) {
  const [fast, slow] = [await startFastOrigin(), await startSlowOrigin()]
  await latencies('one read at a time', fast, rounds, UNIQUE)
  await latencies('one write at a time', fast, rounds, WRITES)
  await costs('unique: a flight for every request', fast, fewRounds, UNIQUE)
  await costs('writes', fast, fewRounds, WRITES)
  await faults(slow, fewRounds)
}
