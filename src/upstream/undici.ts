import { createRequire } from 'node:module'

let loaded: typeof import('undici') | undefined

/** Loaded on first use, because that takes a fifth of start-up and the port need not wait for it. */
export function undici(): typeof import('undici') {
  loaded ??= createRequire(import.meta.url)('undici') as typeof import('undici')
  return loaded
}
