import { expect, test } from 'vitest'
import { AcceptPriority } from '../../src/server/accept-priority.ts'

test('while connections come in, a turn starts only a few requests, and the rest follow in order', async () => {
  const priority = new AcceptPriority()
  const started = []
  const arrive = (i) => (priority.admit() ? started.push(i) : priority.defer(() => started.push(i)))
  const all = Array.from({ length: 200 }, (_, i) => i)
  all.slice(0, 100).forEach(arrive)
  priority.onConnection()
  all.slice(100).forEach(arrive)
  expect(started).toHaveLength(116)
  await expect.poll(() => started).toEqual(all)
})
