// Delivered: a cookie or a one-time value reaches the client whose request it answered, while that client still waits.
import { beginningOf } from './promised.js'
import { SLACK } from './record.js'
import { lifetimeOf, marksOf } from './sharing.js'

export function* delivered({ fetches }) {
  for (const fetch of fetches) {
    const { response, visit, isLookup, isRefresh } = fetch
    if (!response || isLookup) continue
    const cookie = response.headers['set-cookie']
    // A client that has left or timed out loses it without the proxy too.
    const hasGivenUp = !visit.isHit && !visit.source && visit.waitedUntil < (fetch.headAt ?? fetch.endAt) + 100 + SLACK
    const hasLeft = !visit.answer || (visit.isHit && !isRefresh && !(visit.answeredAt > fetch.headAt))
    const hasTimedOut = !fetch.headAt && fetch.endAt - beginningOf(fetch) > visit.policy.timeout - SLACK
    const wasOvertaken =
      visit.policy.forgetAfter && !visit.policy.verify && !isRefresh && visit.answeredAt < fetch.headAt
    if (hasGivenUp || hasTimedOut || wasOvertaken || hasLeft || fetch.how === 'failed') continue
    // Where the origin has given the response a lifetime in shared caches, any cache may refresh it in the background.
    const mayBeRefreshed = isRefresh && lifetimeOf(visit.source)?.vouchedFor > 0
    const isDelivered = visit.answer.headers['set-cookie']?.includes(cookie)
    if (cookie?.startsWith('sid=') && fetch.headAt && !isDelivered && !mayBeRefreshed)
      yield { rule: isRefresh ? 'a refresh swallows a cookie' : 'a cookie does not reach its client', visit, fetch }
    // The docs say to keep refreshes off queues, and that only `verify` or `no-store` protects a job.
    const isProtected =
      visit.policy.verify || !visit.isCoalesced || marksOf(response, visit.policy).includes('no-store')
    if (
      response.once?.startsWith('job') &&
      isProtected &&
      !isRefresh &&
      visit.source !== fetch &&
      visit.source &&
      fetch.luck !== 'stall'
    )
      yield { rule: 'a job does not reach the client that it was for', visit, fetch }
  }
}
