import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { advisedConfig } from '../../src/advice/advised-config.ts'
import { parseArguments } from '../../src/cli/arguments.ts'
import { explain } from '../../src/cli/explain.ts'
import { showSettings } from '../../src/config/describe.ts'
import { resolveOptions, resolveSettings } from '../../src/config/resolve.ts'
import { readLayers } from '../../src/config/sources.ts'
import { warningsAbout } from '../../src/service/warnings.ts'
import { folderWith } from '../support/tools.js'

const onRoute = (policy, topLevel) =>
  resolveOptions({ upstream: 'a:1', ...topLevel, routes: [{ name: 'shop', prefix: '/shop', ...policy }] })

test('a map is the same in a file, a flag, a variable and a file that a variable names', () => {
  const json = '{"X-Key":"a, b","x-n":7,"x-debug-*":null}'
  const directory = folderWith({ json, 'c.yaml': 'requestHeaders:\n  X-Key: $' + '{KEY}\n  x-n: 7\n  x-debug-*:\n' })
  const load = (args, environment) =>
    resolveSettings(readLayers({ flags: parseArguments(['a:1', ...args]).flags, environment, directory }))
      .requestHeaders
  for (const map of [
    load(['-c', 'c.yaml'], { KEY: 'a, b\n' }),
    load(['--request-headers', json], {}),
    load([], { SFP_REQUEST_HEADERS: json }),
    load([], { SFP_REQUEST_HEADERS_FILE: 'json' }),
  ])
    expect(map).toEqual({ 'x-key': 'a, b', 'x-n': '7', 'x-debug-*': null })
  expect(() => load(['--request-headers', json, '--request-headers', json], {})).toThrow('give it once')
})

test("a route's map adds to the inherited one, can take that back, or can leave it out", () => {
  const mapOf = (requestHeaders) =>
    onRoute({ requestHeaders }, { requestHeaders: { 'x-a-key': '1', b: '2' } }).routes[0].requestHeaders
  expect(mapOf({ B: '3', c: '4' })).toEqual({ 'x-a-key': '1', b: '3', c: '4' })
  expect(mapOf({ 'x-a-*': null })).toEqual({ 'x-a-*': null, b: '2' })
  expect(mapOf('none')).toBeUndefined()
})

test.each([
  [{ requestHeaders: { 'x-key:hush': null } }, 'begins with "x-key" is not a header name'],
  [{ requestHeaders: { '': 'hush' } }, 'is not a header name'],
  [{ requestHeaders: { 'x-key': 'hush\r\nx-more: 1' } }, 'x-key needs null, or one line'],
  [{ requestHeaders: { 'x-key': ['hush'] } }, 'x-key needs null, or one line'],
  [{ requestHeaders: { 'x-key': 'hush'.repeat(3000) } }, 'up to 8192'],
  [{ requestHeaders: { 'x-*': 'hush' } }, 'must be null'],
  [{ requestHeaders: { 'x-key': '********' } }, 'the mask'],
  [{ requestHeaders: { a: 'hush', A: 'hush' } }, 'a is there twice'],
  [{ requestHeaders: { Host: 'https://hush/' } }, 'preserveHost'],
  [{ requestHeaders: { content_length: '1' } }, 'cannot be changed'],
  [{ requestHeaders: { connection: null } }, 'cannot be changed'],
  [{ requestHeaders: { 'singleflight-scope': 'hush' } }, 'cannot be changed'],
  [{ requestHeaders: { 'x-http-method-override': 'hush' } }, 'can only be removed'],
  [{ requestHeaders: '{"x-key": "hush"' }, 'not valid JSON'],
  [{ requestHeaders: 'x-key=hush' }, 'a colon and a space'],
  [{ requestHeaders: Object.fromEntries(Array.from({ length: 101 }, (_, i) => [`x-${i}`, ''])) }, '100 names'],
  [{ responseHeaders: { 'transfer-encoding': null } }, 'cannot be changed'],
  [{ responseHeaders: { 'content-encoding': 'gzip' } }, 'cannot be changed'],
])('bad map %# is an error that names the route and the cause, and no value', (policy, cause) => {
  expect(() => onRoute(policy)).toThrow(new RegExp(`^(?!.*hush).*Headers of route "shop": .*${cause}`, 's'))
})

test('request values are never shown, and an advised config asks for each by a variable', () => {
  const settings = onRoute(
    { requestHeaders: { 'x-key': 'hush', b: null } },
    { requestHeaders: { 'x-key': 'hush too' } },
  )
  const explained = explain(settings, { url: '/shop', headers: ['X-Key: mine'] })
  const advised = advisedConfig(settings, { advice: [] }, [], true)
  expect(showSettings(settings) + explained + advised).not.toContain('hush')
  expect(explained).toMatch(/Added: +header x-key\n.*Dropped: +header x-key/s)
  expect(parse(advised)).toMatchObject({
    requestHeaders: { 'x-key': '$' + '{HEADER_X_KEY}' },
    routes: [{ requestHeaders: { 'x-key': '$' + '{HEADER_SHOP_X_KEY}', b: null } }],
  })
})

test.each([
  [['--proxy-protocol', 'always'], 'always'],
  [['--proxy-protocol=ALWAYS'], 'always'],
  [['--proxy-protocol', '--trust-proxy', '10.0.0.1'], true],
  [['--no-proxy-protocol'], false],
])('the flags %j set proxyProtocol to %s', (args, expected) => {
  const { flags } = parseArguments([...args, 'a:1'])
  expect(resolveSettings(readLayers({ flags, environment: {}, directory: folderWith() })).proxyProtocol).toBe(expected)
})

test.each([
  ['0.0.0.0/0', 1],
  ['::/0', 1],
  ['0.0.0.0/1,128.0.0.0/1', 1],
  ['10.0.0.0/8,192.168.0.0/16,fc00::/7', 0],
])('a trustProxy of %s gets %i warning that it covers everybody', (trustProxy, count) => {
  expect(warningsAbout(onRoute({}, { trustProxy }))).toEqual(Array(count).fill(expect.stringContaining('everybody')))
})

test('settings of the edge that cannot work say so', () => {
  expect(() => onRoute({ upstreamCert: 'c.pem' })).toThrow('route "shop" has only one')
  expect(() => onRoute({}, { proxyProtocol: true })).toThrow('trustProxy, which is empty')
  expect(() => onRoute({ hostname: 'a.*.test' })).toThrow('as in *.example.com')
  expect(() => onRoute({ hostname: '.a.test' })).toThrow('Write *.a.test.')
  expect(warningsAbout(onRoute({ upstreamCert: 'c.pem', upstreamKey: 'k.pem', maxRequestBody: 10 }))).toEqual([
    expect.stringContaining('maxRequestBody is only 10 bytes'),
    expect.stringContaining('upstreamCert has no effect'),
  ])
})
