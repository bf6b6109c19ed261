// Who may have a response, and for how long, as docs/how-it-works.md, docs/users.md and docs/caching.md say.
import { EPOCH } from '../world/clock.js'
import { isTrouble, remembered } from './record.js'

export const isAnswer = (status) => status < 400 || status === 404 || status === 410
export const isRefusal = (status) => [400, 403, 429, 431].includes(status)
export const validatorsOf = ({ headers }) => `${headers['if-none-match'] ?? ''}${headers['if-modified-since'] ?? ''}`
export const isLongPoll = ({ target }) => /[?&]wait=/.test(target)

const says = ({ headers }, word) => (headers['cache-control'] ?? '').includes(word)
function secondsIn(value, name) {
  const seconds = new RegExp(`${name}=(\\d+)`).exec(value ?? '')?.[1]
  return seconds && 1000 * seconds
}

/** `private` or `no-store`, unless `shareDespite` lifts it. */
export const marksOf = (result, policy) =>
  ['private', 'no-store'].filter((word) => says(result, word) && !policy.shareDespite.includes(word))

/** Why nobody but the leader may have it, if so. */
export const whyUnshared = remembered(({ result, visit: { policy } }) => {
  const { headers, status } = result
  const cookie = headers['set-cookie']?.split('=')[0]
  if (cookie && !policy.leaderOnlyCookies.includes(cookie)) return 'it sets a cookie'
  if (headers['content-security-policy'] && !policy.shareDespite.includes('token')) return 'it has a nonce'
  const [mark] = policy.auto && policy.verify && !isTrouble(status) ? [] : marksOf(result, policy)
  return mark ? `it is ${mark}` : undefined
})

/** Whether the response itself says that other credentials may have it. Only a 304 can say so of a copy that it renews. */
export function crossingOf({ result, visit: { policy } }) {
  const { status, headers } = result
  const { vary = '' } = headers
  if ((status < 500 && !isAnswer(status)) || /cookie|authorization/i.test(vary)) return undefined
  if (/scope/i.test(vary)) return policy.scopePath && 'scope'
  const control = (result.renewal ?? result).headers['cache-control'] ?? ''
  if (!policy.sharePublic || /private|no-store|no-cache/.test(control)) return undefined
  const seconds = secondsIn(control, 's-maxage') ?? (control.includes('public') && secondsIn(control, 'max-age'))
  return seconds > 0 ? 'public' : undefined
}

/** Whether the response leaves two requests of one key together. Where the docs leave any doubt, it does not. */
export function keepsTogether(fetch, one, other) {
  const { status, headers, body } = fetch.result
  const { policy } = fetch.visit
  const vary = (headers.vary ?? '').toLowerCase()
  const differIn = (name) => one.request.headers[name] !== other.request.headers[name]
  if (whyUnshared(fetch) || isRefusal(status) || body.length > policy.maxSharedBody) return false
  if (['user-agent', 'accept-language'].some((name) => vary.includes(name) && differIn(name))) return false
  if (vary.includes('scope') && (one.credentials !== other.credentials || policy.scopePath)) return false
  if (one.credentials !== other.credentials && crossingOf(fetch) !== 'public') return false
  if (marksOf(fetch.result, policy).length > 0 && one.by !== other.by) return false
  if (status < 500 && !isAnswer(status) && one.by !== other.by) return false
  const isPage = status === 200 && headers['content-type'] === 'text/html'
  const comparesTargets = headers.location || status === 500 || (policy.auto && !isPage)
  return one.target === other.target || !comparesTargets
}

/** Whether this request is sure to be given the response, if it comes in time and any proof is there. */
export function isSurelyFor(fetch, read) {
  const { visit: leader, result } = fetch
  if (!keepsTogether(fetch, leader, read)) return false
  // A JSON-RPC answer is looked into before it is shared, and that has rules of its own.
  if (read.request.call?.jsonrpc && (result.status !== 200 || result.body.length > read.policy.bufferLimit))
    return false
  const sent = fetch.hasOwnValidator ? '' : validatorsOf(fetch)
  if (sent) return sent === validatorsOf(read.request)
  // With only a date, a request may be asking an API for what has changed.
  return read.request.headers['if-none-match'] !== undefined || !validatorsOf(read.request)
}

/** What its own headers say of its lifetime in milliseconds. `vouchedFor` is how long they allow any cache to keep it. */
export const statementOf = remembered(({ result, visit }) => {
  const { headers } = result
  const control = headers['cdn-cache-control'] ?? headers['cache-control'] ?? ''
  const expires = headers.expires && Date.parse(headers.expires) - Date.parse(headers.date)
  const stated = control.includes('no-cache')
    ? 0
    : (secondsIn(control, 's-maxage') ?? secondsIn(control, 'max-age') ?? expires)
  const isMarked = says(result, 'private') || says(result, 'no-store')
  const isForbidden =
    isMarked ||
    (stated !== undefined && visit.request.headers.authorization && !/public|s-maxage|must-rev/.test(control))
  const shortest = Math.min(stated ?? 0, secondsIn(headers['surrogate-control'], 'max-age') ?? stated ?? 0)
  return { control, stated, isForbidden, shortest, vouchedFor: isForbidden ? 0 : shortest }
})

/**
 * In milliseconds from the end of its fetch. `least` is what the docs promise, and `most` what they allow. It is undefined
 * where the response may not be kept.
 */
export const lifetimeOf = remembered((fetch) => {
  const { result, visit, headAt, sentAt } = fetch
  const { status, headers } = result
  const { cache, hold = 0, staleWhileRevalidate = 0, staleIfError = 0, keeps } = visit.policy
  if (!keeps || whyUnshared(fetch) || marksOf(result, visit.policy).length > 0) return undefined
  const { control, stated, isForbidden, shortest, vouchedFor } = statementOf(fetch)
  const isRedirectOfUser = status === 302 && visit.request.headers.cookie
  // A 304 alone does not show the tags or the marks of what it stands for.
  if (status === 304) return undefined
  const held = isAnswer(status) && !isRedirectOfUser && !isLongPoll(visit)
  const own = { least: 0.9 * hold, most: hold, staleWhileRevalidate, staleIfError, vouchedFor }
  if (!cache) return held ? own : undefined
  if (isForbidden || isRefusal(status)) return undefined
  const forbidsStale = /must-revalidate|no-cache/.test(control) || !isAnswer(status)
  const windowOf = (name, setting) => {
    const given = secondsIn(control, name)
    if (forbidsStale) return 0
    if (given !== undefined) return Math.min(given, cache)
    return control.includes('s-maxage') && !control.includes(name) ? 0 : setting
  }
  const windows = {
    staleWhileRevalidate: windowOf('stale-while-revalidate', staleWhileRevalidate),
    staleIfError: windowOf('stale-if-error', staleIfError),
    mayBeStale: !forbidsStale,
  }
  if (stated === undefined) return held ? { ...own, ...windows } : undefined
  const limit = Math.min(cache, status >= 500 ? 10_000 : cache)
  const age = Math.max(fetch.endAt - visit.arrivedAt, EPOCH + fetch.endAt - Date.parse(headers.date) - 2000)
  const [least, most] = [age, headAt - sentAt].map((spent) => Math.min(limit, shortest - spent))
  return { least, most, ...windows, vouchedFor, isStated: true }
})

export const tagsOf = remembered(({ headers }) => {
  const lists = [headers['surrogate-key'], headers['cache-tag']?.toLowerCase(), headers['cache-groups']]
  return lists.join(' ').split(/[", ]+/)
})
