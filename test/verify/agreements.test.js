import { expect, test } from 'vitest'
import { Fields } from '../../src/http/fields.ts'
import { NETWORK } from '../../src/key/variant.ts'
import { KeyMemory } from '../../src/sharing/key-memory.ts'
import { Agreements } from '../../src/verify/agreements.ts'

const request = { target: '/', head: { toUpstream: new Fields() } }
const about = (key = 'key', memory = new KeyMemory()) =>
  new Agreements(memory, { key, vary: [NETWORK], read: { key, request } })
const response = (status, more) => ({ head: { status }, decision: { vary: [], variant: '', ...more } })
const body = (asSent, status = 200) => ({ head: [`${status}`], asSent })
const [OK, A] = [response(200), body('a')]

test('a full memory forgets the oldest key, which then counts as neither agreed nor differing', () => {
  const memory = new KeyMemory()
  for (let i = 0; i <= 10_000; i++) {
    about(`agreed ${i}`, memory).agree(OK, A, [])
    about(`differed ${i}`, memory).disagree([], true, 0)
  }
  const known = (i) => [
    about(`agreed ${i}`, memory).expected?.status,
    about(`differed ${i}`, memory).mismatch?.isConfirmed,
  ]
  expect([known(0), known(10_000)]).toEqual([
    [undefined, undefined],
    [200, true],
  ])
})

test.each([
  ['a disagreement', (agreements) => agreements.disagree([], false, 0)],
  ['another body', (agreements) => agreements.noteBody(OK, body('b'))],
  ['another status', (agreements) => agreements.noteHead(response(201))],
  ['a mark of privacy', (agreements) => agreements.noteHead(response(200, { vary: [NETWORK] }))],
])('%s ends an agreement, also for those who still rely on it', (_, happen) => {
  const agreements = about()
  agreements.agree(OK, A, [':address'])
  const agreement = agreements.noteBody(OK, body('a'))
  expect([...agreement.proven]).toEqual([':address'])
  happen(agreements)
  expect([agreement.proven, agreements.covering(OK, A)]).toEqual([undefined, undefined])
})

test('after a change no agreement is expected to hold, until one has', () => {
  const agreements = about()
  agreements.agree(OK, A, [])
  agreements.noteBody(OK, body('b'))
  agreements.agree(OK, body('b'), [])
  expect(agreements.expected).toBeUndefined()
  expect(agreements.noteBody(OK, body('b'))).toBe(agreements.expected)
})

test('what one pair has shown does not pass to a pair with another body', () => {
  const agreements = about()
  agreements.agree(OK, A, [':address'])
  agreements.agree(OK, body('b'), [':referer'])
  expect([...agreements.covering(OK, body('b')).proven]).toEqual([':referer'])
})

test('two 304s prove a trait for 304s, and not for the bodies that they stand for', () => {
  const [agreements, notModified] = [about(), [response(304), body('', 304)]]
  agreements.agree(OK, A, [':referer'])
  agreements.agree(...notModified, [':user-agent'])
  const proven = [notModified, [OK, A]].map((each) => [...agreements.covering(...each).proven])
  expect(proven).toEqual([[':user-agent'], [':referer']])
  agreements.disagree([], false, 0)
  expect(agreements.covering(...notModified)).toBeUndefined()
})
