// Work that grows with a body is a generator, which yields wherever it may be interrupted.
import { createHash } from 'node:crypto'

export type Steps<Result> = Generator<void, Result, void>

/** No step reads much more than this. */
export const STEP = 16 * 1024

/** For where nothing else waits, or the body is known to be small. */
export function runNow<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next()
    if (step.done) return step.value
  }
}

/** Gives what `digest` gives. */
export function* digestInSteps(bytes: Buffer): Steps<string> {
  const hash = createHash('sha256')
  for (let at = 0; at < bytes.length; at += 4 * STEP) {
    hash.update(bytes.subarray(at, at + 4 * STEP))
    yield
  }
  return hash.digest('base64url')
}

/** Stretches of latin1 text that overlap, so that any 512 bytes in a row are in one of them. */
export function* windowsOf(bytes: Buffer): Generator<string> {
  for (let at = 0; at < bytes.length; at += STEP) yield bytes.toString('latin1', at, at + STEP + 512)
}
