import { setFlagsFromString } from 'node:v8'

const FLAGS = [
  // Left alone, the old generation grows to four times its live size before it is collected.
  '--heap-growing-percent=40',
  // After one burst, V8 would allocate every later request in the old generation.
  '--no-allocation-site-pretenuring',
  // Optimizing undici's WebAssembly parser takes some 35 MB during the first fetch, and gains little.
  '--no-wasm-tier-up',
  '--no-wasm-dynamic-tiering',
]

/** For processes that are the proxy's own, never for a host program. A flag given to `node` itself wins. */
export function tuneV8(): void {
  const given = process.execArgv.join().replaceAll('_', '-')
  for (const flag of FLAGS) if (!given.includes(flag.replace(/^--(no-)?|=.*/g, ''))) setFlagsFromString(flag)
}
