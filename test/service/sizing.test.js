import { expect, test } from 'vitest'
import { resolveOptions } from '../../src/config/resolve.ts'
import { warningAboutMemory } from '../../src/service/sizing.ts'

const MIB = 2 ** 20
const warning = (options, workers, limit) =>
  warningAboutMemory(resolveOptions({ upstream: 'a:1', ...options }), workers, limit)

test('settings that fit their container, or run in none, get no warning', () => {
  for (const limit of [512 * MIB, 0, undefined, 2 ** 64]) expect(warning({}, 1, limit)).toBeUndefined()
})

test('the warning names both sizes, and the settings that can be lowered', () => {
  expect(warning({}, 1, 256 * MIB)).toMatch(/take 496 MiB.* only 256 MiB.* lower memoryLimit$/)
  const gateway = { memoryLimit: '128MiB', maxConnections: 5000, tlsCert: 'c.pem', tlsKey: 'k.pem' }
  expect(warning(gateway, 2, 1024 * MIB)).toMatch(/take 2301 MiB.* lower memoryLimit or maxConnections or workers$/)
})
