import { expect, test } from 'vitest'
import { denialOf } from '../../src/admin/guard.ts'

test('without a token, only a loopback listener serves the guarded pages', () => {
  const request = { method: 'GET', url: '/flights', headers: { host: 'localhost:9464' } }
  expect(['0.0.0.0', '::', '192.0.2.1', '::1'].map((address) => denialOf(request, undefined, address)?.status)).toEqual(
    [403, 403, 403, undefined],
  )
})
