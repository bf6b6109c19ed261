import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { parseArguments } from '../../src/cli/arguments.ts'
import { sentinelGroupOf } from '../../src/config/addresses.ts'
import { showSettings } from '../../src/config/describe.ts'
import { resolveOptions, resolveSettings } from '../../src/config/resolve.ts'
import { readLayers } from '../../src/config/sources.ts'
import { usableCpus } from '../../src/service/runtime.ts'
import { warningsAbout } from '../../src/service/warnings.ts'
import { folderWith } from '../support/tools.js'

function load({ args = [], environment = {}, file, dotenv }) {
  const directory = folderWith({
    ...(file !== undefined && { 'c.yaml': file }),
    ...(dotenv !== undefined && { '.env': dotenv }),
  })
  const { flags } = parseArguments([...args, ...(file === undefined ? [] : ['--config', 'c.yaml'])])
  return resolveSettings(readLayers({ flags, environment, directory }))
}
const example = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')
const UPSTREAM = { SFP_UPSTREAM: 'localhost:1' }

test('flags beat the environment, which beats .env, which beats the file', () => {
  const settings = load({
    file: 'upstream: localhost:3000\nretries: 1\nmaxWaiters: 1\nmaxQueued: 1\nport: 1',
    dotenv: 'SFP_RETRIES=2\nSFP_MAX_WAITERS=2\nSFP_MAX_QUEUED=2',
    environment: { SFP_RETRIES: '3', SFP_MAX_WAITERS: '3', SFP_PORT: '' },
    args: ['--retries', '4'],
  })
  expect(settings).toMatchObject({
    upstream: ['http://localhost:3000'],
    retries: 4,
    maxWaiters: 3,
    maxQueued: 2,
    port: 1,
  })
})

test('PORT counts only where SFP_PORT is set nowhere', () => {
  const environment = { ...UPSTREAM, PORT: '81' }
  expect([load({ environment }).port, load({ environment, dotenv: 'SFP_PORT=82' }).port]).toEqual([81, 82])
})

test.each([
  [{ file: 'adminToken: 0012345678901234567890' }, { adminToken: '0012345678901234567890' }],
  [
    { file: 'maxWaiters: 1e5\nport: 08081\nbufferLimit: 0x10000' },
    { maxWaiters: 100_000, port: 8081, bufferLimit: 65_536 },
  ],
  [{ file: 'adminToken: $\x7bA}', dotenv: 'A="x:#[y]$\x7bB}z"' }, { adminToken: 'x:#[y]$\x7bB}z' }],
  [
    { file: 'adminToken: $$\x7bLITERAL}\nhold: $\x7bA:-2s}\nretries: $\x7bB:-2}', environment: { A: '', B: '3' } },
    { adminToken: '$\x7bLITERAL}', hold: 2000, retries: 3 },
  ],
  [{ dotenv: 'SFP_ADMIN_TOKEN=$\x7bA}', environment: { A: 'from-outside' } }, { adminToken: 'from-outside' }],
  [
    { file: 'timeout: 1m30s\nhold: 30sec\nidleTimeout: 2 hours' },
    { timeout: 90_000, hold: 30_000, idleTimeout: 7_200_000 },
  ],
  [
    { file: 'bufferLimit: 8M\nmaxKeyedBody: 512k\nmemoryLimit: 1GB' },
    { bufferLimit: 2 ** 23, maxKeyedBody: 2 ** 19, memoryLimit: 1e9 },
  ],
  [
    { file: 'hold: 0\nwaitTimeout: off\nbreakerFailures: false\ntrustProxy: false\nretries: off' },
    { hold: undefined, waitTimeout: undefined, breakerFailures: undefined, trustProxy: [], retries: 0 },
  ],
  [
    { file: 'x-slow: &slow { timeout: 5m }\nroutes: [{ <<: *slow, name: a, prefix: /a }]' },
    { routes: [{ timeout: 300_000 }] },
  ],
  [
    { environment: { SFP_IGNORE_QUERY: '[a, "b[]"]', SFP_UPSTREAM: '[::1]' } },
    { ignoreQuery: ['a', 'b[]'], upstream: ['http://[::1]'] },
  ],
  [{ args: [':3000', '-p', '81'] }, { upstream: ['http://localhost:3000'], port: 81 }],
  [{ args: ['--upstream', './api.sock'] }, { upstream: [expect.stringMatching(/^unix:\/.+\/api.sock$/)] }],
  [{ args: ['--redis-url', 'redis://:50%off%20@r'] }, { redisUrl: 'redis://:50%25off%2520@r' }],
  [{ args: ['localhost:3000'], dotenv: 'PORT=3000' }, { port: 8080 }],
  [{ args: ['api:3000'], dotenv: 'PORT=3000' }, { port: 3000 }],
  [{ args: ['localhost:3000'], file: 'port: 81', environment: { PORT: '3000' } }, { port: 81 }],
  [
    {
      environment: {
        PORT: '81',
        SFP_PORT: 'tcp://10.0.0.1:80',
        SFP_ADMIN_PORT_80_TCP_PROTO: 'tcp',
        SFP_SERVICE_PORT_HTTP: '80',
      },
    },
    { port: 81 },
  ],
])('%j is read as it was meant', (sources, settings) =>
  expect(load({ ...sources, environment: { ...UPSTREAM, ...sources.environment } })).toMatchObject(settings),
)

test('a variable may name a file that has its value', () => {
  const folder = folderWith({ token: '00-a-long-token\r\n' })
  const environment = { ...UPSTREAM, SFP_ADMIN_TOKEN_FILE: join(folder, 'token'), SFP_UPSTREAM_CA_FILE: '/ca.pem' }
  expect(load({ environment })).toMatchObject({ adminToken: '00-a-long-token', upstreamCa: '/ca.pem' })
})

test.each([
  [{ keyHeaders: ['x_forwarded_for'] }, 'Did you mean x-forwarded-for?'],
  [{ keyHeaders: ['useragent'] }, 'Did you mean user-agent?'],
  [{ keyHeaders: ['$remote_addr'] }, 'write x-forwarded-for'],
  [{ keyHeaders: ['x-real-ip'] }, 'unless trustProxy is set'],
  [{ keyHeaders: 'all' }, 'write "*"'],
  [{ varyHeaders: 'off' }, 'write all'],
  [{ keepCookies: 'off' }, 'write all'],
  [{ memoryLimit: 512 }, '512MiB'],
  [{ adminToken: '$ADMIN_TOKEN' }, 'placeholder'],
  [{ upstream: 'localhost:8080' }, "the proxy's own port"],
  [{ routes: [{ name: 'a', prefix: '/:id.json' }] }, 'only that very text'],
  [{ routes: [{ name: 'a', prefix: '/api/.+' }] }, 'only that very text'],
  [{ routes: [{ name: 'a', prefix: '/health$' }] }, 'use path without the $'],
  [{ upstream: 'api.test:443/v1' }, 'write https://api.test/v1'],
  [{ upstream: 'https://api.test:80' }, 'write http://api.test'],
  [{ upstream: ['a:1', '$API_URL'] }, 'as $\x7bAPI_URL}'],
  [{ routes: [{ name: 'a', prefix: '/a', upstream: 'http://$HOST:3000' }] }, 'as $\x7bHOST}'],
  [{ upstream: 'a:1/$VERSION' }, 'as $\x7bVERSION}'],
  [{ upstream: 'unix:/run/$APP.sock' }, 'as $\x7bAPP}'],
  [{ dropCookies: '$COOKIES' }, 'as $\x7bCOOKIES}'],
  [{ redisUrl: 'redis://:$PASSWORD@r' }, 'as $\x7bNAME}'],
])('%j is warned of', (options, text) =>
  expect(warningsAbout(resolveOptions({ upstream: 'a:1', ...options }))).toEqual([expect.stringContaining(text)]),
)

test.each(['/*', '/**', '/(.*)', '/$1', '/:path*', '/{path}', '$request_uri'])(
  'an upstream that ends in %s is warned of',
  (end) =>
    expect(warningsAbout(resolveOptions({ upstream: `a:1/v1${end}` }))).toEqual([
      expect.stringMatching(/write http:\/\/a:1\/v1$/),
    ]),
)

test.each([
  ['dropCookies', '_ga.*', '_ga*'],
  ['dropCookies', '^_hj', '_hj*'],
  ['keepCookies', '^sid$', 'sid'],
  ['dropCookies', '_ga|_gid', '_ga, _gid'],
  ['ignoreHeaders', 'x-debug-.+', 'x-debug-*'],
  ['ignoreQuery', 'utm_?', 'utm_*'],
  ['ignoreQuery', '?ref', 'ref'],
  ['ignoreQuery', '/^utm_/i', 'utm_*'],
  ['ignoreQuery', '^(utm|pk)_', 'utm_*, pk_*'],
  ['ignoreQuery', 'v\\.[0-9]+', 'v.*'],
])('%s: %s is warned of, and %s is offered', (key, name, meant) => {
  const warnings = warningsAbout(resolveOptions({ upstream: 'a:1', [key]: [name] }))
  expect(warnings.map((text) => text.split('wildcard: write ')[1])).toEqual([meant])
})

test('real names and upstreams that look like patterns are not warned of', () => {
  const options = {
    upstream: ['https://a:443', 'my_api:8443/odata/$batch', '[::1]:1', 'unix:/run/a.sock'],
    dropCookies: ['.AspNetCore.Antiforgery.*', 'connect.sid', '_ga*', '$Version'],
    ignoreQuery: ['page[size]', 'ids[]', '$top', 'ctl00$x', '*'],
  }
  expect(warningsAbout(resolveOptions(options))).toEqual([])
})

test('an upstream that cannot be reached is no error where another setting beats it', () => {
  expect(load({ dotenv: 'SFP_UPSTREAM=$API_URL', environment: UPSTREAM }).upstream).toEqual(['http://localhost:1'])
})

test('flags take every usual form', () => {
  const args = [
    '--upstream=a:1',
    '--upstream',
    'b:2',
    '--no-coalesce',
    '--graphql',
    '--sort-query',
    'false',
    '--routes',
    '[{"name":"r","prefix":"/r"}]',
  ]
  const expected = { upstream: ['http://a:1', 'http://b:2'], coalesce: false, graphql: true, sortQuery: false }
  expect(load({ args })).toMatchObject({ ...expected, routes: [expected] })
})

test('a route inherits the final policy, and can switch a setting off', () => {
  const file = 'hold: 1s\nroutes:\n  - { name: a, prefix: /a }\n  - { name: b, prefix: /b, hold: none }'
  expect(load({ file, environment: { ...UPSTREAM, SFP_HOLD: '2s' } }).routes.map(({ hold }) => hold)).toEqual([
    2000,
    undefined,
  ])
})

describe('files as people save them', () => {
  const utf16be = (text) => Buffer.from(text, 'utf16le').swap16()
  test.each([
    ['a byte-order mark', (text) => `\ufeff${text}`],
    ['UTF-16LE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE', (text) => utf16be(`\ufeff${text}`)],
    ['UTF-16 without a mark', utf16be],
    ['CRLF and stray spaces', (text) => text.replaceAll('\n', '  \r\n')],
    ['no-break spaces', (text) => text.replaceAll(' ', '\u00a0')],
  ])('%s', (_, save) => {
    const [file, dotenv] = [example('config/gateway.yaml'), example('.env.example')]
    const environment = { RATES_TOKEN: 'hush' }
    expect(load({ file: save(file), dotenv: save(dotenv), environment })).toEqual(load({ file, dotenv, environment }))
  })

  test('quotes, export, spaces and letter case', () => {
    const dotenv = `export SFP_UPSTREAM = "LocalHost:3000"\n SFP_SORT_QUERY='TRUE' # yes\nSFP_METHODS=get , Head\nSFP_IGNORE_HEADERS=X-Device,\nSFP_TIMEOUT=1.5 S\nSFP_BUFFER_LIMIT=2mib`
    expect(load({ dotenv })).toMatchObject({
      upstream: ['http://localhost:3000'],
      sortQuery: true,
      methods: ['GET', 'HEAD'],
      ignoreHeaders: ['x-device'],
      timeout: 1500,
      bufferLimit: 2 ** 21,
    })
  })
})

test.each([
  [{}, /No upstream is set/],
  [{ file: 'timout: 1s' }, /^c.yaml: timout: unknown setting. Did you mean timeout\?$/],
  [{ file: 'routes: [{ name: a, prefx: /a }]' }, /^c.yaml: routes\[0\].prefx: unknown setting. Did you mean prefix\?$/],
  [{ file: 'routes: [{ name: a, port: 1 }]' }, /belongs at the top level/],
  [{ file: 'routes: [{ name: a, prefix: /a }]' }, /route "a" has no upstream/],
  [{ file: 'upstream: a:1\nroutes: [{ name: a }]' }, /needs a prefix or a hostname/],
  [{ file: 'upstream: a:1\nroutes: [{ name: a, prefix: /a }, { name: b, prefix: /a/ }]' }, /same requests as "a"/],
  [{ file: 'upstream: a:1\nroutes: [{ name: a, prefix: /a/* }]' }, /routes\[0\].prefix: expected a path/],
  [{ file: 'timeout: 30' }, /^c.yaml: timeout: expected a duration with its unit.*but got 30/],
  [{ file: 'port: 1\nport: 2' }, /^c.yaml, line 2/],
  [{ file: '{\n  // the API\n  "upstream": "a:1"\n}' }, /^c.yaml, line 2: only # starts a comment/],
  [{ file: '- a list' }, /expected settings/],
  [{ file: 'methods: [GET, DELETE]' }, /methods: expected one of GET/],
  [{ environment: { SFP_UPSTREM: 'a' } }, /^variable SFP_UPSTREM: unknown setting. Did you mean SFP_UPSTREAM\?$/],
  [{ environment: { PORT: '99999' } }, /^variable PORT: expected a whole number/],
  [{ dotenv: 'OTHER=1\nSFP_HOLD 1s' }, /^.env, line 2/],
  [{ dotenv: 'SFP_TRUST_PROXY=10.0.0.0/33' }, /^.env: SFP_TRUST_PROXY: expected an IP/],
  [{ args: ['--upstrem', 'a'] }, /^flag --upstrem: unknown setting. Did you mean --upstream\?$/],
  [{ args: ['--upstream', '--port', '1'] }, /^flag --upstream: it needs a value/],
  [{ args: ['--upstream', '3000'] }, /^flag --upstream: expected host:port/],
  [{ args: ['--config', 'absent.yaml'] }, /^flag --config: cannot read .*no such file/],
  [{ file: 'adminToken: $\x7bNOT_SET}' }, /^c.yaml: adminToken: the variable NOT_SET is not set/],
  [{ file: 'hold: $\x7bA-1s}' }, /write a variable as/],
  [{ file: 'methods: [$\x7bA}]' }, /put quotes around a variable/],
  [
    { file: 'hold: $\x7bA}', environment: { A: '5' } },
    /^c.yaml: hold \(by way of A\): .* but got "5". Write 5s or 5ms.$/,
  ],
  [{ file: 'timeout: 0' }, /cannot be turned off/],
  [{ file: 'timeout: 30s1m' }, /expected a duration/],
  [{ file: 'trustProxy: true' }, /but got true. Name your load balancer/],
  [{ file: 'varyHeaders: false' }, /Write all, or a list/],
  [{ file: 'host: 0.0.0.0:80' }, /port is a setting of its own/],
  [{ file: 'upstream: a:1\nport: 9464' }, /^port, adminPort: both are 9464/],
  [{ file: 'routes: [{ name: a, host: a.test }]' }, /routes\[0\].host: unknown setting. Did you mean hostname\?$/],
  [{ file: 'routes: [{ name: a, prefix: "/users/{id}/*" }]' }, /Write \/users\/:id\./],
  [{ file: 'upstream: a:1\nroutes: [{ name: a, prefix: "/:a" }, { name: b, prefix: "/:b" }]' }, /same requests as "a"/],
  [{ args: ['3000'] }, /but got "3000". Write localhost:3000.$/],
  [{ args: ['proxy.yaml'] }, /Write --config proxy.yaml/],
  [{ environment: { SFP_HOLD_FILE: 'absent' } }, /^variable SFP_HOLD_FILE: cannot read/],
  [{ environment: { SFP_HOLD: '1s', SFP_HOLD_FILE: 'a' } }, /SFP_HOLD is set too/],
  [{ environment: { SFP_ADMIN_PORTS: 'tcp://10.0.0.1:80' } }, /unknown setting/],
  [{ file: 'upstream: $API_URL' }, /^upstream: no host can be called .* as \$\{API_URL\}\.$/],
  [{ args: ['--upstream', '$\x7bAPI_URL}'] }, /In a config file or .env, write a variable as \$\{API_URL\}\.$/],
  [{ file: 'upstream: localhost:$PORT' }, /as \$\{PORT\}\.$/],
  [{ file: 'dropCookies: ["_ga_?"]' }, /write _ga_\*\.$/],
  [{ file: 'ignoreQuery: ["*_id"]' }, /only a last \* is a wildcard\.$/],
  [{ file: 'routes: [{ name: a, path: /api/* }]' }, /write prefix: \/api instead\.$/],
  [{ file: 'routes: [{ name: a, path: "/users/{id}" }]' }, /Write \/users\/:id\.$/],
  [{ file: 'tls: { cert: a.pem }' }, /Did you mean tlsCert and tlsKey\?$/],
  [{ file: 'routes: [{ name: a, tls: true }]' }, /Did you mean upstreamCa\?$/],
  [{ args: ['--listen', ':80'] }, /Did you mean --port\?$/],
  [{ args: ['--ttl', '1s'] }, /Did you mean --hold\?$/],
  [{ args: ['--dry-run'] }, /run singleflight-proxy check\.$/],
  [{ environment: { SFP_CACHE_TTL: '1s' } }, /Did you mean SFP_HOLD\?$/],
  [{ args: ['chek'] }, /Did you mean check/],
  [{ args: ['--tls-key', 'k'], environment: UPSTREAM }, /go together/],
])('%j is refused', (sources, message) => expect(() => load(sources)).toThrow(message))

test.each([
  { file: 'adminToken: hush' },
  { file: 'adminToken: "hush-hush\nport: [' },
  { file: 'adminToken: *hush-hush' },
  { file: 'adminToken: !hush-hush' },
  { file: 'adminToken: |hush-hush' },
  { file: 'adminToken:hush-hush: 1' },
  { file: '{ adminToken:hush-hush }' },
  { args: ['--upstream', 'user:hush@host/?key=hush'] },
  { args: ['--redis-url', 'redis://user:1#hush@host'] },
  { args: ['--redis-url', 'http://:hush@host'] },
  { args: ['--upstream', 'http://user:hush@host'] },
])('the error for %j keeps the secret', (sources) => expect(() => load(sources)).toThrow(/^(?!.*hush)/s))

test('a Sentinel URL gives its sentinels, name and password, and is shown without the password', () => {
  const settings = resolveOptions({ upstream: 'a:1', redisUrl: 'redis+sentinel://:hush%2F,@:@a,[::1]:7,[::1]/main' })
  expect(sentinelGroupOf(settings.redisUrl)).toEqual({
    sentinels: [
      { host: 'a', port: 26379 },
      { host: '::1', port: 7 },
      { host: '::1', port: 26379 },
    ],
    name: 'main',
    username: '',
    password: 'hush/,@:',
  })
  expect(showSettings(settings)).toContain('redis+sentinel://********@a,[::1]:7,[::1]/main')
})

test.each([
  [':hush@a:1', 'Add the name'],
  [':hush@a:1/', 'Add the name'],
  [':hush@/main', 'List the sentinels'],
  [':hush@a,,b/main', 'List the sentinels'],
  [':hush@a:65536/main', 'List the sentinels'],
  [':hush@::1/main', 'List the sentinels'],
  [':hush@a/main/2', 'no database number'],
  [':hush/@a/main', '%2F'],
  ['hush@a/main', 'Put a colon'],
  ['a/main?password=hush', 'End it with'],
])('the Sentinel URL %s is refused with "%s", and keeps the secret', (rest, advice) => {
  const loading = () => load({ args: ['--upstream', 'a:1', '--redis-url', `redis+sentinel://${rest}`] })
  expect(loading).toThrow(advice)
  expect(loading).toThrow(/^(?!.*hush)/s)
})

test('the settings in effect mask secrets, and otherwise load again as they are', () => {
  expect(
    showSettings(resolveOptions({ upstream: 'a:1', adminToken: 'hush-hush', redisUrl: 'redis://u:hush@r:1/2' })),
  ).not.toContain('hush')
  for (const path of ['config/sidecar.yaml', 'config/gateway.yaml']) {
    const settings = load({ file: example(path), environment: { RATES_TOKEN: 'hush' } })
    expect(showSettings(settings)).not.toContain('hush')
    expect(load({ file: showSettings(settings).replace('********', 'Bearer hush') })).toEqual(settings)
    expect(warningsAbout(settings)).toEqual([])
  }
})

test.each([
  [{ methods: ['GET', 'POST'] }, 1],
  [{ routes: [{ name: 'site', hostname: 'a.test', methods: ['POST'] }] }, 1],
  [{ routes: [{ name: 'search', prefix: '/search', methods: ['POST'] }] }, 0],
])('POST for every path is warned of: %j', (options, count) =>
  expect(warningsAbout(resolveOptions({ upstream: 'a:1', ...options }))).toHaveLength(count),
)

test('a credential that leaves the key is warned of', () => {
  expect(warningsAbout(resolveOptions({ upstream: 'a:1', ignoreHeaders: ['Authorization', 'x-*'] }))).toEqual([
    expect.stringContaining('takes authorization out of the key'),
  ])
})

test("a path in the file starts from the file's folder", () => {
  const folder = folderWith({ 'c.yaml': 'upstream: a:1\nupstreamCa: ca.pem' })
  const layers = readLayers({ flags: { config: join(folder, 'c.yaml') }, environment: {}, directory: folderWith() })
  expect(resolveSettings(layers).upstreamCa).toBe(join(folder, 'ca.pem'))
})

test("workers: auto respects a container's quota", () => {
  const counts = [{ 'cpu.max': '50000 100000\n' }, { 'cpu.max': 'max 100000\n' }, {}].map((files) =>
    usableCpus(folderWith(files)),
  )
  expect(counts).toEqual([1, availableParallelism(), availableParallelism()])
})
