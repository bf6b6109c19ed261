import { expect, test } from 'vitest'
import { keepTick } from '../../src/service/kept-tick.ts'

test("Node shows a tick's object to a hook", () => {
  expect(keepTick()).toMatchObject({ callback: expect.any(Function) })
})
