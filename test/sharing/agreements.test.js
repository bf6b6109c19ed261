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

test('two 304s prove a trait for 304s, and not for the bodies that they stand for', () => {
  const agreements = new Agreements()
  agreements.agree('key', 200, [':referer'])
  agreements.agree('key', 304, [':user-agent'])
  expect([304, 200].map((status) => [...agreements.about('key', status).proven])).toEqual([
    [':user-agent'],
    [':referer'],
  ])
  agreements.disagree('key', [], false, 0)
  expect(agreements.about('key', 304)).toBeUndefined()
})

test('a pair that was not marked private vouches for no response that is', () => {
  const agreements = new Agreements()
  agreements.agree('key', 200, [':address'])
  expect(agreements.about('key', 200, true)).toBeUndefined()
  agreements.agree('key', 200, [':referer'], true)
  agreements.agree('key', 200, [':address'])
  expect(agreements.about('key', 200, true)).toBeUndefined()
})
