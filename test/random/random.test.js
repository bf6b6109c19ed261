import { expect, onTestFinished, test } from 'vitest'
import { spawnRedis } from '../support/redis.js'
import { describeWith } from '../support/tools.js'
import { withScenario } from './scenario.js'

const LIMIT = { timeout: 120_000 }

async function keepsItsPromises(scenario, redisUrl) {
  const { counts, violations } = await withScenario(scenario, { seed: 7, redisUrl }, (play) => play(8000, 200))
  expect(violations).toEqual([])
  // A run in which nothing was shared or nothing went wrong would prove nothing.
  expect(counts.whole).toBeGreaterThan(4000)
  for (const kind of ['shared', 'cut', 'left', 'errors', 'writes']) expect(counts[kind], kind).toBeGreaterThan(0)
  expect(counts.held > 0).toBe(scenario !== 'plain')
}

test.each(['plain', 'gateway', 'workers'])('a random crowd finds no broken promise: %s', LIMIT, (scenario) =>
  keepsItsPromises(scenario),
)

describeWith(['redis-server'], 'two replicas of two workers each', () => {
  test('a random crowd finds no broken promise', LIMIT, async () => {
    const redis = await spawnRedis()
    onTestFinished(redis.stop)
    await keepsItsPromises('fleet', redis.url)
  })
})
