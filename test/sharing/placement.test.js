import { expect, test } from 'vitest'
import { placeFor } from '../../src/sharing/placement.ts'

const flight = (more) => ({ beganAfter: 10, phase: 'waiting', isTooOld: false, isFull: false, ...more })

test.each([
  ['a held response fits', 0, 'held', flight(), 'held'],
  ['there is no flight', 0, undefined, undefined, 'lead'],
  ['there is no flight of an unshared key', 0, 'unshared', undefined, 'lead'],
  ['the fetch began after its not-before time', 9, undefined, flight(), 'join'],
  ['the fetch has yet to begin', 99, undefined, flight({ beganAfter: Number.POSITIVE_INFINITY }), 'join'],
  ['the fetch began at its not-before time', 10, undefined, flight(), 'next'],
  ['it is too late for a full flight', 11, undefined, flight({ isFull: true }), 'next'],
  ['it is too late for a stream', 11, undefined, flight({ phase: 'streaming' }), 'overtake'],
  ['it is too late for a fetch that lingers', 11, undefined, flight({ isLingering: true }), 'overtake'],
  ['it is too late, and the key is not shared', 11, 'unshared', flight(), 'alone'],
  ['the flight is too old', 11, 'unshared', flight({ isTooOld: true }), 'replace'],
  ['the flight is full', 0, undefined, flight({ isFull: true }), 'refused'],
])('where %s', (_, notBefore, known, open, expected) => {
  expect(placeFor({ notBefore: () => notBefore }, known, open)).toBe(expected)
})

test('a long poll that is too late does not wait for the event that it is after', () => {
  expect(placeFor({ notBefore: () => 11, isLongPoll: true }, undefined, flight())).toBe('overtake')
})
