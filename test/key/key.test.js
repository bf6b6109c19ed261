import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { resolveOptions } from '../../src/config/resolve.ts'
import { allRoutes } from '../../src/config/schema.ts'
import { digest } from '../../src/http/digest.ts'
import { pathOf } from '../../src/http/path.ts'
import { RequestHead } from '../../src/key/request-head.ts'
import { Route } from '../../src/route/route.ts'

function keyer(options = {}, isTrusted = true) {
  const route = new Route(allRoutes(resolveOptions({ upstream: 'localhost:1', ...options }))[0], { processId: 'id' })
  const peer = { address: '127.0.0.1', protocol: 'http', isTrusted }
  return ({ method = 'GET', target = '/', host = 'a', fields = [], body }) => {
    const message = { rawHeaders: ['Host', host, ...fields.flat()], host, target, httpVersion: '1.1', peer }
    const head = RequestHead.parse(message, route.headers)
    return route.readOf({ method, target, path: pathOf(target), head, bodyDigest: body && digest(body) }).key
  }
}
const splitsOn = (key, name, a = 'one', b = 'two') => key({ fields: [[name, a]] }) !== key({ fields: [[name, b]] })

describe('properties', () => {
  // Few characters, chosen to imitate the key's own punctuation, so that near misses are common.
  const text = fc.string({ unit: fc.constantFrom('1', '3', ':', ' ', ',', 'a', '#'), maxLength: 4 })
  const field = fc.tuple(
    fc.constantFrom('a', 'A', 'a1', '1', 'cookie', 'authorization'),
    fc.oneof(
      text,
      text.map((end) => 'x'.repeat(3000) + end),
    ),
  )
  const parts = {
    method: fc.constantFrom('GET', 'HEAD', 'QUERY'),
    target: text.map((rest) => `/${rest}`),
    host: fc.constantFrom('', 'a', 'a1', 'a:1'),
    fields: fc.array(field, { maxLength: 4 }),
    body: text,
  }
  const sorted = (fields) =>
    fields.map(([name, value]) => [name.toLowerCase(), value]).sort(([a], [b]) => a.localeCompare(b))
  const meaning = (request) =>
    JSON.stringify([request.method, request.target, request.host, sorted(request.fields), request.body])

  test('two requests have one key exactly when they mean the same', () => {
    const key = keyer()
    const property = fc.property(
      fc.record(parts),
      fc.record(parts),
      fc.subarray(Object.keys(parts)),
      (a, other, changed) => {
        const b = { ...a, ...Object.fromEntries(changed.map((part) => [part, other[part]])) }
        expect(key(a) === key(b)).toBe(meaning(a) === meaning(b))
      },
    )
    fc.assert(property, { seed: 2, numRuns: 3000 })
  })

  test('no two of many different requests collide', () => {
    const key = keyer()
    const requests = fc.sample(fc.record(parts), { seed: 3, numRuns: 10_000 })
    expect(new Set(requests.map(key)).size).toBe(new Set(requests.map(meaning)).size)
  })

  test('order of names, their case and noise never matter', () => {
    const key = keyer()
    const property = fc.property(fc.record(parts), text, (request, noise) => {
      const fields = [['X-Request-Id', noise], ...sorted(request.fields), ['user-agent', noise]]
      expect(key({ ...request, fields })).toBe(key(request))
    })
    fc.assert(property, { seed: 4, numRuns: 500 })
  })
})

test('repeated values keep their order, and absent differs from empty', () => {
  const lists = [
    [],
    [['a', '']],
    [
      ['a', '1'],
      ['a', '2'],
    ],
    [
      ['a', '2'],
      ['a', '1'],
    ],
    [['a', '1, 2']],
  ]
  expect(new Set(lists.map((fields) => keyer()({ fields }))).size).toBe(lists.length)
})

test.each([
  'traceparent',
  'x-b3-spanid',
  'uber-trace-id',
  'x-datadog-trace-id',
  'sentry-trace',
  'x-amzn-trace-id',
  'referer',
  'priority',
  'sec-ch-ua',
  'x-real-ip',
  'via',
  'cf-ray',
])('%s is noise until keyHeaders names it', (name) =>
  expect([splitsOn(keyer(), name), splitsOn(keyer({ keyHeaders: [name] }), name)]).toEqual([false, true]),
)

test.each([
  'authorization',
  'cookie',
  'x-api-key',
  'origin',
  'accept-encoding',
  'content-type',
  'range',
  'if-match',
  'x-forwarded-host',
  'x-forwarded-proto',
  'x-forwarded-client-cert',
])('%s survives varyHeaders and wildcards', (name) =>
  expect(
    [{ varyHeaders: ['accept'] }, { ignoreHeaders: ['*'] }].map((options) => splitsOn(keyer(options), name)),
  ).toEqual([true, true]),
)

test('a credential leaves the key only when it is named in full', () => {
  const key = keyer({ ignoreHeaders: ['Cookie', 'range'] })
  expect(['cookie', 'authorization', 'range'].map((name) => splitsOn(key, name))).toEqual([false, true, true])
})

test.each([
  ['forwarded', 'for=192.0.2.1;host=a', 'for="[2001:db8::1]";host=a', false],
  ['forwarded', 'for=192.0.2.1;host=a', 'for=192.0.2.1;host=b', true],
  ['forwarded', 'host="a;for=1;"', 'host="a;for=2;"', true],
  ['cache-control', 'no-cache', 'max-age=0', false],
  ['cache-control', 'no-cache, no-transform', 'no-cache', true],
  ['baggage', 'sentry-trace_id=1,tenant=a', 'sentry-trace_id=2,tenant=a', false],
  ['baggage', 'tenant=a', 'tenant=b', true],
])('%s: %s against %s splits: %s', (name, a, b, splits) => expect(splitsOn(keyer(), name, a, b)).toBe(splits))

test('the key is built from what goes upstream', () => {
  const key = keyer({}, false)
  const hidden = [
    ['connection', 'authorization'],
    ['authorization', 'secret'],
    ['x-forwarded-host', 'forged'],
  ]
  expect(key({ fields: hidden })).toBe(key({}))
})

test.each([
  ['/r?b=2&a=1&utm_x=1', '/r?a=1&b=2', true],
  ['/r?utm_x=1', '/r', true],
  ['/r?a=1&a=2', '/r?a=2&a=1', false],
  ['/r?a=1&%61=2', '/r?%61=2&a=1', false],
  ['/r?a[]=1&a[0]=2', '/r?a[0]=2&a[]=1', false],
  ['/r?utm_x=1;user=a', '/r?utm_x=1;user=b', false],
])('with sortQuery and ignoreQuery, %s equals %s: %s', (a, b, isEqual) => {
  const key = keyer({ sortQuery: true, ignoreQuery: ['utm_*'] })
  expect(key({ target: a }) === key({ target: b })).toBe(isEqual)
})

test('another upstream or key policy gives another key', () => {
  expect(
    new Set([{}, { upstream: 'localhost:2' }, { ignoreHeaders: ['x'] }].map((options) => keyer(options)({}))).size,
  ).toBe(3)
})

test.each([
  ['gzip, deflate, br', 'BR,gzip ,  deflate', false],
  ['gzip;q=1.0, br;q=0.50', 'br ; q=0.5, gzip', false],
  ['gzip, br', 'gzip, br;q=0', true],
  ['gzip;q=0.5, br', 'gzip, br;q=0.5', true],
  ['gzip', 'gzip, br', true],
])('Accept-Encoding %s against %s splits: %s', (a, b, splits) =>
  expect(splitsOn(keyer(), 'accept-encoding', a, b)).toBe(splits),
)

test.each([
  ...['x-kong-request-id', 'x-vercel-id', 'fly-request-id', 'x-azure-ref', 'x-request-start', 'fastly-ff'],
  ...['akamai-grn', 'amz-sdk-invocation-id', 'amz-sdk-request'],
])("a platform's %s is noise", (name) => expect(splitsOn(keyer(), name)).toBe(false))

test("a route that keys the client's address keys the platform's copy of it too", () => {
  const splits = (options) => splitsOn(keyer(options), 'fly-client-ip')
  expect([splits({}), splits({ keyHeaders: ['x-forwarded-for'] })]).toEqual([false, true])
})
