// Joins the command's own modules into a few files, because loading some hundreds takes a fifth of its start-up.
// Dependencies stay where npm put them, so that they can be updated and instrumented.
import { renameSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { rolldown } from 'rolldown'

const at = (path) => fileURLToPath(new URL(`../dist/${path}`, import.meta.url))

// It stays, for profiles that must tell the modules apart.
renameSync(at('cli/main.js'), at('cli/unbundled.js'))
const bundle = await rolldown({
  input: { main: at('cli/unbundled.js'), 'worker-main': at('service/worker-main.js') },
  platform: 'node',
  external: /^(node:|[@a-z][^:]*$)/,
})
// All are as deep as any other module, since some find `assets/` or `package.json` from their own place.
await bundle.write({ dir: at('cli'), format: 'esm' })
