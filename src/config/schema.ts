// Every setting, once. File keys, flags, variables, --help, the JSON Schema and the reference page derive from here.
import * as kinds from './kinds.js'

export interface Setting<In = unknown, Out = unknown> {
  kind: kinds.Kind<In, Out>
  help: string
  default?: In
  /** For a setting that may have no value: the word that says so. */
  unset?: 'none' | 'all'
  /** The value is kept out of messages. */
  secret?: boolean
  /** The value is a path, relative to the file that gives it. */
  isFile?: boolean
}

function setting<In, Out>(kind: kinds.Kind<In, Out>, initial: NoInfer<In>, help: string): Setting<In, Out> {
  return { kind, default: initial, help }
}

function optional<In, Out>(
  kind: kinds.Kind<In, Out>,
  help: string,
  more: Pick<Setting, 'unset' | 'secret' | 'isFile'> = {},
): Setting<In | null, Out | undefined> {
  return { kind: kind as kinds.Kind<In | null, Out | undefined>, help, unset: 'none', ...more }
}

const { boolean, duration, integer, listOf, oneOf, size } = kinds
const port = integer(0, 65_535)
const count = integer(1, 10_000_000)
const headerNames = listOf(kinds.headerName)

export const processSettings = {
  host: setting(kinds.listenAddress, '127.0.0.1', 'Address that the proxy listens on.'),
  port: setting(port, 8080, 'Port that the proxy listens on; 0 picks a free one. PORT is a fallback for SFP_PORT.'),
  adminHost: setting(kinds.listenAddress, '127.0.0.1', 'Address of the admin listener: metrics, probes, status page.'),
  adminPort: setting(port, 9464, 'Port of the admin listener; 0 picks a free one.'),
  adminToken: optional(
    { ...kinds.matching('token', 'at least 8 visible ASCII characters', /^[!-~]{8,}$/), show: () => kinds.MASK },
    'Bearer token for the admin pages other than metrics and probes. Without one they are served on loopback only.',
    { secret: true },
  ),
  trustProxy: setting(
    listOf(kinds.network),
    [],
    'Addresses or CIDRs whose Forwarded, X-Forwarded-* and X-Real-IP headers are kept.',
  ),
  tlsCert: optional(
    kinds.filePath,
    'PEM certificate chain. With tlsKey, serves HTTPS with HTTP/2 and HTTP/1.1. A reload reads both again.',
    {
      isFile: true,
    },
  ),
  tlsKey: optional(kinds.filePath, 'PEM private key of tlsCert.', { isFile: true }),
  memoryLimit: setting(
    size,
    '256MiB',
    "Body bytes that one process keeps. At the limit, flights go at their slowest reader's pace.",
  ),
  keepAliveTimeout: setting(
    duration(1),
    '75s',
    "How long a client connection may be idle. Keep it above your load balancer's own limit.",
  ),
  shutdownDelay: setting(duration(0), '0s', 'How long to go on serving after SIGTERM, while /readyz says 503.'),
  shutdownTimeout: setting(duration(0), '25s', 'How long the drain may then take before connections are cut.'),
  logLevel: setting(
    oneOf('debug', 'info', 'warn', 'error', 'silent'),
    'info',
    'Least level to log: debug, info, warn, error or silent.',
  ),
  accessLog: setting(boolean, false, 'Log one line a request, with its path and request id but no query.'),
  workers: setting(kinds.workerCount, 1, 'Worker processes. auto counts the CPUs that the container may use.'),
  redisUrl: optional(
    kinds.redisUrl,
    'Redis or Valkey through which replicas share flights. Whoever can use it can read and forge responses.',
    { secret: true },
  ),
  redisNamespace: setting(
    kinds.matching('name', 'up to 64 letters, digits and . _ : -', /^[\w.:-]{1,64}$/),
    'singleflight',
    'Prefix of Redis keys and channels. Give each service its own.',
  ),
  plugins: {
    ...setting(
      kinds.pluginList,
      [],
      'Modules that export Fastify plugins. Their hooks run for each client, before any fetch.',
    ),
    isFile: true,
  },
}

export const policySettings = {
  upstream: optional(
    listOf(kinds.upstreamUrl),
    'The origin: a URL, host:port, unix:/path, or a list to balance over. Required, here or on every route.',
    { secret: true },
  ),
  preserveHost: setting(boolean, false, "Send the client's Host to the origin instead of the upstream's."),
  stripPrefix: setting(boolean, false, "Take the route's prefix off the path that goes upstream."),
  upstreamCa: optional(
    kinds.filePath,
    'PEM certificates to verify an https upstream with, instead of the default ones.',
    { isFile: true },
  ),
  coalesce: setting(boolean, true, 'Turn off for an endpoint that must answer each caller differently.'),
  methods: setting(
    listOf(oneOf('GET', 'HEAD', 'QUERY', 'POST', 'OPTIONS', 'PROPFIND', 'REPORT', 'SEARCH')),
    ['GET', 'HEAD', 'OPTIONS', 'QUERY'],
    'Methods to coalesce. List POST only where every POST is a read.',
  ),
  graphql: setting(boolean, false, 'Coalesce a POST when, and only when, it is a GraphQL query.'),
  persistedQueries: setting(
    listOf(kinds.matching('hash', 'a SHA-256 in 64 lower-case hexadecimal digits', /^[\da-f]{64}$/)),
    [],
    'Hashes of persisted GraphQL documents that have only queries. The proxy learns others as their documents pass.',
  ),
  varyHeaders: optional(headerNames, 'Key on these headers instead of on all but noise. Credentials stay in the key.', {
    unset: 'all',
  }),
  ignoreHeaders: setting(headerNames, [], 'More headers to leave out of the key. They must not decide the answer.'),
  keyHeaders: setting(
    headerNames,
    [],
    'Noise headers to put back in the key, for an origin that answers by client address or user agent.',
  ),
  dropCookies: setting(
    listOf(kinds.cookieName),
    [],
    'Cookies to take out of coalesced reads, so that neither the key nor the origin sees them. Writes keep them.',
  ),
  keepCookies: optional(listOf(kinds.cookieName), 'Take all cookies but these out of coalesced reads.', {
    unset: 'all',
  }),
  ignoreQuery: setting(
    listOf(kinds.parameterName),
    [],
    "Query parameters to leave out of the key. The origin still gets the leader's.",
  ),
  sortQuery: setting(boolean, false, 'Make the key blind to the order of query parameters.'),
  shareDespite: setting(
    listOf(oneOf('private', 'no-store', 'token')),
    [],
    'Share responses although they are marked private or no-store, or carry a token or nonce in a header.',
  ),
  leaderOnlyCookies: setting(
    listOf(kinds.cookieName),
    [],
    'Cookies that do not stop sharing. Only the leader receives them.',
  ),
  sharePublic: setting(
    boolean,
    false,
    'Let requests with different credentials share a response that is marked public with a positive max-age, or has a positive s-maxage.',
  ),
  scopePath: optional(
    kinds.requestTarget,
    "The origin's path that names a credential's scope, such as its team. Requests of one scope share responses that have Vary: Singleflight-Scope.",
  ),
  freshness: setting(
    oneOf('shared', 'strict'),
    'shared',
    'strict never gives a request a fetch that began before it arrived, at up to twice the latency.',
  ),
  timeout: setting(
    duration(1),
    '60s',
    'Limit from take-off to response headers, queueing and retries included; then 504.',
  ),
  waitTimeout: optional(duration(1), "Limit of one waiter's wait; then 504 for it alone."),
  idleTimeout: setting(
    duration(1),
    '5m',
    'How long a response body, its reader or a WebSocket may stand still before it is cut off.',
  ),
  retries: setting(integer(0, 10), 1, 'Retries of a read after a transport failure, for the whole flight.'),
  retryStatuses: setting(listOf(integer(400, 599)), [], 'Statuses that are retried as well.'),
  forgetAfter: optional(
    duration(1),
    "A request that finds an older flight starts a new one, which may answer the older one's waiters too.",
  ),
  maxWaiters: setting(count, 50_000, 'Waiters in a flight, the leader included; then 503.'),
  bufferLimit: setting(
    size,
    '8MiB',
    'Body bytes kept for late joiners. Past it the response streams and the flight is forgotten.',
  ),
  maxSharedBody: setting(
    size,
    '128MiB',
    'Largest declared length that is shared, and how far a reader may fall behind.',
  ),
  maxKeyedBody: setting(size, '1MiB', 'Largest request body that is coalesced; a larger one bypasses.'),
  hold: optional(duration(1), 'Keep a shareable response this long after its flight, less up to 10%.'),
  staleWhileRevalidate: optional(
    duration(1),
    'After hold, answer with the old response this long while one flight refreshes it.',
  ),
  staleIfError: optional(duration(1), 'After hold, answer with the old response this long when the origin fails.'),
  maxUpstreamRequests: optional(count, 'Requests that one process has open at an upstream; the rest queue.'),
  maxQueued: setting(integer(0, 10_000_000), 10_000, 'Fetches in that queue; then 503.'),
  breakerFailures: optional(count, 'Failures in a row after which the upstream is spared and clients get 503.'),
  breakerCooldown: setting(duration(1), '5s', 'How long an open breaker waits before it lets one probe through.'),
}

export const routeSettings = {
  name: optional(
    kinds.matching('name', 'up to 64 letters, digits and . _ -', /^[\w.-]{1,64}$/),
    'Names the route in metrics, logs and advice. Required.',
  ),
  prefix: optional(kinds.pathPrefix, 'Matches this path and all below it, by whole segments. The longest wins.'),
  path: optional(kinds.pathPrefix, 'Matches this one path, with or without a last slash. It comes before any prefix.'),
  hostname: optional(
    kinds.lowerCased(
      kinds.matching('host', 'a host name without scheme, port or wildcard', /^([\w-]+(\.[\w-]+)*|\[[\da-f:]+\])$/i),
    ),
    'Matches this Host, whatever its port. Routes with a hostname come before those without.',
  ),
}

export const ROUTES_HELP =
  'Routes, each with a name, a prefix, path or hostname, and any policy setting. JSON in a flag or variable.'

export type Table = Record<string, Setting>
export const topLevelSettings: Table = { ...processSettings, ...policySettings }
export const topLevelKeys: string[] = [...Object.keys(topLevelSettings), 'routes']

type Inputs<T> = { [Key in keyof T]?: T[Key] extends Setting<infer In, unknown> ? In | undefined : never }
type Outputs<T> = { [Key in keyof T]: T[Key] extends Setting<infer _In, infer Out> ? Out : never }

/** Durations are in milliseconds and sizes in bytes. */
export type Policy = Outputs<typeof policySettings>
export type RouteSettings = Policy & Outputs<typeof routeSettings> & { name: string; upstream: string[] }
export type Settings = Outputs<typeof processSettings> & Policy & { routes: RouteSettings[] }

/** The settings, as a config file spells them. */
export type ProxyOptions = Inputs<typeof processSettings & typeof policySettings> & {
  routes?: ReadonlyArray<Inputs<typeof routeSettings & typeof policySettings> & { name: string }>
}

export const DEFAULT_ROUTE = 'default'

/** The named routes, and the top-level policy as the route of last resort where it has an upstream. */
export function allRoutes(settings: Settings): RouteSettings[] {
  const { upstream } = settings
  if (!upstream?.length) return settings.routes
  const policy = Object.fromEntries(
    Object.keys(policySettings).map((key) => [key, settings[key as keyof Policy]]),
  ) as Policy
  return [
    ...settings.routes,
    { ...policy, upstream, name: DEFAULT_ROUTE, prefix: undefined, path: undefined, hostname: undefined },
  ]
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
}

export function variableOf(key: string): string {
  return `SFP_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}
