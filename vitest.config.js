import { defineConfig } from 'vitest/config'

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
      // The tests in this folder run a second time, through the Fastify plugin instead of the command's server.
      project('plugin', ['test/e2e/command-and-plugin/**/*.test.js']),
    ],
    globalSetup: ['test/support/build.js'],
    // Tests that start the command import nothing that would tie them to its source.
    forceRerunTriggers: ['**/src/**', '**/assets/**', '**/package.json', '**/vitest.config.js'],
    maxWorkers: 2,
    coverage: { include: ['src/**'], reporter: ['text', 'html'] },
  },
})
