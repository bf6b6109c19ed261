import { expect, test } from 'vitest'
import { KeyChoice } from '../../src/advice/key-choice.ts'

const requestFor = (target) => ({ method: 'GET', target, head: { keyed: [], length: 0 } })

/** Offers 2,000 fetches a second for a minute, and gives the samples of the second half. */
function samplesOf(targetOf) {
  const [choice, samples] = [new KeyChoice(), []]
  for (let i = 0; i < 120_000; i++) {
    if (i % 2000 === 0) choice.noteCollected()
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
