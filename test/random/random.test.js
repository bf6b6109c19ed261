import { expect, test } from 'vitest'
import { describeWith } from '../support/tools.js'
import { notLinearizable } from './history.js'
import { withScenario } from './scenario.js'

const LIMIT = { timeout: 180_000 }

async function keepsItsPromises(scenario) {
  const { counts, violations } = await withScenario(scenario, { seed: 7 }, (play) => play(8000, 200))
  expect(violations).toEqual([])
  // A run in which nothing was shared or nothing went wrong would prove nothing.
  if (scenario === 'verify') expect(counts.spliced).toBeGreaterThan(0)
  if (scenario === 'verify') expect(counts.lateKeys).toBeGreaterThan(0)
  if (scenario === 'gateway') expect(counts.revalidated).toBeGreaterThan(0)
  if (scenario === 'spool') expect(counts.spoolFull).toBeGreaterThan(0)
  expect(counts.whole).toBeGreaterThan(4000)
  for (const kind of ['history', 'shared', 'cut', 'left', 'errors', 'writes', 'notModified'])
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

test('the histories show what freshness: loose does not promise', LIMIT, async () => {
  const { violations } = await withScenario('loose', { seed: 7 }, (play) => play(3000, 20))
  expect([...new Set(violations.map(({ broken }) => broken))]).toEqual([
    'a read behind its own write',
    'a read behind a write to its path or item',
  ])
})

test.each([
  [
    'reads that overlap a write',
    [
      ['w', 1, 0, 9],
      ['r', 0, 1, 2],
      ['r', 1, 3, 4],
    ],
    0,
  ],
  [
    'a read behind a finished write',
    [
      ['w', 1, 0, 1],
      ['r', 0, 2, 3],
    ],
    1,
  ],
  [
    'a read behind an earlier read',
    [
      ['w', 1, 0, 9],
      ['r', 1, 1, 2],
      ['r', 0, 3, 4],
    ],
    1,
  ],
  [
    'a read of a write that has yet to begin',
    [
      ['r', 1, 0, 1],
      ['w', 1, 2, 3],
    ],
    1,
  ],
])('the checker of linearizability, on %s', (_, rows, faults) => {
  const history = rows.map(([kind, version, from, to]) => ({ isWrite: kind === 'w', version, from, to }))
  expect(notLinearizable(history)).toHaveLength(faults)
})

describeWith(['redis-server'], 'two replicas of two workers each, which are killed, frozen and failed over', () => {
  test('a random crowd finds no broken promise', LIMIT, () => keepsItsPromises('fleet'))
})
