import { defineConfig } from 'vitest/config'

/** Packaging, long random runs, and suites that start many processes or large programs. */
const SLOW = [
  'test/project/{package,package-types,deployment,guides}.test.js',
  'test/random/random.test.js',
  'test/e2e/{run-the-command,run-workers-and-replicas,run-short-of-resources}.test.js',
  'test/e2e/{fail-over-with-sentinel,watch-the-status-page,send-damaged-messages}.test.js',
  'test/e2e/{keep-pages-of-real-apps,keep-one-answer-for-all-processes}.test.js',
  'test/e2e/{ask-for-advice,apply-advice,add-plugins-to-the-command,run-at-the-edge}.test.js',
  'test/e2e/{roll-out-behind-haproxy,leave-before-shutdown}.test.js',
]
/** These run through the command's server and the Fastify plugin, each with responses in chunks and with a length. */
const CORE = ['test/e2e/command-and-plugin/**/*.test.js']
/** Instrumentation patches Node for the life of its process, and the simulator takes over every timer while it runs. */
const ISOLATED = ['test/e2e/follow-a-trace.test.js', 'test/simulator/*.test.js']

const project = (name, { include, exclude = [], wayIn = 'command', framing = 'chunked', isolate = false }) => ({
  test: {
    name,
    include,
    exclude,
    setupFiles: ['test/support/after-each.js'],
    provide: { wayIn, framing },
    // Node loads the build itself. Vite does not watch it, and would keep an old copy.
    server: { deps: { external: [/\/dist\//] } },
    // Otherwise each file would load Fastify, undici and the source anew. A test must undo what it changes globally.
    isolate,
    // Limits for a hang. No test depends on being fast.
    testTimeout: 30_000,
    expect: { poll: { interval: 10, timeout: 15_000 } },
  },
})

export default defineConfig({
  // Otherwise each build would set off another rerun, and with it another build.
  server: { watch: { ignored: ['**/dist/**'] } },
  test: {
    projects: [
      project('quick:rest', { include: ['test/**/*.test.js'], exclude: [...SLOW, ...CORE, ...ISOLATED] }),
      project('quick:isolated', { include: ISOLATED, isolate: true }),
      // The quick suite has each way in and each framing once, and the slow suite has the other two pairs.
      project('quick:command-length', { include: CORE, framing: 'length' }),
      project('quick:plugin-chunked', { include: CORE, wayIn: 'plugin' }),
      project('slow:command-chunked', { include: CORE }),
      project('slow:plugin-length', { include: CORE, wayIn: 'plugin', framing: 'length' }),
      project('slow:rest', { include: SLOW }),
    ],
    // It builds only for a run that has a test outside the folders that mirror src/.
    globalSetup: ['test/support/build.js'],
    // Tests that start the command import nothing that would tie them to its source.
    forceRerunTriggers: ['**/src/**', '**/assets/**', '**/package.json', '**/vitest.config.js'],
    // One more than a small machine has cores, since tests also wait for sockets and child processes.
    maxWorkers: 3,
    coverage: { include: ['src/**'], reporter: ['text', 'html'] },
  },
})
