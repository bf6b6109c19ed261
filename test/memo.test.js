import fc from 'fast-check'
import { expect, test } from 'vitest'
import { resolveOptions } from '../src/config/resolve.ts'
import { allRoutes } from '../src/config/schema.ts'
import { KeyRules } from '../src/policy/key.ts'
import { Router } from '../src/policy/router.ts'
import { Intake } from '../src/server/intake.ts'

test('a request is read the same whatever came before it, on its connection or another', () => {
  const routes = [
    { name: 'traced', prefix: '/traced', keyHeaders: ['x-request-id'] },
    { name: 'site', hostname: 'b', ignoreHeaders: ['pragma', 'x-a'] },
  ]
  const router = new Router(
    allRoutes(resolveOptions({ upstream: 'a:1', routes })).map((settings) => ({
      settings,
      keys: new KeyRules(settings),
    })),
  )
  const peers = [false, true].map((isTrusted, i) => ({ address: `127.0.0.${i + 1}`, protocol: 'http', isTrusted }))
  const name = fc.constantFrom(
    'X-Request-Id',
    'x-request-id',
    'b3',
    'authorization',
    'pragma',
    'connection',
    'x-forwarded-for',
    'x-a',
  )
  const value = fc.constantFrom('1', 'no-cache', 'b3')
  // Each step changes one thing, so that most requests nearly repeat the one before.
  const step = fc.oneof(
    { weight: 5, arbitrary: fc.record({ slot: fc.constantFrom(3, 5, 7), value }) },
    fc.record({ slot: fc.constantFrom(2, 4, 6), value: name }),
    fc.record({ slot: fc.constant(1), value: fc.constantFrom('a', 'b') }),
    fc.record({ url: fc.constantFrom('/', '/?q', '/traced', 'http://b/') }),
    fc.record({ method: fc.constantFrom('GET', 'HEAD', 'POST') }),
    fc.record({ connection: fc.nat(3) }),
  )
  const property = fc.property(fc.array(step, { minLength: 30, maxLength: 60 }), (steps) => {
    const intake = new Intake(router, 'id')
    const connections = [0, 0, 1, 1].map((i) => ({ peer: peers[i] }))
    let raw = {
      method: 'GET',
      url: '/',
      httpVersion: '1.1',
      connection: 0,
      rawHeaders: ['Host', 'a', 'X-Request-Id', '1', 'b3', '1', 'authorization', '1'],
    }
    const [recalled, afresh] = [[], []]
    for (const { slot, value: text, ...change } of steps) {
      raw = { ...raw, ...change, rawHeaders: slot ? raw.rawHeaders.with(slot, text) : raw.rawHeaders }
      recalled.push(intake.read(raw, connections[raw.connection]))
      afresh.push(new Intake(router, 'id').read(raw, { peer: connections[raw.connection].peer }))
    }
    const plain = (arrivals) =>
      JSON.stringify(arrivals.map((arrival) => ({ ...arrival, route: arrival.route.settings.name })))
    expect(plain(recalled)).toBe(plain(afresh))
  })
  fc.assert(property, { seed: 5, numRuns: 400 })
})
