// What is kept must be what the client would have got.
import { AGAIN, get, lifetime, post, RANGE, trouble } from './events.js'

const CACHE = { cache: '10m' }
const purge = (at, tag) => ({ at, do: 'purge', tag })

export default {
  'a 304 that no longer says public renews nothing for strangers': {
    settings: { ...CACHE, sharePublic: true },
    resources: { a: { audience: 'owner', validators: 'etag', ...lifetime('public, max-age=1') } },
    events: [get(0, 'ann'), { at: 500, do: 'access' }, get(1500, 'ann'), get(1700, 'eve')],
  },
  'a key that requestHeaders sets for all is no credential of a client': {
    settings: { auto: true, requestHeaders: { 'x-api-key': 'gateway' } },
    resources: { a: { audience: 'staff', ...lifetime('private') } },
    events: [get(0, 'eve'), get(10, 'fay'), get(20, 'gus')],
  },
  'a refresh does not swallow a new session cookie': {
    settings: { staleWhileRevalidate: '10s' },
    app: { rotatesAfter: 700 },
    events: [get(0, 'ann'), get(1000, 'ann')],
  },
  'an error that a stale copy covers does not swallow a cookie': {
    settings: { staleIfError: '1m' },
    app: { rotatesAfter: 700 },
    events: [get(0, 'ann'), trouble(900, 'fail', 300, { status: 500 }), get(1000, 'ann')],
  },
  'a status that is retried does not swallow a cookie': {
    settings: { retryStatuses: [503] },
    app: { rotatesAfter: 700 },
    events: [trouble(990, 'fail', 20, { status: 503 }), get(1000, 'ann')],
  },
  'hold keeps no redirect to the login page': {
    settings: { hold: '5s' },
    resources: { a: { audience: 'members' } },
    events: [get(0, 'joe'), { at: 200, do: 'team', user: 'joe' }, get(300, 'joe')],
  },
  "hold keeps no long poll's empty answer": {
    settings: { hold: '5s' },
    resources: { a: { kind: 'poll' } },
    events: [get(0, 'eve', '/a?since=0&wait=2'), get(2500, 'eve', '/a?since=0&wait=2')],
  },
  "a date that the proxy adds filters nobody's list": {
    settings: CACHE,
    resources: { a: { validators: 'date', filtersByDate: true, ...lifetime('max-age=1') } },
    events: [get(0, 'eve'), { at: 500, do: 'change', path: '/a' }, get(1500, 'eve')],
  },
  'no validator is added where requestHeaders removes them': {
    settings: { ...CACHE, requestHeaders: { 'if-*': null } },
    resources: { a: { validators: 'etag', ...lifetime('no-cache') } },
    events: [get(0, 'eve'), get(500, 'eve')],
  },
  'a 304 that the proxy makes has no nonce': {
    resources: { a: { validators: 'etag', hasNonce: true } },
    events: [
      get(0, 'eve'),
      { at: 200, do: 'change', path: '/a' },
      get(300, 'gus'),
      get(500, 'eve', '/a', AGAIN),
      get(510, 'gus', '/a', AGAIN),
    ],
  },
  "a 304's default type does not relabel the held body": {
    settings: CACHE,
    resources: { a: { validators: 'etag', notModified: 'typed', ...lifetime('max-age=1') } },
    events: [get(0, 'eve'), get(1500, 'eve')],
  },
  'a purge by tag reaches a browser that revalidates': {
    settings: { cache: '3s' },
    resources: { a: { validators: 'etag', notModified: 'bare', tags: 'spaces', ...lifetime('max-age=60') } },
    events: [get(0, 'eve'), get(7000, 'eve', '/a', AGAIN), purge(7200, 'a'), get(7300, 'eve', '/a', AGAIN)],
  },
  'no range is cut for an origin that offers none': {
    settings: { hold: '5s' },
    events: [get(0, 'eve'), get(200, 'eve', '/a', RANGE)],
  },
  "one address's 503 keeps nobody else on a stale page": {
    settings: { staleIfError: '1m' },
    events: [
      get(0, 'eve'),
      trouble(200, 'fail', 4000, { status: 503, only: '198.51.100.10' }),
      get(300, 'kim'),
      get(400, 'eve'),
    ],
  },
  'a 500 that inherits a lifetime is kept for ten seconds at most': {
    settings: CACHE,
    resources: { a: lifetime('max-age=60') },
    events: [trouble(0, 'fail', 300, { status: 500, inheritsLifetime: true }), get(10, 'eve'), get(11_000, 'eve')],
  },
  'a stale-while-revalidate with no number leaves the length to the setting': {
    settings: { ...CACHE, staleWhileRevalidate: '10s' },
    resources: { a: lifetime('s-maxage=1, stale-while-revalidate') },
    events: [get(0, 'eve'), get(1500, 'eve')],
  },
  "responseHeaders does not make the proxy's own error cacheable": {
    settings: { responseHeaders: { 'cache-control': 'public, max-age=31536000' } },
    events: [trouble(0, 'restart', 1000), get(10, 'eve')],
  },
  'Surrogate-Control shortens a lifetime': {
    settings: CACHE,
    resources: { a: lifetime('max-age=60', { 'surrogate-control': 'max-age=1' }) },
    events: [get(0, 'eve'), get(2000, 'eve')],
  },
  "a service with a vendor's token header sees its own write": {
    settings: { hold: '5s' },
    events: [get(0, 'dan'), post(200, 'dan', '/b'), get(400, 'dan')],
  },
  'a write is seen through another route to the same path of the origin': {
    settings: { hold: '5s' },
    route: { stripPrefix: true },
    events: [get(0, 'eve'), post(200, 'kim', '/api/a'), get(400, 'eve')],
  },
  'a tag in a list with commas is forgotten': {
    settings: { hold: '5s' },
    resources: { a: { tags: 'commas' } },
    events: [get(0, 'eve'), purge(200, 'a'), get(300, 'eve')],
  },
  'a Cache-Tag is forgotten in any letter case': {
    settings: { hold: '5s' },
    resources: { a: { tags: 'capitals' } },
    events: [get(0, 'eve'), purge(200, 'a'), get(300, 'eve')],
  },
  'a page with 300 tags is held': {
    settings: { hold: '5s' },
    resources: { a: { tags: 'many' } },
    events: [get(0, 'eve'), get(300, 'eve')],
  },
  "another user's ETag does not end a copy that is read in ranges": {
    settings: { hold: '5s' },
    resources: { a: { audience: 'user', validators: 'etag', offersRanges: true } },
    events: [get(0, 'bob'), get(200, 'bob', '/a', RANGE), get(300, 'dan'), get(500, 'bob')],
  },
  'the 304 to a HEAD is not held': {
    settings: { cache: '10m' },
    resources: { a: { validators: 'etag', ...lifetime('max-age=30') } },
    events: [0, 200, 400].map((at) => get(at, 'eve', '/a', { method: 'HEAD', ...AGAIN })),
  },
  'a read that came between two purges of a tag misses neither': {
    resources: { a: { latency: 300, tags: 'groups' } },
    events: [get(0, 'eve'), { at: 50, do: 'purge', tag: 'a' }, get(140, 'eve'), { at: 160, do: 'purge', tag: 'a' }],
  },
  "another process's redirect for a user is not held by a guest's flight": {
    settings: { sharePublic: true, hold: '5s' },
    processes: 2,
    resources: { a: { audience: 'members' } },
    events: [
      get(0, 'joe'),
      ...[get(15, 'eve'), get(25, 'joe'), get(330, 'joe')].map((each) => ({ ...each, process: 1 })),
    ],
  },
  "a denial is not followed by another process's older answer": {
    settings: { hold: '30s' },
    processes: 2,
    resources: { a: { audience: 'owner', validators: 'etag' } },
    events: [
      get(0, 'eve'),
      { at: 500, do: 'access' },
      get(1000, 'eve', '/a', { process: 1, ...AGAIN, headers: { 'cache-control': 'max-age=0' } }),
      get(2000, 'eve', '/a', { process: 1 }),
    ],
  },
  'a follower that came before a purge keeps its flight': {
    settings: {},
    resources: { a: { latency: 2000, tags: 'spaces' } },
    events: [get(0, 'eve'), get(12, 'kim'), { at: 639, do: 'purge', tag: 'a' }, get(700, 'gus')],
  },
  'a stream that a reload in a browser overtakes is still held': {
    settings: { hold: '5s' },
    resources: { a: { latency: 2000, pieces: 4, gap: 60 } },
    events: [get(0, 'gus'), get(488, 'gus', '/a', { headers: { 'cache-control': 'max-age=0' } }), get(3091, 'gus')],
  },
  "a date does not renew a user's page, which may have changed with their team": {
    settings: { cache: '10m' },
    resources: { a: { audience: 'team', validators: 'date', ...lifetime('max-age=2') } },
    events: [get(0, 'dan'), { at: 250, do: 'team', user: 'dan' }, get(5000, 'dan')],
  },
  "another process's answer to a request with Authorization is not kept for its scope": {
    settings: { sharePublic: true, scopePath: '/scope', cache: '3s' },
    processes: 2,
    app: { scopeMaxAge: 5 },
    resources: { a: { latency: 20, audience: 'team', ...lifetime('max-age=2') } },
    events: [
      get(0, 'ann'),
      get(301, 'cat'),
      { at: 306, do: 'team', user: 'bob' },
      get(576, 'bob', '/a', { pace: 1.2 }),
      get(578, 'cat', '/a', { process: 1 }),
      get(624, 'bob'),
    ],
  },
  'a slow answer takes the place of a newer 503': {
    settings: { cache: '3s', staleIfError: '3s', forgetAfter: '200ms' },
    resources: { a: { pieces: 2, gap: 400, ...lifetime('public, max-age=1') } },
    events: [
      get(0, 'hal', '/a', { pace: 1.3 }),
      trouble(110, 'fail', 4000, { status: 503, inheritsLifetime: true }),
      get(495, 'hal'),
      get(2033, 'hal'),
    ],
  },
  'validators are not blamed for a fetch that another header caused': {
    settings: { cache: '10m' },
    resources: { a: { latency: 800, validators: 'etag', ...lifetime('max-age=1') } },
    events: [
      get(0, 'kim'),
      get(1514, 'kim', '/a', { ...AGAIN, headers: { 'cache-control': 'max-age=2' } }),
      get(1663, 'kim', '/a', AGAIN),
    ],
  },
  'two flights of one key that ask for the same copy both take it': {
    settings: { cache: '3s' },
    processes: 2,
    resources: { a: { validators: 'etag', lifetime: { 'cache-control': 's-maxage=1, stale-while-revalidate' } } },
    events: [
      get(0, 'lee', '/a/1', { process: 1 }),
      get(496, 'lee', '/a/1', { revalidates: true }),
      get(496, 'lee', '/a/1'),
    ],
  },
  'a purge that a process takes while it connects still reaches the others': {
    settings: { hold: '5s' },
    processes: 2,
    resources: {},
    events: [
      get(0, 'joe', '/b'),
      { at: 564, do: 'fleet', process: 1, lasts: 700, how: 'kill' },
      { at: 567, do: 'purge', process: 1, prefix: '/' },
      get(723, 'joe', '/b'),
    ],
  },
  "a refresh that follows another process's hung one can be joined when it takes over": {
    settings: { staleWhileRevalidate: '10s' },
    processes: 3,
    resources: {},
    events: [
      get(0, 'kim'),
      { at: 1841, do: 'trouble', lasts: 1500, how: 'hang', recovers: true },
      get(2232, 'kim', '/a', { process: 1 }),
      get(2279, 'kim', '/a', { process: 2 }),
      get(2486, 'kim'),
    ],
  },
  'no refresh starts beside a flight from before Vary was known': {
    settings: { staleWhileRevalidate: '1s', varyHeaders: ['accept', 'x-shop-access-token'] },
    resources: {
      a: {
        validators: 'etag',
        variesBy: 'language',
        lifetime: { 'cache-control': 'max-age=60', 'surrogate-control': 'max-age=1' },
      },
    },
    events: [
      get(0, 'bob', '/a?sort=up&page=2'),
      { at: 526, do: 'reload', settings: { forgetAfter: 'auto' } },
      { at: 679, do: 'change', path: '/a' },
      get(807, 'bob', '/a?sort=up&page=2', { pace: 0.9, revalidates: true }),
      get(847, 'bob', '/a?sort=up&page=2'),
      get(904, 'bob', '/a?sort=up&page=2'),
    ],
  },
  "another process's newer copy is served after a range of the older one": {
    settings: { staleWhileRevalidate: '10s', hold: '1s' },
    processes: 3,
    resources: { a: { validators: 'date', offersRanges: true, changesEvery: 1000 } },
    events: [
      get(0, 'eve', '/a'),
      get(1152, 'gus', '/a', { process: 2 }),
      get(1688, 'eve', '/a', { headers: { range: 'bytes=10-' } }),
      get(1872, 'gus', '/a'),
    ],
  },
  'no refresh starts beside a flight from before credentials set a key apart': {
    settings: { forgetAfter: '1s', staleWhileRevalidate: '10s', sharePublic: true },
    resources: { a: { latency: 2000 } },
    events: [get(0, 'hal', '/a/1', { pace: 1.2 }), get(2081, 'hal', '/a/1'), get(2450, 'hal', '/a/1')],
  },
  'a refresh that takes over from another process is still a refresh': {
    settings: { staleWhileRevalidate: '1s', sharePublic: true },
    processes: 3,
    resources: { a: { lifetime: { 'cache-control': 'public, max-age=1' } } },
    events: [
      get(0, 'gus', '/a'),
      { at: 287, do: 'trouble', lasts: 1500, how: 'hang', recovers: true },
      get(453, 'ann', '/a', { process: 1 }),
      get(549, 'gus', '/a'),
      { at: 1004, do: 'trouble', lasts: 1500, how: 'hang', recovers: true },
      get(1286, 'gus', '/a'),
      get(1409, 'ann', '/a'),
    ],
  },
  'a purge closes a flight that a write has outdated and left open': {
    settings: { keyHeaders: ['user-agent'] },
    members: 3,
    app: { hasSmallPackets: true },
    resources: { b: { latency: 300 } },
    events: [
      get(0, 'lee', '/b'),
      { at: 2, by: 'joe', target: '/b', pace: 0.9, method: 'POST', body: 'data' },
      get(11, 'lee', '/b'),
      get(27, 'gus', '/b'),
      get(268, 'joe', '/b'),
      { at: 294, do: 'trouble', lasts: 1500, member: 1, how: 'restart' },
      { at: 404, do: 'purge', path: '/b' },
      get(433, 'lee', '/b'),
    ],
  },
  "a range of another process's older copy does not bar a newer one": {
    settings: { staleIfError: '3s' },
    processes: 3,
    resources: { a: { validators: 'etag', offersRanges: true, changesEvery: 1000 } },
    events: [
      get(1176, 'gus', '/a'),
      get(1953, 'gus', '/a', { process: 2 }),
      { at: 2264, do: 'trouble', lasts: 12000, how: 'restart' },
      get(2587, 'lee', '/a', { headers: { range: 'bytes=10-' } }),
      get(4109, 'lee', '/a', { process: 2 }),
    ],
  },
  'a wait for a process that froze does not pause the fetches of a sound origin': {
    settings: { cache: '10m', timeout: '3s' },
    processes: 2,
    resources: { a: { latency: 2000, lifetime: { 'cache-control': 'max-age=1, stale-if-error=20' } } },
    events: [
      get(0, 'ann', '/a', { process: 1, pace: 0.9 }),
      get(1871, 'ann', '/a', { pace: 1.3 }),
      get(2696, 'ann', '/a', { process: 1 }),
      { at: 4420, do: 'fleet', lasts: 3000, how: 'freeze' },
      get(5842, 'ann', '/a', { process: 1 }),
    ],
  },
  'a refresh that was replaced, but answers first, is kept': {
    settings: { staleWhileRevalidate: '1s', forgetAfter: '1s', maxUpstreamRequests: 2 },
    resources: { a: { latency: 2000 }, b: { latency: 800 } },
    events: [
      get(0, 'kim', '/a', { pace: 1.2 }),
      get(886, 'kim', '/b', { luck: 'hang' }),
      get(920, 'gus', '/b/1'),
      get(2454, 'eve', '/a'),
      get(3716, 'kim', '/a'),
      get(4954, 'gus', '/a'),
      get(5209, 'eve', '/a'),
      get(5281, 'gus', '/a'),
    ],
  },
  'a fetch does not linger for its body while another is queued': {
    settings: { maxUpstreamRate: '2/s', hold: '300ms', linger: '500ms' },
    app: { rotatesAfter: 700 },
    resources: { a: { latency: 300 } },
    events: [
      get(2312, 'ann', '/a'),
      get(2748, 'ann', '/a', { pace: 1.2, leavesAfter: 80 }),
      get(3024, 'ann', '/a/1'),
      get(3260, 'ann', '/a'),
      get(3317, 'ann', '/a'),
    ],
  },
}
