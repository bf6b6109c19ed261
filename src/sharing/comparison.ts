// Whether two responses are the same answer, for `verify` and advice alike. Each is reduced to a fingerprint. The bytes
// as sent are compared first, and only if those differ does the content matter: the decoded body, less what is excused.
import { codingOf, type Decoded } from '../http/content-coding.js'
import { digest } from '../http/digest.js'
import type { ResponseHead } from '../http/response.js'
import { STEP } from '../http/steps.js'
import type { Steps } from '../singleflight/steps.js'

/** A larger body is judged by its declared length and by this much of its start, both as sent and as decoded. */
export const SAMPLE_SIZE = 2 ** 20

const HEAD_PARTS = ['status', 'content-type', 'location', 'headers', 'length'] as const
const OTHER_HEADERS =
  /^(content-(language|disposition|range)|link|refresh|access-control-.*|.*-location|azure-asyncoperation)$/

/** It has digests, and nothing of the response itself. */
export interface Fingerprint {
  /** One for each of `HEAD_PARTS`. */
  head: string[]
  /** Absent until the body has ended, or enough of it is here. */
  asSent?: string
  /** Absent until the body has been looked into. */
  content?: Content
}

interface Content {
  /** A digest of each block in turn. Excuses of different lengths move the place at which a large body's sample ends. */
  blocks: string
  isWhole: boolean
  /** The declared length, less what was excused where the two can be set off. */
  length: number | undefined
}

export type Difference = (typeof HEAD_PARTS)[number] | 'body'
/** `unknown`: a body has yet to come, or the bytes differ and have not been looked into. */
export type Comparison = 'agreed' | 'unknown' | Difference

export function compare(a: Fingerprint, b: Fingerprint): Comparison {
  const part = HEAD_PARTS.find((_, i) => a.head[i] !== b.head[i])
  if (part) return part
  if (a.asSent !== undefined && a.asSent === b.asSent) return 'agreed'
  const [x, y] = [a.content, b.content]
  if (!x || !y) return 'unknown'
  if (x.isWhole && y.isWhole) return x.blocks === y.blocks ? 'agreed' : 'body'
  if (!x.blocks.startsWith(y.blocks) && !y.blocks.startsWith(x.blocks)) return 'body'
  return x.isWhole === y.isWhole && x.length === y.length ? 'agreed' : 'length'
}

export function fingerprintOf({ status, fields, hasBody, length }: ResponseHead, salt: string): Fingerprint {
  const others = fields.names.flatMap((name, i) => (OTHER_HEADERS.test(name) ? `${name} ${fields.valueAt(i)}` : []))
  const texts = [fields.get('content-type'), fields.get('location'), others.sort().join('\n')]
  // The answer to a HEAD has only its length to show what the body would be.
  const declared = hasBody || status === 304 ? '' : `${length}`
  return { head: [`${status}`, ...texts.map((text) => (text ? digest(salt + text) : '')), declared] }
}

/** `text` is the decoded body with marks in place of what is excused. */
export function* contentOf(head: ResponseHead, plain: Decoded, text: string, salt: string): Steps<Content> {
  const end = plain.isWhole || text.length < STEP ? text.length : text.length - (text.length % STEP)
  let blocks = ''
  for (let at = 0; at < end || at === 0; at += STEP) {
    blocks += digest(salt + text.slice(at, at + STEP)).slice(0, 22)
    yield
  }
  const excused = codingOf(head.fields) === '' ? plain.bytes.length - text.length : 0
  return { blocks, isWhole: plain.isWhole, length: head.length && head.length - excused }
}
