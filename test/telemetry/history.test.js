import { expect, test } from 'vitest'
import { NO_COUNTS } from '../../src/telemetry/counts.ts'
import { History } from '../../src/telemetry/history.ts'

function clocked() {
  const history = new History()
  let now = Math.ceil(performance.now())
  const after = (milliseconds, requests) => {
    now += milliseconds
    history.add(new Map(requests ? [['a', { ...NO_COUNTS, requests }]] : []), now)
  }
  return { history, after }
}

test('keeps five minutes, and a minute of each route, however often it is asked', () => {
  const { history, after } = clocked()
  for (let i = 0; i < 4000; i++) after(250, 1)
  expect({
    slots: history.slots.length,
    withRoutes: history.slots.filter(({ byRoute }) => byRoute.size > 0).length <= 61,
    lastMinute: history.lastMinute().requests,
    ofRoute: history.lastMinute('a').requests,
    recent: history.recent('a').requests,
  }).toEqual({ slots: 301, withRoutes: true, lastMinute: 240, ofRoute: 240, recent: 40 })
})

test('what is recent outlasts a lull, but not the minute', () => {
  const { history, after } = clocked()
  after(1000, 5)
  after(30_000)
  expect(history.recent('a').requests).toBe(5)
  after(1000, 1)
  expect(history.recent('a').requests).toBe(1)
  after(60_000)
  expect(history.recent('a').requests).toBe(0)
})
