// A HEAD, a single range, and a request with directives of its own can all be answered from the plain GET's held 200.
import parseRange from 'range-parser'
import { Body } from '../body/body.js'
import { SharedResponse } from '../body/shared-response.js'
import { codingOf } from '../http/content-coding.js'
import type { Read } from '../route/route.js'
import type { Wishes } from '../sharing/lifetime.js'
import type { EntryParts } from './entry.js'

/** They are of the whole body (RFC 9530 section 2, and its forerunners). */
const OF_THE_WHOLE = /^content-(digest|md5|range)$/
const EMPTY = Buffer.alloc(0)

/** The plain GET, or undefined where the read is one already. */
export function plainReadOf({ route, request }: Read, wishes: Wishes | undefined): Read | undefined {
  const { method, head } = request
  const isPart = method === 'HEAD' || (method === 'GET' && head.hasOtherConditions && head.fields.has('range'))
  if (!isPart && !(method === 'GET' && wishes?.areAllKnown)) return undefined
  const stays = (name: string): boolean =>
    name !== 'range' && name !== 'if-range' && !(name === 'cache-control' && wishes?.areAllKnown)
  return route.readOf({ ...request, method: 'GET', head: head.only(stays) })
}

/** What this read gets of the whole. Undefined where only the origin can tell. A new body is the caller's to let go. */
export function partFor({ route, request }: Read, { response, bytes }: EntryParts): SharedResponse | undefined {
  const { head } = response
  const [asked, condition] = [request.head.fields.get('range'), request.head.fields.get('if-range')]
  if (request.method === 'GET' && asked === undefined) return response
  // Origins compress only whole bodies as they send them, and a client cannot decode a part of one.
  if (head.status !== 200 || codingOf(head.fields) !== '') return undefined
  const withBody = (part: Buffer, changes: Partial<typeof head>): SharedResponse =>
    new SharedResponse({ ...response, head: { ...head, ...changes }, body: Body.of(part, route, route.buffers) })
  if (asked === undefined) return withBody(EMPTY, { hasBody: false, length: bytes.length })

  const isTold = head.fields.tokens('accept-ranges').includes('none') || head.fields.tokens('vary').includes('range')
  // RFC 9110 section 13.1.5. Where the condition fails or is a date, it may be the client that has the newer version.
  const holds = condition === undefined || (condition.startsWith('"') && condition === head.fields.get('etag'))
  const ranges = request.method === 'GET' && /^bytes=\d*-\d*$/.test(asked) ? parseRange(bytes.length, asked) : -1
  const range = typeof ranges === 'number' ? undefined : ranges[0]
  if (isTold || !holds || !range) return undefined
  const fields = head.fields.filter((name) => !OF_THE_WHOLE.test(name))
  fields.add('content-range', `bytes ${range.start}-${range.end}/${bytes.length}`)
  const part = bytes.subarray(range.start, range.end + 1)
  return withBody(part, { status: 206, phrase: undefined, fields, length: part.length })
}
