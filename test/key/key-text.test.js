import fc from 'fast-check'
import { test } from 'vitest'
import { keyText, textOf } from '../../src/key/key-text.ts'

test('keys that look alike keep their own texts, however often they come', () => {
  // They differ only where the fingerprint does not look, so they all fight for one slot.
  const keys = ['ann', 'bob'].flatMap((user) =>
    ['a', 'b'].map((path) => [[`/${path}/the-same-ending`], ['authorization', `${user}-the-same-ending`]]),
  )
  const runs = fc.array(fc.tuple(fc.constantFrom(...keys), fc.integer({ min: 1, max: 200 })))
  const holds = (list) =>
    list.every(([[own, fields], count]) =>
      Array.from({ length: count }).every(() => keyText([...own], [...fields]) === textOf([...own, ...fields])),
    )
  fc.assert(fc.property(runs, holds), { seed: 1 })
})
