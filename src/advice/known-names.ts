// What advice knows of headers and parameters by their looks alone.

/** Stands for a name that is not shown, because it is odd or may really be a value. */
export const UNNAMED = '(unnamed)'

/**
 * Equal answers cannot tell noise from a licence, an invitation or a product that is in stock, since a trial sees only
 * good values. So advice asks only about cache busters, and about what a client reports of itself for telemetry.
 */
const NOISE = {
  query: /^(_|_dc|cb|rnd|rand|no_?cache|cache[-_]?bust(er)?)$/i,
  header: /(^|-)(build|screen|viewport|trace|span|request|req|correlation)(-?(id|number|size|width|time))?$/,
}

/** A long opaque value is a session, whatever its name. */
export function looksLikeNoise(kind: keyof typeof NOISE, name: string, value: string): boolean {
  const isOpaque = /[\w+/%-]{16}/.test(value.slice(value.indexOf('=') + 1)) || /^[\w+/-]{16,}=+$/.test(value)
  return NOISE[kind].test(name) && !isOpaque
}

export function shown(name: string): string {
  return /^[\w.[\]-]{1,64}$/.test(name) ? name : UNNAMED
}
