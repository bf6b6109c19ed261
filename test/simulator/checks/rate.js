// `maxUpstreamRate`, as docs/gateway.md has it.
import { SLACK, wasDisturbed } from './record.js'

/** A place is free again a little later than one period after it was taken. */
const MARGIN = 1.03

/** The attempts under this policy's rate that began in the stretch of this length before a moment. */
const begunBefore = ({ fetches }, { rate }, time, length) =>
  fetches.filter(
    ({ visit: { policy }, sentAt }) => policy.rate?.text === rate.text && sentAt <= time && sentAt > time - length,
  )

export function byRate(history, { visit: { policy }, sentAt, process }) {
  const { rate } = policy
  if (!rate) return undefined
  // Around the loss of the coordinator, only each process by itself is sure to keep to the rate.
  const isApart = wasDisturbed(history, sentAt - rate.period, sentAt, ({ how }) => how !== 'kill')
  const counted = begunBefore(history, policy, sentAt, rate.period).filter(
    (each) => !isApart || each.process === process,
  )
  return counted.length > (isApart ? 2 : 1) * rate.count && { rule: 'a fetch past maxUpstreamRate' }
}

/** Whether the rate may have had no place at this moment. A process may have booked some for clients who then left. */
export function mayBeAtRate(history, policy, time) {
  const { rate } = policy
  if (!rate) return false
  const length = MARGIN * rate.period + SLACK
  return (
    history.scenario.processes > 1 || begunBefore(history, policy, time + SLACK, length + SLACK).length >= rate.count
  )
}

/** A client that is told to come back is not told too early a time. */
export function byRetryAfterOfRate(history, { policy, page, fetches, error, answer, arrivedAt, answeredAt }) {
  const { rate, maxUpstreamRequests } = policy
  if (!rate || maxUpstreamRequests || error !== 'connection_limit_reached' || history.scenario.processes > 1)
    return undefined
  const wasSent = [...fetches, ...page.fetches].some(({ sentAt, endAt }) => sentAt < answeredAt && endAt > arrivedAt)
  if (answer.status !== 503) return !wasSent && { rule: 'a request waits out its timeout for the rate' }
  const recent = begunBefore(history, policy, answeredAt - 1, rate.period)
  const freeAt = recent.length >= rate.count ? recent.at(-rate.count).sentAt + rate.period : 0
  return (
    answeredAt + 1000 * answer.headers['retry-after'] + SLACK < freeAt && {
      rule: 'Retry-After is too soon for the rate',
    }
  )
}
