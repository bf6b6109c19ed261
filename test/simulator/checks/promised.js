// The responses that the docs promise to a read: a held copy, or that of a fetch which it waits through.
// Both Soon and Few ask here. Wherever the docs leave room, nothing is promised.
import { isTrouble, NEVER, remembered, SLACK, wasDisturbed } from './record.js'
import { crossingOf, isAnswer, isLongPoll, isSurelyFor, keepsTogether, lifetimeOf, validatorsOf } from './sharing.js'
import { mayBeOutdated, purgesOf } from './writes.js'

/** The proxy remembers what a key's responses have said for this long. */
export const MINUTE = 60_000 + SLACK
/** `verify` gives up on a body that takes so long. */
const SAMPLING_TIME = 5000

const mayBeRetried = ({ how, result, visit }, { retryStatuses } = visit.policy) =>
  how === 'failed' || retryStatuses.includes(result?.status)

/** When the flight behind this fetch may have begun, at the earliest: before its queue, its lease and its retries. */
export const beginningOf = remembered((fetch) => {
  const { visit } = fetch
  const earlier = visit.page.fetches.filter((each) => {
    const { visit: other, response, endAt, hasOwnValidator } = each
    const isSentAgain = hasOwnValidator && (other === visit || response?.status === 200)
    const goesOn = mayBeRetried(each, visit.policy) || isSentAgain
    return goesOn && other.key === visit.key && endAt <= fetch.sentAt && endAt > visit.arrivedAt - 7000
  })
  const wasFollowed = (each) =>
    each.process !== fetch.process && each.headAt < fetch.sentAt && each.endAt > visit.arrivedAt && streams(each)
  const own = visit.policy.isQueued || visit.page.fetches.some(wasFollowed) ? visit.arrivedAt : fetch.sentAt
  return Math.min(own - SLACK, ...earlier.filter((each) => each !== fetch).map(beginningOf))
})

/** A write or a purge also closes a flight while that waits for another process, and it stays closed if it then fetches. */
const flightStartOf = ({ scenario }, fetch) =>
  Math.min(beginningOf(fetch), scenario.processes > 1 && !fetch.isRefresh ? fetch.visit.arrivedAt : NEVER)

/** The fetches of other processes that its flight may have waited for before it fetched for itself. */
export const followedBy = ({ visit, key, process, sentAt }) =>
  visit.page.fetches.filter(
    (other) => other.key === key && other.process !== process && other.sentAt < sentAt && other.endAt > visit.arrivedAt,
  )

/** A refresh that a client has joined before it is sent or tried again sends that client's request, and is still a refresh. */
export function beganAsRefresh(fetch) {
  const { visit, process, sentAt } = fetch
  const since = Math.min(...[fetch, ...followedBy(fetch)].map(beginningOf))
  const startsOne = ({ answer, answeredAt, process: where }) =>
    where === process &&
    answeredAt >= since &&
    answeredAt <= sentAt &&
    /stale-while-revalidate/.test(answer.headers['cache-status'])
  return fetch.isRefresh || visit.page.reads.some(startsOne)
}

/** Whether a response of the last minute may have told the proxy to keep these two requests apart. */
export function wereToldApart(one, other, time) {
  return one.page.fetches.some((fetch) => {
    const isRecent = fetch.headAt < time && fetch.headAt > Math.min(one.arrivedAt, other.arrivedAt) - MINUTE
    return isRecent && fetch.key === one.key && (!keepsTogether(fetch, one, other) || needsValidators(one, other))
  })
}

/** A response that streams does not travel to other processes. */
export const streams = ({ endAt, headAt, result, visit }) =>
  endAt - headAt > 90 || result?.body.length > visit.policy.bufferLimit

/** Each process learns for itself what a key's responses vary on, and groups its flights by that. */
export const mayGroupOtherwise = remembered(({ page, key, policy }) => {
  const varies = ({ result }) => result?.headers.vary || result?.headers.location || result?.status >= 400
  return policy.crosses || policy.auto || page.fetches.some((fetch) => fetch.key === key && varies(fetch))
})

const groupingOf = (each) => `${each.result.headers.vary} ${'location' in each.result.headers} ${crossingOf(each)}`

/** Whether the proxy may have forgotten what this key's responses vary on between two moments, or have been told otherwise. */
export function mayHaveForgotten({ reloads }, read, from, to) {
  if (!mayGroupOtherwise(read)) return false
  if (reloads.some(({ at }) => at > from && at < to)) return true
  const heard = read.page.fetches.filter(({ key, headAt }) => key === read.key && headAt < to)
  const hasChanged = heard.some((a) => a.headAt > from && heard.some((b) => groupingOf(a) !== groupingOf(b)))
  return (
    hasChanged || read.page.fetches.some(({ headAt }) => headAt + MINUTE > from && headAt + MINUTE - 2 * SLACK < to)
  )
}

export const sentValidatorsOf = (fetch) => (fetch.hasOwnValidator ? '' : validatorsOf(fetch))
const needsValidators = (...reads) =>
  reads.some(({ request }) => validatorsOf(request) && !request.headers['if-none-match'])
const textOf = remembered(({ result }) => `${result.status} ${result.body.replace(/"took":\d+|"id":\d+/g, '')}`)

/** Whether all that the origin has said of this key so far was the same, and came whole. */
export function hasBeenSteady(read, time) {
  const earlier = read.page.fetches.filter(({ key, sentAt }) => key === read.key && sentAt < time)
  const ended = earlier.filter(({ headAt, endAt }) => endAt < time || headAt + SAMPLING_TIME - SLACK < time)
  return ended.every(
    (each) => each.how === 'complete' && each.result.status === 200 && textOf(each) === textOf(ended[0]),
  )
}

/** Under `verify`: whether a client just like this one has been given that response, or the origin has vouched for it. */
function isProven(fetch, read, lifetime) {
  const { visit: leader } = fetch
  if (!read.policy.verify) return true
  const isAlike = (other) => other.target === read.target && other.credentials === read.credentials
  if (!hasBeenSteady(read, read.arrivedAt)) return false
  if (read.policy.cache && lifetime.isStated && lifetime.least > 0 && isAlike(leader)) return true
  const isBefore = (other) => other.process === read.process && other.answeredAt < read.arrivedAt
  const standsIn = leader.source !== fetch && !fetch.isRefresh
  return (
    !standsIn &&
    read.page.reads.some(
      (other) =>
        other.source === fetch && other !== leader && other.by === read.by && isAlike(other) && isBefore(other),
    )
  )
}

/** Scopes are in the key, and one that could not be looked up keeps a read apart. */
export const hasScope = ({ policy, credentials }) => Boolean(policy.scopePath && credentials)

/**
 * The copy that this read's process is sure to hold for it from its arrival until `time`, and the state that it was in
 * when the read came: `fresh`, `stale-while-revalidate` or `stale-if-error`.
 */
export function promisedCopy(history, read, time) {
  const { policy, arrivedAt, page } = read
  if (!policy.keeps || history.scenario.memoryLimit || read.headers['cache-control'] || hasScope(read)) return undefined
  const isAnswered = (fetch) => fetch.result && fetch.headAt < time && !isTrouble(fetch.result.status)
  const answered = page.fetches.filter((fetch) => fetch.visit.whole === read.whole && isAnswered(fetch))
  const fetch = answered.findLast((each) => each.key === read.key && keepsTogether(each, each.visit, read))
  if (fetch?.how !== 'complete' || fetch.endAt + SLACK > arrivedAt || fetch.result.status === 206) return undefined
  if (answered.some((other) => mayHaveEnded(history, fetch, other, read)) || wasSentAlone(fetch)) return undefined
  if (hasDate(fetch) || hasLostPermission(fetch) || wasUnwanted(fetch)) return undefined
  // A HEAD's validators are in its key.
  if (read.method === 'HEAD' && validatorsOf(read.request) !== validatorsOf(fetch)) return undefined
  const isHere =
    fetch.process === read.process ||
    (!mayGroupOtherwise(read) &&
      page.reads.some((other) => other.source === fetch && other.process === read.process && !other.isHit))
  const lifetime = lifetimeOf(fetch)
  if (!lifetime || !isAnswer(fetch.result.status) || fetch.result.body.length > policy.bufferLimit) return undefined
  if (!isSurelyFor(fetch, read) || hasScope(fetch.visit) || !isProven(fetch, read, lifetime)) return undefined
  const left = fetch.endAt + lifetime.least - arrivedAt - SLACK
  const isSurelyStale = fetch.endAt + lifetime.most + SLACK < arrivedAt
  // A request with cookies is refreshed in the background only if the origin has stated a lifetime.
  const mayRefresh = (!read.request.headers.cookie || lifetime.vouchedFor > 0) && !isLongPoll(read)
  const state =
    left > 0
      ? 'fresh'
      : mayRefresh && left + lifetime.staleWhileRevalidate > 0
        ? 'stale-while-revalidate'
        : left + lifetime.staleIfError > 0 && 'stale-if-error'
  const isVouched = arrivedAt - beginningOf(fetch) + 2000 < lifetime.vouchedFor
  const use = state === 'stale-if-error' ? 'outage' : isVouched ? 'vouched' : 'held'
  if (!isHere && (state !== 'fresh' || !isGivenByHolder(read, fetch))) return undefined
  if (!state || mayBeOutdated(history, read, flightStartOf(history, fetch), time, use, fetch)) return undefined
  const versionOf = ({ result: { headers } }) => headers.etag ?? headers['last-modified']
  const showsNewer = (other) =>
    other.headAt > fetch.sentAt && other.headAt < time && versionOf(other) !== versionOf(fetch)
  const isReadInRanges = page.reads.some((other) => other.headers.range && other.arrivedAt < time)
  if (isReadInRanges && page.fetches.some(showsNewer)) return undefined
  // What a write overlapped is never kept.
  if (use === 'outage' && mayBeOutdated(history, read, beginningOf(fetch), fetch.endAt, 'vouched', fetch))
    return undefined
  return { fetch, state, isSurelyStale }
}

/** Whether this read's process is sure to ask for the copy that another one holds, and to get it. */
function isGivenByHolder(read, copy) {
  const { policy, page, arrivedAt } = read
  // That needs a plain read, and both processes must know the key alike.
  if (mayGroupOtherwise(read) || policy.verify || policy.freshness === 'loose' || validatorsOf(read.request))
    return false
  // A process that goes by an unshareable last response asks nobody. Those who wait for a copy count under `maxWaiters`.
  if (wereToldApart(read, read, arrivedAt) || read.error === 'http_request_denied') return false
  // It asks only when it is about to fetch, and gets none once another fetch has taken the lease.
  const hasLease = (other) =>
    beginningOf(other) < arrivedAt &&
    other.endAt + SLACK > copy.endAt &&
    other !== copy &&
    other.visit !== read &&
    (other.endAt > arrivedAt || other.key === copy.key)
  const isQueued = (other) =>
    policy.isQueued && other !== read && other.arrivedAt <= arrivedAt && other.waitedUntil > arrivedAt
  // A fetch that was refused or given up has taken the lease, and has nothing to give.
  const hasLostLease = (other) => {
    const wasOutrun = other.arrivedAt + SLACK > beginningOf(copy) + hangLimitOf(policy) && other.arrivedAt < copy.endAt
    return (
      (!other.answer || other.error || wasOutrun) &&
      other.waitedUntil + SLACK > copy.endAt &&
      other.arrivedAt < arrivedAt
    )
  }
  return !page.fetches.some(hasLease) && !page.reads.some((other) => isQueued(other) || hasLostLease(other))
}

/** Any later answer may have ended a copy. So may one that overlapped it, unless that too is kept, and is the same. */
function mayHaveEnded(history, copy, other, read) {
  const isKnownHere = other.process === read.process || history.scenario.processes > 1
  if (other === copy || other.endAt <= beginningOf(copy) || !isKnownHere) return false
  const isKept = !read.policy.verify && lifetimeOf(other) && other.how === 'complete' && !wasSentAlone(other)
  const isSame = other.result.status === copy.result.status && groupingOf(other) === groupingOf(copy)
  const replaces = other.sentAt > copy.sentAt && other.key === read.key && keepsTogether(other, other.visit, read)
  return !isKept || !isSame || replaces
}

/** A date may have filtered its body. So it is not kept, and goes to nobody where the date was the proxy's own. */
const hasDate = ({ method, headers, response }) =>
  method === 'GET' && headers['if-modified-since'] !== undefined && response?.status < 300

/** A fetch is aborted when its head sends the last waiter elsewhere. None lingers while another is queued. */
function wasUnwanted(fetch) {
  const { policy, page } = fetch.visit
  return !fetch.isRefresh && (!policy.linger || policy.isQueued) && !page.reads.some(({ source }) => source === fetch)
}

/** A 304 must repeat these directives, or the response that it renews loses them. */
const hasLostPermission = ({ result: { renewal, headers } }) =>
  renewal && !renewal.headers['cache-control'] && /public|s-maxage/.test(headers['cache-control'])

/** A follower that had to fetch its own, or was a witness, has a response which is not held. */
const wasSentAlone = ({ visit, isRefresh }) =>
  !isRefresh &&
  /detail=(set-cookie|token|private|no-store|too-large|witness)/.test(visit.answer?.headers['cache-status'])

export const LEAST_HANG = 1000
/** The age past which a fetch may count as hung. */
export const hangLimitOf = ({ forgetAfter }) => (forgetAfter === 'auto' ? LEAST_HANG : (forgetAfter ?? NEVER))

/** A fetch that was open when this read came or began while it waited, and whose response is sure to be for it. */
export function promisedFetch(history, read, isOfInterest) {
  if (read.policy.verify || history.scenario.memoryLimit || hasScope(read) || read.method === 'POST') return undefined
  return read.page.fetches.find(
    (fetch) =>
      answersDuringWait(fetch, read) &&
      isOfInterest(fetch) &&
      isSharedWith(history, fetch, read) &&
      reachesProcessOf(fetch, read) &&
      !wasDisturbed(history, beginningOf(fetch), fetch.headAt) &&
      isJoinable(history, fetch, read) &&
      !hasOwnFlight(read, fetch) &&
      isNewEnough(history, fetch, read),
  )
}

function answersDuringWait(fetch, read) {
  const { visit, key, result, how, headAt, sentAt } = fetch
  if (fetch.hasOwnValidator && hasDate(fetch)) return false
  const isAnother = visit !== read && key === read.key && !hasScope(visit)
  const isAnswered = how === 'complete' && result !== undefined && !isTrouble(result.status)
  return isAnother && isAnswered && headAt >= read.arrivedAt + SLACK && sentAt <= read.waitedUntil
}

function isSharedWith(history, fetch, read) {
  const { visit: leader, result, headAt } = fetch
  const { policy, page } = read
  if (result.body.length > policy.bufferLimit || page.reads.length > policy.maxWaiters) return false
  if (validatorsOf(leader.request) !== validatorsOf(read.request)) return false
  if (policy.crosses && !isAnswer(result.status)) return false
  // After a 304 that could not be kept, the next conditional request fetches the whole response.
  const wasNotKept = (other) => other.result?.status === 304 && other.headAt < read.arrivedAt
  if (policy.keeps && sentValidatorsOf(fetch) && page.fetches.some(wasNotKept)) return false
  // Flights from before and after the proxy learnt what the key varies on stay apart.
  const wasHeardBetween = (other) => other.headAt > read.arrivedAt && other.headAt < headAt
  if (policy.forgetAfter && mayGroupOtherwise(read) && page.fetches.some(wasHeardBetween)) return false
  const mayBeApart = wereToldApart(leader, read, headAt) || mayHaveForgotten(history, read, beginningOf(fetch), headAt)
  return isSurelyFor(fetch, read) && !mayBeApart
}

/** Each process has its own queue, breaker and sense of what hangs, so with any of those it may fetch for itself. */
function reachesProcessOf(fetch, read) {
  const { policy, page } = read
  if (fetch.process === read.process) return true
  const decidesAlone = policy.forgetAfter || policy.isQueued || policy.breakerFailures
  return (
    !decidesAlone && !mayGroupOtherwise(read) && !page.fetches.some((each) => each.how === 'failed' || streams(each))
  )
}

function isJoinable(history, fetch, read) {
  const { policy, page, arrivedAt } = read
  const { sentAt, headAt } = fetch
  // An old flight answers those whose new one the queue refuses, unless Vary has set the two apart.
  const isRefused = read.error === 'connection_limit_reached' && read.answer.status === 503 && !mayGroupOtherwise(read)
  // A read that joined a flight after a purge of its tag looks for another only when the head shows that tag.
  const wasPurged = (other) =>
    other.sentAt < arrivedAt &&
    other.headAt < headAt &&
    purgesOf(history, other).some(({ tag, startedAt }) => tag && startedAt < arrivedAt)
  const placedAt = Math.max(
    arrivedAt,
    ...(policy.forgetAfter ? page.fetches.filter(wasPurged) : []).map((each) => each.headAt),
  )
  if (placedAt + SLACK > beginningOf(fetch) + hangLimitOf(policy) && !isRefused) return false
  if (beganAsRefresh(fetch) && headAt - beginningOf(fetch) > 1000) return false
  const isBetween = (time) => time > sentAt && time < arrivedAt
  if (page.fetches.some((other) => other.key === read.key && isBetween(other.sentAt))) return false
  if (!isLongPoll(read) && !policy.linger) return true
  return sentAt <= arrivedAt && !mayBeOvertaken(history, fetch, arrivedAt)
}

/** Whoever is too late for a long poll, or for a fetch that lingers, starts the flight that newcomers take from then on. */
export function mayBeOvertaken(history, fetch, time) {
  const { visit, key } = fetch
  const from = beginningOf(fetch)
  const isMeanwhile = (other) =>
    other !== visit && other.key === key && other.arrivedAt >= from && other.arrivedAt <= time
  return visit.page.reads.some(
    (other) => isMeanwhile(other) && mayBeOutdated(history, other, from, other.arrivedAt, 'flight'),
  )
}

/** A read that has a flight already takes another's response only once its own fetch is overdue. */
function hasOwnFlight(read, fetch) {
  const { sentAt, headAt } = fetch
  const isOpen = (other) => other.sentAt < headAt && (other.headAt ?? other.endAt) > headAt - SLACK
  const rivals = read.page.fetches.filter((other) => other !== fetch && other.key === read.key && isOpen(other))
  // Without `forgetAfter` it stays in the flight that it came to, whatever others begin meanwhile.
  if (!read.policy.forgetAfter && rivals.some((other) => other.sentAt < Math.min(sentAt, read.arrivedAt))) return true
  const isRetriedLate = (other) =>
    mayBeRetried(other) && beginningOf(other) < read.arrivedAt && other.endAt > read.arrivedAt && other.endAt < headAt
  if (!read.policy.forgetAfter && mayGroupOtherwise(read) && read.page.fetches.some(isRetriedLate)) return true
  const rival = rivals.find((other) => other === read.source || other.visit === read) ?? rivals.at(-1)
  // Flights that Vary or their validators have set apart do not serve each other's waiters.
  const isApart = rival && (mayGroupOtherwise(read) || sentValidatorsOf(rival) !== sentValidatorsOf(fetch))
  if (isApart && read.policy.forgetAfter) return true
  if (!rival) return false
  if (rival.sentAt < sentAt) return headAt - rival.sentAt < hangLimitOf(read.policy) + SLACK
  // An older flight does not serve those in a newer one, unless that is a spare.
  const isOwn = rival.visit === read || !read.source || beginningOf(read.source) <= rival.sentAt
  // A read whose retry the queue has refused waits in the newest flight that is at the origin.
  const wasTakenBack = read.policy.isQueued && read.fetches.some((each) => each.endAt < headAt && mayBeRetried(each))
  return wasTakenBack || (isOwn && read.policy.forgetAfter !== 'auto')
}

function isNewEnough(history, fetch, read) {
  const { sentAt, process } = fetch
  // Another process knows only when the flight began, and not when its latest try did.
  const isLater = (process === read.process ? sentAt - SLACK : beginningOf(fetch)) > read.arrivedAt
  // A read that waits for something else in its own process may come to another's flight only once that is closed.
  const joinedAt = process !== read.process && sentAt > read.arrivedAt + SLACK ? fetch.headAt : sentAt
  const [from, to] = [Math.min(flightStartOf(history, fetch), read.arrivedAt), Math.max(read.arrivedAt, joinedAt)]
  return !mayBeOutdated(history, read, from, to, isLater ? 'beside' : 'flight', fetch)
}
