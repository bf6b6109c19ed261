// Which writes and purges a read must see, and which it may be made to wait for: "Freshness" in docs/how-it-works.md.
import { asksFresh, policyOf } from './policy.js'
import { NEVER, remembered, SLACK, wasApart, wasDisturbed } from './record.js'
import { tagsOf } from './sharing.js'

const isDenial = (status) => [401, 403, 405, 429].includes(status)
export const wantsNewest = (read) => asksFresh(read) || read.policy.freshness === 'strict'

/** How a write bears on a read: `path`, `item`, `sender` or `address`, whichever is strongest. */
function bearingOf(write, read, isOver = true) {
  const response = isOver ? write.fetches.at(-1)?.result : undefined
  const [written, asked] = [write.request.path, read.request.path]
  const isLoose = read.policy.freshness === 'loose'
  if (!isDenial(response?.status)) {
    if (written === asked || response?.headers.location === asked) return 'path'
    if (!isLoose && write.method === 'PUT' && written === `${asked}/1`) return 'item'
  }
  if (isLoose) return undefined
  if (isOwn(write, read)) return 'sender'
  return sharesAddress(write, read) ? 'address' : undefined
}

const sharesAddress = (write, read) => read.senders.length === 0 && write.address === read.address

function isOwn(write, read) {
  const cookie = write.fetches.at(-1)?.result?.headers['set-cookie']
  return read.senders.some((part) => part === cookie || write.senders.includes(part))
}

/** The write that this read had to see, and that the origin applied only after it had made this response. */
export function missedWrite(history, read, fetch, { isHeld, isVouched, isForOutage }) {
  return history.writes.find((write) => {
    const applied = write.fetches.at(-1)
    if (!write.request.isWrite || !(applied?.handledAt > fetch.handledAt) || applied.handledAt > read.sentAt)
      return false
    const isHere = write.process === read.process
    const isOver = write.how === 'whole' && write.endedAt < read.sentAt
    const isUnderWay = isHere && applied.endAt > read.waitedUntil && read.policy.freshness !== 'loose'
    if ((!isOver && !isUnderWay) || applied.response.status >= 400) return false
    if (!isHere && wasApart(history, write.sentAt, read.waitedUntil)) return false
    const bearing = bearingOf(write, read, isOver)
    // A write that is under way or has failed leaves a copy for an outage, unless the reader sent it.
    if (isForOutage && (write.answer?.status >= 500 || !isOver) && !(isOwn(write, read) && !isVouched)) return false
    if (bearing === 'address') return !isHeld
    return bearing === 'sender' ? !isVouched : bearing !== undefined
  })
}

/** The purges that name this response, by an operator or by the response to a write. */
export function purgesOf(history, { visit, result }, tags = result ? tagsOf(result) : []) {
  return allPurgesOf(history).filter(({ path, prefix, tag }) => prefix || path === visit.path || tags.includes(tag))
}

const allPurgesOf = remembered(({ purges, writes }) => {
  const byWrites = writes.flatMap(({ fetches, how, endedAt, process }) => {
    const { result, headAt } = fetches.at(-1) ?? {}
    const tag = result?.headers['cache-group-invalidation']?.slice(1, -1)
    return tag ? { tag, process, startedAt: headAt, endedAt: how === 'whole' ? endedAt : undefined } : []
  })
  return [...purges, ...byWrites]
})

/** A POST that only looks like a read counts as a write, unless it is answered soon and in its protocol's shape. */
function mayCountAsWrite({ method, result, how, headAt, endAt, visit }) {
  if (method === 'POST' && /fwd=bypass/.test(visit.answer?.headers['cache-status'])) return true
  const isInShape = result?.status === 200 && /^\{"(data|jsonrpc)"/.test(result.body)
  return (
    method === 'POST' &&
    !(isInShape && result.body.length <= visit.policy.bufferLimit && how === 'complete' && endAt - headAt < 50)
  )
}

const possibleWritesOf = remembered(({ writes, reads }) => [
  ...writes,
  ...reads.filter((read) => read.fetches.some(mayCountAsWrite)),
])

/**
 * Whether anything between two moments may have kept this read from a response whose fetch began at the first.
 * `use` is `beside` for what lets a second fetch start at once, and otherwise `flight`, `held`, `vouched` or `outage`.
 */
export function mayBeOutdated(history, read, from, to, use, fetch) {
  const within = (start, end = NEVER) => start < to + SLACK && end + SLACK > from
  if (use !== 'beside' && wantsNewest(read) && read.arrivedAt + SLACK > from) return true
  if (wasDisturbed(history, from, to)) return true
  // A request finishes on the route that it came to, even if a later reload brings the same settings back.
  const routedAt = Math.min(from, fetch?.visit.arrivedAt ?? from)
  const changesRoute = ({ at, before, after }) =>
    at + SLACK > routedAt && at < to + SLACK && policyOf(before, read.target).id !== policyOf(after, read.target).id
  if (history.reloads.some(changesRoute)) return true
  const tags = fetch?.result && tagsOf(fetch.result)
  if (
    purgesOf(history, { visit: read }, tags).some(({ startedAt, endedAt }) =>
      within(startedAt, endedAt ?? startedAt + 300),
    )
  )
    return true
  if (
    read.method === 'POST' &&
    read.page.fetches.some((each) => mayCountAsWrite(each) && within(each.sentAt, each.endAt))
  )
    return true
  const counts = {
    beside: ['path'],
    flight: ['path', 'item', 'sender', 'address'],
    held: ['path', 'item', 'sender'],
    vouched: ['path', 'item'],
    outage: ['path', 'item', 'sender'],
  }[use]
  return possibleWritesOf(history).some((write) => {
    const endedAt = Math.max(write.fetches.at(-1)?.endAt ?? 0, write.waitedUntil)
    const isSenders = use !== 'beside' && use !== 'vouched' && isOwn(write, read) && read.policy.freshness !== 'loose'
    if (isSenders) return within(write.arrivedAt, endedAt)
    // For other senders it is under way once it has been sent whole, and does not bar their stale copies before it ends.
    const isUnderWay = use !== 'beside' && use !== 'outage' && within(write.wholeAt ?? NEVER, endedAt)
    if (isUnderWay && counts.includes(bearingOf(write, read, false))) return true
    if (use === 'flight' && sharesAddress(write, read) && within(write.arrivedAt, endedAt)) return true
    return within(write.fetches.at(-1)?.headAt ?? endedAt, endedAt) && counts.includes(bearingOf(write, read))
  })
}
