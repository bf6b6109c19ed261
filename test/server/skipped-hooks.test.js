// What the wrapper around `addHook` relies on in Fastify. e2e/write-hooks.test.js has what users see of it.
import { once } from 'node:events'
import { setImmediate as turn } from 'node:timers/promises'
import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { watchHooks } from '../../src/server/skipped-hooks.ts'

async function onListenHooksRunAfter(prepare) {
  const ran = []
  const app = Fastify()
  onTestFinished(() => app.server.close())
  prepare(app)
  app.addHook('onListen', async () => void ran.push('root'))
  app.register(async (outer) => {
    outer.register(async (inner) => void inner.addHook('onListen', async () => void ran.push('nested')))
  })
  await app.ready()
  await once(app.server.listen(0, '127.0.0.1'), 'listening')
  await turn()
  return ran
}

test('Fastify runs no onListen hook when its server is opened without it', async () => {
  expect(await onListenHooksRunAfter(() => {})).toEqual([])
})

test('every scope inherits the wrapper, so each hook runs once', async () => {
  expect(await onListenHooksRunAfter(watchHooks)).toEqual(['root', 'nested'])
})
