import { expect, test } from 'vitest'
import { PersistedQueries } from '../../src/reads/persisted-queries.ts'

test('the table of hashes is bounded, and keeps those in use', () => {
  const table = new PersistedQueries(() => {})
  for (let i = 0; i < 20_000; i++) {
    table.learn([`${i}`], false)
    table.isQuery('0')
  }
  expect(['0', '1', '19999'].map((id) => table.isQuery(id))).toEqual([true, false, true])
})
