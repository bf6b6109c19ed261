// What becomes of a follower, as docs/how-it-works.md tells it.
import { expect, test } from 'vitest'
import { Failure } from '../../src/http/failure.ts'
import { clientOf } from '../../src/key/traits.ts'
import { Proof } from '../../src/sharing/proof.ts'
import { failed, verdictFor } from '../../src/sharing/verdict.ts'
import { requestWith, responseWith, routeWith } from '../support/messages.js'

/** The verdict in words, for a follower with these headers behind a leader with those. */
function verdict({ response = {}, status = 200, leader = {}, follower = {}, settings, sentBack = 0, ...more }) {
  const route = routeWith(settings)
  const [led, read] = [leader, follower].map((headers) => route.readOf(requestWith(route, headers)))
  const head = responseWith(status, response)
  const decision = route.sharing.decide(head, led.request, more.earlier?.(route))
  const proof = route.needsProof(head, decision, led.request)
    ? new Proof({ request: led.request, response: head.fields })
    : undefined
  if (more.proven) proof.agreement = { status, proven: new Set(more.proven) }
  const offer = { name: 'response', head, decision, validators: led.validators, proof }
  const outcome = more.outcome?.(route, led.request) ?? offer
  const { name, unshared } = verdictFor({ read, timesSentBack: sentBack }, outcome, more.isLeader, more.hasStale)
  if (name === 'answer' && proof?.covers(read.request) === false) return 'verify'
  return unshared ? `${name}: ${unshared.reason}` : name
}

const FIREFOX = { 'user-agent': 'Firefox' }
const BOT = { 'user-agent': 'bot' }
const TAGGED = { etag: '"1"' }
const BY_AGENT = { response: { vary: 'User-Agent' }, leader: BOT, follower: FIREFOX }
const afterRefusing = (headers) => (route) =>
  route.sharing.decide(responseWith(429), requestWith(route, headers)).refusal
const RESET = new Failure(502, 'connection_terminated', '')
const reset = (route, leader) => failed(RESET, route.settings, undefined, leader)
const resetByLeader = (route, leader) => failed(RESET, route.settings, clientOf(leader), leader)
const TWO_USERS = { settings: { sharePublic: true }, leader: { cookie: 'u=1' }, follower: { cookie: 'u=2' } }

test.each([
  ['sets a cookie', { response: { 'set-cookie': 'a=1' } }, 'alone: set-cookie'],
  ['sets a leader-only cookie', { response: { 'set-cookie': 'a=1' }, settings: { leaderOnlyCookies: 'a' } }, 'answer'],
  ['has a token', { response: { 'x-csrf-token': 't' } }, 'alone: token'],
  ['is private', { response: { 'cache-control': 'private' } }, 'alone: private'],
  ['is no-store for CDNs', { response: { 'cdn-cache-control': 'no-store' } }, 'alone: no-store'],
  ['varies on everything', { response: { vary: '*' } }, 'alone: vary-star'],
  ['is an event stream', { response: { 'content-type': 'text/event-stream' } }, 'alone: event-stream'],
  ['is too large', { response: { 'content-length': '9' }, settings: { maxSharedBody: 8 } }, 'alone: too-large'],
  ['varies on a header that differs', BY_AGENT, 'regroup: vary'],
  ['varies on a header that is equal', { ...BY_AGENT, follower: BOT }, 'answer'],
  ['varies for the fourth time', { ...BY_AGENT, sentBack: 3 }, 'alone: vary'],
  ['is a first refusal', { status: 429 }, 'regroup: refused'],
  [
    'refuses one agent twice',
    { status: 429, ...BY_AGENT, response: {}, earlier: afterRefusing(BOT) },
    'regroup: refused',
  ],
  ['refuses two unlike agents', { status: 429, leader: FIREFOX, earlier: afterRefusing(BOT) }, 'answer'],
  ['is no-cache', { response: { 'cache-control': 'no-cache' } }, 'answer'],
  ['is a 404', { status: 404 }, 'answer'],
  ['is a 503', { status: 503 }, 'answer'],
  ['sets a cookie, and this is its leader', { response: { 'set-cookie': 'a=1' }, isLeader: true }, 'answer'],
])('a response that %s', (_, given, expected) => {
  expect(verdict(given)).toBe(expected)
})

test.each([
  ['is unmarked', TWO_USERS, 'regroup: vary'],
  ['is public', { ...TWO_USERS, response: { 'cache-control': 's-maxage=1' } }, 'answer'],
  ['is a public 401', { ...TWO_USERS, status: 401, response: { 'cache-control': 's-maxage=1' } }, 'regroup: vary'],
  ['never came', { ...TWO_USERS, outcome: reset }, 'regroup: refused'],
])("another user's response that %s", (_, given, expected) => {
  expect(verdict(given)).toBe(expected)
})

test.each([
  ['has its ETag', { response: TAGGED, follower: { 'if-none-match': '"1"' } }, 'not-modified'],
  ['has another ETag', { response: TAGGED, follower: { 'if-none-match': '"0"' } }, 'answer'],
  ["is a 304 for the leader's ETag", { status: 304, leader: { 'if-none-match': '"1"' } }, 'plain'],
  ['varies on ETags', { response: { vary: 'If-None-Match' }, follower: { 'if-none-match': '"1"' } }, 'regroup: vary'],
  ['has no date to compare', { follower: { 'if-modified-since': 'x' } }, 'regroup: vary'],
  ['another process has for other validators', { outcome: () => ({ name: 'other-validators' }) }, 'plain'],
])('a revalidation, and a response that %s', (_, given, expected) => {
  expect(verdict(given)).toBe(expected)
})

test.each([
  ['a 503 with a stale response at hand', { status: 503, hasStale: true }, 'stale'],
  ['a 404 with a stale response at hand', { status: 404, hasStale: true }, 'answer'],
  ['a reset', { outcome: reset }, 'fail'],
  ['a reset with a stale response at hand', { outcome: reset, hasStale: true }, 'stale'],
  [
    "a reset that another client's request may have caused",
    { ...BY_AGENT, outcome: resetByLeader },
    'regroup: refused',
  ],
  ['the same for the second time', { ...BY_AGENT, outcome: resetByLeader, sentBack: 1 }, 'fail'],
])('trouble: %s', (_, given, expected) => {
  expect(verdict(given)).toBe(expected)
})

const AGENTS = { settings: { verify: true }, leader: BOT, follower: FIREFOX }
const unverified = (cause) => ({ outcome: () => ({ name: 'unverified', cause }), sentBack: 3 })

test.each([
  ['no agreement', AGENTS, 'verify'],
  ['an agreement between equal requests', { ...AGENTS, proven: [] }, 'verify'],
  ['an agreement between two agents', { ...AGENTS, proven: [':user-agent'] }, 'answer'],
  ['an outage', { ...AGENTS, status: 503 }, 'answer'],
  ['a cookie', { ...AGENTS, response: { 'set-cookie': 'a=1' } }, 'alone: set-cookie'],
  ['witnesses that fail again and again', unverified('chance'), 'regroup: unverified'],
  ['witnesses that never cover this follower', unverified('unproven'), 'alone: unverified'],
  ['bodies that are too slow', { ...unverified('slow'), sentBack: 0 }, 'alone: unverified'],
])('under verify, %s', (_, given, expected) => {
  expect(verdict(given)).toBe(expected)
})
