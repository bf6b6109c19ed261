import { expect, test } from 'vitest'
import { describeWith } from '../support/tools.js'
import { withScenario } from './scenario.js'

/** A broken promise counts even if it shows only once. */
const LIMIT = { timeout: 180_000, retry: 0 }

async function keepsItsPromises(scenario, requests) {
  const { counts, violations } = await withScenario(scenario, { seed: 7 }, (play) => play(requests, 200))
  expect(violations).toEqual([])
  // A run in which nothing was shared or nothing went wrong would prove nothing.
  expect(counts.whole).toBeGreaterThan(requests / 2)
  for (const kind of ['shared', 'held', 'cut', 'left', 'writes', 'notModified'])
    expect(counts[kind], kind).toBeGreaterThan(0)
  if (scenario === 'spool') for (const kind of ['spoolFull', 'spliced']) expect(counts[kind], kind).toBeGreaterThan(0)
}

test.each(['gateway', 'spool', 'workers'])('a random crowd finds no broken promise: %s', LIMIT, (scenario) =>
  keepsItsPromises(scenario, 4000),
)

describeWith(['redis-server'], 'two replicas of two workers each, which are killed, frozen and failed over', () => {
  // Faults strike only while the crowd lasts, so this one is larger.
  test('a random crowd finds no broken promise', LIMIT, () => keepsItsPromises('fleet', 8000))
})
