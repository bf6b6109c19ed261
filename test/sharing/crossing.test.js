import { expect, test } from 'vitest'
import { Fields } from '../../src/http/fields.ts'
import { crossingOf } from '../../src/sharing/crossing.ts'

const PUBLIC = { 'cache-control': 'public, max-age=5' }
const SCOPED = { vary: 'Singleflight-Scope' }

test.each([
  [200, { 'cache-control': 'Public, Max-Age=1' }, 'public'],
  [404, { 'cache-control': 's-maxage="1", max-age=0' }, 'public'],
  [200, { 'cache-control': 'public, max-age=0' }, 'unmarked'],
  [200, { 'cache-control': 'max-age=9' }, 'unmarked'],
  [200, { 'cache-control': 'public' }, 'unmarked'],
  [200, { 'cache-control': 'public, max-age=9, s-maxage=0' }, 'unmarked'],
  [200, { 'cache-control': 'public, max-age=9, max-age=0' }, 'unmarked'],
  [200, { 'cache-control': 's-maxage=-1' }, 'unmarked'],
  [200, { 'cache-control': 'x="a, s-maxage=9, b"' }, 'unmarked'],
  [200, { 'cache-control': 's-maxage=9, no-cache="x-user"' }, 'unmarked'],
  [200, { ...PUBLIC, 'cdn-cache-control': 'private' }, 'unmarked'],
  [200, { ...PUBLIC, vary: 'Origin' }, 'public'],
  [200, { ...PUBLIC, vary: 'X-Api-Key' }, 'varies-on-credential'],
  [200, { vary: 'Cookie, Singleflight-Scope' }, 'varies-on-credential'],
  [200, { ...PUBLIC, ...SCOPED }, 'scope'],
  [200, { ...SCOPED, 'singleflight-scope': 'mine' }, 'scope'],
  [200, { ...SCOPED, 'singleflight-scope': 'theirs' }, 'other-scope'],
  ...[400, 401, 402, 403, 407, 429, 431].map((status) => [status, { ...PUBLIC, ...SCOPED }, 'denied']),
])('%i with %j is %s', (status, fields, crossing) => {
  const response = { status, fields: Fields.from(Object.entries(fields).flat()) }
  expect(crossingOf(response, { sharePublic: true, scopePath: '/scope' }, 'mine')).toBe(crossing)
})
