// Soon: no client waits longer than the docs allow, or gets an error while the origin or a stale copy would answer it.
import { byRetries } from './members.js'
import { beginningOf, hasScope, LEAST_HANG, promisedCopy, promisedFetch } from './promised.js'
import { byRetryAfterOfRate, mayBeAtRate } from './rate.js'
import { fetchesOf, isTrouble, SLACK, wasDisturbed } from './record.js'
import { isLongPoll } from './sharing.js'

/** A response that is not complete by then begins to stream. */
const BUFFERING = 100
const MAX_BACK_OFF = 2000
/** What a process that has been late adds to each of its places under `maxUpstreamRate`. */
const MAX_RATE_MARGIN = 2000
const SPARE_RECHECK = 250

export function* soon(history) {
  for (const visit of history.visits) {
    if (wasDisturbed(history, visit.sentAt, visit.endedAt)) continue
    const rules = visit.isCoalesced
      ? [byCopy, byFetch, byLimit, byIdleness, bySpare, byError, byRetryAfterOfRate, byBody]
      : [byError, byRetryAfterOfRate, byRetries, byBody]
    for (const rule of rules) {
      const fault = rule(history, visit)
      if (!fault) continue
      yield { visit, ...fault }
      break
    }
  }
}

function byCopy(history, read) {
  const hasFailed = read.answer && isTrouble(read.answer.status) && read.error !== 'http_request_denied'
  if (read.isHit && read.answeredAt - read.arrivedAt < SLACK) return undefined
  const copy = promisedCopy(history, read, read.arrivedAt)
  const isAtOnce = copy && copy.state !== 'stale-if-error' && read.fetches.length === 0 && read.answer
  if (isAtOnce) return { rule: `a read waits although a copy is ${copy.state}`, fetch: copy.fetch }
  // A cookie that comes with the error must reach its client.
  const stale = hasFailed && !read.answer.headers['set-cookie'] && promisedCopy(history, read, read.answeredAt)
  return (
    stale &&
    stale.state === 'stale-if-error' && { rule: 'an error although a stale copy may answer', fetch: stale.fetch }
  )
}

function byFetch(history, read) {
  const fetch = promisedFetch(history, read, ({ headAt, endAt, sentAt }) => {
    const isRefused =
      read.error === 'connection_limit_reached' && read.answer.status === 503 && sentAt < read.answeredAt
    return read.waitedUntil > Math.min(endAt, headAt + BUFFERING) + SLACK || isRefused
  })
  if (!fetch) return undefined
  // Two answers that are both on their way may come in either order.
  if (read.source && read.source.headAt < fetch.endAt + SLACK) return undefined
  return {
    rule:
      read.answer?.status === 503
        ? 'a read is refused beside a fetch that would answer it'
        : 'a read waits on after a response that is for it',
    fetch,
  }
}

/** A POST that is sent as a write after all has no such limit. */
function byLimit(_history, { policy, method, fetches, waitedUntil, wholeAt, answer }) {
  const mayBeWrite = answer
    ? answer.headers['cache-status']?.includes('fwd=bypass')
    : method === 'POST' && (fetches[0] || policy.isQueued)
  if (mayBeWrite) return undefined
  return waitedUntil - wholeAt > policy.waitTimeout + SLACK && { rule: 'a read waits past waitTimeout' }
}

/** At every moment of a wait, something must be under way that could end it. */
function byIdleness(history, read) {
  const { policy, page, waitedUntil } = read
  if (waitedUntil - read.wholeAt < 2 * SLACK) return undefined
  const spans = page.fetches.map(({ sentAt, endAt, how, result }) => {
    const retries = how === 'failed' || policy.retryStatuses.includes(result?.status)
    return [sentAt, endAt + (retries ? MAX_BACK_OFF + 1000 * (result?.headers['retry-after'] ?? 0) : 0)]
  })
  const blocking = history.fetches.filter(
    ({ isLookup, visit }) => (isLookup && hasScope(read)) || visit.policy.maxUpstreamRequests,
  )
  // A process may wait out a period for a place that another has booked and not used.
  const margin = wasDisturbed(history, 0, waitedUntil) ? MAX_RATE_MARGIN : 0
  const forPlace = policy.rate && (1.03 * policy.rate.period + margin) * (history.scenario.processes > 1 ? 3 : 1)
  for (const { sentAt, visit } of policy.rate ? history.fetches : [])
    if (visit.policy.rate) spans.push([sentAt, sentAt + forPlace])
  if (hasScope(read)) spans.push([read.arrivedAt, read.arrivedAt + 1000])
  let until = read.wholeAt
  for (const [from, to] of [
    ...spans,
    ...blocking.map(({ sentAt, endAt }) => [sentAt, endAt + (policy.maxUpstreamRequests ? MAX_BACK_OFF : 0)]),
  ].sort((a, b) => a[0] - b[0]))
    if (from < until + SLACK) until = Math.max(until, to)
  return waitedUntil > until + SLACK && { rule: 'a read waits while nothing is under way for it' }
}

/** Under `forgetAfter: auto` a follower does not wait out a fetch that hangs. */
function bySpare(history, read) {
  const { policy, page, arrivedAt, waitedUntil, process } = read
  const isPlain = read.method === 'GET' && !isLongPoll(read) && !hasScope(read) && history.reloads.length === 0
  const mayBeSpared = policy.forgetAfter === 'auto' && policy.maxUpstreamRequests !== 1 && !policy.breakerFailures
  if (!isPlain || !mayBeSpared || waitedUntil - arrivedAt < LEAST_HANG) return undefined
  const isOpenBefore = (time) => (fetch) => fetch.sentAt < time && (fetch.headAt ?? fetch.endAt) > arrivedAt
  const hung = page.fetches.find((fetch) => fetch.key === read.key && isOpenBefore(arrivedAt)(fetch))
  if (!hung || hung.visit === read || hung.isRefresh) return undefined
  // A witness is one client's own fetch, and has no followers.
  if (hung.visit.fetchesToVerify) return undefined

  const endpointOf = ({ method, path }) => `${method} ${path.replace(/\d/, '')}`
  const earlier = fetchesOf(history, process, waitedUntil)
  const answered = earlier.filter((fetch) => endpointOf(fetch) === endpointOf(hung) && fetch.headAt < waitedUntil)
  const isLeaders = ({ visit }) =>
    visit.policy === policy && /(miss|witness)$/.test(visit.answer?.headers['cache-status'])
  const isEarly = ({ headAt }) => headAt + SLACK < hung.sentAt + LEAST_HANG
  if (!answered.some((fetch) => isLeaders(fetch) && fetch.result.status === 200 && isEarly(fetch))) return undefined
  // A process also learns from the answers that another has fetched for it.
  const seen = history.fetches.filter((fetch) => endpointOf(fetch) === endpointOf(hung) && fetch.headAt < waitedUntil)
  const slowest = Math.max(...seen.map((fetch) => fetch.headAt - beginningOf(fetch)))
  const hangsAt = Math.max(arrivedAt, hung.sentAt + Math.max(LEAST_HANG, 3 * slowest))
  const dueAt = Math.max(hangsAt, roomAt(history, read, hung)) + (hung.process === process ? 2 : 8) * SLACK
  if (Math.min(waitedUntil, hung.headAt ?? hung.endAt) < dueAt) return undefined
  // It gets one spare, which may have failed before this read came.
  const since = Math.min(arrivedAt, hung.sentAt + LEAST_HANG)
  // A witness that has had its answer is of no more use to it.
  const isOver = (fetch) =>
    fetch.visit.fetchesToVerify &&
    fetch.visit.source === fetch &&
    fetch.endAt < dueAt + LEAST_HANG &&
    waitedUntil > dueAt + 4000
  const hasCompany = page.fetches.some(
    (fetch) =>
      fetch !== hung && fetch.key === read.key && fetch.sentAt < dueAt && fetch.endAt > since && !isOver(fetch),
  )
  // A route may send five spare fetches, and then one for every ten answers. A spare may follow another process's fetch.
  const slow = history.fetches.filter(
    ({ sentAt, headAt, endAt }) => Math.min(headAt ?? endAt, dueAt) - sentAt > LEAST_HANG,
  )
  return !hasCompany && slow.length < 5 && { rule: 'no spare fetch beside one that hangs', fetch: hung }
}

/** When the queue is sure to have had room for a spare, and the proxy to have noticed. */
function roomAt({ fetches }, { policy, waitedUntil }, hung) {
  if (!policy.isQueued) return 0
  const others = fetches.filter((fetch) => fetch !== hung && fetch.sentAt < waitedUntil)
  return Math.max(hung.sentAt, ...others.map(({ endAt }) => endAt)) + 3 * (policy.rate?.period ?? 0) + SPARE_RECHECK
}

/** Each of the proxy's own errors needs its cause. */
function byError(history, visit) {
  const { error, policy, arrivedAt, answeredAt, answer } = visit
  if (!error) return undefined
  const related = visit.isCoalesced ? visit.page.fetches : visit.fetches
  const during = related.filter(({ sentAt, endAt }) => sentAt < answeredAt && endAt + SLACK > arrivedAt)
  const inProcess = history.fetches.filter(({ process }) => process === visit.process)
  const hasTimedOut = () =>
    answeredAt - arrivedAt >
      Math.min(policy.timeout, visit.isCoalesced ? (policy.waitTimeout ?? policy.timeout) : policy.timeout) - SLACK ||
    visit.page.reads.some(
      (other) =>
        other.arrivedAt < answeredAt - policy.timeout + SLACK &&
        other.waitedUntil > answeredAt - policy.timeout - SLACK,
    )
  const isBad = ({ how, result, headAt, endAt }) =>
    (headAt ?? endAt) < answeredAt + SLACK && (how !== 'complete' || result?.status >= 502 || result === undefined)
  const causes = {
    http_response_timeout: hasTimedOut,
    connection_read_timeout: () => during.some(({ headAt }) => headAt < answeredAt - policy.idleTimeout + SLACK),
    connection_limit_reached: () =>
      mayBeAtRate(history, policy, answeredAt) ||
      (answer.status === 504 &&
        during.flatMap((each) => each.visit.fetches).some(({ sentAt }) => mayBeAtRate(history, policy, sentAt))) ||
      (policy.maxUpstreamRequests &&
        inProcess.some(({ sentAt, endAt }) => sentAt < answeredAt && endAt + 7000 > arrivedAt)) ||
      (history.scenario.processes > 1 && answer.status === 504),
    destination_unavailable: () => inProcess.filter(isBad).length >= policy.breakerFailures,
    http_request_denied: () =>
      visit.page.reads.filter((other) => other.arrivedAt < answeredAt && other.endedAt + SLACK > answeredAt).length >
      policy.maxWaiters,
    http_request_error: () =>
      visit.body.length > policy.maxRequestBody || visit.event.uploadTakes > policy.timeout - SLACK,
  }
  const hasCause = causes[error]?.() ?? during.some(({ how }) => how === 'failed')
  return !hasCause && { rule: `${error} without a cause` }
}

/** A client that reads gets its body as fast as the origin sends it, whatever other clients do. */
function byBody(history, visit) {
  const { source, how, event, policy, endedAt, answeredAt } = visit
  if (!source || event.stallsFor || history.scenario.memoryLimit) return undefined
  const isSound =
    !source.luck && source.how !== 'failed' && !(history.app.habitsOf(source.path).gap > policy.idleTimeout)
  if (how === 'cut' && isSound) return { rule: 'a body is cut off although the origin sent it', fetch: source }
  return (
    how === 'whole' &&
    endedAt > Math.max(source.endAt, answeredAt) + SLACK && { rule: 'a body comes late', fetch: source }
  )
}
