// A HEAD, a single range, and a request with directives of its own can all be answered from the plain GET's held 200.
import parseRange from 'range-parser'
import { Body } from '../body/body.js'
import { SharedResponse } from '../body/shared-response.js'
import { codingOf } from '../http/content-coding.js'
import type { Request } from '../key/request.js'
import type { Read, Route } from '../route/route.js'
import type { Wishes } from '../sharing/lifetime.js'
import type { EntryParts } from './entry.js'

/** Both ends of a range are within it. */
export type Part = 'whole' | 'head' | { start: number; end: number }

/** They are of the whole body (RFC 9530 section 2, and its forerunners). */
const OF_THE_WHOLE = /^content-(digest|md5|range)$/

/** The plain GET, or undefined where the read is one already. */
export function plainReadOf({ route, request }: Read, wishes: Wishes | undefined): Read | undefined {
  const { method, head } = request
  const isPart = method === 'HEAD' || (method === 'GET' && head.hasOtherConditions && head.toUpstream.has('range'))
  if (!isPart && !(method === 'GET' && wishes?.areAllKnown)) return undefined
  const stays = (name: string): boolean =>
    name !== 'range' && name !== 'if-range' && !(name === 'cache-control' && wishes?.areAllKnown)
  return route.readOf({ ...request, method: 'GET', head: head.only(stays) })
}

/** What this request gets of the whole. Undefined where only the origin can tell. */
export function partFor({ method, head: { toUpstream } }: Request, { response, bytes }: EntryParts): Part | undefined {
  const { status, fields } = response.head
  const [asked, condition] = [toUpstream.get('range'), toUpstream.get('if-range')]
  if (method === 'GET' && asked === undefined) return 'whole'
  // Origins compress only whole bodies as they send them, and a client cannot decode a part of one.
  if (status !== 200 || codingOf(fields) !== '') return undefined
  if (asked === undefined) return 'head'

  // An origin that offers no ranges makes a client start again. With a range from here it would join two versions.
  const isOffered = fields.tokens('accept-ranges').includes('bytes') && !fields.tokens('vary').includes('range')
  // RFC 9110 section 13.1.5. Where the condition fails or is a date, it may be the client that has the newer version.
  const holds = condition === undefined || (condition.startsWith('"') && condition === fields.get('etag'))
  const ranges = method === 'GET' && /^bytes=\d*-\d*$/.test(asked) ? parseRange(bytes.length, asked) : -1
  return isOffered && holds && typeof ranges !== 'number' ? ranges[0] : undefined
}

/** The response for a part. Its body is a view of the held one, and is the caller's to let go. */
export function cut({ response, bytes }: EntryParts, part: Exclude<Part, 'whole'>, route: Route): SharedResponse {
  const { head, body } = response
  const view = part === 'head' ? bytes.subarray(0, 0) : bytes.subarray(part.start, part.end + 1)
  const withHead = (changes: Partial<typeof head>): SharedResponse =>
    new SharedResponse({ ...response, head: { ...head, ...changes }, body: Body.of(view, route, body.lend()) })
  if (part === 'head') return withHead({ hasBody: false, length: bytes.length })
  const fields = head.fields.filter((name) => !OF_THE_WHOLE.test(name))
  fields.add('content-range', `bytes ${part.start}-${part.end}/${bytes.length}`)
  return withHead({ status: 206, meaning: 206, phrase: undefined, fields, length: view.length })
}
