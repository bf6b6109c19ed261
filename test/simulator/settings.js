// The values that runs give to each policy setting. A test fails for a setting of the schema that is in neither table.
import { createHash } from 'node:crypto'

export const PERSISTED = createHash('sha256').update('{ persisted }').digest('hex')

export const DRAWN = {
  preserveHost: [true],
  via: [false],
  stripPrefix: [true],
  requestHeaders: [{ 'x-api-key': 'gateway' }, { 'if-*': null }, { 'x-client-version': null }, { host: 'app.test' }],
  responseHeaders: [{ 'cache-control': 'public, max-age=31536000' }, { 'x-served-by': 'edge', vary: null }],
  maxRequestBody: [500],
  coalesce: [false],
  auto: [true],
  verify: [true, true, true, false],
  verifyIgnore: [['spent']],
  methods: [['GET'], ['GET', 'HEAD', 'QUERY', 'POST']],
  graphql: [true],
  protocols: [['graphql'], ['json-rpc'], ['graphql', 'json-rpc']],
  rpcReads: [['shop_get']],
  persistedQueries: [[PERSISTED]],
  varyHeaders: [['accept', 'x-shop-access-token']],
  ignoreHeaders: [['x-client-version'], ['accept-language', 'x-client-version']],
  keyHeaders: [['user-agent'], ['x-forwarded-for']],
  dropCookies: [['_ga'], ['_ga', 'theme']],
  keepCookies: [['sid']],
  ignoreQuery: [['utm_*']],
  sortQuery: [true],
  shareDespite: [['private'], ['no-store'], ['private', 'no-store', 'token']],
  leaderOnlyCookies: [['lb']],
  sharePublic: [true],
  scopePath: ['/scope'],
  freshness: ['loose', 'strict'],
  timeout: ['1500ms', '3s', '6s'],
  waitTimeout: ['500ms', '2s'],
  idleTimeout: ['1s', '4s'],
  retries: [0, 3],
  retryStatuses: [[429], [503], [429, 500, 503]],
  forgetAfter: ['auto', 'auto', '200ms', '1s'],
  linger: ['500ms', '3s'],
  maxWaiters: [2, 5],
  bufferLimit: [2000],
  maxSharedBody: [4000],
  maxKeyedBody: [20],
  cache: ['3s', '10m'],
  hold: ['300ms', '1s', '5s'],
  staleWhileRevalidate: ['1s', '10s'],
  staleIfError: ['3s', '1m'],
  maxUpstreamRequests: [1, 2, 4],
  maxUpstreamRate: ['2/s', '5/s', '3/4s'],
  maxQueued: [0, 2],
  breakerFailures: [2, 5],
  breakerCooldown: ['500ms', '2s'],
}

/** Each with its reason. Tests with real sockets cover them. */
export const OUT_OF_REACH = {
  upstream: 'every run sets it, to between one and three members',
  upstreamCa: 'TLS lies below the Transport seam',
  upstreamCert: 'TLS lies below the Transport seam',
  upstreamKey: 'TLS lies below the Transport seam',
  healthPath: 'a health check opens a connection of its own',
  healthInterval: 'a health check opens a connection of its own',
}

/** These have the most to do with other settings, and are drawn four times as often. */
const CENTRAL = ['auto', 'verify', 'cache', 'cache', 'hold', 'staleWhileRevalidate', 'staleIfError', 'forgetAfter']
const POOL = [...Object.keys(DRAWN), ...CENTRAL, ...CENTRAL, ...CENTRAL, 'sharePublic', 'scopePath']

/**
 * What gives a setting something to do: other settings, and the habits, quirks and happenings of draw.js. A run that has
 * the setting is likely to have these too.
 */
const CALLS_FOR = {
  auto: ['kind', 'luck', 'audience', 'queries'],
  verify: ['kind', 'changesEvery', 'variesBy'],
  verifyIgnore: ['verify', 'timing'],
  requestHeaders: ['auto', 'cache', 'audience'],
  ignoreQuery: ['verify', 'queries', 'dropsCampaigns', 'greetsCampaigns'],
  sortQuery: ['queries'],
  leaderOnlyCookies: ['setsCookie'],
  sharePublic: ['cache', 'audience'],
  scopePath: ['audience', 'change'],
  stripPrefix: ['route'],
  freshness: ['write'],
  timeout: ['hang'],
  retries: ['restart', 'write'],
  retryStatuses: ['fail', 'quota', 'forgetAfter'],
  forgetAfter: ['luck', 'write', 'maxUpstreamRequests'],
  linger: ['leaves'],
  bufferLimit: ['size'],
  maxSharedBody: ['size', 'stalls'],
  cache: ['lifetime', 'validators', 'revalidates', 'tags', 'purge', 'change'],
  hold: ['write', 'tags', 'purge', 'audience', 'fleet'],
  staleWhileRevalidate: ['hold', 'rotatesAfter', 'hang'],
  staleIfError: ['hold', 'timeout', 'fail', 'hang', 'write'],
  maxUpstreamRequests: ['maxQueued'],
  maxUpstreamRate: ['timeout', 'staleIfError', 'fleet'],
  maxQueued: ['maxUpstreamRequests'],
  breakerFailures: ['fail', 'hang', 'waitTimeout', 'leaves'],
  breakerCooldown: ['breakerFailures', 'fail'],
}

/** Seeds go through these in turn, so that any run of as many seeds has each two settings together. */
export const PAIRS = Object.keys(DRAWN).flatMap((name, i, all) => all.slice(0, i).map((other) => [other, name]))

export function drawSettings(random, count, given = []) {
  const names = new Set([...given, ...random.some(POOL, count)])
  for (const name of names)
    for (const other of CALLS_FOR[name] ?? []) if (DRAWN[other] && random.chance(0.4)) names.add(other)
  return Object.fromEntries([...names].map((name) => [name, random.pick(DRAWN[name])]))
}

/** Gives a function that decides whether a run has a thing, from its name and its odds where no setting calls for it. */
export function chooserFor(random, settings) {
  const called = new Set(Object.keys(settings).flatMap((name) => CALLS_FOR[name] ?? []))
  return (name, odds) => random.chance(called.has(name) ? 0.5 + odds / 2 : odds)
}
