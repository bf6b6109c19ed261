import { expect, test } from 'vitest'
import { describeWith } from '../support/tools.js'
import { withScenario } from './scenario.js'

const LIMIT = { timeout: 180_000 }

async function keepsItsPromises(scenario) {
  const { counts, violations } = await withScenario(scenario, { seed: 7 }, (play) => play(8000, 200))
  expect(violations).toEqual([])
  // A run in which nothing was shared or nothing went wrong would prove nothing.
  if (scenario === 'verify') expect(counts.spliced).toBeGreaterThan(0)
  if (scenario === 'spool') expect(counts.spoolFull).toBeGreaterThan(0)
  expect(counts.whole).toBeGreaterThan(4000)
  for (const kind of ['shared', 'cut', 'left', 'errors', 'writes', 'notModified'])
    expect(counts[kind], kind).toBeGreaterThan(0)
  const lacking = {
    plain: /held|crossed|shed|witnesses/,
    // The origin names the user in each body, so no two users' answers agree.
    auto: /crossed/,
    users: /shed|witnesses/,
    verify: /crossed|shed/,
    spool: /crossed|shed/,
  }[scenario]
  for (const kind of ['held', 'crossed', 'shed', 'witnesses']) expect(counts[kind] > 0, kind).toBe(!lacking?.test(kind))
}

test.each(['plain', 'gateway', 'auto', 'verify', 'spool', 'users', 'workers'])(
  'a random crowd finds no broken promise: %s',
  LIMIT,
  keepsItsPromises,
)

describeWith(['redis-server'], 'two replicas of two workers each, which are killed, frozen and failed over', () => {
  test('a random crowd finds no broken promise', LIMIT, () => keepsItsPromises('fleet'))
})
