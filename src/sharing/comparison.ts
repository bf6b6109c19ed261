// Whether two responses are the same answer. Bytes are compared first, and excuses are sought only if those differ.
import { codingOf, type Decoded } from '../http/content-coding.js'
import type { ResponseHead } from '../http/response.js'
import type { Steps } from '../http/steps.js'
import { type Excuses, memberAtEndOf } from './excuses.js'

/** A larger body is judged by its declared length and by this much of its start, both as sent and as decoded. */
export const SAMPLE_SIZE = 2 ** 20

export interface Sample {
  head: ResponseHead
  /** Of the body's start as it was sent. */
  digest: string
  isWhole: boolean
  /** The ids that its request and its own headers had. */
  ids: readonly string[]
  /** When it came, in milliseconds since 1970. */
  at: number
}

export interface Difference {
  part: 'status' | 'content-type' | 'location' | 'headers' | 'length' | 'body'
  /** The first JSON member that differs, where that can be told. */
  member?: string | undefined
}

/** `unknown`: the bytes differ, and there was no memory or no time to look into them. */
export type Comparison = 'agreed' | 'unknown' | Difference

export function differenceInHeads(a: ResponseHead, b: ResponseHead): Difference | undefined {
  if (a.status !== b.status) return { part: 'status' }
  const part = (['content-type', 'location'] as const).find((name) => a.fields.get(name) !== b.fields.get(name))
  // The answer to a HEAD has only its length to show what the body would be.
  return part ? { part } : !a.hasBody && a.status !== 304 && a.length !== b.length ? { part: 'length' } : undefined
}

/** Undefined where only their contents can tell. */
export function compareAsSent(a: Sample, b: Sample): Comparison | undefined {
  const inHeads = differenceInHeads(a.head, b.head)
  if (inHeads) return inHeads
  if (a.digest !== b.digest || a.isWhole !== b.isWhole || codingOf(a.head.fields) !== codingOf(b.head.fields))
    return undefined
  return a.isWhole || a.head.length === b.head.length ? 'agreed' : { part: 'length' }
}

export function* compareContents(
  a: Sample,
  b: Sample,
  bodies: Array<Decoded | undefined>,
  excuses: Excuses,
): Steps<Comparison> {
  const first = bodies[0] && (yield* read(a, bodies[0], excuses))
  const second = bodies[1] && (yield* read(b, bodies[1], excuses))
  if (!first || !second) return { part: 'body' }
  // Excuses of different lengths move the place at which a large body's sample ends.
  const isCut = !first.isWhole && !second.isWhole
  const end = isCut ? Math.min(first.text.length, second.text.length) : Number.POSITIVE_INFINITY
  const [x, y] = [first.text.slice(0, end), second.text.slice(0, end)]
  if (x !== y) return { part: 'body', member: memberAtEndOf(commonStartOf(x, y)) }
  return (first.isWhole && second.isWhole) || (isCut && first.length === second.length) ? 'agreed' : { part: 'length' }
}

interface Reading {
  text: string
  isWhole: boolean
  /** The declared length, less what was excused where the two can be set off. */
  length: number | undefined
}

function* read({ head, ids, at }: Sample, plain: Decoded, excuses: Excuses): Steps<Reading> {
  const text = yield* excuses.apply(plain.bytes, ids, at)
  const excused = codingOf(head.fields) === '' ? plain.bytes.length - text.length : 0
  return { text, isWhole: plain.isWhole, length: head.length && head.length - excused }
}

function commonStartOf(a: string, b: string): string {
  let end = 0
  while (end < a.length && a.charCodeAt(end) === b.charCodeAt(end)) end++
  return a.slice(0, end)
}
