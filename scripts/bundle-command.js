// Joins the command's own modules into a few CommonJS files. Loading some hundreds takes a fifth of its start-up, and
// Node's loader of ES modules another quarter. Dependencies stay where npm put them, so that they can be updated and
// instrumented.
import { copyFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { rolldown } from 'rolldown'

const at = (path) => fileURLToPath(new URL(`../dist/${path}`, import.meta.url))
const input = { main: at('cli/unbundled.js'), 'worker-main': at('service/worker-main.js') }

// It stays, for profiles that must tell the modules apart.
copyFileSync(at('cli/main.js'), input.main)
const bundle = await rolldown({ input, platform: 'node', external: /^(node:|[@a-z][^:]*$)/ })
// All are as deep as any other module, since some find `assets/` or `package.json` from their own place.
await bundle.write({
  dir: at('cli'),
  format: 'cjs',
  strict: true,
  entryFileNames: '[name].cjs',
  chunkFileNames: '[name]-[hash].cjs',
})
for (const name of Object.keys(input))
  writeFileSync(
    at(`cli/${name}.js`),
    `#!/usr/bin/env node\nimport { createRequire } from 'node:module'\n\ncreateRequire(import.meta.url)('./${name}.cjs')\n`,
  )
