// Work that grows with a body or with the number of routes is a generator, which yields wherever it may be interrupted.
import { setImmediate as nextTurn } from 'node:timers/promises'

export type Steps<Result> = Generator<void, Result, void>

/** In milliseconds. */
const SLICE = 3

/** For where nothing else waits, or the work is known to be small. */
export function runNow<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next()
    if (step.done) return step.value
  }
}

/** Between the slices the process serves others. The first runs at once. */
export async function runInSlices<Result>(steps: Steps<Result>): Promise<Result> {
  for (; ; await nextTurn())
    for (const end = performance.now() + SLICE; performance.now() < end; ) {
      const step = steps.next()
      if (step.done) return step.value
    }
}

/** As `map`, with a step for each item. */
export function* mapInSteps<Item, Result>(
  items: readonly Item[],
  each: (item: Item, i: number) => Result,
): Steps<Result[]> {
  const results: Result[] = []
  for (const item of items) {
    results.push(each(item, results.length))
    yield
  }
  return results
}
