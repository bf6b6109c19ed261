import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { mustPause } from '../../src/singleflight/pacing.ts'

const CHUNK = 64 * 1024

test('a turn moves 1 MiB, and those that must pause go on in order, a few in each later turn', async () => {
  await nextTurn()
  const resumed = []
  const paused = Array.from({ length: 56 }, (_, i) => i).filter((i) => mustPause(CHUNK, () => resumed.push(i)))
  expect(paused).toHaveLength(40)
  expect(mustPause(1024, () => resumed.push('small'))).toBe(false)
  const counts = []
  while (resumed.length < paused.length) counts.push(await nextTurn().then(() => resumed.length))
  expect({ counts, resumed }).toEqual({ counts: [16, 32, 40], resumed: paused })
})
