// Adds to a history what every check needs: each request's policy and key, and the fetch that answered it.
import { appRequestOf, headersOf } from '../world/members.js'
import { forwardedHeadersOf, isCoalesced, keysOf, policyOf, sendersOf } from './policy.js'

/** In milliseconds: what messages between processes, and the turns of the event loop, may add to any time. */
export const SLACK = 25
export const NEVER = Number.POSITIVE_INFINITY
/** A 304 cannot change these. */
const OF_THE_BYTES = ['content-type', 'etag']
const LIFETIMES = ['cache-control', 'cdn-cache-control', 'expires']

export function annotate(history) {
  const { visits, fetches } = history
  const byPage = new Map()
  const pageOf = ({ path, query }) => {
    const id = `${path} ${query.page}`
    if (!byPage.has(id)) byPage.set(id, { reads: [], fetches: [] })
    return byPage.get(id)
  }
  // A 403 that tells of a rate limit is a 429 in all but its status.
  for (const response of [...visits.map(({ answer }) => answer), ...fetches.map(({ response }) => response)])
    if (response?.status === 403 && response.headers['x-ratelimit-remaining'] === '0') response.status = 429
  for (const visit of visits) {
    const policy = policyOf(visit.config, visit.target)
    const target = policy.stripPrefix && policy.name === 'api' ? visit.target.slice('/api'.length) : visit.target
    const headers = forwardedHeadersOf(visit.headers, policy)
    const request = appRequestOf({ method: visit.method, target, headers, body: visit.body, address: visit.address })
    Object.assign(visit, keysOf(visit, headers, policy))
    visit.policy = policy
    visit.request = request
    visit.path = visit.target.split('?')[0]
    visit.senders = sendersOf(visit.headers)
    visit.isCoalesced = isCoalesced(visit, request, policy)
    // The proxy takes any POST that it does not know for a read to be a write.
    visit.isWrite = request.isWrite || (visit.method === 'POST' && !visit.isCoalesced)
    visit.waitedUntil = visit.answeredAt ?? visit.endedAt
    visit.source = fetches[visit.answer?.headers['x-fetch']]
    visit.error = /error=(\w+)/.exec(visit.answer?.headers['proxy-status'] ?? '')?.[1]
    visit.isHit = /; hit/.test(visit.answer?.headers['cache-status'] ?? '')
    visit.page = pageOf(request)
    visit.fetches = []
    if (visit.isCoalesced) visit.page.reads.push(visit)
  }
  for (const fetch of fetches) {
    const { visit } = fetch
    fetch.endAt ??= NEVER
    fetch.isChunked = history.app.habitsOf(fetch.path).isChunked
    fetch.isLookup = fetch.path === '/scope'
    if (fetch.isLookup) continue
    fetch.isRefresh = fetch.sentAt > visit.answeredAt && visit.isHit
    // The refresh for a HEAD, a range or a request with directives is the plain GET.
    const isPlain =
      fetch.isRefresh &&
      fetch.method !== 'HEAD' &&
      !fetch.headers.range &&
      !(visit.policy.cache && fetch.headers['cache-control'])
    fetch.key = isPlain ? visit.whole : visit.key
    // A client sends its request's id last, so a validator that follows it is the proxy's own.
    const names = Object.keys(fetch.headers)
    fetch.hasOwnValidator = names.slice(names.indexOf('x-request-id')).some((name) => name.startsWith('if-'))
    fetch.result = fetch.headAt && resultOf(fetch)
    visit.fetches.push(fetch)
    if (visit.isCoalesced) visit.page.fetches.push(fetch)
  }
  for (const noted of history.noted) {
    noted.visit = visits[Number(headersOf(noted.headers)['x-request-id'].slice('request-'.length))]
    // Its answer says so too, but a request that gives up gets none.
    noted.visit.fetchesToVerify ||= noted.kind === 'fetch' && ['witness', 'unverified'].includes(noted.reason)
  }
  history.reads = visits.filter((visit) => visit.isCoalesced)
  history.writes = visits.filter((visit) => visit.isWrite)
  return history
}

/** The response that a fetch stands for. Where it has renewed a held one, that is the held one with the 304's headers. */
function resultOf(fetch) {
  const { response, visit, headers } = fetch
  if (response.status !== 304 || !fetch.hasOwnValidator) return response
  const candidates = visit.page.fetches.filter(({ result }) => {
    const [tag, date] = [result?.headers.etag, result?.headers['last-modified']]
    // Only a response that states a lifetime is renewed.
    const isStated = LIFETIMES.some((name) => result?.headers[name])
    return (
      result?.status === 200 &&
      isStated &&
      (tag ? tag === headers['if-none-match'] : date === headers['if-modified-since'])
    )
  })
  const held = (candidates.findLast((each) => each.key === visit.key) ?? candidates.at(-1))?.result
  if (!held) return response
  const { 'set-cookie': _, ...old } = held.headers
  const fixed = Object.fromEntries(OF_THE_BYTES.filter((name) => name in old).map((name) => [name, old[name]]))
  return { status: 200, headers: { ...old, ...response.headers, ...fixed }, body: held.body, renewal: response }
}

/** Whether processes may have been out of touch at any time between two moments, or not yet over it. */
export function wasDisturbed({ disturbances }, from, to, which = () => true) {
  return disturbances.some((each) => which(each) && each.from < to + SLACK && each.until + 3000 > from)
}

/** Whether a process may have worked without its coordinator, so that it missed writes and then forgot all. */
export function wasApart(history, from, to) {
  const patience = history.scenario.hasRedis ? 200 : 1000
  return wasDisturbed(history, from, to, ({ how, by }) => how === 'cut off' || 2 * by >= patience / 2)
}

/** The fetches that the process which is in this place at `time` has made. One that was killed took its memory with it. */
export function fetchesOf({ fetches, disturbances }, process, time) {
  const isKill = (each) => each.how === 'kill' && each.process === process && each.from < time
  const bornAt = disturbances.findLast(isKill)?.from ?? 0
  return fetches.filter((fetch) => fetch.process === process && fetch.sentAt > bornAt && fetch.sentAt <= time)
}

/** A function of one object that is asked often, and so works each answer out once. */
export function remembered(workOut) {
  const answers = new WeakMap()
  return (subject) => {
    if (!answers.has(subject)) answers.set(subject, workOut(subject))
    return answers.get(subject)
  }
}

export const overlaps = (a, b) => a.sentAt < b.endAt && b.sentAt < a.endAt
export const isTrouble = (status) => status >= 500 || status === 429
