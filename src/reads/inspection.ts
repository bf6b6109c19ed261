// What a whole response to a protocol's read says, worked out once for all its callers.

import type { Decoded } from '../http/content-coding.js'
import { parseResponseHead, type ResponseHead } from '../http/response.js'
import { windowsOf } from '../http/steps.js'
import type { Request } from '../key/request.js'
import type { Steps } from '../singleflight/steps.js'
import { type Judgement, OTHER, type Protocol } from './protocol.js'

export interface Inspected extends Pick<Judgement, 'shape'> {
  /** Set for JSON-RPC: the response, decoded and without its ids. */
  template?: { head: ResponseHead; pieces: Buffer[]; slots: Array<{ at: number; call: number }> }
  /** Whether it could have a caller's id in it. */
  mayHaveId: boolean
}

/** These describe the bytes that the origin sent. */
const OF_THE_BYTES =
  /^(content-(length|encoding|md5|digest)|(repr-)?digest|etag|transfer-encoding|signature(-input)?|x-goog-hash|x-amz-(crc32|checksum-.*))$/

export function* inspect(
  protocol: Protocol,
  request: Request,
  head: ResponseHead,
  { bytes, chunks }: Decoded,
): Steps<Inspected> {
  const { shape, ids } = protocol.judge ? yield* protocol.judge(bytes, request) : OTHER
  if (!ids) return { shape, mayHaveId: request.reading?.ids !== undefined && (yield* mayHaveId(bytes)) }

  let length = bytes.length
  const slots = ids.map(({ start, end, call }) => {
    const at = start - (bytes.length - length)
    length -= end - start
    return { at, call }
  })
  const fields = head.fields.filter((name) => !OF_THE_BYTES.test(name))
  fields.add('content-length', String(length))
  const pieces = without(chunks, ids)
  const template = { head: parseResponseHead(request.method, head.status, head.phrase, fields), pieces, slots }
  return { shape, template, mayHaveId: true }
}

function* mayHaveId(bytes: Buffer): Steps<boolean> {
  for (const text of windowsOf(bytes)) {
    if (/"id"\s*:(?!\s*null)/.test(text)) return true
    yield
  }
  return false
}

/** Views of the chunks, and not of the joined body: the last of those would keep all of it alive for a slow reader. */
function without(chunks: readonly Buffer[], gaps: ReadonlyArray<{ start: number; end: number }>): Buffer[] {
  const pieces: Buffer[] = []
  let [offset, from, next] = [0, 0, 0]
  for (const chunk of chunks) {
    const end = offset + chunk.length
    while (from < end) {
      const gap = gaps[next]
      const to = Math.min(gap?.start ?? end, end)
      if (to > from) pieces.push(chunk.subarray(from - offset, to - offset))
      from = gap?.start === to ? gap.end : to
      if (gap?.start === to) next++
    }
    offset = end
  }
  return pieces
}
