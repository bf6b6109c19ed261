import { expect, test } from 'vitest'
import { KeyChoice } from '../../src/advice/key-choice.ts'

const requestFor = (target) => ({ method: 'GET', target, head: { keyed: [], length: 0 } })

/** Offers 2,000 fetches a second for a minute, and gives the samples of the second half. */
function samplesOf(targetOf) {
  const [choice, samples] = [new KeyChoice(), []]
  for (let i = 0; i < 120_000; i++) {
    if (i % 2000 === 0) choice.noteCollected(0)
    const share = choice.choose(requestFor(targetOf(i)), i / 2)
    if (share && i >= 60_000) samples.push({ share, target: targetOf(i) })
  }
  return samples
}

const standFor = (samples) => samples.reduce((sum, { share }) => sum + share.weight * (1 + share.more), 0)

test('few samples stand for all the fetches of keys that never repeat', () => {
  const samples = samplesOf((i) => `/items/${i}`)
  expect(samples.length).toBeLessThan(30 * 80)
  expect(standFor(samples) / 60_000).toBeCloseTo(1, 1)
})

test('one busy key is seen whole, and leaves samples for the rest', () => {
  const samples = samplesOf((i) => (i % 10 ? '/feed' : `/items/${i}`))
  const [busy, rest] = [true, false].map((isBusy) => samples.filter(({ target }) => (target === '/feed') === isBusy))
  expect(standFor(busy) / 54_000).toBeCloseTo(1, 1)
  expect(rest.length).toBeGreaterThan(busy.length)
})

test('a process that is busy with requests which need no fetch takes fewer samples', () => {
  const samplesBeside = (savedEachSecond) => {
    const choice = new KeyChoice()
    let taken = 0
    for (let i = 1; i <= 3000; i++) {
      if (i % 50 === 0) choice.noteCollected(savedEachSecond)
      const request = { method: 'GET', target: `/${i}`, head: { length: 0, keyed: [] } }
      if (choice.choose(request, 20 * i) && i > 1000) taken++
    }
    return taken
  }
  expect(samplesBeside(0)).toBe(2000)
  expect(samplesBeside(20_000)).toBeLessThan(600)
})
