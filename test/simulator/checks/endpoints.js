// Each endpoint's counts are what happened there, and each cause or reason that the proxy records is true.
import { SLACK } from './record.js'
import { isLongPoll } from './sharing.js'
import { wantsNewest } from './writes.js'

const BYPASSES = ['method', 'route', 'body', 'stateful', 'stream', 'graphql', 'json-rpc']
const patternOf = (path) => path.replace(/\/\d+(?=\/|$)/g, '/:id')
const marks = (response, word) => response?.headers['cache-control']?.includes(word)

export function* endpointFaults(history, process, rows) {
  const own = (list) => list.filter((each) => each.process === process)
  const expected = new Map()
  const add = (route, { method }, path, name) => {
    const id = `${route.name} ${method} ${patternOf(path)}`
    if (!expected.has(id)) expected.set(id, { requests: 0, fetches: 0, hits: 0 })
    expected.get(id)[name]++
  }
  for (const visit of own(history.visits)) {
    add(visit.policy, visit, visit.path, 'requests')
    if (visit.isHit && visit.answer.status < 500) add(visit.policy, visit, visit.path, 'hits')
  }
  for (const fetch of own(history.fetches).filter(({ wasSent, isLookup }) => wasSent && !isLookup))
    add(fetch.visit.policy, fetch, fetch.visit.path, 'fetches')
  for (const { route, method, path, causes, ...row } of rows) {
    const id = `${route} ${method} ${path}`
    if (causes.reduce((sum, { count }) => sum + count, 0) !== row.fetches)
      yield { rule: "an endpoint's causes do not add up to its fetches", detail: id }
    for (const [name, happened] of Object.entries(path.endsWith('/scope') ? {} : (expected.get(id) ?? { requests: 0 })))
      if (row[name] !== happened)
        yield { rule: `an endpoint's ${name} are wrong`, detail: `${id} says ${row[name]}, and had ${happened}.` }
    expected.delete(id)
  }
  for (const id of expected.keys()) yield { rule: 'an endpoint is missing', detail: id }

  for (const noted of own(history.noted)) {
    const visit = noted.visit
    const isTrue = (noted.kind === 'fetch' ? CAUSES : NOT_KEPT)[noted.reason] ?? CAUSES[noted.reason]
    const before = visit.page.fetches.filter(({ sentAt }) => sentAt <= noted.at)
    const some = (test) => before.some(({ result }) => result && test(result))
    const holds =
      noted.kind === 'fetch' && noted.reason !== 'retry' && noted.reason !== 'lookup' && !visit.isCoalesced
        ? BYPASSES.includes(noted.reason)
        : isTrue?.({ history, visit, policy: visit.policy, noted, before, some })
    if (!holds) yield { rule: `the ${noted.kind} reason ${noted.reason} is untrue`, visit, detail: `${noted.names}` }
  }
}

/** A read by POST counts as a write unless its answer has shown in time that it was none. */
const mayBeWrite = ({ isWrite, method }) => isWrite || method === 'POST'
/** A process that has just come, or has been out of touch, must take it that there were writes. */
const wasWritten = ({ history, noted }) =>
  history.visits.some((visit) => mayBeWrite(visit) && visit.sentAt <= noted.at + SLACK) ||
  history.disturbances.length > 0
const wasPurged = ({ history, noted }) =>
  history.purges.some(({ startedAt }) => startedAt <= noted.at) ||
  history.writes.some(({ path }) => history.app.habitsOf(path).purges) ||
  history.disturbances.length > 0
const isLarge = ({ body = '' }, { bufferLimit, maxSharedBody }, { memoryLimit = Number.POSITIVE_INFINITY }) =>
  body.length > Math.min(bufferLimit, maxSharedBody) || memoryLimit < Number.POSITIVE_INFINITY

/** The value of a part of a key, as the client sent it. */
function partOf(visit, part) {
  const { headers, request, body } = visit
  const [kind, name] = part.split(' ')
  if (kind === 'cookie') return new RegExp(`(?:^|; )${name}=([^;]*)`).exec(headers.cookie ?? '')?.[1]
  if (name === 'x-forwarded-for') return request.address
  // A lookup may fail for one of a user's requests, and not for the next.
  if (name === 'singleflight-scope') return visit
  return kind === 'body' ? body : kind === 'query' ? request.query[name] : headers[name]
}

const others = ({ history, visit, noted }) =>
  history.visits.filter((other) => other.path === visit.path && other.sentAt <= noted.at)

const CAUSES = {
  miss: () => true,
  key: (facts) =>
    others(facts).some((other) => facts.noted.names.every((part) => partOf(other, part) !== partOf(facts.visit, part))),
  vary: (facts) =>
    facts.noted.names
      .filter((name) => /^(accept|x-|origin)/.test(name))
      .every((name) =>
        others(facts).some((other) => partOf(other, `header ${name}`) !== partOf(facts.visit, `header ${name}`)),
      ),
  written: wasWritten,
  purged: wasPurged,
  fresh: (facts) => others(facts).some(wantsNewest),
  age: ({ policy, before }) => policy.forgetAfter !== undefined || before.some(({ headAt }) => headAt),
  witness: ({ policy }) => policy.verify,
  differs: ({ policy }) => policy.verify,
  unverified: ({ policy }) => policy.verify,
  spare: ({ policy }) => policy.forgetAfter === 'auto',
  refresh: (facts) => others(facts).some(({ isHit }) => isHit),
  retry: ({ history, visit }) =>
    visit.policy.scopePath !== undefined ||
    history.fetches.filter((fetch) => fetch.visit.path === visit.path).length > 1,
  lookup: ({ policy }) => policy.scopePath !== undefined,
  // A long poll starts anew when its leader leaves, also in the queue.
  'no-answer': (facts) =>
    facts.before.length > 1 || (isLongPoll(facts.visit) && others(facts).some(({ answer }) => !answer)),
  'set-cookie': ({ some }) => some(({ headers }) => headers['set-cookie']),
  token: ({ some }) => some(({ headers }) => Object.entries(headers).some((pair) => /token|nonce/.test(`${pair}`))),
  private: ({ some }) => some((response) => marks(response, 'private')),
  'no-store': ({ some }) => some((response) => marks(response, 'no-store')),
  'vary-star': ({ some }) => some(({ headers }) => headers.vary?.includes('*')),
  'event-stream': ({ some }) => some(({ headers }) => headers['content-type']?.includes('event-stream')),
  // An answer of JSON-RPC is shared only if it has been looked into in time.
  'too-large': ({ some, policy, history, visit }) =>
    visit.request.call?.jsonrpc || some((response) => isLarge(response, policy, history.scenario)),
  // Any failure may be the leader's alone. A flight also times out in a queue, behind another process, or while frozen.
  refused: ({ before, history, visit, noted, policy }) =>
    before.some(({ result, how, luck }) => !result || result.status >= 400 || how === 'failed' || luck === 'stall') ||
    visit.page.reads.some(
      ({ error, arrivedAt, waitedUntil }) =>
        error || (waitedUntil > visit.arrivedAt && arrivedAt + policy.timeout - SLACK < noted.at),
    ) ||
    history.disturbances.length > 0,
  'not-a-read': ({ visit }) => visit.method === 'POST',
  graphql: ({ visit }) => visit.method === 'POST',
  'json-rpc': ({ visit }) => visit.method === 'POST',
}

const NOT_KEPT = {
  marked: ({ some, noted }) => some((response) => noted.names.every((word) => marks(response, word))),
  authorization: ({ policy, visit }) =>
    policy.cache && (visit.headers.authorization || policy.requestHeaders?.authorization),
  expired: ({ policy, some }) => policy.cache && some(({ headers }) => headers['cache-control'] || headers.expires),
  lifetime: ({ policy }) => policy.cache && !policy.hold,
  status: ({ some, visit }) => visit.method === 'POST' || some(({ status }) => status !== 200),
  outdated: (facts) =>
    wasWritten(facts) || wasPurged(facts) || facts.before.length > 1 || facts.history.reloads.length > 0,
  conditional: ({ before }) => before.some(({ headers }) => headers['if-none-match'] ?? headers['if-modified-since']),
  request: ({ before, visit }) => before.length > 1 || /wait/.test(visit.target) || marks(visit, 'no-store'),
}
