import { expect, test } from 'vitest'
import { Traffic } from '../../src/telemetry/traffic.ts'

const names = []

test('fetches in a row are counted together only if they are alike in all that is shown', () => {
  const usual = { route: 'a', method: 'POST', path: '/one', reason: 'method', names }
  const changes = [{ route: 'b' }, { method: 'PUT' }, { path: '/two' }, { reason: 'body' }, { names: ['sid'] }]
  const traffic = new Traffic()
  for (const { route, method, path, ...cause } of changes.flatMap((change) => [usual, usual, { ...usual, ...change }]))
    traffic.addFetch(route, {}, { method, path }, cause)
  const counted = traffic.collect().map(({ pattern, ...count }) => ({ ...count, path: pattern }))
  expect(counted).toMatchObject([{ ...usual, count: 10 }, ...changes.map((change) => ({ ...change, count: 1 }))])
})

test('under load each kind keeps its exact sum', () => {
  const traffic = new Traffic()
  for (let i = 0; i < 20_000; i++) {
    const request = { method: 'GET', path: `/${'abc'[i % 3]}` }
    traffic.addRequest('a', request, { outcome: 'held', status: 200 })
    if (i % 1000 === 0) traffic.addFetch('a', {}, request, { reason: 'refresh', names })
  }
  const counts = traffic.collect()
  const sumOf = (kind) => counts.reduce((sum, each) => sum + (each.kind === kind ? each.count : 0), 0)
  expect([sumOf('hit'), sumOf('fetch'), counts[0].isEstimate]).toEqual([20_000, 20, true])
})
