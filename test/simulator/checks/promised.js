// The responses that the docs promise to a read: a held copy, or that of a fetch which it waits through.
// Both Soon and Few ask here. Wherever the docs leave room, nothing is promised.
import { isTrouble, NEVER, remembered, SLACK, wasDisturbed } from './record.js'
import { isAnswer, isLongPoll, isSurelyFor, keepsTogether, lifetimeOf, validatorsOf } from './sharing.js'
import { mayBeOutdated } from './writes.js'

/** The proxy remembers what a key's responses have said for this long. */
export const MINUTE = 60_000 + SLACK

/** When the flight behind this fetch may have begun, at the earliest: before its queue, its lease and its retries. */
export const beginningOf = remembered((fetch) => {
  const { visit } = fetch
  const failed = visit.page.fetches.findLast(({ visit: other, how, result, endAt }) => {
    const mayBeRetried = how === 'failed' || visit.policy.retryStatuses.includes(result?.status)
    return mayBeRetried && other.key === visit.key && endAt <= fetch.sentAt && endAt > visit.arrivedAt - 7000
  })
  const own = visit.policy.maxUpstreamRequests ? visit.arrivedAt : fetch.sentAt
  return Math.min(own, failed ? beginningOf(failed) + SLACK : NEVER) - SLACK
})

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

/** Whether the proxy may have forgotten, between two moments, what this key's responses vary on. */
export function mayHaveForgotten(read, from, to) {
  return (
    mayGroupOtherwise(read) &&
    read.page.fetches.some(({ headAt }) => headAt + MINUTE > from && headAt + MINUTE - 2 * SLACK < to)
  )
}

const needsValidators = (...reads) =>
  reads.some(({ request }) => validatorsOf(request) && !request.headers['if-none-match'])
const textOf = remembered(({ result }) => `${result.status} ${result.body.replace(/"took":\d+|"id":\d+/g, '')}`)

/** Whether all that the origin has said of this key so far was the same, and came whole. */
export function hasBeenSteady(read, time) {
  const earlier = read.page.fetches.filter(({ key, sentAt }) => key === read.key && sentAt < time)
  const ended = earlier.filter(({ endAt }) => endAt < time)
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
  // Any later answer may have ended it. So may one that overlapped it, unless that too is kept, and is the same.
  const isRival = (other) =>
    other !== fetch &&
    other.endAt > beginningOf(fetch) &&
    (other.process === read.process || history.scenario.processes > 1)
  if (
    answered.some(
      (other) =>
        isRival(other) &&
        (policy.verify ||
          !lifetimeOf(other) ||
          other.how !== 'complete' ||
          other.result.status !== fetch.result.status ||
          other.result.headers.vary !== fetch.result.headers.vary ||
          (other.sentAt > fetch.sentAt && other.key === read.key && keepsTogether(other, other.visit, read))),
    )
  )
    return undefined
  const isHere =
    fetch.process === read.process ||
    page.reads.some((other) => other.source === fetch && other.process === read.process && !other.isHit)
  const lifetime = lifetimeOf(fetch)
  if (!isHere || !lifetime || !isAnswer(fetch.result.status) || fetch.result.body.length > policy.bufferLimit)
    return undefined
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
  if (!state || mayBeOutdated(history, read, beginningOf(fetch), time, use, fetch)) return undefined
  // What a write overlapped is never kept.
  if (use === 'outage' && mayBeOutdated(history, read, beginningOf(fetch), fetch.endAt, 'vouched', fetch))
    return undefined
  return { fetch, state, isSurelyStale }
}

/** A fetch that was open when this read came or began while it waited, and whose response is sure to be for it. */
export function promisedFetch(history, read, isOfInterest) {
  const { policy, page, arrivedAt } = read
  if (policy.verify || history.scenario.memoryLimit || hasScope(read)) return undefined
  return page.fetches.find((fetch) => {
    const { visit: leader, result, headAt, sentAt } = fetch
    if (leader === read || fetch.key !== read.key || !result || fetch.how !== 'complete' || hasScope(leader))
      return false
    if (headAt < arrivedAt + SLACK || sentAt > read.waitedUntil || isTrouble(result.status) || read.method === 'POST')
      return false
    if (!isOfInterest(fetch)) return false
    if (result.body.length > policy.bufferLimit || !isSurelyFor(fetch, read) || wereToldApart(leader, read, headAt))
      return false
    if (validatorsOf(leader.request) !== validatorsOf(read.request) || page.reads.length > policy.maxWaiters)
      return false
    const isElsewhere = fetch.process !== read.process
    if (
      isElsewhere &&
      (policy.forgetAfter ||
        policy.maxUpstreamRequests ||
        page.fetches.some(streams) ||
        hasRetriedAlone(read) ||
        mayGroupOtherwise(read))
    )
      return false
    if (wasDisturbed(history, beginningOf(fetch), headAt)) return false
    // Under `forgetAfter`, an older fetch need not serve a read that came when it was too old.
    const tooOldAt = beginningOf(fetch) + (policy.forgetAfter === 'auto' ? 1000 : (policy.forgetAfter ?? NEVER))
    const isRefused = read.error === 'connection_limit_reached' && read.answer.status === 503
    if ((arrivedAt + SLACK > tooOldAt && !isRefused) || (fetch.isRefresh && headAt - beginningOf(fetch) > 1000))
      return false
    if (sentAt > arrivedAt && (isLongPoll(read) || policy.linger)) return false
    if (page.fetches.some((other) => other.key === read.key && other.sentAt > sentAt && other.sentAt < arrivedAt))
      return false
    if ((policy.crosses && !isAnswer(result.status)) || mayHaveForgotten(read, beginningOf(fetch), headAt)) return false
    // A read that has a flight already takes another's response only once its own fetch is overdue.
    const rival = page.fetches.findLast(
      (other) =>
        other !== fetch &&
        other.key === read.key &&
        other.sentAt < headAt &&
        (other.headAt ?? other.endAt) > headAt - SLACK,
    )
    const limit = policy.forgetAfter === 'auto' ? 1000 : (policy.forgetAfter ?? NEVER)
    if (
      rival &&
      (rival.sentAt < sentAt || rival.visit === read) &&
      headAt - rival.sentAt < limit + SLACK &&
      policy.forgetAfter !== 'auto'
    )
      return false
    if (rival && rival.sentAt < sentAt && headAt - rival.sentAt < limit + SLACK) return false
    // Another process knows only when the flight began, and not when its latest try did.
    const isLater = (isElsewhere ? beginningOf(fetch) : sentAt - SLACK) > arrivedAt
    const from = Math.min(beginningOf(fetch), arrivedAt)
    return !mayBeOutdated(history, read, from, Math.max(arrivedAt, sentAt), isLater ? 'beside' : 'flight', fetch)
  })
}

const hasRetriedAlone = ({ page, policy }) =>
  Boolean(policy.breakerFailures) || page.fetches.some(({ how }) => how === 'failed')
