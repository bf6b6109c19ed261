import { expect, test } from 'vitest'
import { Traffic } from '../../src/advice/traffic.ts'

test('requests in a row are counted together only if they are alike in all that is shown', () => {
  const usual = { route: 'a', method: 'POST', path: '/one', outcome: 'bypass', reason: 'method' }
  const changes = [{ route: 'b' }, { method: 'PUT' }, { path: '/two' }, { outcome: 'leader' }, { reason: 'body' }]
  const traffic = new Traffic()
  for (const { route, method, path, ...record } of changes.flatMap((change) => [usual, usual, { ...usual, ...change }]))
    traffic.add(route, { method, path }, { ...record, status: 200 })
  const counted = traffic.collect().map(({ pattern, ...count }) => ({ ...count, path: pattern }))
  expect(counted).toMatchObject([{ ...usual, requests: 10 }, ...changes.map((change) => ({ ...change, requests: 1 }))])
})
