import { expect, test } from 'vitest'
import { NETWORK } from '../../src/key/variant.ts'
import { KeyMemory } from '../../src/sharing/key-memory.ts'
import { Agreements } from '../../src/verify/agreements.ts'

const about = (key = 'key', memory = new KeyMemory()) => new Agreements(memory, { key, vary: [NETWORK], read: { key } })
const response = (status, more) => ({ head: { status }, decision: { vary: [], variant: '', ...more } })
const OK = response(200)

test('a full memory forgets the oldest key, which then counts as neither agreed nor differing', () => {
  const memory = new KeyMemory()
  for (let i = 0; i <= 10_000; i++) {
    about(`agreed ${i}`, memory).agree(OK, [])
    about(`differed ${i}`, memory).disagree([], true, 0)
  }
  const known = (i) => [
    about(`agreed ${i}`, memory).latest?.status,
    about(`differed ${i}`, memory).mismatch?.isConfirmed,
  ]
  expect([known(0), known(10_000)]).toEqual([
    [undefined, undefined],
    [200, true],
  ])
})

test('a disagreement ends an agreement for those who still rely on it', () => {
  const agreements = about()
  agreements.agree(OK, [':address'])
  const agreement = agreements.latest
  agreements.disagree([], false, 0)
  expect([agreement.proven, agreements.latest]).toEqual([undefined, undefined])
})

test('two 304s prove a trait for 304s, and not for the bodies that they stand for', () => {
  const agreements = about()
  agreements.agree(OK, [':referer'])
  agreements.agree(response(304), [':user-agent'])
  const proven = [304, 200].map((status) => [...agreements.covering(response(status)).proven])
  expect(proven).toEqual([[':user-agent'], [':referer']])
  agreements.disagree([], false, 0)
  expect(agreements.covering(response(304))).toBeUndefined()
})

test.each([
  ['is marked private', response(200, { vary: [NETWORK] })],
  ['carries an error', response(200, { carriesError: true })],
  ['has another status', response(201)],
])('a response that %s is not covered by a pair that did not, and ends its agreement', (_, other) => {
  const agreements = about()
  agreements.agree(OK, [':address'])
  expect([agreements.noteResponse(other), agreements.latest]).toEqual([undefined, undefined])
})
