// Few: the origin gets no request that the docs do not account for.
import { byBreaker, byBusyMember } from './members.js'
import {
  beganAsRefresh,
  beginningOf,
  followedBy,
  hangLimitOf,
  hasBeenSteady,
  hasScope,
  LEAST_HANG,
  MINUTE,
  mayBeOvertaken,
  mayGroupOtherwise,
  mayHaveForgotten,
  promisedCopy,
  promisedFetch,
  sentValidatorsOf,
  streams,
  wereToldApart,
} from './promised.js'
import { byRate } from './rate.js'
import { isTrouble, overlaps, SLACK, wasDisturbed } from './record.js'
import { isAnswer, isLongPoll, keepsTogether, validatorsOf } from './sharing.js'
import { mayBeOutdated, wantsNewest } from './writes.js'

const MAX_REFRESHES = 256
const NOT_IN_A_LOOKUP = /^(range|if-.*|x-request-id|content-.*)$/

export function* few(history) {
  for (const fetch of history.fetches) {
    const rules = fetch.isLookup ? [bySlots, byLookup] : fetch.visit.isCoalesced ? READ_RULES : [bySlots, byBypass]
    for (const rule of fetch.isLookup ? [...rules, byRate] : [...rules, byRate, byBusyMember, byBreaker]) {
      const fault = rule(history, fetch)
      if (!fault) continue
      yield { fetch, visit: fetch.visit, ...fault }
      break
    }
  }
}

const READ_RULES = [
  bySlots,
  byRefreshes,
  byCopy,
  byRetryAfter,
  byOpenFlight,
  byVariant,
  byMissedFlight,
  byWitness,
  byCount,
]

const openAt = (fetches, { sentAt, process }) =>
  fetches.filter((each) => each.process === process && each.sentAt <= sentAt && each.endAt > sentAt)

function bySlots({ fetches, reloads }, fetch) {
  // Requests that are under way finish on their old settings, and so in their old queue.
  if (reloads.some(({ at }) => at < fetch.sentAt)) return undefined
  const { maxUpstreamRequests: slots, maxQueued, maxUpstreamRate } = fetch.visit.policy
  const sharesQueue = ({ visit: { policy } }) =>
    policy.maxUpstreamRequests === slots && policy.maxQueued === maxQueued && policy.maxUpstreamRate === maxUpstreamRate
  return (
    slots && openAt(fetches, fetch).filter(sharesQueue).length > slots && { rule: 'a fetch past maxUpstreamRequests' }
  )
}

function byRefreshes({ fetches }, fetch) {
  const isOver =
    fetch.isRefresh &&
    fetches.length > MAX_REFRESHES &&
    openAt(fetches, fetch).filter((each) => each.isRefresh).length > MAX_REFRESHES
  return isOver && { rule: 'refreshes have no limit' }
}

function byBypass(_history, fetch) {
  const { visit } = fetch
  const earlier = visit.fetches.filter((each) => each.wasSent && each.sentAt < fetch.sentAt).length
  return earlier > (visit.isWrite ? 0 : visit.policy.retries) && { rule: 'a request that bypasses is sent too often' }
}

function byCopy(history, fetch) {
  const copy = promisedCopy(history, fetch.visit, fetch.visit.arrivedAt)
  // A process asks for a copy of what it is about to fetch, which for the refresh of a HEAD is the plain GET.
  if (fetch.key !== fetch.visit.key && copy?.fetch.process !== fetch.process) return undefined
  if (copy?.state === 'fresh' && fetch.sentAt < fetch.visit.waitedUntil + SLACK)
    return { rule: 'a fetch although a copy is fresh', detail: `That is of fetch ${copy.fetch.serial}.` }
  const waits = copy?.state === 'stale-while-revalidate' && !fetch.isRefresh
  return (
    waits && {
      rule: 'a read fetches although a stale copy may answer it',
      detail: `That is of fetch ${copy.fetch.serial}.`,
    }
  )
}

/** A flight that retries waits out Retry-After, and so does the refresh of a stale copy. */
function byRetryAfter(history, fetch) {
  const { visit: read, sentAt } = fetch
  const { policy, page } = read
  const told = page.fetches.find((each) => {
    const { visit: other, result, headAt } = each
    const isWithin = headAt + SLACK < sentAt && sentAt < headAt + 1000 * result.headers['retry-after'] - SLACK
    const isSame = each.key === fetch.key && each.process === fetch.process && other.credentials === read.credentials
    if (!isWithin || !isSame || hasScope(read) || hasScope(other)) return false
    const isThird = (third) =>
      ![each, fetch].includes(third) && third.sentAt < sentAt && third.endAt > beginningOf(each)
    if (page.fetches.some(isThird) || mayBeOutdated(history, read, beginningOf(each), sentAt, 'flight')) return false
    if (policy.retryStatuses.includes(result.status)) {
      const isRetrying = other.waitedUntil > sentAt && !other.source?.result?.headers['set-cookie']
      const isAlike = validatorsOf(other.request) === validatorsOf(read.request)
      return isRetrying && isAlike && !wereToldApart(other, read, each.sentAt) && !policy.verify
    }
    const asksAgain = other.by === read.by && other.target === read.target && read.arrivedAt > headAt + SLACK
    return asksAgain && promisedCopy(history, read, sentAt)?.isSurelyStale
  })
  return told && { rule: 'a fetch within Retry-After', detail: `Fetch ${told.serial} was told to wait.` }
}

function isTooOld(open, fetch) {
  const { visit, sentAt } = fetch
  const age = sentAt - beginningOf(open)
  // A refresh may have spent its time in waiting for another process.
  const refreshAge = open.isRefresh ? Math.max(age, sentAt - open.visit.answeredAt + SLACK) : age
  // Either flight may have been replaced while it waited for another process's fetch, and then fetches apart.
  const followed = [open, fetch].flatMap(followedBy).filter((other) => other !== open)
  const began = Math.min(beginningOf(open), ...followed.map(beginningOf))
  return sentAt - began > hangLimitOf(visit.policy) || (refreshAge > 1000 && beganAsRefresh(open))
}

/** The refresh for a HEAD or a range has the key of the plain GET. */
const leaderOf = ({ visit, key }) => (key === visit.key ? visit : { ...visit, key })

/** A fetch of the same key that has had no answer yet, and that this one's request could have waited for. */
function joinableBeside(history, fetch, isOfInterest = () => true) {
  const [read, { sentAt }] = [leaderOf(fetch), fetch]
  if (history.scenario.memoryLimit || hasScope(read) || read.method === 'POST') return undefined
  if (wereToldApart(read, read, sentAt)) return undefined
  return read.page.fetches.find((open) => {
    const leader = leaderOf(open)
    const isOpen = open.sentAt < sentAt && (open.headAt ?? open.endAt) >= sentAt
    if (!isOpen || open.key !== fetch.key || hasScope(leader) || !isOfInterest(open)) return false
    const hasSameValidators =
      sentValidatorsOf(open) === sentValidatorsOf(fetch) && validatorsOf(leader.request) === validatorsOf(read.request)
    if (!hasSameValidators || isTooOld(open, fetch)) return false
    const since = Math.min(beginningOf(open), beginningOf(fetch))
    // The head of an earlier try may have shown a tag that was purged.
    const tried = read.page.fetches.findLast(
      ({ key, headAt }) => key === open.key && headAt > since && headAt < open.sentAt,
    )
    if (wereToldApart(leader, read, sentAt) || mayBeOutdated(history, read, since, sentAt, 'beside', tried))
      return false
    // A read that is too late for a long poll, or for a fetch that only lingers, does not wait for it to end.
    const overtakes = isLongPoll(read) || read.policy.linger
    if (overtakes && (wantsNewest(read) || mayBeOutdated(history, read, since, sentAt, 'flight'))) return false
    // The flight that was overtaken goes on, and so do its retries. It stays closed even if the next is refused.
    if (overtakes && [open, fetch].some((each) => mayBeOvertaken(history, each, sentAt))) return false
    return !mayHaveForgotten(history, read, since, sentAt) && !mayHaveBegunApart(history, open, fetch)
  })
}

/** Flights that began apart stay apart, and so do their retries. */
function mayHaveBegunApart({ scenario }, open, { visit: read, sentAt, process }) {
  const { policy, page } = read
  const decidesAlone = mayGroupOtherwise(read) || policy.breakerFailures || policy.isQueued
  if (open.process !== process && decidesAlone) return true
  const since = Math.min(read.arrivedAt, open.visit.arrivedAt) - SLACK
  const isIrregular = (each) => each.how !== 'complete' || streams(each) || isTrouble(each.result.status)
  const hasPast = page.fetches.some(
    (each) => each !== open && each.sentAt < sentAt && each.endAt > since && isIrregular(each),
  )
  return (
    hasPast && (validatorsOf(read.request) || policy.forgetAfter || mayGroupOtherwise(read) || scenario.processes > 1)
  )
}

function byOpenFlight(history, fetch) {
  const open = !fetch.visit.policy.verify && joinableBeside(history, fetch)
  return open && { rule: 'a fetch beside a flight that could be joined', detail: `That is fetch ${open.serial}.` }
}

/** Followers whom one response's Vary has sent back form one flight for each value, also under `verify`. */
function byVariant(history, fetch) {
  const { visit: read, sentAt, process } = fetch
  const isRegrouped = ({ answer }) => /detail=vary$/.test(answer?.headers['cache-status'])
  if (!isRegrouped(read) || read.source !== fetch) return undefined
  const met = read.page.fetches.filter(({ headAt, endAt }) => (headAt ?? endAt) <= sentAt && endAt > read.arrivedAt)
  const twin = read.page.fetches.find(({ visit, ...other }) => {
    const isAlike =
      visit !== read && visit.by === read.by && visit.target === read.target && visit.credentials === read.credentials
    const isBeside = other.process === process && other.sentAt < sentAt && other.sentAt > sentAt - 1
    return isAlike && isBeside && other.key === fetch.key && isRegrouped(visit) && !validatorsOf(visit.request)
  })
  // After an error for one user, the others first try again together.
  const isCalm = met.length <= 2 && met.every(({ result }) => !result || isAnswer(result.status))
  const isPlain = !validatorsOf(read.request) && !hasScope(read) && isCalm && !isLongPoll(read)
  const metAlike = twin && !mayHaveForgotten(history, read, Math.min(read.arrivedAt, twin.visit.arrivedAt), sentAt)
  return metAlike && isPlain && { rule: 'followers of one variant each fetch', detail: `So does fetch ${twin.serial}.` }
}

function byMissedFlight(history, fetch) {
  const missed = promisedFetch(history, fetch.visit, ({ endAt }) => endAt < fetch.sentAt)
  return (
    missed &&
    !fetch.isRefresh && {
      rule: 'a fetch after a response that was for its request',
      detail: `That is of fetch ${missed.serial}.`,
    }
  )
}

/** For a minute after a pair has agreed, that same response needs no witness between the same clients. */
function byWitness(history, fetch) {
  const { visit: read, sentAt } = fetch
  if (!read.policy.verify || isLongPoll(read) || validatorsOf(read.request) || !hasBeenSteady(read, sentAt))
    return undefined
  const open = joinableBeside(
    history,
    fetch,
    ({ visit, process }) => visit.by === read.by && visit.target === read.target && process === fetch.process,
  )
  // A witness cannot be joined, and a route that a reload has changed starts with nothing.
  if (!open || open.visit.fetchesToVerify || history.reloads.some(({ at }) => at < sentAt)) return undefined
  const ended = read.page.fetches.filter(
    ({ visit, endAt, process }) =>
      visit.key === read.key &&
      visit.target === read.target &&
      visit.credentials === read.credentials &&
      endAt < beginningOf(open) &&
      process === fetch.process,
  )
  const isPartedByWrite = (a, b) =>
    history.writes.some(({ request, senders, address, arrivedAt, fetches, waitedUntil }) => {
      const isOfEither = [a, b].some(
        ({ visit }) => address === visit.address || visit.senders.some((part) => senders.includes(part)),
      )
      const isBetween =
        arrivedAt <= Math.max(a.endAt, b.endAt) &&
        (fetches.at(-1)?.endAt ?? waitedUntil) >= Math.min(a.headAt, b.headAt)
      return isBetween && (isOfEither || request.path.startsWith(a.path))
    })
  const isWitnessOf = (a, b) =>
    overlaps(a, b) &&
    a.sentAt < b.sentAt &&
    b.headAt < a.headAt + LEAST_HANG &&
    a.visit.arrivedAt < b.visit.arrivedAt &&
    !read.page.fetches.some((other) => other !== b && other.sentAt > a.sentAt && other.sentAt < b.sentAt) &&
    /witness/.test(b.visit.answer?.headers['cache-status']) &&
    !/witness/.test(a.visit.answer?.headers['cache-status']) &&
    !isPartedByWrite(a, b) &&
    a.visit.source === a &&
    b.visit.source === b
  const pair = ended.find(
    (b) =>
      b.sentAt + MINUTE - 5000 > sentAt &&
      ended.some((a) => isWitnessOf(a, b) && keepsTogether(a, a.visit, b.visit) && keepsTogether(a, a.visit, read)),
  )
  return (
    pair &&
    !(history.scenario.processes > 1) && {
      rule: 'a witness although the answer has agreed',
      detail: `Fetch ${pair.serial} was the witness.`,
    }
  )
}

/** Without the proxy a request is one fetch. With it, only retries and changes of flight add to that. */
function byCount(_history, fetch) {
  const { visit: read } = fetch
  const answered = read.fetches.filter(
    ({ sentAt, result, how }) => sentAt < fetch.sentAt && how === 'complete' && !isTrouble(result.status),
  )
  // One more is the second fetch of a new answer under `verify`, or follows one with other validators than its own.
  const hadOtherValidators = (each) => each.hasOwnValidator || validatorsOf(each) !== validatorsOf(read.request)
  const allowed = fetch.isRefresh || answered.some(hadOtherValidators) ? 1 : 0
  return answered.length > allowed && { rule: 'a request is sent again after its answer' }
}

/** A scope is held for its lookup's max-age, and equal lookups share. */
function byLookup(history, fetch) {
  const { visit: read, sentAt } = fetch
  if (!hasScope(read)) return { rule: 'a lookup for a request that needs none' }
  if (wantsNewest(read) || history.scenario.memoryLimit) return undefined
  const sentOf = ({ visit: { request, policy, address } }) =>
    policy.id + address + Object.entries(request.headers).filter(([name]) => !NOT_IN_A_LOOKUP.test(name))
  const earlier = history.fetches.findLast(
    (each) =>
      each.isLookup &&
      each.sentAt < sentAt &&
      each.process === fetch.process &&
      each.visit.by === read.by &&
      sentOf(each) === sentOf(fetch),
  )
  if (earlier?.response?.status !== 204 || earlier.how !== 'complete' || wasDisturbed(history, earlier.sentAt, sentAt))
    return undefined
  const lifetime = 0.9 * 1000 * (history.scenario.app?.scopeMaxAge ?? 0)
  const isHeld = earlier.endAt + SLACK < read.arrivedAt && sentAt < earlier.endAt + lifetime - SLACK
  const isOpen = earlier.endAt > sentAt && sentAt - earlier.visit.arrivedAt < 1000 - SLACK
  const from = earlier.visit.arrivedAt
  const asSender = { ...read, policy: { ...read.policy, freshness: 'shared' } }
  const hasFailedLately = history.fetches.some(
    (each) =>
      each.isLookup &&
      each.endAt > from - MINUTE &&
      each.sentAt < sentAt &&
      (each.how !== 'complete' || each.response.status !== 204) &&
      each.visit.by === read.by,
  )
  if ((!isHeld && !isOpen) || hasFailedLately || mayBeOutdated(history, asSender, from, sentAt, 'held'))
    return undefined
  return { rule: 'a lookup although the scope is known', detail: `Fetch ${earlier.serial} gave it.` }
}
