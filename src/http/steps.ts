// Goes through a body's bytes in steps.
import { createHash } from 'node:crypto'
import type { Steps } from '../singleflight/steps.js'

/** No step reads much more than this. */
export const STEP = 16 * 1024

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
