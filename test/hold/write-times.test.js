import fc from 'fast-check'
import { expect, test } from 'vitest'
import { WriteTimes } from '../../src/hold/write-times.ts'

test('a table that overflows gives no time earlier than the true one, and exact times for recent ids', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 120_000 }),
    fc.integer({ min: 1, max: 90_000 }),
    (writes, ids) => {
      const [times, truth] = [new WriteTimes(), new Map()]
      for (let now = 0; now < writes; now++) {
        const id = `${(now * 7919) % ids}`
        times.note([id], now)
        truth.set(id, now)
      }
      const wrong = [...truth].filter(
        ([id, at]) => times.endOf(id) < at || (at > writes - 25_000 && times.endOf(id) > at),
      )
      expect(wrong).toEqual([])
    },
  )
  fc.assert(property, { seed: 3, numRuns: 8 })
})

test('an id is under way until the last of its writes is over', () => {
  const times = new WriteTimes()
  const seen = [1, 1, -1, -1].map((step) => {
    times.countUnderWay(['a'], step)
    return [times.endOf('a') > 0, times.isQuietSince(0)]
  })
  expect(seen).toEqual([...Array(3).fill([true, false]), [false, true]])
})
