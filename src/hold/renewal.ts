// Asks the origin whether a held response is still right, and makes of its 304 the whole response that it stands for
// (RFC 9111 section 4.3). So a flight, the sharing rules and other processes need know nothing of it.
import { parseDate } from '../http/date.js'
import type { Fields, Pair } from '../http/fields.js'
import { endToEnd, type ResponseHead } from '../http/response.js'
import { withoutLeaderFields } from '../sharing/decision.js'
import { isValidator } from '../sharing/revalidation.js'
import type { EntryParts } from './entry.js'

/** They describe the bytes that are held, which a 304 does not change (RFC 9111 section 3.2). */
const OF_THE_BYTES = /^(content-(encoding|range|md5|digest)|etag)$/

/** The header that asks. A date must be a second old, or it could not tell two writes apart (RFC 9110 section 8.8.2.2). */
export function conditionFor({ status, fields }: ResponseHead): Pair | undefined {
  if (status !== 200 || fields.tokens('vary').some(isValidator)) return undefined
  const [tag, changed] = [fields.get('etag'), fields.get('last-modified')]
  if (tag !== undefined) return ['if-none-match', tag]
  const [now, timeOf] = [Date.now(), (text: string | undefined): number | undefined => parseDate(text, now)]
  const isOld = (timeOf(changed) ?? Number.POSITIVE_INFINITY) + 1000 <= (timeOf(fields.get('date')) ?? now)
  return isOld ? ['if-modified-since', changed as string] : undefined
}

export function renewed({ response: { head, decision }, bytes }: EntryParts, notModified: Fields): ResponseHead {
  const news = endToEnd(notModified).filter((name) => !OF_THE_BYTES.test(name))
  const isOld = (name: string): boolean => name === 'age' || name === 'date' || news.has(name)
  const fields = withoutLeaderFields(endToEnd(head.fields), decision).filter((name) => !isOld(name))
  for (let i = 0; i < news.names.length; i++) fields.add(news.list[2 * i] as string, news.valueAt(i))
  fields.add('content-length', `${bytes.length}`)
  return { ...head, fields, length: bytes.length, renewedBy: 304 }
}
