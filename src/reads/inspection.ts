// Looks into a whole response to a protocol's read, once for all its callers.

import { codingOf, decoded } from '../http/content-coding.js'
import { parseResponseHead, type ResponseHead } from '../http/response.js'
import type { Request } from '../key/request.js'
import { parseResponse } from './json.js'
import type { Judgement, Protocol } from './protocol.js'

export interface Inspected extends Pick<Judgement, 'shape'> {
  /** Set for JSON-RPC: the response, decoded and without its ids. */
  template?: { head: ResponseHead; pieces: Buffer[]; slots: Array<{ at: number; call: number }> }
  /** Whether it could have a caller's id in it. */
  mayHaveId: boolean
}

/** These describe the bytes that the origin sent. */
const OF_THE_BYTES =
  /^(content-(length|encoding|md5|digest)|(repr-)?digest|etag|transfer-encoding|signature(-input)?|x-goog-hash|x-amz-(crc32|checksum-.*))$/

/** Undefined where the body cannot be decoded within `limit`. */
export async function inspect(
  protocol: Protocol,
  request: Request,
  head: ResponseHead,
  sent: Buffer,
  limit: number,
): Promise<Inspected | undefined> {
  const plain = await decoded({ bytes: sent, isWhole: true }, codingOf(head.fields), limit)
  if (!plain?.isWhole) return undefined
  const text = plain.bytes.toString('latin1')
  const { shape, ids } = protocol.judge(parseResponse(text, protocol.depth), head, request, text)
  if (!ids) return { shape, mayHaveId: /"id"\s*:(?!\s*null)/.test(text) }

  const pieces = [...ids, undefined].map((id, i) => plain.bytes.subarray(ids[i - 1]?.end ?? 0, id?.start))
  let length = 0
  const slots = ids.map(({ call }, i) => {
    length += (pieces[i] as Buffer).length
    return { at: length, call }
  })
  const fields = head.fields.filter((name) => !OF_THE_BYTES.test(name))
  fields.add('content-length', String(length + (pieces.at(-1) as Buffer).length))
  const template = { head: parseResponseHead(request.method, head.status, head.phrase, fields), pieces, slots }
  return { shape, template, mayHaveId: true }
}
