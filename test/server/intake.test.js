import { setImmediate as turn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { Intake } from '../../src/server/intake.ts'

const ALL = Array.from({ length: 100 }, (_, i) => i)

function arriveAt(intake) {
  const started = []
  for (const i of ALL) intake.add(() => started.push(i))
  return started
}

test('the requests of one turn start together at its end, in order', async () => {
  const started = arriveAt(new Intake())
  expect(started).toEqual([])
  await turn()
  expect(started).toEqual(ALL)
})

test('while connections come in, a turn starts only a few requests, and the rest follow in order', async () => {
  const intake = new Intake()
  intake.onConnection()
  const started = arriveAt(intake)
  await turn()
  expect(started).toHaveLength(8)
  await expect.poll(() => started).toEqual(ALL)
})
