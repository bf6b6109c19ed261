// The rules of docs/gateway.md for members and the breaker. Each process has only its own fetches to go by.
import { fetchesOf, isTrouble, SLACK } from './record.js'
import { isLongPoll } from './sharing.js'

const LEAST_PATIENCE = 500
/** A member that is down may get a request after so long, even if it has others open. */
const REST = 2000

const earlierThan = ({ serial, process, sentAt }, history) =>
  fetchesOf(history, process, sentAt).filter((each) => each.serial < serial)
const wentWell = ({ how, response }) => how === 'complete' && !isTrouble(response.status)
const mustBeAnswered = ({ isLookup, visit }) => !isLookup && !isLongPoll(visit) && !visit.event.uploadTakes

/** No fetch joins another at a member, while one that has never failed has nothing to do. */
export function byBusyMember(history, fetch) {
  const { members = 1 } = history.scenario
  if (members === 1) return undefined
  const { sentAt, member } = fetch
  const earlier = earlierThan(fetch, history)
  const isAwaited = (each) =>
    mustBeAnswered(each) && (each.headAt ?? each.endAt) > sentAt + SLACK && each.sentAt > sentAt - REST + SLACK
  const open = earlier.find((each) => each.member === member && each.sentAt + SLACK < sentAt && isAwaited(each))
  const isIdleAndSound = (_, other) =>
    earlier.every((each) => each.member !== other || (wentWell(each) && each.endAt < sentAt))
  return (
    open &&
    Array.from({ length: members }).some(isIdleAndSound) && {
      rule: 'a fetch to a busy member beside an idle one',
      detail: `It has fetch ${open.serial} open.`,
    }
  )
}

/** Waits that end unanswered after long open the breaker. This follows it only up to its first opening. */
export function byBreaker(history, fetch) {
  const { breakerFailures, breakerCooldown } = fetch.visit.policy
  if (!breakerFailures || history.scenario.route || history.reloads.length > 0) return undefined
  const earlier = earlierThan(fetch, history)
  const ended = earlier.filter((each) => each.endAt < fetch.sentAt && !wentWell(each))
  if (ended.length !== breakerFailures) return undefined
  const answered = earlier.filter(({ headAt }) => headAt <= fetch.sentAt)
  const slowest = Math.max(LEAST_PATIENCE, ...answered.map(({ sentAt, endAt }) => endAt - sentAt))
  // A timeout after a wait in the queue, or for another process, does not count.
  const waitedFirst = ({ visit, sentAt }) => history.scenario.processes > 1 && sentAt - visit.arrivedAt > SLACK
  const wasGivenUp = (each) =>
    mustBeAnswered(each) &&
    each.how === 'aborted' &&
    each.endAt - each.sentAt > slowest + SLACK &&
    !waitedFirst(each) &&
    answered.every(({ endAt }) => endAt < each.sentAt)
  if (!ended.every(wasGivenUp) || fetch.visit.policy.isQueued) return undefined
  const openedAt = Math.max(...ended.map(({ endAt }) => endAt))
  return fetch.sentAt < openedAt + breakerCooldown - SLACK && { rule: 'a fetch although the breaker must be open' }
}

/** A request that could not connect is tried again under `retries`, whatever its method. */
export function byRetries(_history, { policy, fetches, error, arrivedAt, answeredAt }) {
  if (error !== 'connection_refused' || policy.breakerFailures) return undefined
  const hasTimeLeft = answeredAt - arrivedAt < policy.timeout - 2000
  return hasTimeLeft && fetches.length <= policy.retries && { rule: 'a request that never left is not tried again' }
}
