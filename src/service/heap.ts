import { setFlagsFromString } from 'node:v8'

/**
 * For processes that are the proxy's own, never for a host program. Left alone, V8 lets the old generation grow to
 * four times its live size, and after one burst it allocates every later request there.
 */
export function tuneHeap(): void {
  if (/heap[-_]growing|pretenuring/.test(process.execArgv.join())) return
  setFlagsFromString('--heap-growing-percent=50')
  setFlagsFromString('--no-allocation-site-pretenuring')
}
