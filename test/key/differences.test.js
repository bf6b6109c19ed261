import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Differences } from '../../src/key/differences.ts'
import { differencesBetween, seal } from '../../src/key/traits.ts'

const NAMES = [':address', ':user-agent', ':referer']
const traits = fc
  .dictionary(fc.constantFrom(...NAMES), fc.constantFrom('a', 'b'))
  .map((each) => new Map(Object.entries(each)))
const three = (item) => fc.tuple(item, item, item)

test('what a follower was asked before never changes an answer', () => {
  const questions = fc.array(fc.tuple(fc.nat(3), fc.nat(3)), { minLength: 10 })
  const property = fc.property(
    traits,
    three(traits),
    three(fc.subarray(NAMES)),
    questions,
    (own, others, lists, asked) => {
      const leaders = [...others, seal(others[0])]
      const exceptions = [undefined, ...lists.map((names) => new Set(names))]
      const differences = new Differences(own)
      for (const [leader, except] of asked.map(([i, j]) => [leaders[i], exceptions[j]]))
        expect(differences.from(leader, except)).toEqual(differencesBetween(leader, own, except))
    },
  )
  fc.assert(property, { seed: 1 })
})
