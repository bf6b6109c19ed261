import { defineConfig } from 'vitest/config'

/** These run twice: through the command's server, and through the Fastify plugin. */
const BOTH_WAYS = [
  'sharing',
  'leader-outcomes',
  'freshness',
  'bodies',
  'hold',
  'keyed-bodies',
  'real-traffic',
  'persisted-queries',
  'users',
  'stateful',
]

const project = (name, include) => ({
  test: {
    name,
    include,
    setupFiles: ['test/support/after-each.js'],
    provide: { wayIn: name },
    // Limits for a hang. No test depends on being fast.
    testTimeout: 30_000,
    expect: { poll: { interval: 10, timeout: 15_000 } },
  },
})

export default defineConfig({
  test: {
    projects: [
      project('command', ['test/**/*.test.js']),
      project(
        'plugin',
        BOTH_WAYS.map((name) => `test/${name}.test.js`),
      ),
    ],
    globalSetup: ['test/support/build.js'],
    // Tests that start the command import nothing that would tie them to its source.
    forceRerunTriggers: ['**/src/**', '**/assets/**', '**/package.json', '**/vitest.config.js'],
    maxWorkers: 2,
    coverage: { include: ['src/**'], reporter: ['text', 'html'] },
  },
})
