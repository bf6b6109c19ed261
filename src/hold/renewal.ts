// Asks the origin whether a held response is still right, and makes of its 304 the whole response that it stands for
// (RFC 9111 section 4.3). So a flight, the sharing rules and other processes need know nothing of it.
import { parseDate } from '../http/date.js'
import { type Fields, membersOf, type Pair } from '../http/fields.js'
import { endToEnd, type ResponseHead } from '../http/response.js'
import { wordsIn } from '../http/tags.js'
import { isValidator, SCOPE } from '../key/names.js'
import type { Read } from '../route/route.js'
import { withoutLeaderFields } from '../sharing/decision.js'
import { withoutNonces } from '../sharing/tokens.js'
import type { EntryParts } from './entry.js'

/** They describe the bytes that are held, which a 304 does not change (RFC 9111 section 3.2). Its type is often a default. */
const OF_THE_BYTES = /^(content-(type|encoding|range|md5|digest)|etag)$/
/**
 * They say whom the bytes were made for and from what, which only the code that made them knows. Django and others send
 * a 304 before that code has run, so a 304 adds to these lists and takes nothing from them.
 */
const LISTS = new Set(['vary', 'surrogate-key', 'cache-tag', 'cache-groups'])

/** The header that asks. A date must be a second old, or it could not tell two writes apart (RFC 9110 section 8.8.2.2). */
export function conditionFor({ status, fields }: ResponseHead, { head }: Read['request']): Pair | undefined {
  if (status !== 200 || fields.tokens('vary').some(isValidator)) return undefined
  const [tag, changed] = [fields.get('etag'), fields.get('last-modified')]
  if (tag !== undefined) return ['if-none-match', tag]
  // A date says when a document changed, and not when its reader's team or rights did.
  if (head.sender.length > 0) return undefined
  const [now, timeOf] = [Date.now(), (text: string | undefined): number | undefined => parseDate(text, now)]
  const isOld = (timeOf(changed) ?? Number.POSITIVE_INFINITY) + 1000 <= (timeOf(fields.get('date')) ?? now)
  return isOld ? ['if-modified-since', changed as string] : undefined
}

/** Section 4.3.4. A file that was rolled back has not been modified since the held one's date, and yet is another. */
export function confirms(notModified: Fields, { response: { head } }: EntryParts): boolean {
  const changed = head.fields.has('etag') ? undefined : notModified.get('last-modified')
  return changed === undefined || changed === head.fields.get('last-modified')
}

export function renewed(
  { response: { head, decision }, bytes }: EntryParts,
  notModified: Fields,
  read: Read,
): ResponseHead {
  const news = withoutNonces(endToEnd(notModified)).filter((name) => !OF_THE_BYTES.test(name))
  const isOld = (name: string): boolean => name === 'age' || name === 'date' || (news.has(name) && !LISTS.has(name))
  const fields = withoutLeaderFields(endToEnd(head.fields), decision).filter((name) => !isOld(name))
  for (const [i, name] of news.names.entries()) {
    const value = LISTS.has(name) ? membersBeyond(fields, name, news.valueAt(i)) : news.valueAt(i)
    if (value || !LISTS.has(name)) fields.add(news.list[2 * i] as string, value)
  }
  fields.add('content-length', `${bytes.length}`)
  return { ...head, fields: withoutOldPermissions(fields, news, read), length: bytes.length, renewedBy: 304 }
}

/**
 * A 304 renews bytes, and never a permission for other users to have them. A document that has been made private keeps its
 * ETag, and its owner's 304 merely stops saying `public`.
 */
function withoutOldPermissions(fields: Fields, news: Fields, { route, request }: Read): Fields {
  const isForUser = route.settings.sharePublic || request.head.sender.length > 0
  const directives = isForUser && !news.has('cache-control') ? membersOf(fields.get('cache-control') ?? '') : []
  const kept = directives.filter((directive) => !/^(public|s-maxage)\b/i.test(directive))
  const rest = kept.length < directives.length ? fields.filter((name) => name !== 'cache-control') : fields
  if (rest !== fields && kept.length > 0) rest.add('Cache-Control', kept.join(', '))
  // No name ever leaves Vary, but one that is added keeps users apart.
  if (fields.tokens('vary').includes(SCOPE) && !news.tokens('vary').includes(SCOPE)) {
    const added = membersBeyond(fields, 'vary', 'Authorization, Cookie')
    if (added) rest.add('Vary', added)
  }
  return rest
}

function membersBeyond(fields: Fields, name: string, list: string): string {
  const isTags = name === 'surrogate-key' || name === 'cache-tag'
  const split = isTags ? wordsIn : membersOf
  const known = new Set(fields.all(name).flatMap(split))
  return split(list)
    .filter((member) => !known.has(member))
    .join(name === 'surrogate-key' ? ' ' : ', ')
}
