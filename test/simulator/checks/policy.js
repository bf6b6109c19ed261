// A request's settings, key and treatment, as docs/settings.md and docs/how-it-works.md give them.

const DEFAULTS = {
  coalesce: true,
  verify: false,
  methods: ['GET', 'HEAD', 'OPTIONS', 'QUERY'],
  freshness: 'shared',
  timeout: 60_000,
  idleTimeout: 300_000,
  retries: 1,
  maxWaiters: 50_000,
  maxQueued: 10_000,
  breakerCooldown: 5000,
  bufferLimit: 8 * 2 ** 20,
  maxSharedBody: 128 * 2 ** 20,
  maxKeyedBody: 2 ** 20,
  ...Object.fromEntries(
    ['protocols', 'rpcReads', 'persistedQueries', 'ignoreHeaders', 'keyHeaders', 'dropCookies', 'ignoreQuery']
      .concat('shareDespite', 'leaderOnlyCookies', 'retryStatuses', 'verifyIgnore')
      .map((name) => [name, []]),
  ),
}
const UNITS = { ms: 1, s: 1000, m: 60_000 }
const NOISE = ['user-agent', 'x-request-id', 'content-length', 'if-none-match', 'if-modified-since']
const ALWAYS_KEYED = ['host', 'content-type', 'range', 'if-range', 'cache-control', 'authorization', 'cookie']
const CREDENTIALS = ['authorization', 'cookie']

const policies = new WeakMap()

/** Durations are in milliseconds. `id` is equal for two policies exactly when a reload between them changed nothing. */
export function policyOf(config, target) {
  const name = config.route && target.startsWith('/api') ? 'api' : 'default'
  if (!policies.has(config)) policies.set(config, {})
  const known = policies.get(config)
  known[name] ??= resolve(name, config.settings ?? {}, name === 'api' ? config.route : {})
  return known[name]
}

function resolve(name, top, own) {
  const given = { ...top, ...(own.auto && { verify: true }), ...own }
  for (const map of ['requestHeaders', 'responseHeaders']) if (own[map]) given[map] = { ...top[map], ...own[map] }
  const implied = given.auto && { verify: true, forgetAfter: 'auto' }
  const policy = { ...DEFAULTS, ...implied, ...given, name }
  if (given.auto) policy.protocols = ['graphql', 'json-rpc']
  for (const [key, value] of Object.entries(policy)) {
    const [, amount, unit] = (typeof value === 'string' && /^(\d+)(ms|s|m)$/.exec(value)) || []
    if (unit) policy[key] = amount * UNITS[unit]
  }
  const keeps = policy.cache || policy.hold || policy.staleWhileRevalidate || policy.staleIfError
  return {
    ...policy,
    id: JSON.stringify(Object.entries(policy).sort()),
    rate: policy.maxUpstreamRate && rateOf(policy.maxUpstreamRate),
    isQueued: Boolean(policy.maxUpstreamRequests || policy.maxUpstreamRate),
    keeps: Boolean(keeps) && policy.freshness !== 'strict',
    crosses: Boolean(policy.sharePublic || policy.scopePath),
    ignoresCampaigns: policy.ignoreQuery.length > 0 || Boolean(policy.auto && policy.verify),
  }
}

function rateOf(text) {
  const [, count, seconds] = /^(\d+)\/(\d*)s$/.exec(text)
  return { text, count: Number(count), period: 1000 * (seconds || 1) }
}

export const isRemoved = ({ requestHeaders = {} }, name) =>
  requestHeaders[name] === null || (name.startsWith('if-') && 'if-*' in requestHeaders)

const isRpcRead = (body, { protocols, rpcReads }) =>
  protocols.includes('json-rpc') && [...rpcReads, 'eth_blockNumber'].includes(/"method":"(\w+)"/.exec(body)?.[1])

/** Whether it may share a fetch. `undefined` says that this depends on what the proxy has learnt. */
export function isCoalesced({ method, body, event }, { call, isWrite }, policy) {
  if (!policy.coalesce || isWrite) return false
  if (body?.length > policy.maxKeyedBody || event.uploadTakes) return false
  if (method !== 'POST' || (policy.methods.includes('POST') && !policy.graphql)) return policy.methods.includes(method)
  if (call.jsonrpc) return isRpcRead(body, policy)
  return (
    Boolean(policy.graphql || policy.protocols.includes('graphql')) &&
    (!call.extensions || policy.persistedQueries.length > 0)
  )
}

/** The headers that the origin is to see of a read, less those that the proxy adds. */
export function forwardedHeadersOf(sent, policy) {
  const { cookie = '', ...headers } = sent
  const isKept = (pair) => {
    const name = pair.split('=')[0]
    if (policy.dropCookies.includes(name)) return false
    return policy.keepCookies ? policy.keepCookies.includes(name) : !(policy.auto && name === '_ga')
  }
  const cookies = cookie.split('; ').filter((pair) => pair && isKept(pair))
  if (cookies.length > 0) headers.cookie = cookies.join('; ')
  for (const name of Object.keys(headers)) if (isRemoved(policy, name)) delete headers[name]
  return headers
}

export const asksFresh = ({ headers }) => /no-cache|max-age=0/.test(headers['cache-control'] ?? '')

/** The parts of the key. `whole` is the key of the plain GET from whose held response this request can be answered. */
export function keysOf({ method, target, body, address }, headers, policy) {
  const [path, search] = target.split('?')
  const query = (search?.split('&') ?? []).filter((pair) => !(policy.ignoresCampaigns && pair.startsWith('utm_')))
  const isKeyed = (name) => {
    if (policy.keyHeaders.includes(name) || ALWAYS_KEYED.includes(name)) return true
    if (NOISE.includes(name) || policy.ignoreHeaders.includes(name)) return false
    return policy.varyHeaders?.includes(name) ?? true
  }
  const textOf = (names) => names.map((name) => `${name}: ${headers[name]}`).join('\n')
  const names = Object.keys(headers).filter(isKeyed).sort()
  const parts = ['range', 'if-range', 'cache-control']
  const isRpc = method === 'POST' && isRpcRead(body, policy)
  const place = [
    policy.id,
    path,
    (policy.sortQuery ? query.sort() : query).join('&'),
    policy.keyHeaders.includes('x-forwarded-for') && address,
    textOf(names.filter((name) => !parts.includes(name) && !(policy.crosses && CREDENTIALS.includes(name)))),
    isRpc ? body.replace(/"id":\d+/, '') : body,
  ].join('\n')
  const ownParts = names.filter((name) => parts.includes(name) && !(name === 'cache-control' && asksFresh({ headers })))
  return {
    key: `${method} ${place}${textOf(ownParts)}`,
    whole: `${method === 'HEAD' ? 'GET' : method} ${place}${textOf(policy.cache ? [] : ownParts.filter((name) => name === 'cache-control'))}`,
    credentials: textOf(names.filter((name) => CREDENTIALS.includes(name))),
  }
}

/** Each credential that makes two requests one sender. */
export function sendersOf({ cookie = '', authorization, 'x-shop-access-token': token }) {
  return [...cookie.split('; ').filter((pair) => !pair.startsWith('_ga')), authorization, token].filter(Boolean)
}
