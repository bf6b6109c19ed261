// Kills, freezes and fails over the workers and Redis, one fault at a time, while the crowd goes on.
import { setTimeout as sleep } from 'node:timers/promises'
import { workersOf } from '../support/command.js'
import { spawnRedis } from '../support/redis.js'
import { startRelay } from '../support/relay.js'

/** A primary and a replica behind one address, as a managed service has them. */
export async function startRedisPair() {
  let [primary, standby] = [await spawnRedis(), await spawnRedis()]
  const relay = await startRelay(() => primary.port)
  return {
    url: `redis://127.0.0.1:${relay.port}`,
    freeze: (milliseconds) => freeze(primary.child.pid, milliseconds),
    async failOver() {
      await standby.command('REPLICAOF NO ONE')
      await primary.command(`REPLICAOF 127.0.0.1 ${standby.port}`)
      ;[primary, standby] = [standby, primary]
    },
    /** The old primary wakes as a primary, later than any connection waits for an answer. */
    async hangAndReplace() {
      await standby.command('REPLICAOF NO ONE')
      ;[primary, standby] = [standby, primary]
      await freeze(standby.child.pid, 7000)
    },
    async restart() {
      await primary.stop()
      primary = await spawnRedis()
    },
    stop: () => Promise.all([primary.stop(), standby.stop(), relay.close()]),
  }
}

async function freeze(pid, milliseconds) {
  process.kill(pid, 'SIGSTOP')
  await sleep(milliseconds)
  process.kill(pid, 'SIGCONT')
}

/** `calmSince` is when Redis last came back, and infinite while it is away. `stop` gives the counts of the faults. */
export function startChaos({ proxies, redis, random, pause }) {
  const anyWorker = () => workersOf(proxies[random(proxies.length)])[random(2)]
  const faults = {
    'worker killed': () => process.kill(anyWorker(), 'SIGKILL'),
    'Redis failed over': () => redis.failOver(),
    'worker frozen': () => freeze(anyWorker(), 300 + random(2500)),
    'Redis frozen': () => redis.freeze(300 + random(1000)),
    'Redis restarted': () => redis.restart(),
    'Redis hung and replaced': () => redis.hangAndReplace(),
  }
  const isWell = async (proxy) =>
    (await proxy.metric('workers')) === 2 && (await proxy.metric('coordinator_up', 'redis')) === 1
  const recovery = async (fault) => {
    // Twice, since the metrics may not show the fault at once.
    for (let tries = 0, well = 0; well < 2; tries++) {
      if (tries > 100) throw new Error(`no recovery after: ${fault}`)
      await sleep(300)
      well = (await Promise.all(proxies.map(isWell))).every(Boolean) ? well + 1 : 0
    }
  }

  const counts = {}
  const chaos = { calmSince: 0, isStopped: false }
  const run = async () => {
    for (let turn = 0; !chaos.isStopped; turn++) {
      const [name, strike] = Object.entries(faults)[turn % Object.keys(faults).length]
      if (name.startsWith('Redis')) chaos.calmSince = Number.POSITIVE_INFINITY
      await strike()
      counts[name] = (counts[name] ?? 0) + 1
      await recovery(name)
      chaos.calmSince = Math.min(chaos.calmSince, performance.now())
      await sleep(pause)
    }
    return counts
  }
  const done = run()
  done.catch(() => {})
  return Object.assign(chaos, { stop: () => Object.assign(chaos, { isStopped: true }) && done })
}
