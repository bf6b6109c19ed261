// Right: an answer is one that the origin would have given to this very request, at a moment that the docs allow.
import { userOf } from '../world/app.js'
import { isRemoved } from './policy.js'
import { beginningOf } from './promised.js'
import { mayBeAtRate } from './rate.js'
import { isTrouble, remembered, SLACK, wasApart, wasDisturbed } from './record.js'
import { crossingOf, isRefusal, lifetimeOf, marksOf, statementOf, validatorsOf, whyUnshared } from './sharing.js'
import { missedWrite, purgesOf, wantsNewest } from './writes.js'

const MAX_PAUSE = 30_000
const withoutExcused = (body) => body.replace(/"(took|spent)":\d+/, '')

export function* right(history) {
  for (const fetch of history.fetches) yield* checkRequest(fetch)
  for (const visit of history.visits) {
    const { source, answer, error, policy } = visit
    const isCacheable = /max-age/.test(answer?.headers['cache-control'] ?? '')
    if (
      (error || answer?.status >= 500) &&
      isCacheable &&
      policy.responseHeaders?.['cache-control'] === answer.headers['cache-control']
    )
      yield { rule: 'responseHeaders makes an error cacheable', visit }
    if (!source) continue
    const fault = faultOfContent(history, visit) ?? faultOfSharing(history, visit) ?? faultOfMoment(history, visit)
    if (fault) yield { visit, fetch: source, ...fault }
  }
}

function* checkRequest(fetch) {
  const { visit, headers } = fetch
  if (Object.keys(headers).some((name) => isRemoved(visit.policy, name)))
    yield { rule: 'the origin gets a header that requestHeaders removes', fetch }
  if (visit.isCoalesced && !visit.body && headers.cookie !== visit.request.headers.cookie)
    yield { rule: 'the origin gets other cookies than the settings leave', fetch }
  if (fetch.hasOwnValidator && fetch.query.wait) yield { rule: 'a validator is added to a long poll', fetch }
}

/** Under `cache` a lifetime stands in for a witness, even where nothing is kept, as under `strict`. */
function needsNoWitness({ policy, source }) {
  return policy.cache && !isRefusal(source.result.status) && statementOf(source).vouchedFor > 0
}

/** Whether the origin hides from the proxy what sets these two requests apart: "Check three things first" in docs/users.md. */
function isUnannounced({ app }, visit, { visit: leader, result }) {
  const { policy } = visit
  const habits = app.habitsOf(visit.request.path)
  const omitsVary = habits.variesBy && habits.omitsVary && (leader.by !== visit.by || result.renewal)
  if (omitsVary && (!policy.verify || needsNoWitness(visit) || habits.variesBy === 'language')) return true
  const minds = habits.greetsCampaigns || (habits.dropsCampaigns && result.status !== 301)
  if (minds && (leader.target !== visit.target || result.renewal) && !policy.verify) return true
  if (habits.audience !== 'staff') return false
  return result.status === 304 || policy.shareDespite.includes('private') || visit.senders.length > 0
}

function faultOfContent(history, visit) {
  const { app } = history
  const { source: fetch, answer, request, policy } = visit
  const { response, visit: leader } = fetch
  const isOwn = leader === visit && !fetch.hasOwnValidator && !fetch.isRefresh
  if (visit.how === 'whole' && fetch.how !== 'complete' && answer.status !== 304 && visit.method !== 'HEAD')
    return { rule: 'a body that was cut short looks whole' }
  if (![undefined, visit.headers['x-request-id']].includes(answer.headers['x-request-id']))
    return { rule: "another's request id" }
  if (
    leader !== visit &&
    answer.headers['set-cookie'] === response.headers['set-cookie'] &&
    answer.headers['set-cookie']
  )
    return { rule: "another's cookie" }
  if (policy.scopePath && /scope/i.test(Object.keys(answer.headers) + answer.headers.vary))
    return { rule: 'a client sees a scope' }
  if (isOwn && answer.status === response.status && (visit.how !== 'whole' || answer.body === response.body))
    return undefined
  if (isTrouble(response.status)) return faultOfRefusal(visit)
  if (request.isWrite) return { rule: "a write gets another's response" }

  // A scope may be as old as its lookup is held.
  const user = userOf(request.headers)
  const sinceOwnWrite = history.writes.findLast(
    (write) =>
      write.by === visit.by &&
      write.how === 'whole' &&
      write.endedAt < visit.sentAt &&
      !wasApart(history, write.sentAt, visit.sentAt) &&
      write.answer.status < 400,
  )
  const since = Math.max(
    visit.sentAt - 1000 * (history.scenario.app?.scopeMaxAge ?? 0) - 4000,
    sinceOwnWrite?.source.handledAt ?? 0,
  )
  const teams = policy.scopePath ? app.teamsOf(user, since, visit.answeredAt) : []
  const isOwnTeam = !policy.scopePath || leader.credentials === visit.credentials
  const details = [...(isOwnTeam ? [undefined] : []), ...teams].map((team) => differenceFrom(app, visit, team))
  if (details.includes(undefined) || isUnannounced(history, visit, fetch)) return undefined
  return details[0]
}

/** How the answer differs from the one that the origin would have given, when it made the response behind it. */
function differenceFrom(app, visit, team) {
  const { source: fetch, answer, request } = visit
  const options = { serial: fetch.serial, given: fetch.response.once, team }
  const { 'if-none-match': _tag, 'if-modified-since': _date, ...unconditional } = request.headers
  let expected = app.answerAt(request, fetch.handledAt, options)
  // A whole response is as good as a 304, and a client that sent only a date gets the whole one.
  if (answer.status !== 304 && (expected.status === 304 || !answer.body.includes('onlySince')))
    expected = app.answerAt({ ...request, headers: unconditional }, fetch.handledAt, options)
  if (answer.status !== expected.status) return { rule: `a ${answer.status} where the origin gives ${expected.status}` }
  const differsIn = (name) => answer.headers[name] !== expected.headers[name]
  if (answer.status === 304) {
    const nonce = answer.headers['content-security-policy']
    if (nonce && !expected.headers['content-security-policy']) return { rule: 'a 304 has the nonce of another body' }
    return differsIn('etag') ? { rule: 'a 304 for another version' } : undefined
  }
  const header = ['content-type', 'location', 'content-range'].find(differsIn)
  if (header) return { rule: `another ${header} than the origin gives` }
  const [got, wanted] = [answer.body, expected.body].map(withoutExcused)
  const isSame = visit.method === 'HEAD' || (visit.how === 'whole' ? got === wanted : true)
  if (isSame) return undefined
  const rule = got.includes('onlySince')
    ? "a body that another's date has filtered"
    : 'another body than the origin gives'
  return { rule, detail: `It got ${got.slice(0, 120)} and not ${wanted.slice(0, 120)}` }
}

/** A 429 reaches a follower only if it has all that two refused requests had in common. */
function faultOfRefusal({ source: fetch, address, page, answeredAt }) {
  const { status, isFor } = fetch.response
  if (!isRefusal(status) || !isFor || isFor === address) return undefined
  const isGeneral = page.fetches.some(
    (each) => isRefusal(each.result?.status) && each.address !== isFor && each.headAt < answeredAt,
  )
  return isGeneral ? undefined : { rule: "one address's refusal reaches another" }
}

function faultOfSharing(history, visit) {
  const { source: fetch, policy } = visit
  const { visit: leader, result } = fetch
  if (leader === visit && !visit.isHit) return undefined
  if (!visit.isCoalesced || !leader.isCoalesced) return { rule: 'a request that must bypass shares a fetch' }
  if (whyUnshared(fetch)) return { rule: 'a response is shared that may not be', detail: whyUnshared(fetch) }
  if (fetch.key !== visit.key && fetch.key !== visit.whole) return { rule: 'requests with different keys share' }
  if (leader.credentials !== visit.credentials && !crossingOf(fetch))
    return { rule: 'a response crosses credentials without saying so' }
  if (marksOf(result, policy).length > 0 && leader.address !== visit.address) {
    const arePrivate = [leader, visit].every(({ address }) => address.startsWith('10.'))
    const isByAddress = marksOf(result, policy).includes('private') && visit.senders.length === 0
    if (!arePrivate || isByAddress) return { rule: 'a personal response reaches another address' }
  }
  return policy.verify && !isTrouble(result.status) ? faultOfProof(history, visit) : undefined
}

/** What `verify` compares. */
const textOf = remembered(({ method, isChunked, result: { status, body } }) => {
  return `${status} ${method === 'HEAD' ? isChunked || body.length : withoutExcused(body).replace(/"id":\d+/, '')}`
})

/** Under `verify`, the origin must have given this very answer twice. */
function faultOfProof(history, visit) {
  const { source: fetch, policy, answeredAt } = visit
  const { visit: leader, result } = fetch
  if (needsNoWitness(visit) && leader.credentials === visit.credentials) return undefined
  // One follower that is like a leader who has left takes its place.
  const others = visit.page.reads.filter((each) => each.source === fetch && each !== visit)
  const isAlike = leader.address === visit.address
  if (isAlike && leader.source !== fetch && !others.some((each) => each.answeredAt < answeredAt)) return undefined
  const isSame = (each) =>
    each.result && each.headAt < answeredAt && (textOf(each) === textOf(fetch) || result.status === 304)
  const same = visit.page.fetches.filter(isSame)
  // They overlap, or the second reached the origin within the length of the first after that had ended.
  const follows = (a, b) => b.sentAt - a.endAt < Math.max(50, a.headAt - beginningOf(a)) + SLACK
  // Nor may the sender who was answered first have written between the two, unless they were sent together.
  const isParted = (a, b) =>
    Math.abs(b.sentAt - a.sentAt) > (a.headAt - beginningOf(a)) / 10 + SLACK &&
    history.writes.some(({ by, senders, process, fetches: [write] }) => {
      const isSender =
        by === a.visit.by && (senders.length === 0 || senders.some((part) => a.visit.senders.includes(part)))
      return isSender && process === visit.process && write?.sentAt >= a.headAt && write.handledAt < b.handledAt
    })
  const isPair = (a, b) => follows(a, b) && follows(b, a) && !isParted(a, b) && !isParted(b, a)
  const hasPair = same.some((a) => same.some((b) => a !== b && (policy.keeps || isPair(a, b))))
  if (hasPair || (same.length > 1 && wasDisturbed(history, 0, answeredAt))) return undefined
  return { rule: 'under verify, an answer that came once is shared' }
}

function faultOfMoment(history, visit) {
  const { source: fetch, policy, sentAt, isHit } = visit
  if (fetch.visit === visit && !isHit) return undefined
  if (wantsNewest(visit) && fetch.handledAt < sentAt)
    return { rule: 'a read that asks for the newest gets an older response' }
  const isDisturbed = wasDisturbed(history, fetch.sentAt, visit.answeredAt)
  const age = visit.arrivedAt - fetch.endAt
  const isHeld = isHit || (age > SLACK && !isDisturbed)
  const lifetime = isHeld ? lifetimeOf(fetch) : undefined
  if (isHeld && !lifetime)
    return { rule: 'a response is kept that may not be', detail: `Its status is ${fetch.result.status}.` }

  const purges = purgesOf(history, fetch).filter(({ startedAt, endedAt, process }) => {
    return (
      startedAt > fetch.handledAt &&
      endedAt < sentAt &&
      (process === visit.process || !wasApart(history, startedAt, visit.answeredAt))
    )
  })
  if (purges.some(({ stale }) => !stale || !isHeld)) return { rule: 'a response outlives its purge' }

  if (isHit && !policy.verify && visit.page.fetches.some((later) => hasReplaced(later, fetch, visit)))
    return { rule: 'a response comes back after a denial has replaced it' }

  const isForOutage = isHeld && hasOutage(history, visit)
  if (isHeld) {
    const late = isDisturbed ? 3000 + SLACK : SLACK
    const expiredAt = Math.min(fetch.endAt + lifetime.most, ...purges.map(({ endedAt }) => endedAt)) + late
    const takesStale = policy.cache && visit.headers['cache-control'] === 'max-stale' && lifetime.mayBeStale
    const window = Math.max(lifetime.staleWhileRevalidate, isForOutage ? lifetime.staleIfError : 0)
    if (visit.arrivedAt > expiredAt + window && !takesStale) {
      const isForError = visit.arrivedAt < expiredAt + lifetime.staleIfError
      return {
        rule: isForError ? 'a stale response although the origin would answer' : 'a response is kept for too long',
      }
    }
    if (policy.cache && visit.headers['cache-control'] === 'max-age=2' && age > 2000 + late)
      return { rule: "a response is older than the request's max-age" }
  }
  const isVouched = isHeld && age < lifetime.vouchedFor
  const write = missedWrite(history, visit, fetch, { isHeld, isVouched, isForOutage })
  return write && { rule: 'a read misses a write', detail: `That is request ${write.id}.` }
}

/** Whether this client has been denied the same thing, by the same process, since that response was fetched. */
function hasReplaced({ visit: reader, result, sentAt, endAt, how, key, process }, fetch, read) {
  const isAlike = reader.by === read.by && process === read.process && key === read.key && key === fetch.key
  // A HEAD's validators are in its key.
  if (read.method === 'HEAD' && validatorsOf(reader.request) !== validatorsOf(read.request)) return false
  const isBetween = sentAt > fetch.endAt + SLACK && endAt + SLACK < read.sentAt && read.sentAt < endAt + 50_000
  const isDenial = how === 'complete' && [401, 403].includes(result.status) && fetch.result.status === 200
  return isAlike && isBetween && isDenial && reader.credentials === read.credentials && !read.policy.scopePath
}

/** Whether `staleIfError` may apply: its own wait met trouble, or a fetch has failed lately for it or for two clients. */
function hasOutage(history, visit) {
  const { policy, arrivedAt, answeredAt, address } = visit
  if (answeredAt - arrivedAt > SLACK || policy.maxUpstreamRequests || policy.breakerFailures) return true
  if (mayBeAtRate(history, policy, answeredAt)) return true
  const failed = visit.page.fetches.filter(({ result, how, headAt, endAt }) => {
    const isBadStatus = isTrouble(result?.status)
    const isKnown = (isBadStatus ? headAt : endAt) < answeredAt + SLACK
    return (how !== 'complete' || isBadStatus) && isKnown && endAt > arrivedAt - MAX_PAUSE - SLACK
  })
  // A body that breaks off or times out is a failure of its own, whatever its status.
  const hasTimedOut = ({ luck, headAt, endAt, visit }) =>
    luck === 'stall' && endAt - headAt > visit.policy.idleTimeout - SLACK
  const isAimed = (each) => each.how !== 'failed' && !hasTimedOut(each) && [429, 503].includes(each.result?.status)
  return (
    failed.some((each) => !isAimed(each) || each.address === address || each.endAt + SLACK > arrivedAt) ||
    new Set(failed.map((each) => each.address)).size > 1
  )
}
