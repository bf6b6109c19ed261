import { expect, test } from 'vitest'
import { differencesBetween, networkOf, showTraits } from '../../src/key/traits.ts'
import { requestWith, routeWith } from '../support/messages.js'

const route = routeWith({ ignoreHeaders: 'x-device', ignoreQuery: 'utm_*', sortQuery: true, sharePublic: true })
const traitsOf = ({ target, address, ...headers }) => requestWith(route, headers, { target, address }).head.traits

test.each([
  [{ 'x-request-id': '1', 'x-request-start': '1' }, {}, ''],
  [{ 'x-forwarded-for': '192.0.2.1:1000' }, { 'x-forwarded-for': '192.0.2.1:2000' }, ''],
  [{ address: '10.0.0.1' }, {}, 'address'],
  [{ 'cf-connecting-ip': '192.0.2.1' }, {}, 'address'],
  [{ 'user-agent': 'a', referer: 'b', 'x-device': 'c' }, {}, 'referer, referring-site, user-agent, x-device'],
  [{ target: '/r?utm_id=1&a=1' }, { target: '/r?a=1&utm_id=2' }, '?utm_id'],
  [{ target: '/r?a&b' }, { target: '/r?b&a' }, 'parameter order'],
  [{ target: '/r?utm_secret12345=1' }, {}, 'other'],
  [{ cookie: 'a=1' }, { cookie: 'a=2' }, 'credentials'],
])('%j and %j differ in "%s"', (a, b, shown) => {
  expect(showTraits(differencesBetween(traitsOf(a), traitsOf(b), new Set())).between).toBe(shown)
})

test('two balancers before one client do not vouch for other clients', () => {
  const behind = (address) => traitsOf({ address, 'x-forwarded-for': '192.0.2.1' })
  expect(differencesBetween(behind('10.0.0.1'), behind('10.0.0.2'), new Set())).toEqual([':x-forwarded-for'])
})

test.each([
  [{ 'x-forwarded-for': '10.1.2.3, 172.31.0.1:80, 192.168.0.1, 100.64.0.1, 169.254.0.1, [fd00::1]:80, fe80::1' }, true],
  [{ forwarded: 'for="[::1]:80";proto=https' }, true],
  [{ 'x-forwarded-for': '172.32.0.1' }, false],
  [{ 'x-forwarded-for': '100.128.0.1' }, false],
  [{ 'x-forwarded-for': 'fd::1' }, false],
  [{ 'x-forwarded-for': '10.evil.example' }, false],
  [{ 'x-forwarded-for': '192.0.2.1, 10.0.0.1' }, false],
  [{ 'fly-client-ip': '192.0.2.1' }, false],
  [{ forwarded: 'for=192.0.2.1' }, false],
  [{ address: '192.0.2.1' }, false],
])('%j is on a private network: %s', (sender, isPrivate) => {
  expect(networkOf(traitsOf(sender)) === 'private').toBe(isPrivate)
})

test('a sentence says what kind of thing each name is', () => {
  const [a, b] = [traitsOf({ target: '/r?utm_id=1', 'x-device': 'c', address: '10.0.0.1' }), traitsOf({})]
  expect(showTraits(differencesBetween(a, b)).traits).toBe(
    'the header x-device, the query parameter utm_id, their address',
  )
})

test('a trait counts wherever it stands among many headers', () => {
  const filler = (count) => Object.fromEntries(Array.from({ length: count }, (_, i) => [`x-filler-${i}`, '1']))
  for (const count of [0, 28, 29, 30, 31, 32, 61])
    expect(traitsOf({ ...filler(count), 'user-agent': 'curl' }).get(':user-agent'), `after ${count}`).toBe('curl')
})
