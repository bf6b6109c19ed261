import { expect, test } from 'vitest'
import { describeWith } from '../support/tools.js'
import { withScenario } from './scenario.js'

const LIMIT = { timeout: 180_000 }

async function keepsItsPromises(scenario) {
  const { counts, violations } = await withScenario(scenario, { seed: 7 }, (play) => play(8000, 200))
  expect(violations).toEqual([])
  // A run in which nothing was shared or nothing went wrong would prove nothing.
  expect(counts.whole).toBeGreaterThan(4000)
  for (const kind of ['shared', 'cut', 'left', 'errors', 'writes', 'notModified'])
    expect(counts[kind], kind).toBeGreaterThan(0)
  for (const kind of ['held', 'crossed']) expect(counts[kind] > 0, kind).toBe(scenario !== 'plain')
  expect(counts.shed > 0).toBe(!['plain', 'users'].includes(scenario))
}

test.each(['plain', 'gateway', 'users', 'workers'])(
  'a random crowd finds no broken promise: %s',
  LIMIT,
  keepsItsPromises,
)

describeWith(['redis-server'], 'two replicas of two workers each, which are killed, frozen and failed over', () => {
  test('a random crowd finds no broken promise', LIMIT, () => keepsItsPromises('fleet'))
})
