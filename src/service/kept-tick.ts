// Keeps one of the objects that `process.nextTick` makes alive, for the life of the process.
//
// A full collection at a moment when there is none, as at start-up or while idle, frees their hidden class. V8 then stops
// optimizing the place that makes them, for good, and `unique` takes 7% more CPU time.
// test/service/kept-tick.test.js fails if Node no longer shows that object to a hook.
import { createHook } from 'node:async_hooks'

let kept: object | undefined

export function keepTick(): object | undefined {
  const hook = createHook({
    init(_id, type, _trigger, resource): void {
      if (type === 'TickObject') kept = resource
    },
  }).enable()
  process.nextTick(() => {})
  hook.disable()
  return kept
}
