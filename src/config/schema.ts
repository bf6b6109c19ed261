// Every setting, once. File keys, flags, variables, --help, the JSON Schema and the reference page derive from here.
import * as addresses from './addresses.js'
import { requestHeaderMap, responseHeaderMap } from './header-maps.js'
import type { Kind } from './kind.js'
import * as kinds from './kinds.js'
import { duration, rate, size } from './quantities.js'

export interface Setting<In = unknown, Out = unknown> {
  kind: Kind<In, Out>
  help: string
  default?: In
  /** For a setting that may have no value: the word that says so. */
  unset?: 'none' | 'all'
  /** For a setting that must have a value: the one that `off` stands for. */
  off?: In
  /** What a message may show of a value that was refused. */
  redact?: (text: string) => string | undefined
}

function setting<In, Out>(
  kind: Kind<In, Out>,
  initial: NoInfer<In>,
  help: string,
  off?: NoInfer<In>,
): Setting<In, Out> {
  return { kind, default: initial, help, ...(off !== undefined && { off }) }
}

function optional<In, Out>(
  kind: Kind<In, Out>,
  help: string,
  more: Pick<Setting, 'unset' | 'redact'> = {},
): Setting<In | null, Out | undefined> {
  return { kind: kind as Kind<In | null, Out | undefined>, help, unset: 'none', ...more }
}

const { boolean, integer, listOf, oneOf } = kinds
export const PROTOCOLS = ['graphql', 'json-rpc', 'prometheus', 'elasticsearch', 'git', 'embeddings'] as const
export const METHODS = ['GET', 'HEAD', 'QUERY', 'POST', 'OPTIONS', 'PROPFIND', 'REPORT', 'SEARCH'] as const
const port = integer(0, 65_535)
const count = integer(1, 10_000_000)
const headerNames = listOf(kinds.headerName)

export const processSettings = {
  host: setting(
    addresses.listenAddress,
    '127.0.0.1',
    'The address to listen on. Use 0.0.0.0 to accept other machines.',
  ),
  port: setting(
    port,
    8080,
    'The port to listen on; 0 picks a free one. The variable PORT sets it too, unless an upstream on this machine uses that port.',
  ),
  adminHost: setting(addresses.listenAddress, '127.0.0.1', 'The address for metrics, probes and the status page.'),
  adminPort: setting(port, 9464, 'The port of the admin listener; 0 picks a free one.'),
  adminToken: optional(
    { ...kinds.matching('token', 'at least 8 printable ASCII characters', /^[ -~]{8,}$/), show: () => addresses.MASK },
    'The bearer token for admin pages other than metrics and probes.',
    { redact: () => undefined },
  ),
  trustProxy: setting(
    listOf(addresses.network),
    [],
    'The addresses or networks of proxies whose forwarding headers, such as X-Forwarded-For, are kept.',
  ),
  tlsCert: optional(
    kinds.filePath,
    'A PEM certificate chain. With tlsKey, the proxy serves HTTPS over HTTP/2 and HTTP/1.1.',
  ),
  tlsKey: optional(kinds.filePath, 'The PEM private key of tlsCert.'),
  proxyProtocol: setting(
    kinds.booleanOrAlways,
    false,
    'Expect a PROXY header from the peers in trustProxy. With always, every peer sends one, so let only the balancer reach the port.',
  ),
  memoryLimit: setting(size, '256MiB', 'How much memory one process may use for bodies.'),
  spoolLimit: optional(
    size,
    'How much disk one process may use to share large responses with late and slow clients. It raises the defaults of bufferLimit and maxSharedBody to this size.',
  ),
  spoolDir: optional(
    { ...kinds.filePath, placeholder: 'folder', expected: 'the path of a folder' },
    "The folder for the spool's files. Without one it is the system's temporary folder.",
  ),
  maxConnections: optional(count, 'How many client connections one process keeps open. The admin port does not count.'),
  keepAliveTimeout: setting(
    duration(1),
    '75s',
    "How long a client connection may be idle. Keep it above your load balancer's own limit.",
  ),
  shutdownDelay: setting(duration(0), '0s', 'How long to go on serving after SIGTERM, while /readyz says 503.', 0),
  shutdownTimeout: setting(
    duration(0),
    '25s',
    'How long open requests get to finish after shutdownDelay. Then their connections are cut.',
  ),
  logLevel: setting(
    oneOf('debug', 'info', 'warn', 'error', 'silent'),
    'info',
    'The lowest level to log: debug, info, warn, error or silent.',
    'silent',
  ),
  accessLog: setting(boolean, false, 'Log one line for each request.'),
  workers: setting(
    kinds.workerCount,
    1,
    'How many processes serve requests. With auto there is one for each CPU that the container may use.',
  ),
  redisUrl: optional(
    addresses.redisUrl,
    'A Redis or Valkey server through which replicas share fetches: `redis://host:port`, `rediss://` for TLS, or `redis+sentinel://[:password@]host:port[,host:port]/name`. Whoever can use it can read and forge responses.',
    { redact: () => undefined },
  ),
  redisNamespace: setting(
    kinds.matching('name', 'up to 64 letters, digits and . _ : -', /^[\w.:-]{1,64}$/),
    'singleflight',
    'The prefix of Redis keys and channels. Give each service its own.',
  ),
  plugins: setting(kinds.pluginList, [], 'Modules that export Fastify plugins.'),
}

export const policySettings = {
  upstream: optional(
    listOf(addresses.upstreamUrl),
    'Where requests go: a URL, host:port, a Unix socket, or a list to balance over. It is required, here or on every route.',
    { redact: addresses.maskedUrl },
  ),
  preserveHost: setting(boolean, false, "Send the client's Host to the origin instead of the upstream's."),
  via: setting(boolean, true, 'Add Via to requests. Turn it off before nginx, which otherwise does not compress.'),
  stripPrefix: setting(boolean, false, "Take the route's prefix off the path that goes upstream."),
  upstreamCa: optional(
    kinds.filePath,
    'PEM certificates with which to verify an https upstream, instead of the default ones.',
  ),
  upstreamCert: optional(kinds.filePath, 'A PEM client certificate to show to an https upstream.'),
  upstreamKey: optional(kinds.filePath, 'The PEM private key of upstreamCert.'),
  healthPath: optional(kinds.requestTarget, 'A path to GET from each member of the upstream, as a health check.'),
  healthInterval: setting(duration(1), '5s', 'How often healthPath is asked for, and how long its answer may take.'),
  requestHeaders: optional(requestHeaderMap, 'Headers to set on requests, or with null to remove.', {
    redact: () => undefined,
  }),
  responseHeaders: optional(responseHeaderMap, 'Headers to set on responses, or with null to remove.', {
    redact: () => undefined,
  }),
  maxRequestBody: optional(size, 'A larger request body gets 413.'),
  coalesce: setting(boolean, true, 'Let identical requests that overlap share one fetch.'),
  auto: setting(
    boolean,
    false,
    'Let real visitors share, despite analytics cookies and campaign parameters. It turns on verify and all protocols, and shares some private responses.',
  ),
  verify: setting(
    boolean,
    false,
    'Share a response only once the origin has given it twice. With auto it is on unless you set it.',
  ),
  verifyIgnore: setting(
    listOf(kinds.memberName),
    [],
    'More JSON members whose number or string may differ between two responses that agree.',
  ),
  methods: setting(
    listOf(oneOf(...METHODS)),
    ['GET', 'HEAD', 'OPTIONS', 'QUERY'],
    'The methods whose requests may share a fetch. List POST only where every POST is a read.',
  ),
  graphql: setting(boolean, false, 'The older form of listing graphql in protocols.'),
  protocols: setting(
    listOf(oneOf(...PROTOCOLS)),
    [],
    `Protocols whose reads by POST may share a fetch: ${PROTOCOLS.join(', ')}.`,
  ),
  rpcReads: setting(
    listOf(kinds.matching('method', 'the exact name of a JSON-RPC method', /^[\w./:$-]{1,128}$/)),
    [],
    'More JSON-RPC methods that only read.',
  ),
  persistedQueries: setting(
    listOf(kinds.documentId),
    [],
    'Hashes or ids of persisted GraphQL documents that have only queries.',
  ),
  varyHeaders: optional(headerNames, 'Compare only these request headers, and credentials.', {
    unset: 'all',
  }),
  ignoreHeaders: setting(
    headerNames,
    [],
    'More request headers to leave out of the key. They must not change the response.',
  ),
  keyHeaders: setting(
    headerNames,
    [],
    'Request headers to compare although they are normally ignored, such as User-Agent.',
  ),
  dropCookies: setting(listOf(kinds.cookieName), [], 'Cookies to remove from reads. Writes keep them.'),
  keepCookies: optional(listOf(kinds.cookieName), 'Remove all cookies but these from reads. Writes keep them all.', {
    unset: 'all',
  }),
  ignoreQuery: setting(listOf(kinds.parameterName), [], 'Query parameters to leave out of the key.'),
  sortQuery: setting(boolean, false, 'Ignore the order of query parameters in the key.'),
  shareDespite: setting(
    listOf(oneOf('private', 'no-store', 'token')),
    [],
    'Share responses although they are marked private or no-store, or have a token in a header.',
  ),
  leaderOnlyCookies: setting(
    listOf(kinds.cookieName),
    [],
    'Cookies that a response may set and still be shared. Only the client whose request was sent receives them.',
  ),
  sharePublic: setting(
    boolean,
    false,
    'Let requests with different credentials share a response that has s-maxage, or public and max-age.',
  ),
  scopePath: optional(
    kinds.requestTarget,
    "The origin's path that names a credential's scope, such as its team. Users of one scope can share responses.",
  ),
  freshness: setting(
    oneOf('loose', 'shared', 'strict'),
    'shared',
    "Which writes a read is sure to see: with loose those to its path, with shared also its sender's own, and with strict all.",
  ),
  timeout: setting(
    duration(1),
    '60s',
    "How long to wait for the origin's response headers, with queueing and retries. After that, clients get 504.",
  ),
  waitTimeout: optional(
    duration(1),
    'How long a read that can share a fetch waits for its response to begin. The fetch goes on for the others.',
  ),
  idleTimeout: setting(
    duration(1),
    '5m',
    'How long a response body, its reader or a WebSocket may stand still before it is cut off.',
  ),
  retries: setting(
    integer(0, 10),
    1,
    'How many times a read is tried again after a connection fails, and a write if it could not connect.',
    0,
  ),
  retryStatuses: setting(listOf(integer(400, 599)), [], 'Response statuses after which a read is tried again too.'),
  forgetAfter: optional(
    kinds.orAuto(duration(1)),
    'Once a fetch has been at the origin this long, a new request starts another. With the value auto, an unusually slow fetch gets a spare one.',
  ),
  linger: optional(
    duration(1),
    "How long a fetch goes on after its last client has left, so that the client's next try can join it.",
  ),
  maxWaiters: setting(count, 50_000, 'How many clients may wait for one fetch. Any more get 503.'),
  bufferLimit: setting(
    size,
    '8MiB',
    'How much of a response is kept for clients that join late. Past it, new requests start a new fetch.',
  ),
  maxSharedBody: setting(
    size,
    '128MiB',
    'A response with a larger Content-Length is not shared. A client that falls this far behind the others is cut off.',
  ),
  maxKeyedBody: setting(size, '1MiB', 'The largest request body that may share a fetch.'),
  cache: optional(duration(1), 'Keep a shareable response for as long as the origin allows, and at most this long.'),
  hold: optional(
    duration(1),
    'Keep a shareable response for this long, whatever lifetime the origin gives. With cache, this covers only responses that state no lifetime.',
  ),
  staleWhileRevalidate: optional(duration(1), 'Serve an expired response for this long while one fetch refreshes it.'),
  staleIfError: optional(duration(1), 'Serve an expired response for this long if the origin fails or says 429.'),
  maxUpstreamRequests: optional(
    count,
    'How many requests one process may have open at an upstream. The rest wait in a queue.',
  ),
  maxUpstreamRate: optional(
    rate,
    'How many requests may begin at an upstream in any one period, such as 10/s, 600/m or 5000/h. The rest wait in the queue.',
  ),
  maxQueued: setting(
    integer(0, 10_000_000),
    10_000,
    'How many fetches may wait in an upstream queue. Any more get 503.',
  ),
  breakerFailures: optional(count, 'After this many failures in a row, open the breaker and answer 503.'),
  breakerCooldown: setting(duration(1), '5s', 'How long an open breaker waits before it lets one request through.'),
}

export const routeSettings = {
  name: optional(
    kinds.matching('name', 'up to 64 letters, digits and . _ -', /^[\w.-]{1,64}$/),
    'Names the route in metrics, logs and advice. Required.',
  ),
  prefix: optional(
    addresses.pathPrefix,
    'Matches this path and all below it, by whole segments. A :name segment matches any one.',
  ),
  path: optional(addresses.exactPath, 'Matches this one path, with or without a last slash.'),
  hostname: optional(
    addresses.hostname,
    'Matches this Host, whatever its port. A first *. matches one or more labels.',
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

/** What is in effect after a reload, which leaves the process settings as they were. */
export function withRoutesOf(source: Settings, base: Settings): Settings {
  const kept = Object.keys(processSettings).map((key) => [key, base[key as keyof Settings]])
  return { ...source, ...Object.fromEntries(kept) }
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
}

export function variableOf(key: string): string {
  return `SFP_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}
