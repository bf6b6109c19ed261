import { expect, test } from 'vitest'
import { stateAfter } from '../../src/verify/states.ts'

test.each([
  ['head sampled', 'comparing'],
  ['plain-head give-up', 'open'],
  ['plain-head retry head', 'sampling'],
  ['head sampled retry plain-head', 'open'],
  ['sampled', 'no-head'],
  ['head give-up retry plain-head', 'shut'],
  ['give-up head sampled', 'shut'],
])('after %s a gate is in the state %s', (events, expected) => {
  expect(events.split(' ').reduce(stateAfter, 'no-head')).toBe(expected)
})
