import fc from 'fast-check'
import CachePolicy from 'http-cache-semantics'
import { expect, test } from 'vitest'
import { parseDate } from '../../src/http/date.ts'
import { Fields } from '../../src/http/fields.ts'
import { lifetimeOf } from '../../src/sharing/lifetime.ts'

const NOW = Date.parse('2026-03-01T12:00:00Z')
const at = (seconds) => new Date(NOW + 1000 * seconds).toUTCString()
const fieldsOf = (headers) => Fields.from(Object.entries(headers).flat())

/** In seconds: fresh, stale while it is revalidated, and stale after an error. */
function secondsFor(given, { status = 200, method = 'GET', sent = {}, delay = 0, ...settings } = {}) {
  const fields = fieldsOf(typeof given === 'string' ? { 'cache-control': given } : given)
  const exchange = {
    request: { method, head: { toUpstream: fieldsOf(sent) } },
    response: { status, fields },
    now: NOW,
    delay,
  }
  const found = lifetimeOf(exchange, { cache: 3_600_000, ...settings })
  return found && [found.fresh, found.staleWhileRevalidate, found.staleIfError].map((each) => each / 1000)
}
const STALE = { staleWhileRevalidate: 5000, staleIfError: 7000 }

test.each([
  ['max-age=60', {}, [60, 0, 0]],
  ['MAX-AGE=060, s-maxage=10', {}, [10, 0, 0]],
  ['max-age=99999999999', {}, [3600, 0, 0]],
  ['max-age=60, max-age=5', {}, [5, 0, 0]],
  ['max-age=-1', {}, [0, 0, 0]],
  ['a="max-age=60"', {}, [0, 0, 0]],
  ['max-age=60', { delay: 2000 }, [58, 0, 0]],
  [{ 'cache-control': 'max-age=60', age: '50, 0' }, {}, [10, 0, 0]],
  [{ 'cache-control': 'max-age=60', date: at(-32) }, {}, [30, 0, 0]],
  [{ expires: at(90), date: at(30) }, {}, [60, 0, 0]],
  [{ expires: '0' }, { hold: 9000 }, [0, 0, 0]],
  [{ 'cdn-cache-control': 'max-age=9', 'cache-control': 'no-cache', expires: at(99) }, {}, [9, 0, 0]],
  [{ 'cdn-cache-control': 'max-age=9, &', 'cache-control': 'max-age=3' }, {}, [3, 0, 0]],
  [{ 'last-modified': at(-99_999) }, {}, [0, 0, 0]],
  [{}, { hold: 9000, ...STALE }, [9, 5, 7]],
  ['max-age=1', { hold: 9000, cache: undefined }, [9, 0, 0]],
  ['max-age=1', { hold: 9000, ...STALE }, [1, 5, 7]],
  ['max-age=1, stale-while-revalidate=2, stale-if-error=0', STALE, [1, 2, 0]],
  ['max-age=1, stale-if-error=99999', {}, [1, 0, 3600]],
  ['s-maxage=1, stale-while-revalidate=2', STALE, [1, 2, 0]],
  ...['must-revalidate', 'proxy-revalidate'].map((word) => [`max-age=1, ${word}, stale-if-error=9`, STALE, [1, 0, 0]]),
  ['max-age=60, no-cache', STALE, [0, 0, 0]],
  ['max-age=60, private', { hold: 9000 }, undefined],
  [{ 'cache-control': 'no-store', 'cdn-cache-control': 'max-age=9' }, {}, undefined],
  ['max-age=60', { sent: { authorization: 'a' } }, undefined],
  ['max-age=60, public', { sent: { authorization: 'a' } }, [60, 0, 0]],
  ['max-age=60', { sent: { 'cache-control': 'no-store' } }, undefined],
  ['max-age=60', { method: 'OPTIONS' }, [0, 0, 0]],
  ['max-age=60, stale-if-error=9', { status: 503 }, [10, 0, 0]],
  ['max-age=60', { status: 429 }, undefined],
  [{}, { status: 503, hold: 9000 }, undefined],
])('%j with %j gives %j', (fields, options, expected) => expect(secondsFor(fields, options)).toEqual(expected))

test.each([
  ['Sunday, 01-Mar-26 12:00:00 GMT', NOW],
  ['Sunday, 01-Mar-98 12:00:00 GMT', Date.parse('1998-03-01T12:00:00Z')],
  ['Sun Mar  1 12:00:00 2026', NOW],
  ['Sun, 01 Mar 2026 12:00:00 UTC', undefined],
  ['2026-03-01', undefined],
])('the date %s', (text, expected) => expect(parseDate(text, NOW)).toBe(expected))

test('a fresh lifetime is that of http-cache-semantics, as a shared cache without heuristics', () => {
  const seconds = fc.nat(900)
  const directive = (name) =>
    fc.option(
      seconds.map((n) => `${name}=${n}`),
      { freq: 2 },
    )
  const words = fc.subarray(['public', 'must-revalidate', 'private', 'no-store', 'no-cache'], { maxLength: 2 })
  const optional = fc.option(seconds, { freq: 2 })
  const parts = [directive('max-age'), directive('s-maxage'), words, optional, optional, fc.boolean()]
  class Oracle extends CachePolicy {
    now() {
      return NOW
    }
  }
  const property = fc.property(...parts, (maxAge, shared, others, expires, age, isAuthorized) => {
    const headers = {
      date: at(0),
      'cache-control': [maxAge, shared, ...others].filter(Boolean).join(', '),
      ...(expires !== null && { expires: at(expires) }),
      ...(age !== null && { age: `${age}` }),
    }
    const sent = isAuthorized ? { authorization: 'a' } : {}
    const oracle = new Oracle(
      { method: 'GET', url: '/', headers: sent },
      { status: 200, headers },
      { cacheHeuristic: 0 },
    )
    expect(Math.max(0, secondsFor(headers, { sent })?.[0] ?? 0)).toBe(Math.max(0, oracle.maxAge() - oracle.age()))
  })
  fc.assert(property, { seed: 5, numRuns: 2000 })
})
