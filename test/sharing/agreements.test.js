import { expect, test } from 'vitest'
import { Agreements } from '../../src/sharing/agreements.ts'

test('a full table forgets the oldest key, which then counts as neither agreed nor differing', () => {
  const agreements = new Agreements()
  for (let i = 0; i <= 10_000; i++) {
    agreements.agree(`agreed ${i}`, 200, [])
    agreements.disagree(`differed ${i}`, [], true, 0)
  }
  const known = (i) => [agreements.about(`agreed ${i}`)?.status, agreements.doubtAbout(`differed ${i}`)?.isConfirmed]
  expect([known(0), known(10_000)]).toEqual([
    [undefined, undefined],
    [200, true],
  ])
})

test('a disagreement ends an agreement for those who still rely on it', () => {
  const agreements = new Agreements()
  agreements.agree('a', 200, [':address'])
  const agreement = agreements.about('a')
  agreements.disagree('a', [], false, 0)
  expect([agreement.proven, agreements.about('a')]).toEqual([undefined, undefined])
})
