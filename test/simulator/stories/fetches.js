// When a key may have a second fetch, and whom its answer serves.
import { get, lifetime, post, trouble } from './events.js'

const HANGS = { luck: 'hang' }
const crawl = (start) => Array.from({ length: 300 }, (_, i) => get(start + i, 'eve', `/a?page=${i}`))

const call = (at, method, pace) =>
  post(at, 'kim', '/a', { pace, body: JSON.stringify({ jsonrpc: '2.0', id: at, method }) })

export default {
  'a write does not strand the followers of a hung fetch': {
    settings: { forgetAfter: 'auto', timeout: '6s' },
    events: [get(0, 'eve'), get(200, 'eve', '/a', HANGS), get(210, 'gus'), post(300, 'ann')],
  },
  'no spare fetch is sent within Retry-After': {
    settings: { forgetAfter: 'auto', retryStatuses: [429] },
    events: [
      get(0, 'eve'),
      trouble(200, 'fail', 3000, { status: 429, retryAfter: 4 }),
      get(300, 'eve'),
      get(400, 'gus'),
    ],
  },
  'a spare fetch that the queue refuses costs its follower nothing': {
    settings: { forgetAfter: 'auto', maxUpstreamRequests: 1, maxQueued: 0 },
    events: [get(0, 'eve'), get(200, 'eve', '/a', { luck: 'slow' }), get(210, 'gus')],
  },
  'under verify a leader stays with the fetch that holds its job': {
    settings: { auto: true },
    resources: { a: { kind: 'queue' } },
    events: [0, 1, 2, 1000, 1001, 1002].map((at) => get(at, 'eve')).concat({ at: 900, do: 'job', resource: 'a' }),
  },
  'refreshes of an origin that hangs have a limit': {
    settings: { staleWhileRevalidate: '10s' },
    events: [...crawl(0), trouble(900, 'hang', 4000), ...crawl(1000)],
  },
  'a stale copy outlasts the fetch that it covers': {
    settings: { staleIfError: '3s', timeout: '3s' },
    events: [get(0, 'eve'), get(400, 'eve', '/a', HANGS)],
  },
  "a stranger's unfinished write does not turn the cache off": {
    settings: { cache: '10m' },
    resources: { a: lifetime('max-age=60') },
    events: [get(0, 'eve'), post(200, 'kim', '/a', { uploadTakes: 4000 }), get(400, 'eve')],
  },
  'a write that hangs in an outage does not turn staleIfError off': {
    settings: { staleIfError: '1m', waitTimeout: '500ms' },
    events: [get(0, 'eve'), trouble(200, 'hang', 4000), post(300, 'cat'), get(400, 'eve')],
  },
  'a leader is still the leader when another flight joins its own': {
    settings: { auto: true },
    events: [
      get(0, 'eve'),
      get(5, 'eve'),
      trouble(500, 'hang', 4000, { recovers: true }),
      get(600, 'kim'),
      get(700, 'kim'),
    ],
  },
  'a follower whose spare fetch hangs takes the first response after all': {
    settings: { forgetAfter: 'auto' },
    events: [
      get(0, 'kim'),
      get(200, 'kim', '/a', { luck: 'slow' }),
      get(201, 'kim', '/a', HANGS),
      post(600, 'kim', '/b'),
    ],
  },
  'reads that the queue keeps refusing are turned away, and do not go round in a loop': {
    settings: { maxUpstreamRequests: 1, maxQueued: 0 },
    resources: { a: { latency: 800 } },
    events: [get(0, 'eve'), { at: 100, do: 'purge', prefix: '/' }, get(200, 'gus')],
  },
  'a read that came before a retry was sent may have its response': {
    events: [get(0, 'eve', '/a', { luck: 'cut' }), get(1, 'eve', '/a', { headers: { 'cache-control': 'no-cache' } })],
  },
  "a write that began after a read came does not keep it from another process's fetch": {
    processes: 2,
    resources: { a: { latency: 800 } },
    events: [get(0, 'eve', '/a', { process: 1 }), get(50, 'eve'), post(400, 'dan')],
  },
  'a fetch that waits out Retry-After gives up its place at the origin': {
    settings: { retryStatuses: [503], maxUpstreamRequests: 1 },
    events: [trouble(0, 'fail', 50, { status: 503, retryAfter: 4 }), get(10, 'eve'), get(100, 'kim', '/b')],
  },
  'a reload does not hide the flight of a variant': {
    resources: { a: { variesBy: 'device', latency: 800 } },
    events: [get(0, 'eve'), get(100, 'lee'), { at: 900, do: 'reload' }, get(1000, 'lee')],
  },
  'waitTimeout includes the wait for a scope': {
    settings: { scopePath: '/scope', waitTimeout: '500ms' },
    app: { scopeLatency: 300 },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'cat')],
  },
  'a read with a body uses the scope that is held': {
    settings: { scopePath: '/scope' },
    app: { scopeMaxAge: 5 },
    events: [get(0, 'ann'), get(300, 'ann', '/a', { method: 'QUERY', body: 'terms' })],
  },
  'a newer answer does not cut off a leader that has gone ahead': {
    settings: { auto: true },
    resources: { a: { latency: 2000, pieces: 4, gap: 400, protocol: 'json-rpc' } },
    events: [call(0, 'shop_get', 0.7), call(1190, 'eth_blockNumber', 1.2), call(1193, 'eth_blockNumber', 1)],
  },
  'a fetch that the queue refuses as the first is answered leaves its reads that answer': {
    settings: { forgetAfter: '200ms', maxUpstreamRequests: 1, waitTimeout: '2s' },
    resources: { a: { kind: 'poll' } },
    events: [
      get(0, 'dan', '/a?since=1&wait=2'),
      { at: 503, do: 'change', path: '/a' },
      get(1542, 'dan', '/a?since=1&wait=2'),
      { at: 1833, do: 'change', path: '/a' },
    ],
  },
  'what waits for the rate is turned away together once the breaker opens': {
    settings: { breakerFailures: 2, maxUpstreamRate: '2/s' },
    events: [
      trouble(28, 'fail', 4000, { status: 503 }),
      ...[0, 2, 13, 14, 72, 75, 85].map((at) => get(at, 'eve', `/a?page=${at}`)),
    ],
  },
  "a newer fetch answers those who follow another process's older one": {
    settings: { forgetAfter: '200ms' },
    processes: 2,
    resources: { a: { kind: 'queue' } },
    events: [
      { at: 0, do: 'job', resource: 'a' },
      get(1583, 'eve', '/a', { process: 1 }),
      get(1733, 'eve'),
      get(1796, 'eve'),
    ],
  },
  'a read whose own fetch is queued takes the old answer, although its sender has written since': {
    settings: { forgetAfter: '200ms', maxUpstreamRequests: 1 },
    resources: { b: { latency: 2000 } },
    events: [
      get(0, 'kim', '/b'),
      get(30, 'kim', '/c', { luck: 'hang' }),
      get(759, 'kim', '/b'),
      get(830, 'kim', '/b'),
      post(999, 'kim', '/c'),
    ],
  },
  'a queued fetch whose leader has taken an older answer sends the request of one who still waits': {
    settings: { auto: true, maxUpstreamRequests: 4, forgetAfter: '200ms' },
    resources: { a: { latency: 800 } },
    events: [
      ...[
        [0, 'ann'],
        [3, 'bob'],
        [24, 'dan'],
        [32, 'bob'],
        [208, 'dan'],
        [208, 'ann'],
        [220, 'ann'],
      ].map(([at, by]) => get(at, by)),
      get(47, 'ann', '/a', { leavesAfter: 80 }),
      get(463, 'ann', '/a', { headers: { 'cache-control': 'max-age=0' } }),
    ],
  },
  "an old fetch answers those who follow another process's queued one": {
    settings: { maxUpstreamRate: '3/4s', forgetAfter: '1s', timeout: '3s' },
    processes: 2,
    resources: { a: { latency: 2100 } },
    events: [
      get(0, 'dan', '/a', { process: 1 }),
      get(146, 'cat'),
      get(1131, 'dan', '/b'),
      get(1304, 'dan'),
      get(1405, 'dan', '/a', { process: 1 }),
    ],
  },
  'a small response answers a queued flight before its slot goes to that': {
    settings: { sharePublic: true, forgetAfter: '200ms', maxUpstreamRequests: 1 },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'joe'), get(253, 'ann'), get(1085, 'joe'), get(1997, 'eve', '/b', { luck: 'hang' })],
  },
  'a retry that the queue refuses waits for a fetch at the origin, and not for a queued one': {
    settings: { maxQueued: 2, forgetAfter: '200ms', maxUpstreamRequests: 4 },
    members: 2,
    resources: { a: { latency: 2000 } },
    events: [
      get(0, 'eve'),
      get(273, 'lee'),
      get(436, 'ann', '/a/1'),
      get(436, 'ann'),
      get(436, 'eve', '/a', { headers: { 'cache-control': 'max-age=2' } }),
      get(436, 'eve', '/a', { headers: { 'cache-control': 'max-age=0' } }),
      get(436, 'lee', '/a/1', { leavesAfter: 1500 }),
      { at: 637, do: 'trouble', lasts: 1500, member: 0, how: 'restart' },
      { at: 863, do: 'trouble', lasts: 1500, how: 'hang' },
    ],
  },
  'a retry keeps to the Retry-After of a response whose body broke off': {
    settings: { waitTimeout: '2s', retryStatuses: [429, 500, 503] },
    app: { quota: { limit: 3, window: 6000, per: 'all', status: 403, saysWhen: true } },
    resources: {},
    events: [get(0, 'lee'), get(445, 'lee'), get(2620, 'eve'), get(3855, 'ann', '/a', { luck: 'cut' })],
  },
  'a conditional request joins the like flight that began before Vary was known': {
    settings: {},
    resources: { a: { latency: 300, validators: 'etag', variesBy: 'device', isChunked: true } },
    events: [
      get(0, 'kim', '/a?utm_source=mail', { method: 'HEAD' }),
      get(20, 'kim', '/a?utm_source=mail'),
      { at: 141, do: 'purge', prefix: '/' },
      get(303, 'kim', '/a?utm_source=mail', { revalidates: true }),
      get(368, 'kim', '/a?utm_source=mail', { revalidates: true }),
    ],
  },
  'a conditional read joins its like flight from before Vary was known, although a plain one is open too': {
    settings: {},
    resources: { a: { latency: 300, validators: 'etag', variesBy: 'device' } },
    events: [
      get(0, 'kim', '/a?utm_source=mail', { method: 'HEAD' }),
      get(20, 'kim', '/a?utm_source=mail'),
      { at: 141, do: 'purge', prefix: '/' },
      get(303, 'kim', '/a?utm_source=mail', { revalidates: true }),
      get(303, 'kim', '/a?utm_source=mail'),
      get(368, 'kim', '/a?utm_source=mail', { revalidates: true }),
    ],
  },
  'an older flight that fetches anew answers those whose newer flight hangs': {
    settings: { forgetAfter: '1s' },
    processes: 2,
    resources: {},
    events: [
      { at: 0, do: 'trouble', lasts: 4000, how: 'hang' },
      get(104, 'hal', '/a', { process: 1 }),
      get(116, 'hal'),
      get(3194, 'hal'),
      get(7705, 'hal', '/a', { process: 1 }),
    ],
  },
  'a follower that is sent back joins the queued flight that its like is about to lead': {
    settings: { sharePublic: true, forgetAfter: '200ms', maxUpstreamRequests: 1 },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'joe'), get(26, 'ann'), get(245, 'joe'), get(253, 'ann')],
  },
  "a write that begins after a queued read came does not keep the older fetch's answer from it": {
    settings: { forgetAfter: '200ms', maxUpstreamRequests: 1, timeout: '6s' },
    resources: { b: { latency: 2000 } },
    events: [
      get(0, 'kim', '/b'),
      get(586, 'kim', '/b', { leavesAfter: 5 }),
      get(656, 'kim', '/b', { pace: 0.8, luck: 'reset' }),
      get(999, 'kim', '/c', { method: 'POST', body: 'data' }),
    ],
  },
  'a spare that found no free slot is sent once there is one': {
    settings: { forgetAfter: 'auto', maxUpstreamRequests: 2 },
    resources: { b: { latency: 800 } },
    events: [get(0, 'eve'), get(1000, 'eve', '/a', { luck: 'hang' }), get(1100, 'gus'), get(1800, 'kim', '/b')],
  },
  'a flight from before Vary retries with the request of another variant': {
    settings: {},
    resources: { a: { latency: 2000, variesBy: 'device' } },
    events: [
      get(0, 'kim', '/a'),
      get(10, 'gus', '/a'),
      { at: 105, do: 'purge', path: '/a' },
      get(834, 'lee', '/a', { luck: 'reset' }),
      get(1090, 'gus', '/a'),
    ],
  },
  'a follower stays in its flight while the retry is queued': {
    settings: { maxUpstreamRequests: 1 },
    resources: { a: { latency: 2000, variesBy: 'device' } },
    events: [
      get(0, 'kim', '/a'),
      { at: 0, do: 'trouble', how: 'hang', lasts: 1500, recovers: true },
      { at: 106, do: 'purge', path: '/a' },
      get(884, 'kim', '/a', { luck: 'reset' }),
      get(1090, 'gus', '/a'),
      get(4090, 'gus', '/a'),
    ],
  },
  'a write that has failed does not count again when its client has read the error': {
    settings: {},
    resources: {},
    events: [
      { at: 0, do: 'trouble', lasts: 4000, how: 'hang' },
      {
        at: 5,
        by: 'lee',
        target: '/a',
        stallsFor: 3000,
        method: 'POST',
        body: '{"jsonrpc":"2.0","id":81,"method":"eth_blockNumber"}',
      },
      { at: 43, do: 'trouble', lasts: 12000, how: 'restart' },
      {
        at: 114,
        by: 'lee',
        target: '/a',
        method: 'QUERY',
        body: '{"jsonrpc":"2.0","id":20,"method":"eth_blockNumber"}',
      },
      { at: 115, by: 'lee', target: '/a', method: 'POST', body: '{"jsonrpc":"2.0","id":5,"method":"shop_get"}' },
      {
        at: 186,
        by: 'lee',
        target: '/a',
        method: 'QUERY',
        body: '{"jsonrpc":"2.0","id":20,"method":"eth_blockNumber"}',
      },
    ],
  },
}
