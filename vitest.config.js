import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    // Limits for a hang. No test depends on being fast.
    testTimeout: 30_000,
    expect: { poll: { interval: 10, timeout: 15_000 } },
    maxWorkers: 2,
  },
})
