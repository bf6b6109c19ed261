import { expect, onTestFinished, test } from 'vitest'
import { HealthCheck } from '../../src/upstream/health-check.ts'
import { ServerState } from '../../src/upstream/server-state.ts'

test.each([
  ['EMFILE', undefined],
  ['ECONNREFUSED', 'Its health check fails. The origin refused the connection.'],
])('checks that cannot connect for %s leave the fault %s', async (code, fault) => {
  let tries = 0
  const connect = (_options, callback) => {
    tries++
    setImmediate(callback, Object.assign(new Error(code), { code }), null)
  }
  const server = new URL('http://member.test')
  const plan = { path: '/up', interval: 1, timeout: 60_000, headers: [] }
  const check = new HealthCheck(server.origin, plan, { server, connect }, new ServerState(), { warn() {} })
  onTestFinished(() => check.close())
  HealthCheck.startAll([check])
  await expect.poll(() => tries).toBeGreaterThan(3)
  expect(check.fault).toBe(fault)
})
