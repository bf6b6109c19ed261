import { expect, test } from 'vitest'
import { FanOut } from '../../src/flight/fan-out.ts'

/** Answers so many waiters with prepared responses, and gives all that happened in order. */
async function eventsOf(count, isTaken = () => true) {
  const [fanOut, events] = [new FanOut(), []]
  const waiters = Array.from({ length: count }, (_, id) => ({ id, isSettled: false }))
  const serve = ({ id }) => {
    events.push(`serve ${id}`)
    fanOut.gather({ flush: () => events.push(`write ${id}`) && isTaken(id), finish: () => events.push(`finish ${id}`) })
  }
  await new Promise((resolve) => fanOut.run(waiters, serve, resolve))
  return events
}

test("a slice's responses are written together in order, and only one that the kernel took is finished", async () => {
  expect(await eventsOf(2, (id) => id === 0)).toEqual(['serve 0', 'serve 1', 'write 0', 'write 1', 'finish 0'])
})

test('a whole crowd has its bytes before any of its responses is finished, each once', async () => {
  const events = await eventsOf(2000)
  expect(events.findIndex((event) => event.startsWith('finish'))).toBe(4000)
  expect([events.length, new Set(events).size]).toEqual([6000, 6000])
})

test('outside a slice nothing is gathered, since nothing would write it', () => {
  expect(new FanOut().gather({})).toBe(false)
})
